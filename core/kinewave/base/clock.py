"""Time is int64 nanoseconds on the rig's clock. These are its conversions and its rules."""

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.arrays import Array, Ints
from kinewave.base.errors import KinewaveError

SECOND_NS = 1_000_000_000
MILLISECOND_NS = 1_000_000
DEFAULT_BIN_NS = 16 * MILLISECOND_NS

JUMP_NS = 5 * SECOND_NS
"""A step forward of more than this starts a new segment."""

RESET_NS = SECOND_NS
"""A step back of more than this is a clock reset. A smaller one is disorder."""

LIMIT_NS = 2**62 - 2**40
"""Times lie within ± this (146 years), so that no difference of two overflows."""


def seconds_to_ns(seconds: ArrayLike, name: str = "time") -> Ints:
    """Round seconds to nanoseconds. `name` is what an error calls them."""
    values = np.asarray(seconds, dtype=np.float64)
    if not np.isfinite(values).all():
        raise KinewaveError(f"{name} holds values that are not finite")
    if values.size and np.abs(values).max() > LIMIT_NS / SECOND_NS:
        raise KinewaveError(f"{name} reaches {np.abs(values).max():.4g}, too large to be in seconds")
    return np.asarray(np.rint(values * SECOND_NS), dtype=np.int64)


def ticks_to_ns(ticks: Array, hz: float) -> Ints:
    """Round ticks of a clock to nanoseconds; exactly, if its rate is a whole number."""
    if not 0 < hz <= SECOND_NS:
        raise KinewaveError(f"the clock rate, {hz} Hz, is impossible")
    if hz != int(hz):
        return seconds_to_ns(ticks / hz)
    if ticks.size and max(int(ticks.max()), -int(ticks.min())) / hz > LIMIT_NS / SECOND_NS:
        raise KinewaveError("a timestamp is too large to be real")
    rate = int(hz)
    whole, part = np.divmod(ticks.astype(np.int64), rate)
    whole *= SECOND_NS
    part *= SECOND_NS
    part += rate // 2
    part //= rate
    whole += part
    return np.asarray(whole)


def bin_centres_ns(bins: Ints, bin_ns: int) -> Ints:
    """Return the moment that each bin's estimate describes."""
    return bins * bin_ns + bin_ns // 2
