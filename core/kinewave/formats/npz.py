"""NumPy's `.npz`, Kinewave's own format for recordings."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.errors import KinewaveError
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.named_arrays import arrays_of, contents_of, movement_of
from kinewave.recording.data import Recording


@contextmanager
def _opened(path: Path) -> Iterator[Mapping[str, Any]]:
    if not zipfile.is_zipfile(path):
        raise KinewaveError("it is truncated, or not an .npz file")
    with np.load(path, allow_pickle=False) as arrays:
        yield arrays


@contextmanager
def movement(path: Path) -> Iterator[Movement]:
    """Read kinematics and trials."""
    with _opened(path) as arrays:
        yield movement_of(arrays)


def contents(path: Path) -> Contents:
    """Read events or counts."""
    with _opened(path) as arrays:
        return contents_of(arrays)


def write(recording: Recording, path: Path) -> None:
    """Write a recording."""
    with path.open("wb") as file:
        np.savez(file, **arrays_of(recording))
