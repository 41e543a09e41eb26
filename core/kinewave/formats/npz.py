"""NumPy's `.npz`, Kinewave's own format for recordings."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError
from kinewave.base.mapped import LARGE_BYTES, on_disk, release
from kinewave.formats.array_writing import arrays_of
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.named_arrays import contents_of, movement_of
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables
from kinewave.recording.data import Recording

_PIECE_BYTES = 2**22


def _large(archive: Any, name: str) -> Array | None:
    """Copy a large array of numbers to a temporary file, a piece at a time. Return None for any other."""
    member = next((one for one in archive.zip.infolist() if one.filename == f"{name}.npy"), None)
    if member is None or member.file_size < LARGE_BYTES:
        return None
    with archive.zip.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            return None
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.kind not in "iuf" or math.prod(shape) * dtype.itemsize != member.file_size - file.tell():
            return None
        content = on_disk((member.file_size - file.tell(),), np.uint8)
        for first in range(0, len(content), _PIECE_BYTES):
            piece = content[first : first + _PIECE_BYTES]
            piece[:] = np.frombuffer(file.read(len(piece)), np.uint8)
            release(piece)
    return content.view(dtype).reshape(shape, order="F" if by_column else "C")


def _load(archive: Mapping[str, Any], name: str) -> Any:
    try:
        return archive[name] if (large := _large(archive, name)) is None else large
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise KinewaveError(
            f"{name} is a ragged or object array, which NumPy pickles, and unpickling could run code; "
            "save it as one flat array of numbers, such as event_time beside event_channel"
        ) from None


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[Variables]:
    if not zipfile.is_zipfile(path):
        raise KinewaveError("it is truncated, or not an .npz file")
    with np.load(path, allow_pickle=False) as archive:
        yield Variables({name: partial(_load, archive, name) for name in archive}, request)


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Read kinematics and trials."""
    with _opened(path, request) as arrays:
        yield movement_of(arrays, request)


def contents(path: Path, request: Request) -> Contents:
    """Read events or counts."""
    with _opened(path, request) as arrays:
        return contents_of(arrays, request)


def write(recording: Recording, path: Path) -> None:
    """Write a recording."""
    with path.open("wb") as file:
        np.savez(file, **arrays_of(recording))
