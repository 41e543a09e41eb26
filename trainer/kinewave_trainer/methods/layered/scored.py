"""A candidate model with its risk in every fold, and the rule for what counts as a gain."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.fitting.dynamics import HIDDEN, StateModel
from kinewave_trainer.fitting.models import shrinkage_of
from kinewave_trainer.risk.cross_validation import CrossValidation, Fold
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.risk.rank_one import unchanged_risk
from kinewave_trainer.workers import checkpoint

_LEAST_GAIN = 0.002
_REFIT_STATES = {"order", "hidden"}
_REFIT_EQUATIONS = {"shrinkage", "waveform_shrinkage"}


def is_real_gain(before: Floats, after: Floats, times: float = 1.0) -> bool:
    """Tell whether the mean risk falls by this many times 0.2%, with at most one fold not agreeing."""
    return bool(after.mean() < (1 - times * _LEAST_GAIN) * before.mean() and np.count_nonzero(after >= before) <= 1)


Estimates = tuple[Floats, Floats]
"""A fold's ridge estimates of the states in its validation bins, and the covariance that they explain."""


def _regressed(validation: CrossValidation, equation_set: EquationSet, threads: Executor) -> list[Estimates]:
    data = validation.data
    states = slice(data.truth.shape[1] * (1 + len(HIDDEN[data.target])))
    shrinkage = shrinkage_of(data, equation_set.equations, validation.state_model)

    def one(fold: Fold) -> Estimates:
        ridge = equation_set.ridge(validation, fold.fit_blocks, states, shrinkage)
        return equation_set.estimates(ridge, fold.validated_rows), ridge.explained

    return list(threads.map(one, validation.folds))


def reduced(fold: Fold, estimates: Estimates) -> tuple[Floats, Floats]:
    """Return J, and y in each bin, without forming U: if E of the states' S is explained, y = (S − E)⁻¹·estimate."""
    q = len(fold.state_covariance)
    explained = estimates[1][:q, :q]
    into_y = pseudo_inverse(fold.state_covariance - explained, 1e-6)
    information = into_y @ explained @ fold.state_precision
    return (information + information.T) / 2, estimates[0][:, :q] @ into_y


@dataclass(frozen=True)
class ScoredModel:
    """Equations and a state model, scored."""

    validation: CrossValidation
    equation_set: EquationSet
    estimates: list[Estimates]
    risks: Floats
    threads: Executor

    @classmethod
    def of(
        cls,
        validation: CrossValidation,
        equation_set: EquationSet,
        threads: Executor,
        estimates: list[Estimates] | None = None,
    ) -> "ScoredModel":
        """Score equations on these folds."""
        checkpoint()
        estimates = estimates or _regressed(validation, equation_set, threads)
        risks = threads.map(
            lambda fold, own: unchanged_risk(fold.dynamics, *reduced(fold, own), fold.runs), validation.folds, estimates
        )
        return cls(validation, equation_set, estimates, np.array(list(risks)), threads)

    @property
    def model(self) -> StateModel:
        """The state model."""
        assert self.validation.state_model
        return self.validation.state_model

    @property
    def risk(self) -> float:
        """The mean over the folds."""
        return float(self.risks.mean())

    def of_others(self, equation_set: EquationSet) -> "ScoredModel":
        """Score other equations with the same state model."""
        return ScoredModel.of(self.validation, equation_set, self.threads)

    def changed(self, **changes: Any) -> "ScoredModel":
        """Score another state model, refitting only what it makes stale."""
        names = {name for name, value in changes.items() if getattr(self.model, name) != value}
        if not names:
            return self
        model, old = replace(self.model, **changes), self.validation
        validation = old.refitted(model) if names & _REFIT_STATES else old.retuned(model)
        return ScoredModel.of(
            validation, self.equation_set, self.threads, None if names & _REFIT_EQUATIONS else self.estimates
        )
