"""Running sums of observations and pushes, which fade with a half-life, and the regression that they give."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kinewave.base.arrays import Bools, Floats
from kinewave_service.learning.labels import GUESSES

_SETTLED_S = 30.0
"""With less data than this, the shrinkage is raised in proportion."""
_USUAL_VARIANCE = 0.6
"""Of the push, summed over the dimensions."""
_OTHER_GUESS_COSTS = 0.01


@dataclass(frozen=True)
class Tuning:
    """observations = `offset` + `loading` · push + noise of covariance `noise`."""

    offset: Floats
    loading: Floats
    noise: Floats
    spread: Floats
    """The covariance of the pushes."""
    explained: float
    """The share of their variance that each half of the data predicts of the other."""
    guess: int


class Evidence:
    """Two halves, which take turns every few seconds, so that each can test what the other has learned."""

    def __init__(self, shrinkage: Floats, dimensions: int, bin_s: float) -> None:
        self._shrinkage, self._p, self._bin_s = shrinkage, dimensions, bin_s
        self._first = 1 + len(GUESSES) * dimensions
        self._sums = np.zeros((3, self._first + len(shrinkage), self._first + len(shrinkage)))
        """The products of (1, pushes, observations) in each half; then those that stand for an earlier model."""

    def assume(self, loading: Floats, noise: Floats, seconds: float) -> None:
        """Take an earlier model's tuning, for a full push, to be worth this much data."""
        mixed = np.vstack([np.zeros((1, self._p)), *[np.eye(self._p)] * len(GUESSES), loading])
        prior = mixed @ mixed.T * _USUAL_VARIANCE / self._p
        prior[0, 0] = 1.0
        prior[self._first :, self._first :] += noise * 0.9
        self._sums[2] = prior * seconds / self._bin_s

    def add(self, observed: Floats, pushes: Floats, halves: Bools, half_life_s: float) -> None:
        """Fade what is known by the time that these bins cover, and take them in."""
        self._sums *= 0.5 ** (len(observed) * self._bin_s / half_life_s)
        rows = np.hstack([np.ones((len(observed), 1)), pushes.reshape(len(observed), -1), observed])
        for sums, own in zip(self._sums, (rows[halves], rows[~halves]), strict=False):
            sums += own.T @ own

    def _moments(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return the means and the covariance, in which the observations' is shrunk."""
        mean = sums[0] / sums[0, 0]
        covariance, own = sums / sums[0, 0] - np.outer(mean, mean), np.arange(self._first, len(sums))
        covariance[own, own] += self._shrinkage * max(_SETTLED_S / (sums[0, 0] * self._bin_s), 1.0)
        return mean, covariance

    def _tested(self, half: int) -> Floats:
        """Sum over the other half, for each guess: estimate × push, estimate², push², and the first as fitted."""
        first, fitted, other = self._first, self._moments(self._sums[half] + self._sums[2])[1], self._sums[1 - half]
        weights = cho_solve(
            cho_factor(fitted[first:, first:], check_finite=False), fitted[first:, 1:first], check_finite=False
        )
        tested = other - np.outer(other[0], other[0]) / other[0, 0]
        sums = [
            weights * tested[first:, 1:first],
            weights * (tested[first:, first:] @ weights),
            np.diag(np.diag(tested)[1:first]),
        ]
        sums.append(
            weights * fitted[first:, 1:first] * np.diag(tested)[1:first] / np.maximum(np.diag(fitted)[1:first], 1e-9)
        )
        return np.array([one.sum(axis=0).reshape(-1, self._p).sum(axis=1) for one in sums])

    def tuning(self) -> Tuning | None:
        """Fit the guess that the halves bear out best. Return None until both have data."""
        if not self._sums[:2, 0, 0].all():
            return None
        crossed, estimated, pushed, as_fitted = self._tested(0) + self._tested(1)
        explained = np.maximum(crossed, 0) ** 2 / np.maximum(estimated * pushed, 1e-300)
        guess = int(np.argmax(explained - _OTHER_GUESS_COSTS * (np.arange(len(GUESSES)) > 0)))
        (mean, covariance), first, own = (
            self._moments(self._sums.sum(axis=0)),
            self._first,
            slice(1 + guess * self._p, 1 + (guess + 1) * self._p),
        )
        spread = covariance[own, own] + 1e-3 * np.eye(self._p)
        loading = covariance[first:, own] @ np.linalg.inv(spread)
        noise = covariance[first:, first:] - loading @ spread @ loading.T
        # A fit overstates its own tuning, and would come out slow. Twice the data overstates it half as much.
        kept = float(np.clip(crossed[guess] / max(as_fitted[guess], 1e-300), 0.4, 1.0))
        offset = mean[first:] - loading @ mean[own]
        return Tuning(offset, loading * 2 * kept / (1 + kept), noise, spread, float(explained[guess]), guess)
