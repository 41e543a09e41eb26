"""One fold's observation model, c = mean + B·x + noise of covariance U, and its rank-one changes."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.compiled import summing_kernel
from kinewave_trainer.algebra import inverse
from kinewave_trainer.risk.cross_validation import Fold


@dataclass(frozen=True)
class Sums:
    """Products of k columns, summed over each block of rows: all that fitting needs of them."""

    regressors: Floats
    """blocks × (1 + q) × k."""
    squares: Floats
    """blocks × k."""
    others: Floats
    """blocks × N × k: with the model's present columns."""


@dataclass(frozen=True)
class Regression:
    """k columns, each regressed on the states."""

    mean: Floats
    loading: Floats
    """k × q."""
    variance: Floats
    """Of the residuals."""


def _averaged(sums: Floats, fold: Fold) -> Floats:
    total: Floats = sums[fold.fit_blocks[0]].astype(np.float64)
    for block in fold.fit_blocks[1:]:
        total += sums[block]
    return total / fold.size


def regress(sums: Sums, fold: Fold, shrinkage: Floats | float = 0.0) -> Regression:
    """Fit columns on a fold's fitting blocks."""
    moments = _averaged(sums.regressors, fold)
    mean = moments[0]
    with_states = moments[1:].T - np.outer(mean, fold.state_mean)
    loading = with_states @ fold.state_precision
    variance = _averaged(sums.squares, fold) - mean**2 - (loading * with_states).sum(axis=1)
    return Regression(mean, loading, variance + shrinkage)


def residual_covariance(sums: Sums, fold: Fold, present: Regression, new: Regression) -> Floats:
    """Return the covariance of the present columns' residuals with the new ones' (N × k)."""
    explained = np.outer(present.mean, new.mean) + present.loading @ fold.state_covariance @ new.loading.T
    return np.asarray(_averaged(sums.others, fold) - explained)


def own_noise(sums: Sums, fold: Fold, fit: Regression) -> Floats:
    """Return U for the columns whose sums with each other these are."""
    noise = residual_covariance(sums, fold, fit, fit)
    np.fill_diagonal(noise, fit.variance)
    return noise


@summing_kernel
def _exchange(precision: Floats, leaving: Floats, joining: Floats) -> None:
    """Subtract one vector's outer product and add another's, in place."""
    for a in range(len(precision)):
        row, left, joined = precision[a], leaving[a], joining[a]
        for b in range(len(row)):
            row[b] += joined * joining[b] - left * leaving[b]


BINS_AT_ONCE = 1024
"""A thread's share of a pass over the validation bins."""


class Observation:
    """The model's equations as one fold fits them. An empty slot has zeros in `precision`."""

    def __init__(self, fit: Regression, noise: Floats, bins: Floats) -> None:
        """`bins` (N × bins) is a view of the fold's validation bins, which the caller keeps up to date."""
        self.fit, self.noise, self.bins = fit, noise, bins
        self.precision = inverse(noise)

    def project(self, weights: Floats, threads: Executor | None = None, out: Floats | None = None) -> Floats:
        """Return the centred validation bins times `weights` (N × k), in the precision of the bins."""
        bins = self.bins.T
        offset, weights = (self.fit.mean @ weights).astype(bins.dtype), weights.astype(bins.dtype, copy=False)
        projected = np.empty((len(bins), *weights.shape[1:]), bins.dtype) if out is None else out
        step = BINS_AT_ONCE if threads else len(bins)

        def fill(first: int) -> None:
            part = projected[first : first + step]
            np.matmul(bins[first : first + step], weights, out=part)
            part -= offset

        list((threads.map if threads else map)(fill, range(0, len(bins), step)))
        return projected

    def refresh(self, filled: list[int]) -> None:
        """Recompute U⁻¹ from a Cholesky factor, so that rounding in its updates does not pile up."""
        slots = np.ix_(filled, filled)
        self.precision = np.zeros_like(self.noise)
        self.precision[slots] = inverse(self.noise[slots])

    def direction(self, slot: int) -> Floats:
        """Return the v for which U⁻¹ − v·v' is U⁻¹ with one slot empty."""
        row: Floats = self.precision[slot]
        return row / np.sqrt(row[slot]) if row[slot] else row.copy()

    def solve_without(self, slot: int, right: Floats) -> Floats:
        """Return U⁻¹ with one slot empty, times `right` (N × k)."""
        leaving, right = self.direction(slot), right.copy()
        right[slot] = 0.0
        solved: Floats = self.precision @ right - np.outer(leaving, leaving @ right)
        solved[slot] = 0.0
        return solved

    def put(self, slot: int, new: Regression, index: int, covariances: Floats) -> None:
        """Replace what is in a slot with column `index` of `new`, given its covariances with the rest."""
        h = self.solve_without(slot, covariances[:, None])[:, 0]
        s = new.variance[index] - covariances @ h
        h[slot] = -1.0
        _exchange(self.precision, self.direction(slot), h / np.sqrt(s))
        self.noise[slot] = self.noise[:, slot] = covariances
        self.noise[slot, slot] = self.fit.variance[slot] = new.variance[index]
        self.fit.mean[slot], self.fit.loading[slot] = new.mean[index], new.loading[index]
