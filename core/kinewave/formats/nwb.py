"""Read NWB: spike event series or units, behaviour series, and trials."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import seconds_to_ns
from kinewave.base.errors import KinewaveWarning, import_extra, warn
from kinewave.formats import checks
from kinewave.formats.contents import Contents, Movement, Series
from kinewave.formats.electrodes import Electrode, merge
from kinewave.formats.named_arrays import contents_of
from kinewave.recording.events import Snippets

OWN_MODULE, OWN_TABLE, CHANNEL_COLUMN = "kinewave", "events", "channel_number"
"""What NWB has no standard place for is in this table, with a row for each event, electrode by electrode."""
_USUAL_HZ = 30000.0


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    pynwb = import_extra("pynwb", "nwb", "reading NWB")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About namespaces and deprecations, which the user can do nothing about.
        warnings.simplefilter("always", KinewaveWarning)
        with pynwb.NWBHDF5IO(path, "r") as io:
            yield pynwb, io.read()


def _all(file: Any, kind: type) -> list[Any]:
    return sorted((one for one in file.objects.values() if isinstance(one, kind)), key=lambda one: one.name)


def _channel(table: Any, row: int) -> int:
    number = table[CHANNEL_COLUMN].data[row] if CHANNEL_COLUMN in table.colnames else table.id.data[row]
    return int(checks.channel_ids(np.array([number]), "an electrode's id")[0])


def _snippet_hz(pynwb: Any, file: Any) -> float:
    """A spike event series has no rate of its own."""
    rates = [one.rate for one in _all(file, pynwb.ecephys.ElectricalSeries) if one.rate and one.rate >= 10_000]
    if hz := (file.units is not None and file.units.waveform_rate) or max(rates, default=0):
        return float(hz)
    warn(f"the file does not give its waveforms' sampling rate, so it is taken as {_USUAL_HZ:g} Hz")
    return _USUAL_HZ


def _event_series(series: Any, hz: float) -> Electrode:
    time_ns = seconds_to_ns(series.timestamps[:], series.name)
    snippets = checks.snippet_column(series.data[:], hz, len(time_ns)) if len(time_ns) else None
    per_wire = (
        np.ones(snippets.layout.wires if snippets else 0)
        if series.channel_conversion is None
        else series.channel_conversion[:]
    )
    gains = [] if series.conversion == 1 else (1e6 * series.conversion * np.asarray(per_wire, float)).tolist()
    channel = _channel(series.electrodes.table, series.electrodes.data[0])
    return Electrode(str(channel), channel, time_ns, snippets, gains_uv=gains)


def _ragged(index: Any, row: int) -> slice:
    return slice(int(index.data[row - 1]) if row else 0, int(index.data[row]))


def _unit(units: Any, row: int, hz: float) -> Electrode:
    """A unit belongs to its first electrode; with none, it is a channel of its own."""
    times = units["spike_times"]
    time_ns = seconds_to_ns(times.target.data[_ragged(times, row)], "spike_times")
    channel, snippets = int(checks.channel_ids(np.array([units.id.data[row]]), "a unit's id")[0]), None
    if "electrodes" in units.colnames and len(
        rows := units["electrodes"].target.data[_ragged(units["electrodes"], row)]
    ):
        channel = _channel(units["electrodes"].target.table, rows[0])
    if "waveforms" in units.colnames and len(time_ns):
        outer = units["waveforms"]
        span = _ragged(outer, row)
        if hasattr(outer.target, "target"):  # Indexed by unit, then by spike: a row for each wire.
            span, outer = (
                slice(_ragged(outer.target, span.start).start, _ragged(outer.target, span.stop - 1).stop),
                outer.target,
            )
        waves: Array = outer.target.data[span]
        snippets = checks.snippet_column(waves.reshape(len(time_ns), -1, waves.shape[-1]), hz, len(time_ns))
    return Electrode(str(channel), channel, time_ns, snippets, np.full(len(time_ns), row + 1))


def _own_contents(table: Any, electrodes: list[Electrode]) -> Contents:
    """Put back the order, segments, labels and features of a file that Kinewave wrote."""
    electrodes = sorted(electrodes, key=lambda one: one.channel)
    arrays = {name: table[name].data[:] for name in table.colnames}
    arrays["event_time"] = np.concatenate([one.time_ns for one in electrodes]) / 1e9
    arrays["event_channel"] = np.concatenate([np.full(len(one.time_ns), one.channel) for one in electrodes])
    snippets: list[Snippets] = [one.snippets for one in electrodes if one.snippets]
    if snippets:
        arrays["waveform"] = np.concatenate([one.load() for one in snippets])
    order, facts = np.argsort(arrays.pop("order")), json.loads(table.description)
    found = contents_of(
        {**{name: column[order] for name, column in arrays.items()}, "waveform_hz": facts["waveform_hz"]}
    )
    gains = {int(channel): gains for channel, gains in facts["gains_uv"].items()}
    return replace(found, counts_bin_ns=facts["counts_bin_ns"], electrodes=tuple(facts["electrodes"]), gains_uv=gains)


def contents(path: Path) -> Contents:
    """Read the spike event series if there are any, and otherwise the units."""
    with _opened(path) as (pynwb, file):
        own = file.processing[OWN_MODULE][OWN_TABLE] if OWN_MODULE in file.processing else None
        series, units = _all(file, pynwb.ecephys.SpikeEventSeries), file.units
        has_waveforms = series or (units is not None and "waveforms" in units.colnames)
        hz = _snippet_hz(pynwb, file) if has_waveforms and own is None else _USUAL_HZ
        electrodes = [_event_series(one, hz) for one in series]
        if not series and units is not None and "spike_times" in units.colnames:
            electrodes = [_unit(units, row, hz) for row in range(len(units))]
        return merge(electrodes, clocks_reset=False) if own is None else _own_contents(own, electrodes)


def _series(series: Any) -> Series:
    time_ns = seconds_to_ns(np.asarray(series.get_timestamps()[:]), series.name)
    values = checks.matrix(series.data[:], series.name, len(time_ns), "its timestamps")
    return time_ns, values.astype(float) * series.conversion + series.offset


@contextmanager
def movement(path: Path) -> Iterator[Movement]:
    """Offer every series that is not electrical. A sole spatial series is the position, and so for velocity."""
    with _opened(path) as (pynwb, file):
        found = [one for one in _all(file, pynwb.TimeSeries) if not isinstance(one, pynwb.ecephys.ElectricalSeries)]
        found = [one for one in found if getattr(one.data, "ndim", 0) in (1, 2) and one.data.dtype.kind in "iuf"]
        repeats = Counter(one.name for one in found)
        named = {one.name if repeats[one.name] == 1 else f"{one.parent.name}/{one.name}": one for one in found}
        velocity = [name for name in named if "vel" in name.casefold()]
        position = [
            name
            for name, one in named.items()
            if name not in velocity
            and not isinstance(one.parent, pynwb.behavior.CompassDirection | pynwb.behavior.EyeTracking)
            and (isinstance(one, pynwb.behavior.SpatialSeries) or "pos" in name.casefold())
        ]
        defaults = {"velocity": velocity, "position": position} if max(len(velocity), len(position)) == 1 else {}
        if OWN_MODULE in file.processing and "target" in named:
            defaults["target"] = ["target"]
        trials_ns = None
        if file.trials is not None:
            edges = np.column_stack([file.trials[name].data[:] for name in ("start_time", "stop_time")])
            trials_ns = seconds_to_ns(checks.trial_table(edges[np.isfinite(edges).all(axis=1)]), "trials")
        yield Movement({name: partial(_series, one) for name, one in named.items()}, defaults, trials_ns)
