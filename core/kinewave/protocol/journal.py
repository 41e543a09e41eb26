"""The journal: a record of everything that the engine receives, sends or changes."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from mmap import mmap

HEAD = struct.Struct("<IBq")
"""The body's length, the record's kind, and the service's monotonic clock in nanoseconds."""


class Kind(IntEnum):
    """What a record's body holds."""

    ACCEPTED = 1
    """A rig's frame, as it came."""
    REFUSED = 2
    """A frame that was refused, cut to 64 KiB."""
    ESTIMATE = 3
    REPLY = 4
    """A `welcome` or an `error`."""
    CONTROL = 5
    """A msgpack map: a change made through the API, or by the service itself."""
    MODEL = 6
    """A model file, ahead of the first change that names it."""
    SHADOW = 7
    """The shadow model's estimate, which was not sent."""
    CONTEXT = 8
    """The `hello` and `bin_ns` of the records just before it, in case those that gave them are damaged."""
    END = 9
    """The last record of a file that was closed properly."""


Record = tuple[int, int, bytes]
"""Kind, time and body."""


def split_records(content: bytes | mmap, offset: int = 0) -> Iterator[Record]:
    """Yield whole records, stopping at one that is cut short or was never written."""
    while offset + HEAD.size <= len(content):
        length, kind, time_ns = HEAD.unpack_from(content, offset)
        offset += HEAD.size + length
        if offset > len(content) or not kind:
            return
        yield kind, time_ns, content[offset - length : offset]
