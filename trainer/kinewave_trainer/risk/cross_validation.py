"""Everything about a search that does not depend on which equations are chosen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.decoding.planning import known_start
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.splits import Split
from kinewave_trainer.fitting.dynamics import Dynamics, StateModel, adjusted, fit_dynamics, observed_states
from kinewave_trainer.fitting.models import most_equations
from kinewave_trainer.risk.rank_one import Runs


@dataclass(frozen=True)
class Fold:
    """One way to fit on some blocks and validate on another."""

    fit_blocks: tuple[int, ...]
    validated_rows: slice
    size: int
    """The number of rows fitted on."""
    state_mean: Floats
    state_covariance: Floats
    state_precision: Floats
    fitted: Dynamics | None
    """The state equation as least squares gives it; None for OLE."""
    dynamics: Dynamics | None
    """The one that the filter runs."""
    runs: Runs


@dataclass(frozen=True)
class CrossValidation:
    """A dataset, its split, and the decoder whose risk is to be lowered."""

    data: Dataset
    split: Split
    state_model: StateModel | None
    """None for OLE."""
    states: Floats
    """T × Q, less `centre`: the target, then the hidden states that may be chosen, then anything else to regress."""
    centre: Floats
    step: int
    """Only every this many rows are fitted on, since windows overlap. All are validated on."""
    moments: Floats
    """blocks × (1 + Q) × (1 + Q): the products of `regressors` in the rows that are fitted on."""
    folds: tuple[Fold, ...] = ()

    def regressors(self, rows: Ints) -> Floats:
        """Return ones, and then the states: (1 + Q) × rows."""
        return np.vstack([np.ones(len(rows)), self.states[rows].T])

    @cached_property
    def block_regressors(self) -> list[Floats]:
        """`regressors` in the rows of each block that are fitted on."""
        return [self.regressors(self.split.rows[block][:: self.step]) for block in self.split.blocks]

    @property
    def observed(self) -> int:
        """How many of the states the equations depend on: q."""
        return int(self.data.truth.shape[1]) * (1 + len(self.state_model.hidden if self.state_model else ()))

    @property
    def fitted_blocks(self) -> list[int]:
        """The blocks that some fold is fitted on."""
        return sorted({block for fold in self.folds for block in fold.fit_blocks})

    @property
    def capacity(self) -> int:
        """The most equations that every fold can fit."""
        return most_equations(min(fold.size for fold in self.folds), self.state_model)

    def refitted(self, model: StateModel | None) -> "CrossValidation":
        """Fit each fold's state equation, and lay out its validation runs."""
        split, (p, bin_ns) = self.split, (self.data.truth.shape[1], self.data.inputs.bin_ns)
        q, folds = p * (1 + len(model.hidden if model else ())), []
        for block in split.validated:
            others = tuple(other for other in range(len(split.blocks)) if other != block)
            moments = self.moments[list(others), : 1 + q, : 1 + q].sum(axis=0)
            mean = moments[0, 1:] / moments[0, 0]
            covariance, centred = moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean), self.states[:, :q] - mean
            fitted = fit_dynamics(centred, split.fit_rows(block), model) if model else None
            dynamics = adjusted(fitted, model, p, bin_ns) if fitted and model else None
            runs = _runs(split, split.blocks[block], centred[split.rows[split.blocks[block]], :p], dynamics)
            states = mean, covariance, pseudo_inverse(covariance)
            folds.append(Fold(others, split.blocks[block], round(moments[0, 0]), *states, fitted, dynamics, runs))
        return replace(self, state_model=model, folds=tuple(folds))

    def retuned(self, model: StateModel) -> "CrossValidation":
        """Change a state model in anything but its order and its hidden states, which need a refit."""
        folds = []
        for fold in self.folds:
            assert fold.fitted
            dynamics = adjusted(fold.fitted, model, self.data.truth.shape[1], self.data.inputs.bin_ns)
            runs = _runs(self.split, fold.validated_rows, fold.runs.truth, dynamics)
            folds.append(replace(fold, dynamics=dynamics, runs=runs))
        return replace(self, state_model=model, folds=tuple(folds))


def _runs(split: Split, block: slice, truth: Floats, dynamics: Dynamics | None) -> Runs:
    starts = np.unique(
        [block.start, *split.run_starts[(split.run_starts >= block.start) & (split.run_starts < block.stop)]]
    )
    lengths: Ints = np.diff(starts, append=block.stop)
    starts -= block.start
    prior = np.eye(truth.shape[1]) if dynamics is None else dynamics.prior
    initial, covariance = np.zeros((len(starts), len(prior))), prior
    if split.known_start:
        spread, covariance = known_start(prior, truth.shape[1])
        initial, starts, lengths = truth[starts] @ spread.T, starts + 1, lengths - 1
    order = np.argsort(-lengths, kind="stable")
    return Runs(starts[order], lengths[order], initial[order], covariance, np.ascontiguousarray(truth))


def make_validation(
    data: Dataset, split: Split, state_model: StateModel | None, states: Floats | None = None, step: int = 1
) -> CrossValidation:
    """Prepare the folds. `states` holds more than this state model observes, if others are to be tried."""
    states = observed_states(data, state_model or StateModel()) if states is None else states
    centre = states[split.rows].mean(axis=0)
    bare = CrossValidation(data, split, None, states - centre, centre, step, np.empty(0))
    return replace(bare, moments=np.array([own @ own.T for own in bare.block_regressors])).refitted(state_model)
