"""Check, after any reader, that what was read could be a real recording."""

from dataclasses import replace

import numpy as np

from kinewave.base.errors import warn
from kinewave.formats.request import Request
from kinewave.recording.data import Recording

_LEAST_EVENTS, _LEAST_SAMPLES = 100, 20
_SLOWEST_HZ, _FASTEST_HZ = 0.25, 3000.0
_LONGEST_INTERVAL_S = 2.0
_UNITS = {"ms": 1e3, "30000": 3e4, "us": 1e6, "ns": 1e9}
_USUAL_HZ, _USUAL_INTERVAL_S = 40.0, 0.01


def _unit_for(too_large_by: float) -> str:
    return min(_UNITS, key=lambda unit: abs(np.log(too_large_by / _UNITS[unit])))


def _span_s(times_ns: list[tuple[int, int]]) -> float:
    return (max(last for _, last in times_ns) - min(first for first, _ in times_ns)) / 1e9 if times_ns else 0.0


def _objections(recording: Recording, request: Request) -> list[str]:
    found, segments = [], recording.segments
    busiest, movement = (
        max(recording.events_by_channel().values(), default=0),
        [s.kinematics for s in segments if s.kinematics],
    )
    events = sum(len(segment.events) for segment in segments)
    events_s = sum(segment.last_ns - segment.start_ns for segment in segments) / 1e9
    if events < 5 * len(segments) and not recording.binned_layout:  # Most steps were taken for jumps.
        events_s = _span_s([(segment.start_ns, segment.last_ns) for segment in segments])
    samples = sum(map(len, movement))
    steps_ns = np.diff(np.concatenate([np.zeros(0, np.int64), *(one.time_ns for one in movement)]))
    interval_s = float(np.median(steps_ns[steps_ns > 0])) / 1e9 if (steps_ns > 0).any() else 0.0
    movement_s = interval_s * samples
    if (
        "time_unit" in request.used
        and not request.time_unit
        and not recording.counts_bin_ns
        and events >= _LEAST_EVENTS
    ):
        rate_hz = busiest / max(events_s, 1e-9)
        if rate_hz < _SLOWEST_HZ or (samples >= _LEAST_SAMPLES and rate_hz < 1 and events_s > 300 * movement_s > 0):
            by = events_s / movement_s if events_s > 300 * movement_s > 0 else _USUAL_HZ / rate_hz
            found.append(
                f"the events' times do not look like seconds: the busiest channel would fire at {rate_hz:.2g} Hz; "
                f"give their unit, perhaps --time-unit {_unit_for(by)} (or --time-unit s to insist)"
            )
        elif rate_hz > _FASTEST_HZ and events_s:
            warn(f"{recording.name} has a channel that fires at {rate_hz:,.0f} Hz: check --time-unit")
    is_slow = interval_s > _LONGEST_INTERVAL_S or (interval_s > 0.2 and movement_s > 300 * events_s > 0)
    if samples >= _LEAST_SAMPLES and is_slow and not (request.kinematics_time_unit or request.kinematics_hz):
        by = movement_s / events_s if movement_s > 300 * events_s > 0 else interval_s / _USUAL_INTERVAL_S
        found.append(
            f"the kinematics' samples are {interval_s:.4g} s apart: if the file's rate holds their period, give "
            f"--kinematics-hz {interval_s:.6g}; if their times are not seconds, perhaps "
            f"--kinematics-time-unit {_unit_for(by)}"
        )
    return found


def _check_overlap(recording: Recording) -> None:
    pairs = [(segment, segment.kinematics.time_ns) for segment in recording.segments if segment.kinematics]
    events_ns = sum(segment.last_ns - segment.start_ns for segment in recording.segments)
    movement_ns = sum(int(times[-1] - times[0]) for _, times in pairs)
    both_ns = sum(max(min(s.last_ns, int(times[-1])) - max(s.start_ns, int(times[0])), 0) for s, times in pairs)
    if 0 < 2 * both_ns < min(events_ns, movement_ns):
        offset_s = (pairs[0][0].start_ns - int(pairs[0][1][0])) / 1e9
        warn(
            f"the kinematics of {recording.name} overlap only {both_ns / events_ns:.0%} of its events: "
            f"if both began together, give --clock-offset {offset_s:.3f}"
        )


def checked(recording: Recording, request: Request) -> Recording:
    """Warn of what is unlikely. What would make any fit meaningless becomes the recording's `objection`."""
    if objections := _objections(recording, request):
        return replace(recording, objection="; and ".join(objections))
    _check_overlap(recording)
    return recording
