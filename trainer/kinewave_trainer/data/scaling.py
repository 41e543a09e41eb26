"""Centre and scale a column as the decoder does."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Floats


def centre_and_scale(values: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation, or 1 if there is none, of the values not missing."""
    known = values if (finite := np.isfinite(values)).all() else values[finite]
    if not len(known):
        return 0.0, 1.0
    mean, spread = float(known.mean()), float(known.std())
    return mean, spread if 1e-12 * abs(mean) < spread < np.inf else 1.0


def floored(scalings: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Raise the smallest scales of like columns, so that a penalty does not favour nearly silent channels."""
    floor = 0.5 * float(np.median([scale for _, scale in scalings]))
    return [(mean, max(scale, floor)) for mean, scale in scalings]


def standardised(values: Floats, mean: float, scale: float) -> Floats:
    """Centre and scale; a missing value becomes 0, as it does in the decoder."""
    out = (values - mean) / scale
    out[np.isnan(out)] = 0.0
    return out
