"""Compare recordings."""

import numpy as np
import pytest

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


def save_v73(path, variables, oned_as):
    """As MATLAB does: HDF5 after a 512-byte header, with every array at least 2D and transposed."""
    h5py = pytest.importorskip("h5py")

    def add(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                add(group.create_group(name), value)
            elif np.asarray(value).dtype == object:
                held = np.reshape(value, (len(value), -1))
                add(
                    refs := group.file.require_group(f"#refs#/{name}"),
                    {str(at): one for at, one in enumerate(held.flat)},
                )
                group[name] = (
                    np.array([refs[str(at)].ref for at in range(held.size)], h5py.ref_dtype).reshape(held.shape).T
                )
            elif not np.size(value):
                group.create_dataset(name, data=np.zeros(2, np.uint64)).attrs["MATLAB_empty"] = 1
            else:
                is_column = np.ndim(value) == 1 and oned_as == "column"
                group[name] = np.atleast_2d(value) if is_column else np.atleast_2d(value).T

    with h5py.File(path, "w", userblock_size=512) as file:
        add(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
