"""Compare recordings."""

import numpy as np

from kinewave.recording.events import join_events


def all_events(recording):
    return join_events([segment.events for segment in recording.segments])


def assert_same_recording(one, other):
    assert (one.layout, one.counts_bin_ns, len(one.segments)) == (
        other.layout,
        other.counts_bin_ns,
        len(other.segments),
    )
    assert dict(one.gains_uv) == dict(other.gains_uv)
    for a, b in zip(one.segments, other.segments, strict=True):
        for name in ("time_ns", "channel", "features", "unit"):
            np.testing.assert_array_equal(getattr(a.events, name), getattr(b.events, name))
        if one.layout:
            np.testing.assert_array_equal(a.events.snippets.load(), b.events.snippets.load())
        np.testing.assert_array_equal(a.trials_ns, b.trials_ns)
        np.testing.assert_equal(a.kinematics and vars(a.kinematics), b.kinematics and vars(b.kinematics))


def small_arrays(n=300):
    """Every kind of array that a recording with snippets can have."""
    rng = np.random.default_rng(0)
    position = rng.normal(size=(150, 2))
    position[40:44] = np.nan
    return {
        "event_time": np.sort(rng.integers(0, 90_000, n)) / 30000,
        "event_channel": rng.choice([0, 7, 300], n),
        "event_unit": rng.integers(0, 3, n),
        "waveform": rng.integers(-500, 500, (n, 4, 12), dtype=np.int16),
        "waveform_hz": 24414.0625,
        "kinematics_time": np.arange(150) / 50,
        "position": position,
        "velocity": rng.normal(size=(150, 2)),
        "trials": np.array([[0.1, 0.9], [1.0, 1.5], [2.0, 2.75]]),
    }
