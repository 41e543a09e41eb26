"""Backward elimination. Each step scores the removal of every candidate in O(bins) apiece."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from kinewave.arrays import Floats
from kinewave.compiled import summing_kernel
from kinewave_trainer.design import Fold
from kinewave_trainer.observation import Observation
from kinewave_trainer.risk import RankOne, risks
from kinewave_trainer.selection import BINS_AT_ONCE, Selection
from kinewave_trainer.workers import checkpoint

_REFRESH_EVERY = 100
"""Removals between fresh inversions; or a tenth of the equations, if that is more, since an inversion is O(N³)."""


@summing_kernel
def _eliminate(scores: Floats, column: int, shares: Floats) -> None:
    """Subtract multiples of a column from the first ones, and move the last of those into its place."""
    last = len(shares) - 1
    for t in range(len(scores)):
        row = scores[t]
        pivot = row[column]
        for c in range(last + 1):
            row[c] -= pivot * shares[c]
        row[column] = row[last]


class _FoldSweep:
    """One fold's part. U⁻¹ is never rewritten: each removal is kept as the v of its downdate, U⁻¹ − v·v'."""

    def __init__(
        self, selection: Selection, fold: Fold, observation: Observation, places: list[int], threads: Executor | None
    ) -> None:
        self._fold, self._precision, self._loading = fold, observation.precision, observation.fit.loading
        self._downdates, self._removed = np.empty((len(places), len(self._precision))), 0
        self._diagonal = self._precision.diagonal().copy()
        self._weights = self._precision @ self._loading
        self._y = selection.project(fold, observation, self._weights)
        self._scores = selection.project(fold, observation, self._precision[places].T, threads)
        """U⁻¹c of each validation bin, in the order of `places`."""

    def risks(self, places: list[int], threads: Executor | None) -> Floats:
        change = RankOne(-1.0, self._weights[places].T, self._diagonal[places], self._scores, np.zeros(len(places)))
        return risks(self._fold.dynamics, self._loading.T @ self._weights, self._y, self._fold.runs, change, threads)

    def remove(self, places: list[int], index: int, threads: Executor | None) -> None:
        place, earlier = places[index], self._downdates[: self._removed]
        row = self._precision[place] - earlier[:, place] @ earlier
        shares = row / row[place]
        self._downdates[self._removed] = row / np.sqrt(row[place])
        self._removed += 1
        self._diagonal -= row * shares
        self._y -= np.outer(self._scores[:, index], self._weights[place] / row[place])
        self._weights -= np.outer(shares, self._weights[place])
        parts = [self._scores[first : first + BINS_AT_ONCE] for first in range(0, len(self._scores), BINS_AT_ONCE)]
        own = shares[places]
        list((threads.map if threads else map)(lambda part: _eliminate(part, index, own), parts))


class Sweep:
    """The leave-one-out risks of some of a selection's places, as they are removed. The selection is not changed."""

    def __init__(self, selection: Selection, places: Sequence[int], threads: Executor | None = None) -> None:
        self.places, self._threads = list(places), threads
        self._folds = [
            _FoldSweep(selection, fold, observation, self.places, threads)
            for fold, observation in zip(selection.design.folds, selection.observations, strict=True)
        ]

    def risks(self) -> Floats:
        """Return the risk (folds × places) without each one."""
        return np.array([fold.risks(self.places, self._threads) for fold in self._folds])

    def remove(self, index: int) -> int:
        """Take out `places[index]`, and return it. The last place moves to that index."""
        for fold in self._folds:
            fold.remove(self.places, index, self._threads)
        place, self.places[index] = self.places[index], self.places[-1]
        self.places.pop()
        return place


def prune(
    selection: Selection, places: Sequence[int], record: Callable[[float], None], threads: Executor | None = None
) -> None:
    """Remove, one at a time, whichever of these places lowers the risk most, until none does."""
    record(risk := float(selection.risk().mean()))
    while most := min(len(places), len(selection.filled) - 1, max(_REFRESH_EVERY, len(selection.filled) // 10)):
        sweep, removed = Sweep(selection, places, threads), list[int]()
        while len(removed) < most:
            checkpoint()
            without = sweep.risks().mean(axis=0)
            best = int(without.argmin())
            if not without[best] < risk:
                break
            removed.append(sweep.remove(best))
            record(risk := float(without[best]))
        places = sweep.places
        del sweep  # Its scores are as large as U⁻¹.
        selection.remove(*removed)
        if len(removed) < most:
            return
