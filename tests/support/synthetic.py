"""Small count recordings with a known answer, as the arrays of an .npz file."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import kinewave


def tuned_counts(dimensions=2, channels=10, bins=3000, lags=3, seed=0):
    """Poisson counts in 50 ms bins that lead a smooth velocity by `lags`, one number or one per channel."""
    rng = np.random.default_rng(seed)
    velocity = gaussian_filter1d(rng.normal(size=(bins + 20, dimensions)), 4, axis=0)
    velocity /= velocity.std()
    tuning = rng.normal(size=(channels, dimensions))
    drive = velocity @ (0.7 * tuning / np.linalg.norm(tuning, axis=1, keepdims=True)).T
    led = np.column_stack([drive[lag : lag + bins, one] for one, lag in enumerate(np.broadcast_to(lags, channels))])
    return {
        "counts": rng.poisson(3 * np.exp(led)),
        "bin_ms": 50.0,
        "kinematics_time": (np.arange(bins) + 0.5) * 0.05,
        "velocity": velocity[:bins],
    }


def as_recording(folder, arrays, name="made.npz"):
    np.savez(folder / name, **arrays)
    return kinewave.read_recording(folder / name)


def power_arrays(channels=8, bins=6000, bin_ms=16, counted=()):
    """Power that follows a velocity. On `counted` channels, it is the counts that do, and the power is noise."""
    rng, time_s = np.random.default_rng(0), (np.arange(bins) + 0.5) * bin_ms / 1000
    velocity = lfilter([0.008], np.poly([0.94, 0.94]), rng.normal(size=(bins, 2)), axis=0)
    velocity, angles = 0.7 * velocity / velocity.std(), np.arange(channels) * 2.0
    drive, is_counted = velocity @ [np.cos(angles), np.sin(angles)], np.isin(np.arange(channels) + 1, counted)
    arrays = {"binned": 10 + drive * ~is_counted + rng.normal(size=drive.shape), "bin_ms": bin_ms}
    if counted:
        arrays["counts"] = rng.poisson(np.exp(0.7 * drive * is_counted))
    return arrays | {"kinematics_time": time_s, "velocity": velocity}
