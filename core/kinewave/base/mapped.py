"""Copy out of a mapped file without leaving its pages resident, so that memory does not grow with the file."""

import mmap
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from kinewave.base.arrays import Array, Ints

_ROWS_AT_ONCE = 2048
_RECORDS_AT_ONCE = 65536


def _release(view: Array) -> None:
    """Hand a view's pages back to the system's file cache. They return by themselves if they are read again."""
    owner: Any = view
    while not (owner is None or isinstance(owner, mmap.mmap)):
        owner = getattr(owner, "base", None)
    if owner is not None and view.size and hasattr(mmap, "MADV_DONTNEED"):
        whole = np.frombuffer(owner, np.uint8)
        if not whole.flags.writeable:  # A private mapping would lose its changes.
            low, high = (bound - byte_bounds(whole)[0] for bound in byte_bounds(view))
            low -= low % mmap.PAGESIZE
            owner.madvise(mmap.MADV_DONTNEED, low, high - low)


def gathered(source: Array, rows: Ints, dtype: np.dtype[Any]) -> Array:
    """Return `source[rows]`, contiguous and of this type. A few rows, such as one bin's, keep their pages."""
    if len(rows) < _ROWS_AT_ONCE:
        return np.ascontiguousarray(source[rows], dtype=dtype)
    out = np.empty((len(rows), *source.shape[1:]), dtype)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[first : first + _ROWS_AT_ONCE]
        out[first : first + len(part)] = source[part]
        _release(source[part.min() : part.max() + 1])
    return out


def copied_fields(records: Array, *names: str) -> list[Array]:
    """Return some fields of every record, in one pass."""
    columns = [np.empty(len(records), records.dtype[name]) for name in names]
    for first in range(0, len(records), _RECORDS_AT_ONCE):
        part = records[first : first + _RECORDS_AT_ONCE]
        for name, column in zip(names, columns, strict=True):
            column[first : first + len(part)] = part[name]
        _release(part)
    return columns
