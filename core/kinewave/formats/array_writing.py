"""A recording as the named arrays that read back as it."""

import json
from typing import Any

import numpy as np

from kinewave.base.clock import MILLISECOND_NS
from kinewave.formats.binned_tables import binned_arrays
from kinewave.recording.data import Recording
from kinewave.recording.events import Events, join_events
from kinewave.recording.kinematics import join_kinematics


def _count_arrays(events: Events, bins: range, bin_ns: int, electrodes: tuple[int, ...]) -> dict[str, Any]:
    start_ns = bins.start * bin_ns
    column_of = np.zeros(65536, dtype=np.int64)
    column_of[list(electrodes)] = np.arange(len(electrodes))
    rows = (events.time_ns - start_ns) // bin_ns
    cells = rows * len(electrodes) + column_of[events.channel]
    counts = np.bincount(cells, minlength=len(bins) * len(electrodes)).reshape(-1, len(electrodes))
    return {
        "counts": counts.astype(np.int32),
        "bin_ms": bin_ns / MILLISECOND_NS,
        "start_time": start_ns / 1e9,
        "channels": np.array(electrodes),
    }


def _event_arrays(recording: Recording, events: Events) -> dict[str, Any]:
    arrays: dict[str, Any] = {"event_time": events.time_ns / 1e9, "event_channel": events.channel}
    if events.snippets:
        waveform = events.snippets.in_order()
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
    segments, bins = recording.segments, None
    events = join_events([segment.events for segment in segments])
    if bin_ns := recording.counts_bin_ns:
        bins = range(segments[0].start_ns // bin_ns, segments[-1].last_ns // bin_ns + 1)
        arrays = _count_arrays(events, bins, bin_ns, recording.electrodes)
    else:
        arrays = _event_arrays(recording, events) if events else {}
    if recording.binned_layout:
        arrays |= binned_arrays(segments, bins)
    movement = [segment.kinematics for segment in recording.segments if segment.kinematics is not None]
    if movement:
        kinematics = join_kinematics(movement)
        arrays |= {"kinematics_time": kinematics.time_ns / 1e9, **kinematics.quantities()}
    if recording.acquisition:
        arrays["acquisition"] = json.dumps(recording.acquisition)
    arrays |= {f"{name}_unit": unit for name, unit in recording.units.items()}
    trials_ns = np.concatenate([segment.trials_ns for segment in recording.segments])
    if len(trials_ns):
        arrays["trials"] = trials_ns / 1e9
    return arrays
