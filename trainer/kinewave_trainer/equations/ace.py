"""Alternating conditional expectations, with the kinematics entering linearly.

ACE seeks the function g of a signal that correlates best with a linear function of the kinematics.
With g piecewise linear, its alternation is a power iteration on a p × p matrix, so the fixed point is
computed directly, for all lags at once.
"""

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import kernel

_QUANTILES = (0.0, 0.05, 0.275, 0.5, 0.725, 0.95, 1.0)
_LEAST_SUPPORT = 30
"""A stretch between knots rests on at least this many bins."""


def choose_knots(values: Floats) -> Floats:
    """Place knots at zero, where empty bins pile up, and at quantiles of the other values."""
    known = np.sort(values[np.isfinite(values)])
    others = known[known != 0]
    if not len(others):
        return np.array([0.0, 1.0])
    ranks = np.rint(np.array(_QUANTILES) * (len(others) - 1)).astype(int)
    knots = [known[0]]
    for knot in np.unique([*others[ranks], *([0.0] if len(others) < len(known) else [])])[1:-1]:
        below, above = np.searchsorted(known, [knots[-1], knot], side="right")
        if min(above - below, len(known) - above) >= _LEAST_SUPPORT:
            knots.append(knot)
    return np.array([*knots, known[-1] if known[-1] > known[0] else known[0] + 1.0])


@kernel
def _basis_sums(in_knots: Floats, rows: Ints, kinematics: Floats, gram: Floats, cross: Floats) -> None:
    """Accumulate, for each lag, the hat functions' products with each other and with the kinematics."""
    lags, knots, width = cross.shape
    for i in range(len(rows)):
        for lag in range(lags):
            at = in_knots[rows[i] - lag]
            if at >= 0.0:
                low = min(int(at), knots - 2)
                share = at - low
                gram[lag, low, low] += (1.0 - share) ** 2
                gram[lag, low + 1, low] += share * (1.0 - share)
                gram[lag, low + 1, low + 1] += share**2
                for k in range(width):
                    cross[lag, low, k] += (1.0 - share) * kinematics[i, k]
                    cross[lag, low + 1, k] += share * kinematics[i, k]


def fit_tables(in_knots: Floats, knots: Floats, rows: Ints, whitened: Floats, lags: int) -> Floats:
    """Return g at the knots for each lag (lags × knots), with mean 0 and variance 1, rising on the whole.

    `in_knots` is the signal in units of knots: 1.5 is halfway from the second to the third.
    """
    gram = np.zeros((lags, len(knots), len(knots)))
    cross = np.zeros((lags, len(knots), whitened.shape[1]))
    _basis_sums(in_knots, rows, whitened, gram, cross)
    gram += np.tril(gram, -1).transpose(0, 2, 1)
    bins = np.maximum(gram.sum(axis=(1, 2)), 1.0)[:, None, None]
    mean = gram.sum(axis=2, keepdims=True) / bins
    covariance = gram / bins - mean * mean.transpose(0, 2, 1)
    cross = (cross - mean * cross.sum(axis=1, keepdims=True)) / bins
    expectation = np.linalg.solve(covariance + 1e-10 * np.eye(len(knots)), cross)
    direction = np.linalg.eigh(cross.transpose(0, 2, 1) @ expectation)[1][:, :, -1:]
    table = expectation @ direction
    table -= mean.transpose(0, 2, 1) @ table
    variance = table.transpose(0, 2, 1) @ covariance @ table
    rising = np.where(knots[None, None] @ covariance @ table < 0, -1.0, 1.0)
    return np.asarray(table * rising / np.sqrt(np.maximum(variance, 1e-20)))[:, :, 0]
