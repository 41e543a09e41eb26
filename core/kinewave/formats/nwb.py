"""Read the events of an NWB file: spike event series, or units."""

import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import LIMIT_NS
from kinewave.base.errors import warn
from kinewave.formats import checks, nwb_movement
from kinewave.formats.contents import Contents
from kinewave.formats.electrodes import Electrode, channel_of, merge
from kinewave.formats.named_arrays import contents_of, event_contents
from kinewave.formats.nwb_file import CHANNEL_COLUMN, OWN_BINNED, OWN_MODULE, OWN_TABLE, all_of, opened
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables
from kinewave.recording.events import Snippets
from kinewave.recording.layout import MAX_WIRES
from kinewave.recording.segments import within

_USUAL_HZ = 30000.0
_MOST_WIRES_OF_ONE = 4
_OPEN_EPHYS_NAME = re.compile(r".+-\d+\..+\.([^.]+)")
"""Its NWB engine names a series by processor, stream and electrode."""

movement = nwb_movement.movement


def _own_binned(table: Any, request: Request) -> Variables:
    arrays = json.loads(table.description) | {"binned": table["values"].data[:]}
    return Variables({name: partial(np.asarray, one) for name, one in arrays.items()}, request)


def _own_contents(table: Any, electrodes: list[Electrode], binned: Variables | None, request: Request) -> Contents:
    """Put back the order, segments, labels and features of a file that Kinewave wrote."""
    electrodes = sorted(electrodes, key=lambda one: one.channel)
    arrays = {name: table[name].data[:] for name in table.colnames}
    arrays["event_time"] = np.concatenate([one.time_ns for one in electrodes]) / 1e9
    arrays["event_channel"] = np.concatenate([np.full(len(one.time_ns), one.channel) for one in electrodes])
    snippets: list[Snippets] = [one.snippets for one in electrodes if one.snippets]
    if snippets:
        arrays["waveform"] = np.concatenate([one.load() for one in snippets])
    order, facts = np.argsort(arrays.pop("order")), json.loads(table.description)
    found = event_contents(
        {name: column[order] for name, column in arrays.items()} | {"waveform_hz": facts["waveform_hz"]},
        request,
        binned=binned,
    )
    gains = {int(channel): gains for channel, gains in facts["gains_uv"].items()}
    return replace(
        found,
        counts_bin_ns=facts["counts_bin_ns"],
        electrodes=tuple(facts["electrodes"]),
        gains_uv=gains,
        acquisition=facts.get("acquisition", {}),
    )


def channel_numbers(table: Any, what: str, request: Request) -> Array:
    """Return the channel of each row of a table: its id, or if any is no channel number, its row from 1."""
    ids = np.asarray(table[CHANNEL_COLUMN].data[:] if CHANNEL_COLUMN in table.colnames else table.id.data[:])
    if len(ids) and not 0 <= ids.min() <= ids.max() <= 65535:
        request.say("channels", f"each {what}'s row, from 1, since their ids pass 65535")
        return checks.channel_ids(np.arange(len(ids)) + 1, f"the rows of the {what}s")
    request.say("channels", f"each {what}'s id")
    return ids


def _snippet_hz(pynwb: Any, file: Any) -> float | None:
    """A spike event series has no rate of its own."""
    rates = [file.units.waveform_rate] if file.units is not None and file.units.waveform_rate else []
    for one in all_of(file, pynwb.ecephys.ElectricalSeries) if not rates else ():
        if one.rate:
            rates.append(one.rate)
        elif not isinstance(one, pynwb.ecephys.SpikeEventSeries) and len(stamps := one.timestamps[:1001]) > 1:
            rates.append(round((len(stamps) - 1) / max(stamps[-1] - stamps[0], 1e-9)))
    return (
        max((float(rate) for rate in rates if 1000 < rate <= 1e6), default=None)
        if max(rates, default=0) > 5000
        else None
    )


def _timed(times: Array, waves: Array | None, name: str, hz: float, request: Request) -> tuple[Ints, Snippets | None]:
    time_ns, real = request.times_ns(times, "events", name)
    snippets = checks.snippet_column(waves, hz, len(time_ns), request) if waves is not None and len(time_ns) else None
    if real is None:
        return time_ns, snippets
    request.set_aside(np.count_nonzero(~real), "event(s) with no time")
    return time_ns[real], snippets and replace(snippets, rows=snippets.rows[real])


def _event_series(series: Any, hz: float, request: Request) -> Electrode:
    time_ns, snippets = _timed(series.timestamps[:], series.data[:], series.name, hz, request)
    per_wire = (
        np.ones(snippets.layout.wires if snippets else 0)
        if series.channel_conversion is None
        else series.channel_conversion[:]
    )
    gains = 1e6 * series.conversion * np.asarray(per_wire, float)
    if named := _OPEN_EPHYS_NAME.fullmatch(series.name):
        request.say("channels", "the last number in each electrode's name, as Open Ephys streams them")
        request.say("waveforms", "in uV, as Open Ephys streams them")
        if snippets and series.conversion != 1:
            snippets = replace(snippets, stored=snippets.stored * gains.astype(np.float32)[:, None])
        return Electrode(series.name, channel_of(named[1]), time_ns, snippets, gains_uv=[1.0] * len(gains))
    channel = int(channel_numbers(series.electrodes.table, "electrode", request)[series.electrodes.data[0]])
    return Electrode(
        str(channel), channel, time_ns, snippets, gains_uv=[] if series.conversion == 1 else gains.tolist()
    )


