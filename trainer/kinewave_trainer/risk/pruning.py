"""Backward elimination. Each step scores the removal of every candidate in O(bins) apiece."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import summing_kernel
from kinewave_trainer.risk.cross_validation import Fold
from kinewave_trainer.risk.observation import BINS_AT_ONCE, Observation
from kinewave_trainer.risk.rank_one import RankOne, Runs, risks, unchanged_risk
from kinewave_trainer.risk.selection import Selection
from kinewave_trainer.workers import Item, Result, checkpoint

_BINS_A_BATCH = 256
_REFRESH_EVERY = 100
"""Removals between fresh inversions; or a tenth of the equations, if that is more, since an inversion is O(N³)."""


@summing_kernel
def _eliminate(scores: Floats, column: int, shares: Floats) -> None:
    """Subtract multiples of a column from the first ones, and move the last of those into its slot."""
    last = len(shares) - 1
    for t in range(len(scores)):
        row = scores[t]
        pivot = row[column]
        for c in range(last + 1):
            row[c] -= pivot * shares[c]
        row[column] = row[last]


def _side_by_side(work: Callable[[Item], Result], folds: Sequence[Item]) -> list[Result]:
    """Let one fold's serial part overlap the others' passes over the bins."""
    if len(folds) == 1:
        return [work(folds[0])]
    with ThreadPoolExecutor(2) as drivers:
        return list(drivers.map(work, folds))


class _FoldSweep:
    """One fold's part. U⁻¹ is never rewritten: each removal is kept as the v of its downdate, U⁻¹ − v·v'."""

    def __init__(self, fold: Fold, observation: Observation, slots: list[int], threads: Executor | None) -> None:
        self._fold, self._precision, self._loading = fold, observation.precision, observation.fit.loading
        self._downdates, self._removed = np.empty((len(slots), len(self._precision))), 0
        self._diagonal = self._precision.diagonal().copy()
        self._weights = self._precision @ self._loading
        self._y = observation.project(self._weights).astype(np.float64)
        self._scores = observation.project(self._precision[slots].T, threads)
        """U⁻¹c of each validation bin, in the order of `slots`."""

    def risks(self, slots: Ints, indices: Ints | None, threads: Executor | None) -> Floats:
        scores = self._scores if indices is None else self._scores.take(indices, axis=1)
        change = RankOne(-1.0, self._weights[slots].T, self._diagonal[slots], scores, np.zeros(len(slots)))
        return risks(self._fold.dynamics, self._loading.T @ self._weights, self._y, self._fold.runs, change, threads)

    def risk(self, runs: Runs) -> float:
        return unchanged_risk(self._fold.dynamics, self._loading.T @ self._weights, self._y, runs)

    def remove(self, slots: list[int], index: int, threads: Executor | None) -> None:
        slot, earlier = slots[index], self._downdates[: self._removed]
        row = self._precision[slot] - earlier[:, slot] @ earlier
        shares = row / row[slot]
        self._downdates[self._removed] = row / np.sqrt(row[slot])
        self._removed += 1
        self._diagonal -= row * shares
        self._y -= np.outer(self._scores[:, index], self._weights[slot] / row[slot])
        self._weights -= np.outer(shares, self._weights[slot])
        parts = [self._scores[first : first + BINS_AT_ONCE] for first in range(0, len(self._scores), BINS_AT_ONCE)]
        own = shares[slots]
        list((threads.map if threads else map)(lambda part: _eliminate(part, index, own), parts))

    def remove_together(
        self, slots: list[int], indices: Ints, holes: Ints, movers: Ints, threads: Executor | None
    ) -> None:
        gone, earlier = np.array(slots)[indices], self._downdates[: self._removed]
        rows = self._precision[gone] - earlier[:, gone].T @ earlier
        unmixing = np.linalg.inv(np.linalg.cholesky(rows[:, gone]))
        self._downdates[self._removed : self._removed + len(gone)] = downdates = unmixing @ rows
        self._removed += len(gone)
        self._diagonal -= (downdates**2).sum(axis=0)
        lost = unmixing @ self._weights[gone]
        self._weights -= downdates.T @ lost
        staying = np.array(slots)
        staying[holes] = staying[movers]
        left = len(slots) - len(gone)
        shares = (unmixing.T @ np.hstack([downdates[:, staying[:left]], lost])).astype(self._scores.dtype)

        def update(first: int) -> None:
            part = self._scores[first : first + _BINS_A_BATCH]
            change = part[:, indices] @ shares
            part[:, holes] = part[:, movers]
            part[:, :left] -= change[:, :left]
            self._y[first : first + _BINS_A_BATCH] -= change[:, left:]

        list((threads.map if threads else map)(update, range(0, len(self._scores), _BINS_A_BATCH)))


class Sweep:
    """The leave-one-out risks of some of a selection's slots, as they are removed. The selection is not changed."""

    def __init__(self, selection: Selection, slots: Sequence[int], threads: Executor | None = None) -> None:
        self.slots, self._threads = list(slots), threads
        pairs = list(zip(selection.validation.folds, selection.observations, strict=True))
        self._folds = _side_by_side(lambda pair: _FoldSweep(pair[0], pair[1], self.slots, threads), pairs)

    def risks(self, indices: Ints | None = None) -> Floats:
        """Return the risk (folds × slots) without each one, or each at these rising indices."""
        indices = None if indices is None or len(indices) == len(self.slots) else indices
        slots = np.array(self.slots)[slice(None) if indices is None else indices]
        return np.array(_side_by_side(lambda fold: fold.risks(slots, indices, self._threads), self._folds))

    def remove(self, index: int) -> int:
        """Take out `slots[index]`, and return it. The last slot moves to that index."""
        for fold in self._folds:
            fold.remove(self.slots, index, self._threads)
        slot, self.slots[index] = self.slots[index], self.slots[-1]
        self.slots.pop()
        return slot

    def remove_together(self, indices: Ints) -> None:
        """Take out several of `slots` in one pass over the bins. The last slots move to their indices."""
        left = len(self.slots) - len(indices)
        holes, movers = np.sort(indices[indices < left]), np.setdiff1d(np.arange(left, len(self.slots)), indices)
        _side_by_side(lambda fold: fold.remove_together(self.slots, indices, holes, movers, self._threads), self._folds)
        for hole, mover in zip(holes.tolist(), movers.tolist(), strict=True):
            self.slots[hole] = self.slots[mover]
        del self.slots[left:]

    def risk(self, folds: Sequence[Fold]) -> Floats:
        """Return the risk with the slots that are left, against the truth of each of these folds."""
        return np.array([own.risk(fold.runs) for own, fold in zip(self._folds, folds, strict=True)])


def prune(
    selection: Selection, slots: Sequence[int], record: Callable[[float], None], threads: Executor | None = None
) -> None:
    """Remove, one at a time, whichever of these slots lowers the risk most, until none does."""
    record(risk := float(selection.risk().mean()))
    while most := min(len(slots), len(selection.filled) - 1, max(_REFRESH_EVERY, len(selection.filled) // 10)):
        sweep, removed = Sweep(selection, slots, threads), list[int]()
        while len(removed) < most:
            checkpoint()
            without = sweep.risks().mean(axis=0)
            best = int(without.argmin())
            if not without[best] < risk:
                break
            removed.append(sweep.remove(best))
            record(risk := float(without[best]))
        slots = sweep.slots
        del sweep  # Its scores are as large as U⁻¹.
        selection.remove(*removed)
        if len(removed) < most:
            return
