"""Which format's module reads a path, whether that is a file, a folder or a session's stem."""

import importlib
from pathlib import Path
from types import ModuleType

from kinewave.base.errors import KinewaveError
from kinewave.formats import axona, neuralynx, nsx, open_ephys
from kinewave.formats.packets import beside
from kinewave.protocol.flight_file import is_flight_file

_MODULES = {
    ".npz": "npz",
    ".nwb": "nwb",
    ".mat": "mat",
    ".kwr": "flight",
    ".nev": "nev",
    ".plx": "plexon",
    **dict.fromkeys((".csv", ".tsv", ".txt"), "delimited"),
    **dict.fromkeys(neuralynx.WIRES, "neuralynx"),
    **dict.fromkeys((".spikes", ".oebin", ".npy"), "open_ephys"),
    **dict.fromkeys((".set", ".pos"), "axona"),
    **dict.fromkeys(nsx.SUFFIXES, "nev"),
}
_SESSIONS = (".nev", ".set")


def format_module(name: str) -> ModuleType:
    """Import a format, and with it whatever library it needs."""
    return importlib.import_module(f"kinewave.formats.{name}")


def find_format(path: Path) -> tuple[ModuleType, Path]:
    """Return the module, and the path to give it."""
    if path.is_file():
        name = (
            "flight"
            if is_flight_file(path)
            else "axona"
            if path.suffix[1:].isdigit()
            else _MODULES.get(path.suffix.lower())
        )
        if name:
            return format_module(name), path
    else:
        files = sorted(path.iterdir()) if path.is_dir() else [beside(path, f"{path.name}{end}") for end in _SESSIONS]
        sessions = [file for file in files if file.suffix.lower() in _SESSIONS and file.is_file()]
        if len(sessions) > 1:
            raise KinewaveError(f"it holds several recordings; name one of {', '.join(one.name for one in sessions)}")
        if sessions:
            return find_format(sessions[0])
        if not path.exists():
            if axona.tetrode_files(path):
                return axona, path
            raise KinewaveError("no such file")
        if any(file.suffix.lower() in neuralynx.WIRES for file in files):
            return neuralynx, path
        if path.is_dir() and open_ephys.spike_files(path):
            return open_ephys, path
    known = ", ".join(suffix for suffix in _MODULES if suffix not in nsx.SUFFIXES)
    raise KinewaveError(
        f"it is not a kind of recording that Kinewave reads ({known}); for voltage, see `kinewave detect`"
    )
