"""MATLAB `.mat`, v5 to v7.3. A struct's fields are named `struct.field`, and only what is used is loaded."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.sparse import csc_array

from kinewave.base.errors import KinewaveError, import_extra
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.named_arrays import contents_of, movement_of
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables

Loaders = dict[str, Callable[[], Any]]

_MAIN_NAMES = {"event_time", "counts", "binned", "kinematics_time", "trials"}
_REACHING_LAYOUT = {"event_time": "spikes", "kinematics_time": "t", "waveform": "wf"}
_REACHING_HZ = 24414.0625
"""O'Doherty and Sabes's reaching data, which was recorded on a TDT system."""


def _hdf5_value(item: Any) -> Any:
    """MATLAB stores arrays column-major, an empty one as its shape, and a cell array as references."""
    if item.attrs.get("MATLAB_empty"):
        return np.empty((0, 0))
    if "MATLAB_sparse" in item.attrs:
        parts = [item[name][()] if name in item else np.empty(0) for name in ("data", "ir", "jc")]
        shape = int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1
        return csc_array((parts[0], parts[1].astype(np.int64), parts[2].astype(np.int64)), shape)
    value = np.asarray(item[()]).T
    if item.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, value.ravel()))
    for index in np.ndindex(value.shape if value.dtype == object else (0,)):
        value[index] = _hdf5_value(item.file[value[index]])
    return value


def _hdf5_loaders(group: Any, prefix: str = "") -> Loaders:
    loaders: Loaders = {}
    for name, item in group.items():
        if hasattr(item, "keys") and "MATLAB_sparse" not in item.attrs:
            loaders |= {} if name.startswith("#") else _hdf5_loaders(item, f"{prefix}{name}.")
        else:
            loaders[prefix + name] = partial(_hdf5_value, item)
    return loaders


def _fields(value: Any, name: str) -> Loaders:
    """A field of a struct array becomes a cell array."""
    if not getattr(getattr(value, "dtype", None), "names", None):
        return {name: lambda: value}
    each = {field: value[field].item() if value.size == 1 else value[field] for field in value.dtype.names}
    return {key: load for field, inner in each.items() for key, load in _fields(inner, f"{name}.{field}").items()}


def _classic_loaders(path: Path, request: Request) -> Loaders:
    def load(name: str) -> Any:
        return loadmat(path, variable_names=[name])[name]

    kinds = {name: kind for name, _, kind in whosmat(path)}
    asked = {own.partition(".")[0] for own in request.variables.values()}
    loaders: Loaders = {}
    for name, kind in kinds.items():
        is_needed = kind == "struct" and (name in asked or not _MAIN_NAMES & kinds.keys())
        loaders |= _fields(load(name), name) if is_needed else {name: partial(load, name)}
    return loaders


@contextmanager
def _opened(path: Path, request: Request) -> Iterator[tuple[Variables, float | None]]:
    """Also yield the waveforms' rate, if the layout implies one."""
    with path.open("rb") as file:
        start = file.read(128)
    if start and not start.startswith(b"MATLAB") and not start.strip(b"0123456789+-.eENaInf \t\r\n,"):
        raise KinewaveError("it is text, as save -ascii writes, and so has no names; save it again without -ascii")
    if start.startswith(b"# Created by Octave"):
        raise KinewaveError("it is in Octave's own text format; save it again with -v7")
    with ExitStack() as stack:
        if start.startswith(b"\x89HDF") or start[124:] in (b"\0\2IM", b"\2\0MI"):
            loaders = _hdf5_loaders(
                stack.enter_context(import_extra("h5py", "mat", "a v7.3 .mat file").File(path, "r"))
            )
        elif len(start) < 128 and b"MATLAB".startswith(start[:6]):
            raise KinewaveError("it is truncated within its header")
        else:
            loaders = _classic_loaders(path, request)
        holders = {name.rpartition(".")[0] for name in loaders if name.rpartition(".")[2] in _MAIN_NAMES}
        if len(holders) == 1 and (holder := holders.pop()):
            inner = {name.removeprefix(f"{holder}."): load for name, load in loaders.items()}
            loaders = inner | {name: load for name, load in loaders.items() if name in request.variables.values()}
        is_reaching = {"spikes", "t", "chan_names"} <= loaders.keys() and not _MAIN_NAMES & loaders.keys()
        variables = Variables(loaders, request, _REACHING_LAYOUT if is_reaching else None)
        yield variables, _REACHING_HZ if is_reaching else None


def contents(path: Path, request: Request) -> Contents:
    """Read events or counts."""
    with _opened(path, request) as (variables, usual_hz):
        return contents_of(variables, request, usual_hz)


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Read kinematics and trials."""
    with _opened(path, request) as (variables, _):
        yield movement_of(variables, request)
