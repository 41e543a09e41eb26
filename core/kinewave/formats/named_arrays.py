"""A recording as named arrays, which is what `.npz` and `.mat` files hold."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import MILLISECOND_NS, seconds_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.formats import checks
from kinewave.formats.contents import Contents, Movement, Series
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events, join_events
from kinewave.recording.kinematics import QUANTITIES, join_kinematics
from kinewave.recording.segments import cut_at_gaps, event_clocks

MAX_COUNTED_EVENTS = 500_000_000
_NOT_SERIES = (
    *("event_", "waveform", "features", "gain_"),
    *("counts", "bin_ms", "start_time", "channels"),
    *("kinematics_time", "trials"),
)


def _need(arrays: Mapping[str, Any], key: str, by: str) -> Any:
    if key not in arrays:
        raise KinewaveError(f"{by} needs {key}, which is missing")
    return arrays[key]


def _events(arrays: Mapping[str, Any]) -> Events:
    time_ns = seconds_to_ns(checks.vector(arrays["event_time"], "event_time"), "event_time")
    n = len(time_ns)
    if not n:
        raise KinewaveError("it holds no events")
    channel = checks.vector(_need(arrays, "event_channel", "event_time"), "event_channel", n)
    events = Events(time_ns, checks.channel_ids(channel, "event_channel"))
    if "waveform" in arrays and "features" in arrays:
        raise KinewaveError("it has both waveform and features; keep one")
    if "waveform" in arrays:
        hz = checks.scalar(_need(arrays, "waveform_hz", "waveform"), "waveform_hz")
        events = replace(events, snippets=checks.snippet_column(arrays["waveform"], hz, n))
    if "features" in arrays:
        events = replace(events, features=checks.feature_column(arrays["features"], n))
    if "event_unit" in arrays:
        unit = checks.vector(arrays["event_unit"], "event_unit", n)
        events = replace(events, unit=checks.unit_labels(unit, "event_unit"))
    return events


def _counted(arrays: Mapping[str, Any]) -> Contents:
    counts = checks.numbers(arrays["counts"], "counts")
    counts = counts.reshape(-1, 1) if counts.ndim == 1 else counts
    if counts.ndim != 2:
        raise KinewaveError(f"counts must be bins x channels, but its shape is {counts.shape}")
    counts = checks.whole_numbers(counts, "counts", 0, 65535).astype(np.int64)
    if counts.sum() > MAX_COUNTED_EVENTS:
        raise KinewaveError(f"counts add up to {counts.sum():,} events; the limit is {MAX_COUNTED_EVENTS:,}")
    bin_ms = checks.scalar(_need(arrays, "bin_ms", "counts"), "bin_ms")
    if not 1 <= bin_ms <= 1000:
        raise KinewaveError(f"bin_ms must be from 1 to 1000, not {bin_ms:g}")
    bin_ns = round(bin_ms * MILLISECOND_NS)
    start_ns = seconds_to_ns(checks.scalar(arrays.get("start_time", 0), "start_time"), "start_time")
    ids = checks.vector(arrays.get("channels", np.arange(counts.shape[1]) + 1), "channels", counts.shape[1])
    ids = checks.channel_ids(ids, "channels")
    if len(np.unique(ids)) != len(ids):
        raise KinewaveError("channels names an electrode twice")
    row, column = np.nonzero(counts)
    repeats = counts[row, column]
    time_ns = np.repeat(start_ns + row * bin_ns + bin_ns // 2, repeats)
    events = Events(time_ns, np.repeat(ids[column], repeats))
    return Contents([cut_at_gaps(events)], counts_bin_ns=bin_ns, electrodes=tuple(ids.tolist()))


def _labelled_clocks(events: Events, labels: Array) -> list[list[Segment]]:
    """Cut where the file says. A segment that starts before the last one ended is on a new clock."""
    clocks: list[list[Segment]] = []
    for label in np.unique(labels):
        segments = cut_at_gaps(events[labels == label].sorted())
        if clocks and segments[0].start_ns > clocks[-1][-1].last_ns:
            clocks[-1] += segments
        else:
            clocks.append(segments)
    return clocks


def _gains(arrays: Mapping[str, Any]) -> dict[int, list[float]]:
    if "gain_uv" not in arrays:
        return {}
    ids = checks.channel_ids(checks.vector(_need(arrays, "gain_channel", "gain_uv"), "gain_channel"), "gain_channel")
    gains = checks.matrix(arrays["gain_uv"], "gain_uv", len(ids), "gain_channel").astype(float)
    if not np.isfinite(gains).all():
        raise KinewaveError("gain_uv holds values that are not finite")
    return dict(zip(ids.tolist(), gains.tolist(), strict=True))


def movement_of(arrays: Mapping[str, Any]) -> Movement:
    """Read kinematics and trials. Any array as long as `kinematics_time` can be picked by name."""
    trials = seconds_to_ns(checks.trial_table(arrays["trials"]), "trials") if "trials" in arrays else None
    present = [name for name in QUANTITIES if name in arrays]
    if "kinematics_time" not in arrays:
        if "velocity" in present or "position" in present:
            _need(arrays, "kinematics_time", present[0])
        return Movement(trials_ns=trials)
    time_ns = seconds_to_ns(checks.vector(arrays["kinematics_time"], "kinematics_time"), "kinematics_time")

    def load(name: str) -> Series:
        return time_ns, checks.matrix(arrays[name], name, len(time_ns), "kinematics_time").astype(float)

    # Other programs use the name "target" for a trial's target number.
    present = [name for name in present if name != "target" or len(time_ns) in np.shape(arrays[name])]
    series = {name: partial(load, name) for name in arrays if not name.startswith(_NOT_SERIES)}
    return Movement(series, {name: [name] for name in present}, trials)


def contents_of(arrays: Mapping[str, Any]) -> Contents:
    """Read events or counts, without the movement."""
    if "event_time" not in arrays:
        if "counts" in arrays:
            return _counted(arrays)
        raise KinewaveError(f"it has neither event_time nor counts, only: {', '.join(arrays) or 'nothing'}")
    events = _events(arrays)
    if "event_segment" in arrays:
        clocks = _labelled_clocks(events, checks.vector(arrays["event_segment"], "event_segment", len(events)))
    else:
        clocks = [cut_at_gaps(clock) for clock in event_clocks(events)]
    return Contents(clocks, gains_uv=_gains(arrays))


def _count_arrays(events: Events, bin_ns: int, electrodes: tuple[int, ...]) -> dict[str, Any]:
    start_ns = int(events.time_ns[0]) - bin_ns // 2
    column_of = np.zeros(65536, dtype=np.int64)
    column_of[list(electrodes)] = np.arange(len(electrodes))
    rows = (events.time_ns - start_ns) // bin_ns
    cells = rows * len(electrodes) + column_of[events.channel]
    counts = np.bincount(cells, minlength=(rows[-1] + 1) * len(electrodes)).reshape(-1, len(electrodes))
    return {
        "counts": counts.astype(np.int32),
        "bin_ms": bin_ns / MILLISECOND_NS,
        "start_time": start_ns / 1e9,
        "channels": np.array(electrodes),
    }


def _event_arrays(recording: Recording, events: Events) -> dict[str, Any]:
    arrays: dict[str, Any] = {"event_time": events.time_ns / 1e9, "event_channel": events.channel}
    if events.snippets:
        waveform = events.snippets.load()
        arrays["waveform"] = waveform[:, 0] if waveform.shape[1] == 1 else waveform
        arrays["waveform_hz"] = events.snippets.hz
    if events.features is not None:
        arrays["features"] = events.features
    if events.unit is not None:
        arrays["event_unit"] = events.unit
    if len(recording.segments) > 1:
        sizes = [len(segment.events) for segment in recording.segments]
        arrays["event_segment"] = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    if recording.gains_uv:
        arrays["gain_channel"] = np.array(list(recording.gains_uv))
        arrays["gain_uv"] = np.array(list(recording.gains_uv.values()))
    return arrays


def arrays_of(recording: Recording) -> dict[str, Any]:
    """Return the arrays that read back as this recording."""
    events = join_events([segment.events for segment in recording.segments])
    if recording.counts_bin_ns:
        arrays = _count_arrays(events, recording.counts_bin_ns, recording.electrodes)
    else:
        arrays = _event_arrays(recording, events)
    movement = [segment.kinematics for segment in recording.segments if segment.kinematics is not None]
    if movement:
        kinematics = join_kinematics(movement)
        arrays |= {"kinematics_time": kinematics.time_ns / 1e9, **kinematics.quantities()}
    trials_ns = np.concatenate([segment.trials_ns for segment in recording.segments])
    if len(trials_ns):
        arrays["trials"] = trials_ns / 1e9
    return arrays
