"""The flight recorder's file: a first line, then a record for everything received, sent or changed."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from mmap import ACCESS_READ, mmap
from pathlib import Path

from kinewave.base.errors import KinewaveError, warn

SUFFIX = ".kwr"
_NAME = b"kinewave-recording "
FIRST_LINE = _NAME + b"1\n"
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


Record = tuple[int, int, bytes]
"""Kind, time and body."""


def pack_record(kind: int, time_ns: int, body: bytes) -> bytes:
    """Return a record's bytes."""
    return HEAD.pack(len(body), kind, time_ns) + body


def split_records(content: bytes | mmap, offset: int = 0) -> Iterator[Record]:
    """Yield whole records, stopping at one that is cut short or was never written."""
    while offset + HEAD.size <= len(content):
        length, kind, time_ns = HEAD.unpack_from(content, offset)
        offset += HEAD.size + length
        if offset > len(content) or not kind:
            return
        yield kind, time_ns, content[offset - length : offset]


def is_journal(path: Path) -> bool:
    """Tell a flight recording by its first bytes, whatever it is called."""
    with path.open("rb") as file:
        return file.read(len(_NAME)) == _NAME


def read_records(path: Path, *, quiet: bool = False) -> Iterator[Record]:
    """Yield a file's whole records, with a warning if a crash cut the last one short."""
    with path.open("rb") as file:
        first_line = file.readline(64)
        if first_line != FIRST_LINE:
            newer = first_line.startswith(_NAME) and first_line.endswith(b"\n")
            raise KinewaveError("its format is newer than this Kinewave" if newer else "it is not a flight recording")
        with mmap(file.fileno(), 0, access=ACCESS_READ) as content:
            end = len(FIRST_LINE)
            for record in split_records(content, end):
                end += HEAD.size + len(record[2])
                yield record
            if end < len(content) and not quiet:
                warn(f"{path.name} is truncated: its last {len(content) - end:,} bytes are not a whole record")
