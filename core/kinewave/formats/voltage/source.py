"""What every kind of voltage file is opened as."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Array, Floats

_VALUES_AT_ONCE = 1 << 22
SPIKE_BAND_HZ = 5000.0
"""A slower stream is passed over when the user names none."""
MICROVOLTS = {"uv": 1.0, "µv": 1.0, "μv": 1.0, "microvolts": 1.0, "mv": 1e3, "millivolts": 1e3, "v": 1e6, "volts": 1e6}

Blocks = Iterator[tuple[int, Array]]
"""The number of a sample on the rig's clock, and the unbroken samples × channels that start with it."""


@dataclass(frozen=True)
class Voltage:
    """An open file."""

    kind: str
    hz: float
    channels: tuple[int, ...]
    gains_uv: Floats
    """Microvolts in one unit of each channel."""
    samples: int
    blocks: Callable[[], Blocks]


def in_blocks(
    read: Callable[[int, int], Array], samples: int, channels: int, numbers: Callable[[int, int], Array] | int
) -> Blocks:
    """Read a few megabytes at a time. `numbers` is that of the first sample, or gives each one's, which shows gaps."""
    step = max(_VALUES_AT_ONCE // channels, 1)
    for start in range(0, samples, step):
        block = read(start, min(start + step, samples))
        if isinstance(numbers, int):
            yield numbers + start, block
            continue
        own = np.asarray(numbers(start, start + len(block)), np.int64)
        edges = np.flatnonzero(np.diff(own) != 1) + 1
        yield from zip(own[np.r_[0, edges]].tolist(), np.split(block, edges), strict=True)
