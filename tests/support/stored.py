"""Files that earlier releases wrote."""

from pathlib import Path

import numpy as np

from kinewave import Stream
from kinewave.base.clock import DEFAULT_BIN_NS

DATA = Path(__file__).parents[1] / "data"


def fixed_estimates(model):
    """Decode 40 bins of an input that is the same on every machine."""
    n, sample = np.arange(150), np.arange(32)
    trough = np.maximum(0, 40 + n[:, None] * 37 % 90 - (15 + n[:, None] % 11) * np.abs(sample - 9))
    peak = np.maximum(0, 20 + n[:, None] * 13 % 25 - 5 * np.abs(sample - 16 - n[:, None] % 5))
    time_ns, channel = n * 4_200_000 + n * n % 7 * 100_000, 1 + n * 7 % 11 % 3
    waveform = (peak - trough).astype(np.int16)
    return Stream(model).push(time_ns, channel, 40 * DEFAULT_BIN_NS, waveform=waveform, features=waveform[:, 8:12])
