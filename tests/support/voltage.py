"""Made-up voltage."""

import numpy as np
from scipy.signal import lfilter

HZ = 30_000
_SPIKE = [-30, -120, -220, -180, -70, 20, 60, 70, 50, 30]


def spiking(channels, seconds=1.0, common_uv=0.0):
    """Return int16 microvolts: smooth noise on an offset, and 20 spikes a second on each channel."""
    rng, shape = np.random.default_rng(0), (round(seconds * HZ), channels)
    spikes = lfilter(_SPIKE, [1.0], rng.random(shape) < 20 / HZ, axis=0)
    noise = lfilter([6], [1, -0.9], rng.normal(size=shape), axis=0) + rng.normal(0, common_uv, (shape[0], 1))
    return (spikes + noise + 500).astype(np.int16)
