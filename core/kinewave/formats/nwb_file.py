"""Open an NWB file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kinewave.base.errors import KinewaveError, KinewaveWarning, import_extra

OWN_MODULE, OWN_TABLE, CHANNEL_COLUMN = "kinewave", "events", "channel_number"
"""What NWB has no standard place for is in this table, with a row for each event, electrode by electrode."""
OWN_BINNED = "binned"
"""A table with a row for each bin. Its description says, as JSON, what the `.npz` form says beside `binned`."""


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """Yield pynwb, and the file."""
    pynwb = import_extra("pynwb", "nwb", "reading NWB")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About namespaces and deprecations, which the user can do nothing about.
        warnings.simplefilter("always", KinewaveWarning)
        with pynwb.NWBHDF5IO(path, "r") as io:
            if (version := io.nwb_version[1]) is None or version[0] < 2:
                raise KinewaveError("it is HDF5, but not NWB 2")
            yield pynwb, io.read()


def all_of(file: Any, kind: type) -> list[Any]:
    """List a file's objects of one type, by name."""
    return sorted((one for one in file.objects.values() if isinstance(one, kind)), key=lambda one: one.name)
