"""Turn a caller's arrays into the little-endian columns that streams and sockets take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.errors import KinewaveError
from kinewave.recording.binned import BinnedLayout

_TIME, _CHANNEL = np.dtype("<i8"), np.dtype("<u2")


def integer_column(values: ArrayLike, dtype: str | np.dtype[Any], name: str) -> bytes:
    """Convert without ever wrapping or rounding a value."""
    array = np.asarray(values)
    if array.dtype == dtype:
        return array.tobytes()
    if array.size:
        limits = np.iinfo(dtype)
        if array.dtype.kind not in "iu" or array.min() < limits.min or array.max() > limits.max:
            raise KinewaveError(f"{name} must hold integers from {limits.min} to {limits.max}")
    return array.astype(dtype).tobytes()


def event_columns(time_ns: ArrayLike, channel: ArrayLike) -> tuple[bytes, bytes]:
    """Return int64 times and uint16 channels."""
    times, channels = integer_column(time_ns, _TIME, "time_ns"), integer_column(channel, _CHANNEL, "channel")
    if len(times) != 4 * len(channels):
        raise KinewaveError(f"there are {len(times) // 8} times but {len(channels) // 2} channels")
    return times, channels


def binned_column(values: ArrayLike, layout: BinnedLayout) -> bytes:
    """Return float32 rows. The size alone would let a transposed table through, to be decoded as nonsense."""
    array, each = np.asarray(values), (len(layout.channels), len(layout.names))
    fits = not array.size or array.shape[-2:] == each or array.shape[-1:] == (layout.size,)
    if array.dtype.kind not in "iuf" or not fits:
        raise KinewaveError(f"binned must be bins x {each[0]} channels x {each[1]} value(s), but is {array.shape}")
    with np.errstate(over="ignore"):
        return array.astype("<f4").tobytes()
