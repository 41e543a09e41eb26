"""Everything about a search that does not depend on which equations are chosen."""

from dataclasses import dataclass, replace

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
    regressors: Floats
    """(1 + q) × R: ones, then the observed states less their overall mean."""
    folds: tuple[Fold, ...]

    @property
    def fitted_blocks(self) -> list[int]:
        """The blocks that some fold is fitted on."""
        return sorted({block for fold in self.folds for block in fold.fit_blocks})

    @property
    def capacity(self) -> int:
        """The most equations that every fold can fit."""
        return most_equations(min(fold.size for fold in self.folds), self.state_model)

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


def make_validation(data: Dataset, split: Split, state_model: StateModel | None) -> CrossValidation:
    """Fit each fold's state equation, and lay out its validation runs."""
    states = observed_states(data, state_model or StateModel())
    states = states - states[split.rows].mean(axis=0)
    folds = []
    for block in split.validated:
        rows, validated = split.fit_rows(block), split.blocks[block]
        mean = states[rows].mean(axis=0)
        centred = states - mean
        covariance = centred[rows].T @ centred[rows] / len(rows)
        fitted = fit_dynamics(centred, rows, state_model) if state_model else None
        dynamics = (
            adjusted(fitted, state_model, data.truth.shape[1], data.inputs.bin_ns) if fitted and state_model else None
        )
        truth = centred[split.rows[validated], : data.truth.shape[1]]
        folds.append(
            Fold(
                fit_blocks=tuple(other for other in range(len(split.blocks)) if other != block),
                validated_rows=validated,
                size=len(rows),
                state_mean=mean,
                state_covariance=covariance,
                state_precision=pseudo_inverse(covariance),
                fitted=fitted,
                dynamics=dynamics,
                runs=_runs(split, validated, truth, dynamics),
            )
        )
    regressors = np.vstack([np.ones(len(split.rows)), states[split.rows].T])
    return CrossValidation(data, split, state_model, np.ascontiguousarray(regressors), tuple(folds))
