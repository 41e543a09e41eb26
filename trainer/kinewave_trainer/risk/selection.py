"""A set of equations under search. Its neighbours are scored exactly, and never by a refit."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import bare_kernel
from kinewave.base.errors import KinewaveError
from kinewave_trainer.algebra import LEAST_VARIANCE, independent
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.fitting.models import shrinkage_of
from kinewave_trainer.risk.cross_validation import CrossValidation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.risk.observation import Observation, Regression, Sums, own_noise, regress, residual_covariance
from kinewave_trainer.risk.projections import Projections
from kinewave_trainer.risk.rank_one import RankOne, risks, unchanged_risk

LEAST_NARROW_SLOTS = 128
_LEAST_NARROW_VARIANCE = 1e-3


@bare_kernel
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
    """Equations in numbered slots, with each fold's fit of them."""

    def __init__(
        self, validation: CrossValidation, given: Sequence[Candidate] | EquationSet, threads: Executor | None = None
    ) -> None:
        """Keep those that fit the folds' capacity, and are not copies of earlier ones."""
        self.validation, run = validation, threads.map if threads else map
        if not isinstance(equation_set := given, EquationSet):
            equation_set = EquationSet.of(validation, equation_set[: validation.capacity], threads)
        sums = equation_set.sums(validation)
        shrinkage = shrinkage_of(validation.data, equation_set.equations, validation.state_model)
        fits = [regress(sums, fold, shrinkage) for fold in validation.folds]
        noises = list(run(partial(own_noise, sums), validation.folds, fits))
        kept = np.flatnonzero(shrinkage if shrinkage.all() else np.all(list(map(independent, noises)), axis=0))
        if not len(kept):
            raise KinewaveError("no equation varies within the bins that are fitted on")
        self.columns = equation_set.columns if len(kept) == len(shrinkage) else equation_set.columns[kept]
        """N × R."""
        self.slots: list[Candidate | None] = [equation_set.equations[index] for index in kept.tolist()]
        kept_fits = [Regression(fit.mean[kept], fit.loading[kept], fit.variance[kept]) for fit in fits]
        validations = [self.columns[:, fold.validated_rows] for fold in validation.folds]
        noises = noises if len(kept) == len(shrinkage) else [one[np.ix_(kept, kept)] for one in noises]
        self.observations = list(run(Observation, kept_fits, noises, validations))
        self._projections = [Projections(observation) for observation in self.observations]
        self._versions = np.zeros(len(kept), dtype=np.int64)
        self._least_variance = LEAST_VARIANCE

    def narrow(self) -> None:
        """Before any swap, go over to float32 columns, if they are many and none is nearly a copy of others.

        That halves the time and memory of swapping. Risks are then right to about six digits, and not twelve.
        """
        least_left = min(1 / observation.precision.diagonal().max() for observation in self.observations)
        if len(self.slots) >= LEAST_NARROW_SLOTS and least_left > _LEAST_NARROW_VARIANCE:
            self.columns, self._least_variance = self.columns.astype(np.float32), _LEAST_NARROW_VARIANCE
            for fold, observation in zip(self.validation.folds, self.observations, strict=True):
                observation.bins = self.columns[:, fold.validated_rows]

    @property
    def filled(self) -> list[int]:
        """The slots that hold an equation."""
        return [slot for slot, equation in enumerate(self.slots) if equation]

    @property
    def equations(self) -> list[Candidate]:
        """The equations."""
        return [equation for equation in self.slots if equation]

    def _sums(self, new: Floats) -> Sums:
        blocks, regressors, k = self.validation.split.blocks, self.validation.block_regressors, new.shape[1]
        others = np.zeros((len(blocks), len(self.columns), k), new.dtype)
        sums = Sums(np.zeros((len(blocks), len(regressors[0]), k)), np.zeros((len(blocks), k)), others)
        for block in self.validation.fitted_blocks:
            part = new[blocks[block]]
            wide = part.astype(np.float64, copy=False)
            sums.regressors[block], sums.squares[block] = regressors[block] @ wide, np.einsum("tk,tk->k", wide, wide)
            sums.others[block] = self.columns[:, blocks[block]] @ part
        return sums

    def recall(self, new: Floats, memo: Memo | None, ignored: int) -> Memo:
        """Return the sums of candidates' columns (R × k), up to date for every slot but `ignored`."""
        if memo is None:
            return Memo(self._sums(new), self._versions.copy())
        stale = self._versions != memo.versions
        stale[ignored] = False
        # Gathering a column costs about as much as multiplying it.
        slots = slice(None) if 2 * np.count_nonzero(stale) > len(stale) else stale
        for block in self.validation.fitted_blocks if stale.any() else ():
            rows = self.validation.split.blocks[block]
            memo.sums.others[block, slots] = self.columns[slots, rows] @ new[rows]
        return replace(memo, versions=np.where(stale, self._versions, memo.versions))

    def swap_risks(self, slot: int, new: Floats, sums: Sums) -> Floats:
        """Return the risk (folds × k) with each candidate column (R × k) in place of what is there."""
        out = []
        for fold, observation, projections in zip(
            self.validation.folds, self.observations, self._projections, strict=True
        ):
            present, fit, k = observation.fit, regress(sums, fold), new.shape[1]
            covariances = residual_covariance(sums, fold, present, fit)
            solved, both = projections.without(slot, np.hstack([covariances, present.loading]))
            h, weights = np.split(solved.astype(np.float64, copy=False), [k], axis=1)
            s = fit.variance - (covariances * h).sum(axis=0)
            valid = s > self._least_variance
            y = both[:, k:].astype(np.float64)
            _subtract_from(new[fold.validated_rows], both)
            g = (fit.loading.T - present.loading.T @ h) * valid
            change = RankOne(1.0, g, np.where(valid, s, 1.0), both, fit.mean)
            found = risks(fold.dynamics, present.loading.T @ weights, y, fold.runs, change)
            out.append(np.where(valid, found, np.inf))
        return np.array(out)

    def put(self, slot: int, equation: Candidate, new: Floats, sums: Sums, index: int) -> None:
        """Put candidate `index` in a slot."""
        for projections in self._projections:
            projections.note(slot)
        for fold, observation in zip(self.validation.folds, self.observations, strict=True):
            fit = regress(sums, fold)
            observation.put(slot, fit, index, residual_covariance(sums, fold, observation.fit, fit)[:, index])
        self.columns[slot] = new[:, index]
        self.slots[slot] = equation
        self._versions[slot] += 1
        for projections in self._projections:
            projections.note(slot)

    def remove(self, *slots: int) -> None:
        """Empty slots. No swap may follow."""
        for slot in slots:
            self.slots[slot] = None
        self.refresh()

    def refresh(self) -> None:
        """Clear the rounding that updates have left in each U⁻¹."""
        for observation in self.observations:
            observation.refresh(self.filled)

    def risk(self) -> Floats:
        """Return each fold's risk."""
        out = []
        for fold, observation in zip(self.validation.folds, self.observations, strict=True):
            weights = observation.precision @ observation.fit.loading
            y = observation.project(weights).astype(np.float64)
            out.append(unchanged_risk(fold.dynamics, observation.fit.loading.T @ weights, y, fold.runs))
        return np.array(out)
