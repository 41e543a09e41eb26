"""Backward elimination. Each step scores the removal of every candidate in O(bins) apiece."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from kinewave.arrays import Floats
from kinewave.compiled import summing_kernel
from kinewave_trainer.risk import RankOne, risks
from kinewave_trainer.selection import Selection
from kinewave_trainer.workers import checkpoint

_REFRESH_EVERY = 100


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


class Sweep:
    """The leave-one-out risks of some of a selection's places, kept up to date as they are removed."""

    def __init__(self, selection: Selection, places: Sequence[int], threads: Executor | None = None) -> None:
        self.places = list(places)
        self._selection, self._threads = selection, threads
        run, folds, observations = threads.map if threads else map, selection.design.folds, selection.observations
        columns = [observation.precision[:, self.places] for observation in observations]
        self._scores = list(run(selection.project, folds, observations, columns))
        """For each fold, U⁻¹c of each validation bin, in the order of `places`."""
        weights = [observation.precision @ observation.fit.loading for observation in observations]
        self._y = list(map(selection.project, folds, observations, weights))

    def risks(self) -> Floats:
        """Return the risk (folds × places) without each one."""
        out = []
        for index, (fold, observation) in enumerate(
            zip(self._selection.design.folds, self._selection.observations, strict=True)
        ):
            weights = observation.precision @ observation.fit.loading
            s = observation.precision[self.places, self.places]
            change = RankOne(-1.0, weights[self.places].T, s, self._scores[index], np.zeros(len(s)))
            j = observation.fit.loading.T @ weights
            out.append(risks(fold.dynamics, j, self._y[index], fold.runs, change, self._threads))
        return np.array(out)

    def remove(self, index: int) -> None:
        """Remove `places[index]` from the selection."""
        place = self.places[index]
        for scores, y, observation in zip(self._scores, self._y, self._selection.observations, strict=True):
            row = observation.precision[place] / observation.precision[place, place]
            y -= np.outer(scores[:, index], row @ observation.fit.loading)
            _eliminate(scores, index, row[self.places])
        self.places[index] = self.places[-1]
        self.places.pop()
        self._selection.remove(place)


def prune(
    selection: Selection, places: Sequence[int], record: Callable[[float], None], threads: Executor | None = None
) -> None:
    """Remove, one at a time, whichever of these places lowers the risk most, until none does."""
    risk = float(selection.risk().mean())
    record(risk)
    sweep = Sweep(selection, places, threads)
    for removed in range(1, min(len(places), len(selection.filled) - 1) + 1):
        checkpoint()
        without = sweep.risks().mean(axis=0)
        best = int(without.argmin())
        if not without[best] < risk:
            return
        sweep.remove(best)
        record(risk := float(without[best]))
        if removed % _REFRESH_EVERY == 0:
            selection.refresh()
            sweep = Sweep(selection, sweep.places, threads)
