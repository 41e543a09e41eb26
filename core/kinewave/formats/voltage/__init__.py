"""Open a file of continuous voltage, to be read a block at a time."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from kinewave.base.errors import KinewaveError, warn
from kinewave.formats.nwb_file import opened
from kinewave.formats.voltage.flat import open_flat
from kinewave.formats.voltage.nwb import open_nwb
from kinewave.formats.voltage.source import Voltage
from kinewave.formats.voltage.vendors import open_vendor, vendor_reader


@dataclass(frozen=True, kw_only=True)
class Described:
    """What the user says about a file of voltage."""

    channels: int | None = None
    """How many channels a flat binary file has."""
    sample_rate: float | None = None
    """Its samples a second."""
    dtype: Literal["int16", "uint16", "int32", "float32", "float64"] = "int16"
    """The type of its values."""
    gain_uv: float | None = None
    """The microvolts in one of its units. By default 1."""
    stream: str | None = None
    """The stream or series to read, in a file that has several."""


@contextmanager
def open_voltage(path: Path, said: Described) -> Iterator[Voltage]:
    """A file with a header is believed, and anything that the user says against it is an error."""
    if not path.exists():
        raise KinewaveError("no such file")
    if said.gain_uv is not None and not 0 < abs(said.gain_uv) < math.inf:
        raise KinewaveError("--gain-uv must be a number other than 0")
    with ExitStack() as stack:
        if path.suffix.lower() == ".nwb":
            voltage = open_nwb(*stack.enter_context(opened(path)), said.stream)
        elif vendor := vendor_reader(path):
            voltage = open_vendor(*vendor, path, said.stream)
        elif said.channels is None or said.sample_rate is None or path.is_dir():
            raise KinewaveError(
                "it is no Blackrock, Open Ephys, SpikeGLX, Intan or NWB voltage; "
                "for a flat binary file, give --channels and --sample-rate"
            )
        else:
            yield open_flat(path, said.channels, said.sample_rate, said.dtype, said.gain_uv or 1.0)
            return
        if said.channels not in (None, len(voltage.channels)):
            raise KinewaveError(f"it has {len(voltage.channels)} channels, not the {said.channels} of --channels")
        if not math.isclose(said.sample_rate or voltage.hz, voltage.hz, rel_tol=1e-3):
            raise KinewaveError(
                f"its sampling rate is {voltage.hz:g} Hz, not the {said.sample_rate:g} of --sample-rate"
            )
        if said.gain_uv:
            warn(f"--gain-uv does not apply to {path.name}, which has gains of its own")
        yield voltage
