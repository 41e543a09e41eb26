"""Map the fixed-size records of a binary file."""

from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, warn


def read_header(path: Path, size: int, offset: int = 0) -> bytes:
    """Return `size` bytes, which the file must have."""
    if offset + size > path.stat().st_size:
        raise KinewaveError("the file is truncated within its header")
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def map_packets(path: Path, dtype: np.dtype[Any], offset: int, count: int | None = None) -> Array:
    """Map `count` records, or all to the file's end. A file cut short gives its whole ones and a warning."""
    whole, spare = divmod(max(path.stat().st_size - offset, 0), dtype.itemsize)
    if (count is None and spare) or (count is not None and whole < count):
        if not whole:
            raise KinewaveError("the file is truncated before its first whole record")
        warn(f"{path.name} is truncated: reading its {whole:,} whole records")
    count = whole if count is None else min(count, whole)
    if not count:
        return np.empty(0, dtype)
    return np.asarray(np.memmap(path, dtype, mode="r", offset=offset, shape=(count,)))


def text_field(raw: bytes) -> str:
    """Decode a NUL-terminated field."""
    return raw.split(b"\0")[0].decode("latin-1").strip()


def beside(path: Path, name: str) -> Path:
    """Return the file of this name in the same folder, in whatever case it is written."""
    exact = path.with_name(name)
    others = path.parent.iterdir() if not exact.exists() and path.parent.is_dir() else ()
    return next((file for file in others if file.name.casefold() == name.casefold()), exact)
