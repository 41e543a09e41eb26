"""One fold's observation model, c = mean + B·x + noise of covariance U, and its rank-one changes."""

from dataclasses import dataclass

import numpy as np

from kinewave.arrays import Floats
from kinewave.compiled import summing_kernel
from kinewave_trainer.design import Fold
from kinewave_trainer.linear import inverse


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
    total: Floats = sums[fold.fit_blocks[0]].copy()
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


class Observation:
    """The model's equations as one fold fits them. An empty place has zeros in `precision`."""

    def __init__(self, fit: Regression, noise: Floats) -> None:
        self.fit = fit
        self.noise = noise
        self.precision = inverse(noise)

    def refresh(self, filled: list[int]) -> None:
        """Recompute U⁻¹ from a Cholesky factor, so that rounding in its updates does not pile up."""
        places = np.ix_(filled, filled)
        self.precision = np.zeros_like(self.noise)
        self.precision[places] = inverse(self.noise[places])

    def direction(self, place: int) -> Floats:
        """Return the v for which U⁻¹ − v·v' is U⁻¹ with one place empty."""
        row: Floats = self.precision[place]
        return row / np.sqrt(row[place]) if row[place] else row.copy()

    def solve_without(self, place: int, right: Floats) -> Floats:
        """Return U⁻¹ with one place empty, times `right` (N × k)."""
        leaving, right = self.direction(place), right.copy()
        right[place] = 0.0
        solved: Floats = self.precision @ right - np.outer(leaving, leaving @ right)
        solved[place] = 0.0
        return solved

    def put(self, place: int, new: Regression, index: int, covariances: Floats) -> None:
        """Replace what is in a place with column `index` of `new`, given its covariances with the rest."""
        h = self.solve_without(place, covariances[:, None])[:, 0]
        s = new.variance[index] - covariances @ h
        h[place] = -1.0
        _exchange(self.precision, self.direction(place), h / np.sqrt(s))
        self.noise[place] = self.noise[:, place] = covariances
        self.noise[place, place] = self.fit.variance[place] = new.variance[index]
        self.fit.mean[place], self.fit.loading[place] = new.mean[index], new.loading[index]
