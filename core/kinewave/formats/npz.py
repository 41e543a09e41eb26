"""NumPy's `.npz`, Kinewave's own format for recordings."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.errors import KinewaveError
from kinewave.formats.array_writing import arrays_of
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.named_arrays import contents_of, movement_of
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables
from kinewave.recording.data import Recording


def _load(archive: Mapping[str, Any], name: str) -> Any:
    try:
        return archive[name]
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
