"""MATLAB `.mat`, v5 to v7.3, with the names of an `.npz` recording: as variables, or as one struct's fields."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from kinewave.base.errors import import_extra
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.named_arrays import contents_of, movement_of

_MAIN_NAMES = {"event_time", "counts", "kinematics_time", "trials"}


def _hdf5_variables(group: Any) -> dict[str, Any]:
    """MATLAB stores arrays column-major, and an empty one as its shape."""
    return {
        name: _hdf5_variables(item) if hasattr(item, "keys") else np.asarray(item[()]).T
        for name, item in group.items()
        if not name.startswith("#") and not item.attrs.get("MATLAB_empty")
    }


def _variables(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF" or matfile_version(file)[0] == 2
    if is_hdf5:
        with import_extra("h5py", "mat", "a v7.3 .mat file").File(path, "r") as root:
            found = _hdf5_variables(root)
    else:
        found = {
            name: {field: value[field].item() for field in value.dtype.names}
            if value.dtype.names and value.size == 1
            else value
            for name, value in loadmat(path).items()
            if not name.startswith("__")
        }
    structs = [value for value in found.values() if isinstance(value, dict) and _MAIN_NAMES & set(value)]
    if len(structs) == 1 and not _MAIN_NAMES & set(found):
        found = structs[0]
    arrays = {name: value.toarray() if hasattr(value, "toarray") else value for name, value in found.items()}
    arrays = {name: value for name, value in arrays.items() if np.size(value)}
    if np.ndim(arrays.get("counts", 0)) == 2 and len(arrays["counts"]) == 1:  # A row vector is one channel.
        arrays["counts"] = arrays["counts"].T
    return arrays


def contents(path: Path) -> Contents:
    """Read events or counts."""
    return contents_of(_variables(path))


@contextmanager
def movement(path: Path) -> Iterator[Movement]:
    """Read kinematics and trials."""
    yield movement_of(_variables(path))
