"""Keep large arrays in files, and not their pages in memory, so that memory does not grow with a recording."""

import math
import mmap
import os
import shutil
import tempfile
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import DTypeLike

from kinewave.base.arrays import Array, Ints

_SPARE_BYTES = 2 * 10**9
"""Are left free, since a service may be recording to the same disk."""
_MOST_SCRATCHES = 500
"""Each holds a file open, and a process may usually have 1,024."""
_WORTH_MOVING_BYTES = 2**22
_ROWS_AT_ONCE = 2048
_RECORDS_AT_ONCE = 65536
LARGE_BYTES = 2**28
"""An array of this size is worth a temporary file."""


class _Scratch(mmap.mmap):
    """A shared mapping of a temporary file, which keeps what is written to it when its pages are released."""


_scratches = WeakSet[_Scratch]()


def on_disk(shape: tuple[int, ...], dtype: DTypeLike, least_bytes: int = LARGE_BYTES) -> Array:
    """As `np.empty`; but a large array lies in a nameless temporary file, if there is room for one."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= max(least_bytes, 1) and hasattr(os, "posix_fallocate") and len(_scratches) < _MOST_SCRATCHES:
        with suppress(OSError), tempfile.TemporaryFile() as file:
            if shutil.disk_usage(tempfile.gettempdir()).free > size + _SPARE_BYTES:
                os.posix_fallocate(file.fileno(), 0, size)  # Or a full disk would kill the process at a later write.
                _scratches.add(scratch := _Scratch(file.fileno(), size))
                return np.ndarray(shape, dtype, scratch)
    return np.empty(shape, dtype)


def moved_to_disk(array: Array) -> Array:
    """Return a copy that takes no memory until it is read. One that is in a file already stays there."""
    if _mapping(array) or array.nbytes < _WORTH_MOVING_BYTES:
        return array
    copy = on_disk(array.shape, array.dtype, 0)
    copy[:] = array
    release(copy)
    return copy


def _mapping(view: Array) -> mmap.mmap | None:
    owner: Any = view
    while not (owner is None or isinstance(owner, mmap.mmap)):
        owner = getattr(owner, "base", None)
    return owner


def release(view: Array) -> None:
    """Hand a view's pages back to the system's file cache. They return by themselves if they are read again."""
    if (owner := _mapping(view)) is not None and view.size and hasattr(mmap, "MADV_DONTNEED"):
        whole = np.frombuffer(owner, np.uint8)
        if isinstance(owner, _Scratch) or not whole.flags.writeable:  # A private mapping would lose its changes.
            low, high = (bound - byte_bounds(whole)[0] for bound in byte_bounds(view))
            low -= low % mmap.PAGESIZE
            owner.madvise(mmap.MADV_DONTNEED, low, high - low)


def release_all(read_only: mmap.mmap) -> None:
    """As `release`, for a whole file."""
    release(np.ndarray(len(read_only), np.uint8, read_only))


def gathered(source: Array, rows: Ints, dtype: np.dtype[Any]) -> Array:
    """Return `source[rows]`, contiguous and of this type. A few near rows, such as one bin's, keep their pages."""
    if not len(rows) or max(len(rows), abs(rows[-1] - rows[0])) < _ROWS_AT_ONCE:
        return np.ascontiguousarray(source[rows], dtype=dtype)
    out = np.empty((len(rows), *source.shape[1:]), dtype)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[first : first + _ROWS_AT_ONCE]
        out[first : first + len(part)] = source[part]
        release(source[part.min() : part.max() + 1])
    return out


def copied_fields(records: Array, *names: str) -> list[Array]:
    """Return some fields of every record, in one pass."""
    columns = [np.empty(len(records), records.dtype[name]) for name in names]
    for first in range(0, len(records), _RECORDS_AT_ONCE):
        part = records[first : first + _RECORDS_AT_ONCE]
        for name, column in zip(names, columns, strict=True):
            column[first : first + len(part)] = part[name]
        release(part)
    return columns
