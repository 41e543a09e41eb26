"""A recording as named arrays, which is what `.npz` and `.mat` files hold."""

import json
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import checks
from kinewave.formats.binned_tables import binned_contents
from kinewave.formats.contents import Contents, Movement, Series, sound_rows, timed_series
from kinewave.formats.counts import counts_of
from kinewave.formats.request import Request
from kinewave.formats.variables import NAMES, Variables
from kinewave.recording.events import Events, join_events
from kinewave.recording.kinematics import QUANTITIES
from kinewave.recording.segments import cut_at_gaps, event_clocks, on_clocks, trial_clocks

_OF_MOVEMENT = ("kinematics_time", *QUANTITIES, "trials")


def _need(arrays: Mapping[str, Any], key: str, by: str) -> Any:
    if key not in arrays:
        raise KinewaveError(f"{by} needs {key}, which is missing: name it with --variable {key}=NAME")
    return arrays[key]


def _unpacked_cells(arrays: Variables, request: Request) -> dict[str, Any]:
    """Return a row for each event, from a cell of spike times for each channel, or each channel and unit."""
    cells = np.asarray(arrays["event_time"])
    shape = cells.shape
    request.used.add("channels_in")
    turned = request.channels_in == "columns" or (not request.channels_in and cells.ndim == 2 and len(cells) == 1)
    if cells.ndim > 2:
        raise KinewaveError(f"{arrays.own_name('event_time')} is a cell array of {cells.ndim} dimensions, not 1 or 2")

    def by_channel(each: Array) -> Array:
        return each.T if turned else each.reshape(len(each), -1)

    cells = by_channel(cells)
    times = [checks.vector(cell, "a cell of spike times") for cell in cells.ravel()]
    sizes, (channel, unit) = [len(cell) for cell in times], np.indices(cells.shape).reshape(2, -1)
    ids = (
        checks.vector(arrays["channels"], "channels", len(cells)) if "channels" in arrays else np.arange(len(cells)) + 1
    )
    found = {
        "event_time": np.concatenate(times),
        "event_channel": ids[channel].repeat(sizes),
        "event_unit": unit.repeat(sizes),
    }
    axes = f"{len(cells)} channels" + (f" x {cells.shape[1]} units, the first being hash" if cells.shape[1] > 1 else "")
    request.say("events", f"{arrays.own_name('event_time')}, as cells of {axes}")
    request.say("channels", arrays.own_name("channels") if "channels" in arrays else "numbered from 1")
    if cells.shape[1] > len(cells) and not request.channels_in:
        warn(f"the cells of {arrays.own_name('event_time')} are taken as {axes}; see --channels-in")
    if "waveform" in arrays:
        waves = np.asarray(arrays["waveform"])
        if waves.shape != shape or waves.dtype != object:
            raise KinewaveError(f"{arrays.own_name('waveform')} must be a cell array of the spike times' shape")
        pairs = zip(by_channel(waves).ravel(), sizes, strict=True)
        found["waveform"] = np.concatenate([checks.snippet_column(one, 1, n, request).load() for one, n in pairs if n])
    return found


def _events(
    arrays: Mapping[str, Any], request: Request, unit: str, usual_hz: float | None
) -> tuple[Events, Array | slice]:
    """Return the sound events in file order, and the rows that they came from."""
    time_ns, real = request.times_ns(checks.vector(arrays["event_time"], "event_time"), "events", "event_time", unit)
    if not (n := len(time_ns)):
        raise KinewaveError("it holds no events")
    channel = checks.vector(_need(arrays, "event_channel", "event_time"), "event_channel", n)
    flaws = {"no channel": checks.finite_rows(channel, "event_channel")}
    events = Events(time_ns, checks.channel_ids(np.nan_to_num(channel, posinf=0, neginf=0), "event_channel"))
    if "waveform" in arrays and "features" in arrays:
        raise KinewaveError("it has both waveform and features; keep one")
    if "waveform" in arrays:
        stored = checks.scalar(arrays["waveform_hz"], "waveform_hz") if "waveform_hz" in arrays else None
        if (hz := request.snippet_hz(stored, usual_hz)) is None:
            raise KinewaveError("waveform needs waveform_hz, which is missing: give --waveform-hz")
        events = replace(events, snippets=(snippets := checks.snippet_column(arrays["waveform"], hz, n, request)))
        flaws["a waveform that is not finite"] = checks.finite_rows(snippets.stored, "waveform")
    if "features" in arrays:
        events = replace(events, features=(features := checks.feature_column(arrays["features"], n)))
        flaws["features that are not finite"] = checks.finite_rows(features, "features")
    if "event_unit" in arrays:
        labels = np.nan_to_num(checks.vector(arrays["event_unit"], "event_unit", n))
        events = replace(events, unit=checks.unit_labels(labels, "event_unit"))
    rows = (
        slice(None)
        if real is None and "event_segment" in arrays
        else sound_rows(time_ns, [events.channel], real, "event(s)", request)
    )
    for flaw, sound in flaws.items():
        if sound is not None:
            request.set_aside(np.count_nonzero(~sound[rows]), f"event(s) with {flaw}")
            rows = np.arange(n)[rows][sound[rows]]
    return events[rows], rows


