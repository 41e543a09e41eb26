"""A set of equations under search. Its neighbours are scored exactly, and never by a refit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.compiled import kernel
from kinewave.errors import KinewaveError
from kinewave_trainer.design import Design, Fold
from kinewave_trainer.ledger import Ledger, shrinkage_of
from kinewave_trainer.linear import LEAST_VARIANCE, independent
from kinewave_trainer.observation import Observation, Regression, Sums, own_noise, regress, residual_covariance
from kinewave_trainer.projections import Projections
from kinewave_trainer.risk import RankOne, risks, unchanged_risk
from kinewave_trainer.space import Choice

BINS_AT_ONCE = 1024
"""A thread's share of a pass over the validation bins."""


@kernel
def _subtract_from(minuend: Floats, out: Floats) -> None:
    for t in range(len(minuend)):
        for c in range(minuend.shape[1]):
            out[t, c] = minuend[t, c] - out[t, c]


@dataclass(frozen=True)
class Memo:
    """A group of candidates' sums, kept between visits so that only what has changed is recomputed."""

    sums: Sums
    versions: Ints


class Selection:
    """Equations in numbered places, with each fold's fit of them."""

    def __init__(self, design: Design, equations: Sequence[Choice] | Ledger, threads: Executor | None = None) -> None:
        """Keep those that fit the design's capacity, and are not copies of earlier ones."""
        self.design, run = design, threads.map if threads else map
        if not isinstance(ledger := equations, Ledger):
            ledger = Ledger.empty(design, len(ledger[: design.capacity])).extended(
                design, ledger[: design.capacity], threads
            )
        sums, shrinkage = ledger.sums(design), shrinkage_of(design.data, ledger.choices, design.state_model)
        fits = [regress(sums, fold, shrinkage) for fold in design.folds]
        noises = [own_noise(sums, fold, fit) for fold, fit in zip(design.folds, fits, strict=True)]
        kept = (
            np.arange(len(shrinkage))
            if shrinkage.all()
            else np.flatnonzero(np.all(list(map(independent, noises)), axis=0))
        )
        if not len(kept):
            raise KinewaveError("no equation varies within the bins that are fitted on")
        self.columns = ledger.columns if len(kept) == len(shrinkage) else ledger.columns[kept]
        """N × R."""
        self.places: list[Choice | None] = [ledger.choices[index] for index in kept.tolist()]
        kept_fits = [Regression(fit.mean[kept], fit.loading[kept], fit.variance[kept]) for fit in fits]
        self.observations = list(run(Observation, kept_fits, [noise[np.ix_(kept, kept)] for noise in noises]))
        self._projections = [
            Projections(observation, self.columns[:, fold.validation])
            for fold, observation in zip(design.folds, self.observations, strict=True)
        ]
        self._versions = np.zeros(len(kept), dtype=np.int64)

    @property
    def filled(self) -> list[int]:
        """The places that hold an equation."""
        return [place for place, choice in enumerate(self.places) if choice]

    @property
    def choices(self) -> list[Choice]:
        """The equations."""
        return [choice for choice in self.places if choice]

    def _sums(self, new: Floats) -> Sums:
        blocks, regressors, k = self.design.split.blocks, self.design.regressors, new.shape[1]
        sums = Sums(
            np.zeros((len(blocks), len(regressors), k)),
            np.zeros((len(blocks), k)),
            np.zeros((len(blocks), len(self.columns), k)),
        )
        for block in self.design.fitted_blocks:
            part = new[blocks[block]]
            sums.regressors[block] = regressors[:, blocks[block]] @ part
            sums.squares[block] = np.einsum("tk,tk->k", part, part)
            sums.others[block] = self.columns[:, blocks[block]] @ part
        return sums

    def recall(self, new: Floats, memo: Memo | None, ignored: int) -> Memo:
        """Return the sums of candidates' columns (R × k), up to date for every place but `ignored`."""
        if memo is None:
            return Memo(self._sums(new), self._versions.copy())
        stale = self._versions != memo.versions
        stale[ignored] = False
        # Gathering a column costs about as much as multiplying it.
        places = slice(None) if 2 * np.count_nonzero(stale) > len(stale) else stale
        for block in self.design.fitted_blocks if stale.any() else ():
            rows = self.design.split.blocks[block]
            memo.sums.others[block, places] = self.columns[places, rows] @ new[rows]
        return replace(memo, versions=np.where(stale, self._versions, memo.versions))

    def project(self, fold: Fold, observation: Observation, weights: Floats, threads: Executor | None = None) -> Floats:
        """Return the centred validation bins times `weights` (N × k)."""
        bins, offset = self.columns[:, fold.validation].T, observation.fit.mean @ weights
        projected = np.empty((len(bins), weights.shape[1]))

        def fill(first: int) -> None:
            part = projected[first : first + BINS_AT_ONCE]
            np.matmul(bins[first : first + BINS_AT_ONCE], weights, out=part)
            part -= offset

        list((threads.map if threads else map)(fill, range(0, len(bins), BINS_AT_ONCE)))
        return projected

    def swap_risks(self, place: int, new: Floats, sums: Sums) -> Floats:
        """Return the risk (folds × k) with each candidate column (R × k) in place of what is there."""
        out = []
        for fold, observation, projections in zip(self.design.folds, self.observations, self._projections, strict=True):
            present, fit, k = observation.fit, regress(sums, fold), new.shape[1]
            covariances = residual_covariance(sums, fold, present, fit)
            solved, both = projections.without(place, np.hstack([covariances, present.loading]))
            h, weights = solved[:, :k], solved[:, k:]
            s = fit.variance - (covariances * h).sum(axis=0)
            valid = s > LEAST_VARIANCE
            y = both[:, k:].copy()
            _subtract_from(new[fold.validation], both)
            g = (fit.loading.T - present.loading.T @ h) * valid
            change = RankOne(1.0, g, np.where(valid, s, 1.0), both, fit.mean)
            found = risks(fold.dynamics, present.loading.T @ weights, y, fold.runs, change)
            out.append(np.where(valid, found, np.inf))
        return np.array(out)

    def put(self, place: int, choice: Choice, new: Floats, sums: Sums, index: int) -> None:
        """Put candidate `index` in a place."""
        for projections in self._projections:
            projections.note(place)
        for fold, observation in zip(self.design.folds, self.observations, strict=True):
            fit = regress(sums, fold)
            observation.put(place, fit, index, residual_covariance(sums, fold, observation.fit, fit)[:, index])
        self.columns[place] = new[:, index]
        self.places[place] = choice
        self._versions[place] += 1
        for projections in self._projections:
            projections.note(place)

    def remove(self, *places: int) -> None:
        """Empty places. No swap may follow."""
        for place in places:
            self.places[place] = None
        self.refresh()

    def refresh(self) -> None:
        """Clear the rounding that updates have left in each U⁻¹."""
        for observation in self.observations:
            observation.refresh(self.filled)

    def risk(self) -> Floats:
        """Return each fold's risk."""
        out = []
        for fold, observation in zip(self.design.folds, self.observations, strict=True):
            weights = observation.precision @ observation.fit.loading
            y = self.project(fold, observation, weights)
            out.append(unchanged_risk(fold.dynamics, observation.fit.loading.T @ weights, y, fold.runs))
        return np.array(out)