def _spans(column: Any) -> tuple[list[slice], Any]:
    """Return where each row's items lie, through however many indices the column has, and the items."""
    spans = [slice(row, row + 1) for row in range(len(column.data))]
    while hasattr(column, "target"):
        ends = [0, *np.asarray(column.data[:]).tolist()]
        spans, column = [slice(ends[span.start], ends[span.stop]) for span in spans], column.target
    return spans, column


def _unit_channels(units: Any, request: Request) -> Array:
    """A unit belongs to its first electrode. If it has none, or lists a whole shank, it is a channel of its own."""
    if "electrodes" not in units.colnames:
        return channel_numbers(units, "unit", request)
    spans, region = _spans(units["electrodes"])
    lists = [rows[span] for rows in [np.asarray(region.data[:])] for span in spans]
    if any(len(rows) > _MOST_WIRES_OF_ONE for rows in lists) and all((np.diff(rows) > 0).all() for rows in lists):
        means = units["waveform_mean"].data if "waveform_mean" in units.colnames else None
        if means is None or means.ndim != 3 or any(len(rows) != means.shape[2] for rows in lists):
            request.say(
                "channels", "each unit's row, from 1, since units list many electrodes and not which is nearest"
            )
            return np.arange(len(lists)) + 1
        lists = [rows[[np.nanargmax(np.ptp(means[unit], axis=0))]] for unit, rows in enumerate(lists)]
    if not all(map(len, lists)):
        return channel_numbers(units, "unit", request)
    return np.asarray(channel_numbers(region.table, "electrode", request)[[rows[0] for rows in lists]])


def _units(units: Any, hz: float, request: Request) -> list[Electrode]:
    (spans, times), found = _spans(units["spike_times"]), []
    wave_spans, waves = _spans(units["waveforms"]) if "waveforms" in units.colnames else (spans, None)
    if waves is not None and not hasattr(units["waveforms"], "target") and len(waves.data) == len(times.data):
        wave_spans = spans  # A row for each spike, with no index.
    for row, channel in enumerate(_unit_channels(units, request).tolist()):
        own, count = None, spans[row].stop - spans[row].start
        if waves is not None and count:
            own = np.asarray(waves.data[wave_spans[row]])
            own = (
                None
                if not own.size or own.size // own.shape[-1] % count
                else own
                if own.shape[0] == count
                else own.reshape(count, -1, own.shape[-1])
            )
        time_ns, snippets = _timed(times.data[spans[row]], own, "spike_times", hz, request)
        if snippets and snippets.layout.wires > MAX_WIRES:
            snippets = None
        found.append(Electrode(str(channel), channel, time_ns, snippets, np.full(len(time_ns), row + 1)))
    if waves is not None and not any(one.snippets for one in found):
        warn(f"the units' waveforms are not one of at most {MAX_WIRES} wires for each spike, so only counts are read")
    return found


def _recorded_spans(file: Any, of_units: bool, request: Request) -> Ints | None:
    """Return the spans (k × 2) in which most units were observed, and that are not marked invalid."""
    edges, weights, needed = [np.array([[-LIMIT_NS, LIMIT_NS]])], [1], 1
    if of_units and "obs_intervals" in file.units.colnames:
        spans, column = _spans(file.units["obs_intervals"])
        observed = sum(span.stop > span.start for span in spans)
        if observed:
            edges, needed = (
                [request.times_ns(np.asarray(column.data[:]).reshape(-1, 2), "events", "obs_intervals")[0]],
                observed // 2 + 1,
            )
    if file.invalid_times is not None:
        invalid = np.column_stack([file.invalid_times[name].data[:] for name in ("start_time", "stop_time")])
        edges.append(request.times_ns(invalid[np.isfinite(invalid).all(axis=1)], "events", "invalid_times")[0])
        weights.append(-len(edges[0]) - 1)
    elif edges[0][0, 0] == -LIMIT_NS:
        return None
    moments, which = np.unique(np.concatenate(edges).ravel(), return_inverse=True)
    steps = np.concatenate([np.tile([weight, -weight], len(own)) for own, weight in zip(edges, weights, strict=True)])
    inside = np.cumsum(np.bincount(which, steps)) >= needed
    return np.asarray(moments[np.diff(inside, prepend=False)].reshape(-1, 2))


def contents(path: Path, request: Request) -> Contents:
    """Read the spike event series if there are any, and otherwise the units."""
    with opened(path) as (pynwb, file):
        tables = file.processing[OWN_MODULE].data_interfaces if OWN_MODULE in file.processing else {}
        own, binned = tables.get(OWN_TABLE), _own_binned(tables[OWN_BINNED], request) if OWN_BINNED in tables else None
        if own is None and binned is not None:
            return contents_of(binned, request)
        series, units = all_of(file, pynwb.ecephys.SpikeEventSeries), file.units
        has_waveforms = series or (units is not None and "waveforms" in units.colnames)
        hz = request.snippet_hz(_snippet_hz(pynwb, file), _USUAL_HZ) if has_waveforms and own is None else None
        electrodes = [_event_series(one, hz or _USUAL_HZ, request) for one in series]
        if of_units := not series and units is not None and "spike_times" in units.colnames:
            electrodes = _units(units, hz or _USUAL_HZ, request)
        request.say("events", "the units table" if of_units else f"{len(series)} spike event series")
        if own is not None:
            return _own_contents(own, electrodes, binned, request)
        found, spans_ns = merge(electrodes, request), _recorded_spans(file, of_units, request)
    if spans_ns is None:
        return found
    clocks = [within(clock, spans_ns) for clock in found.clocks]
    before, after = (sum(len(one.events) for clock in each for one in clock) for each in (found.clocks, clocks))
    request.set_aside(before - after, "event(s) outside the spans that were recorded")
    request.say("spans", f"only the {len(spans_ns):,} that obs_intervals and invalid_times leave")
    return replace(found, clocks=clocks)
