"""How far a binned value may stray before its electrode has plainly failed. Its units are unknown, so training says."""

import numpy as np

from kinewave.base.arrays import Floats

NO_LIMIT = 1e50
"""A binned signal's `limit`: it has `bounds` instead."""
_RARE = 0.001


def usual_range(values: Floats) -> tuple[float, float, float]:
    """Return a low and a high value that are rare but real, and the most bins for which one value was repeated."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0, 0.0, 0.0
    low, high = np.quantile(known, [_RARE, 1 - _RARE]).tolist()
    low, high = (low, high) if high > low else (float(known.min()), float(known.max()))
    return low, high, float(np.diff(np.flatnonzero(np.r_[True, np.diff(known) != 0, True])).max())


def bounds(usual: tuple[float, ...]) -> tuple[float, float, float]:
    """Return the least value that is believed, the most that may last, and the most that is believed."""
    low, high, width = usual[0], usual[1], usual[1] - usual[0]
    return max(low - 3 * width, low / 4) if low > 0 else low - 3 * width, high + width, max(high + 3 * width, 3 * high)
