"""A flat binary file: one sample of every channel after another, with nothing to say how many or how fast."""

from pathlib import Path

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError
from kinewave.formats.voltage.source import Voltage, in_blocks

_LOOKED_AT, _STRIDES, _CLEAR_DIP = 1 << 14, 1100, 0.8


def _likelier_count(values: Array, channels: int) -> int | None:
    """A channel changes little from one sample to the next, so values differ least at the true number of channels."""
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).astype(float)
    most = min(max(2 * channels + 2, _STRIDES), len(values) // 4)
    if most <= channels + 1:
        return None
    size = min(len(values) - most, _LOOKED_AT)
    for measure in (np.abs, np.square):  # Where the noise is white, only spikes show it, and squares weigh them.
        change = np.array([measure(values[step : step + size] - values[:size]).mean() for step in range(most)])
        best = 2 + int(change[2:-1].argmin())
        if change[best] < _CLEAR_DIP * min(change[best - 1], change[best + 1], change[channels]):
            return best
    return None


def open_flat(path: Path, channels: int, hz: float, dtype: str, gain_uv: float) -> Voltage:
    """Open it as the user describes it, unless its content says otherwise. Channels are numbered from 1."""
    kind, size = np.dtype(dtype).newbyteorder("<"), path.stat().st_size
    if not 1 <= channels <= 65535:
        raise KinewaveError("--channels must be from 1 to 65535")
    samples, left = divmod(size, channels * kind.itemsize)
    likelier = _likelier_count(np.fromfile(path, kind, 4 * max(_LOOKED_AT, 4 * channels)), channels)
    if likelier and (left or not size % (likelier * kind.itemsize)):
        raise KinewaveError(f"its samples look like those of {likelier} channels, not {channels}: check --channels")
    if left:
        raise KinewaveError(
            f"its {size:,} bytes are not whole samples of {channels} {dtype} channels: check --channels and --dtype; "
            f"or, if it was cut short, take off its last {left:,} bytes"
        )

    def read(start: int, stop: int) -> Array:
        return np.fromfile(path, kind, (stop - start) * channels, offset=start * channels * kind.itemsize).reshape(
            -1, channels
        )

    ids = tuple(range(1, channels + 1))
    return Voltage(
        "flat binary", hz, ids, np.full(channels, gain_uv), samples, lambda: in_blocks(read, samples, channels, 0)
    )