def _gains(arrays: Mapping[str, Any]) -> dict[int, list[float]]:
    if "gain_uv" not in arrays:
        return {}
    ids = checks.channel_ids(checks.vector(_need(arrays, "gain_channel", "gain_uv"), "gain_channel"), "gain_channel")
    gains = checks.matrix(arrays["gain_uv"], "gain_uv", len(ids), "gain_channel").astype(float)
    if not np.isfinite(gains).all():
        raise KinewaveError("gain_uv holds values that are not finite")
    return dict(zip(ids.tolist(), gains.tolist(), strict=True))


def event_contents(
    arrays: Mapping[str, Any],
    request: Request,
    unit: str = "s",
    usual_hz: float | None = None,
    binned: Variables | None = None,
) -> Contents:
    """Read a row for each event, and join them to any binned values."""
    events, rows = _events(arrays, request, unit, usual_hz)
    labels = {
        name: checks.vector(arrays[name], name, np.size(arrays["event_time"]))[rows]
        for name in ("event_segment", "event_trial")
        if name in arrays
    }
    if binned is not None and "binned_segment" in binned:
        return replace(binned_contents(binned, events, labels.get("event_segment"), request), gains_uv=_gains(arrays))
    if (segment := labels.get("event_segment")) is not None and binned is None:
        parts = [cut_at_gaps(events[segment == label].sorted()) for label in np.unique(segment)]
        return Contents(on_clocks(parts), gains_uv=_gains(arrays))
    clocks = trial_clocks(events, labels["event_trial"]) if "event_trial" in labels else event_clocks(events)
    if binned is not None:
        if len(clocks) > 1:
            raise KinewaveError("the events' clock starts again, so they cannot be matched to one table of binned")
        return replace(binned_contents(binned, clocks[0], None, request), gains_uv=_gains(arrays))
    if len(clocks) > 1:
        request.say("clock", f"starts again {len(clocks) - 1:,} time(s)")
    return Contents([cut_at_gaps(clock) for clock in clocks], gains_uv=_gains(arrays))


def contents_of(arrays: Variables, request: Request, usual_hz: float | None = None) -> Contents:
    """Read events or counts, and binned values, without the movement."""
    arrays.require(*(name for name in NAMES if name not in _OF_MOVEMENT))
    binned = arrays if "binned" in arrays else None
    has_events = "event_time" in arrays and (binned is None or np.size(arrays["event_time"]))
    if has_events and not ("counts" in request.variables and "event_time" not in request.variables):
        request.say("events", arrays.own_name("event_time"))
        request.say("channels", arrays.own_name("event_channel"))
        is_cell = np.asarray(arrays["event_time"]).dtype == object
        rows = ChainMap(_unpacked_cells(arrays, request), cast("dict[str, Any]", arrays)) if is_cell else arrays
        found = event_contents(rows, request, usual_hz=usual_hz, binned=binned)
    elif "counts" in arrays:
        found = counts_of(arrays, request)
        if binned is not None:
            counted = join_events([segment.events for segment in found.clocks[0]]) if found.clocks[0] else None
            found = replace(found, clocks=binned_contents(binned, counted, None, request).clocks)
    elif binned is not None:
        found = binned_contents(binned, None, None, request)
    else:
        raise KinewaveError(
            f"it has neither event_time nor counts nor binned, only: {', '.join(arrays) or 'nothing'}; "
            "say which is which, as in --variable event_time=NAME"
        )
    return (
        replace(found, acquisition=dict(json.loads(_text(arrays["acquisition"])))) if "acquisition" in arrays else found
    )


def _text(value: object) -> str:
    return "".join(map(str, np.ravel(np.asarray(value))))


def movement_of(arrays: Variables, request: Request) -> Movement:
    """Read kinematics and trials. Any array as long as `kinematics_time` can be picked by name."""
    arrays.require("kinematics_time", *QUANTITIES)
    trials = checks.trial_table(arrays["trials"], request) if "trials" in arrays else None
    present = [name for name in QUANTITIES if name in arrays]
    if "kinematics_time" in arrays:
        times = checks.vector(arrays["kinematics_time"], "kinematics_time")
    elif not request.kinematics_hz:
        if "velocity" in present or "position" in present:
            _need(arrays, "kinematics_time", present[0])
        return Movement(trials_ns=trials)

    def load(name: str) -> Series:
        if "kinematics_time" not in arrays:  # They start at 0, and the rate is the user's.
            values = checks.matrix(arrays[name], name, max(np.shape(arrays[name])), "its longest axis")
            return np.zeros(len(values), np.int64), values.astype(float)
        values = checks.matrix(arrays[name], name, len(times), "kinematics_time").astype(float)
        return timed_series(times, values, "kinematics_time", request)

    # Other programs use the name "target" for a trial's target number.
    present = [
        name
        for name in present
        if name != "target" or np.size(arrays.get("kinematics_time", ())) in np.shape(arrays[name])
    ]
    series = {name: partial(load, name) for name in arrays.others()}
    units = {arrays.own_name(name): _text(arrays[f"{name}_unit"]) for name in present if f"{name}_unit" in arrays}
    return Movement(series, {name: [arrays.own_name(name)] for name in present}, trials, units)
