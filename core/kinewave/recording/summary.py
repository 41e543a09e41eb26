"""What `inspect` says about a recording."""

from typing import Any

import numpy as np

from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Kinematics, longest_step_ns


def _gaps_s(movement: Kinematics) -> list[float]:
    """Return the length of each stretch within which tracking is lost."""
    measured = movement.velocity if movement.position is None else movement.position
    assert measured is not None
    tracked = np.flatnonzero(np.isfinite(measured).all(axis=1))
    steps = np.diff(movement.time_ns[tracked])
    lost = (np.diff(tracked) > 1) | (steps > longest_step_ns(movement.time_ns))
    return list(steps[lost] / 1e9)


def _kinematics(recording: Recording, duration_s: float) -> dict[str, Any] | None:
    pairs = [(segment, segment.kinematics) for segment in recording.segments if segment.kinematics]
    if not pairs:
        return None
    steps = np.concatenate([np.diff(movement.time_ns) for _, movement in pairs])
    gaps = [gap for _, movement in pairs for gap in _gaps_s(movement)]
    overlap_s = (
        sum(
            max(0, min(segment.last_ns, int(movement.time_ns[-1])) - max(segment.start_ns, int(movement.time_ns[0])))
            for segment, movement in pairs
        )
        / 1e9
    )
    return {
        "dimensions": {name: values.shape[1] for name, values in pairs[0][1].quantities().items()},
        "samples": sum(len(movement) for _, movement in pairs),
        "hz": float(1e9 / np.median(steps[steps > 0])) if steps.any() else None,
        "start_s": int(pairs[0][1].time_ns[0]) / 1e9,
        "stop_s": int(pairs[-1][1].time_ns[-1]) / 1e9,
        "overlap_s": overlap_s,
        "overlap_fraction": overlap_s / duration_s if duration_s else 0.0,
        "tracking_gaps": len(gaps),
        "tracking_lost_s": float(sum(gaps)),
        "longest_gap_s": float(max(gaps, default=0.0)),
    }


def summarise(recording: Recording) -> dict[str, Any]:
    """Describe a recording in values that can be written as JSON."""
    counts = recording.events_by_channel()
    duration_s = sum(segment.last_ns - segment.start_ns for segment in recording.segments) / 1e9
    return {
        "events": sum(counts.values()),
        "channels": list(counts),
        "segments": len(recording.segments),
        "duration_s": duration_s,
        "segment_spans_s": [[segment.start_ns / 1e9, segment.last_ns / 1e9] for segment in recording.segments],
        "rates_hz": [count / duration_s if duration_s else None for count in counts.values()],
        "waveform": recording.layout and dict(vars(recording.layout)),
        "features": recording.feature_count,
        "sort_labels": recording.segments[0].events.unit is not None,
        "counts_bin_ms": recording.counts_bin_ns and recording.counts_bin_ns / 1e6,
        "binned": recording.binned_layout and dict(vars(recording.binned_layout)),
        "gains_uv": {str(channel): list(gains) for channel, gains in recording.gains_uv.items()},
        "kinematics": _kinematics(recording, duration_s),
        "series": list(recording.series),
        "trials": sum(len(segment.trials_ns) for segment in recording.segments),
    }
