"""Refuse a frame of very many small items before it is unpacked, since each takes far more memory than it did bytes."""

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.compiled import kernel
from kinewave.protocol.wire import RefusalError

MAX_ITEMS = 2_000_000
_COMPOUND_ITEMS = 5
"""A list, map or string takes about as much memory as this many numbers."""
ALWAYS_SMALL_BYTES = MAX_ITEMS // _COMPOUND_ITEMS


def _tags() -> Array:
    """For each msgpack tag: the bytes of its length field, the fixed bytes that follow, and its cost."""
    table = np.zeros((256, 3), np.int64)
    table[:, 2] = 1
    table[0x80:0xC0, 2] = table[0xC4:0xCA, 2] = table[0xD4:0xE0, 2] = _COMPOUND_ITEMS
    table[0xC4:0xCA, 0], table[0xD9:0xDC, 0] = [1, 2, 4] * 2, [1, 2, 4]
    table[0xA0:0xC0, 1], table[0xDC:0xE0, 1] = np.arange(32), [2, 4] * 2
    table[0xC7:0xD9, 1] = [1, 1, 1, 4, 8, *[1, 2, 4, 8] * 2, 2, 3, 5, 9, 17]
    return table


_TAGS = _tags()


@kernel
def _count(frame: bytes, tags: Array, most: int) -> int:
    at = items = 0
    while at < len(frame) and items <= most:
        tag, length = frame[at], 0
        for index in range(at + 1, min(at + 1 + tags[tag, 0], len(frame))):
            length = 256 * length + frame[index]
        at += 1 + tags[tag, 0] + tags[tag, 1] + length
        items += tags[tag, 2]
    return items


def check_items(frame: bytes) -> None:
    """Raise if the frame holds too many."""
    if _count(frame, _TAGS, MAX_ITEMS) > MAX_ITEMS:
        raise RefusalError("too_large", f"the message has over {MAX_ITEMS:,} items; send its columns as bin")
