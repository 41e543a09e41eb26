"""An NWB file's electrical series."""

from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError
from kinewave.formats.nwb import channel_numbers
from kinewave.formats.nwb_file import all_of
from kinewave.formats.request import Request
from kinewave.formats.voltage.source import SPIKE_BAND_HZ, Voltage, in_blocks

_STAMPS = 10_001


def _rate(series: Any) -> float:
    if series.rate:
        return float(series.rate)
    steps = np.diff(series.timestamps[:_STAMPS])
    steps = steps[np.abs(steps - np.median(steps)) < np.median(steps) / 2] if len(steps) else steps
    return round(1 / float(steps.mean()), 2) if len(steps) else 0.0


def open_nwb(pynwb: Any, file: Any, wanted: str | None) -> Voltage:
    """Open the one series that is fast enough to hold spikes, or the one that is named."""
    every = all_of(file, pynwb.ecephys.ElectricalSeries)
    every = [one for one in every if not isinstance(one, pynwb.ecephys.SpikeEventSeries)]
    fitting = [one for one in every if one.name == wanted or (not wanted and _rate(one) >= SPIKE_BAND_HZ)]
    if len(fitting) != 1:
        names = ", ".join(one.name for one in every) or "none"
        raise KinewaveError(f"pick its series of spike-band voltage with --stream, from: {names}")
    series, hz = fitting[0], _rate(fitting[0])
    ids = channel_numbers(series.electrodes.table, "electrode", Request())[series.electrodes.data[:]].tolist()
    if series.data.shape[1:] not in ((len(ids),), () if len(ids) == 1 else None):
        raise KinewaveError(f"{series.name} is {series.data.shape}, which is not samples x its {len(ids)} electrodes")
    each = np.ones(len(ids)) if series.channel_conversion is None else np.asarray(series.channel_conversion[:], float)

    def read(start: int, stop: int) -> Array:
        return np.asarray(series.data[start:stop]).reshape(-1, len(ids))

    def numbers(start: int, stop: int) -> Array:
        return np.asarray(np.rint((series.timestamps[start:stop] - series.timestamps[0]) * hz) + first)

    first, size = round((series.starting_time or 0.0 if series.rate else series.timestamps[0]) * hz), len(series.data)
    return Voltage(
        f"NWB, {series.name}",
        hz,
        tuple(ids),
        1e6 * series.conversion * each,
        size,
        lambda: in_blocks(read, size, len(ids), first if series.rate else numbers),
    )
