"""A candidate model with its risk in every fold, and the rule for what counts as a gain."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave_trainer.fitting.dynamics import StateModel
from kinewave_trainer.risk.cross_validation import CrossValidation, make_validation
from kinewave_trainer.risk.equation_set import EquationSet
from kinewave_trainer.risk.rank_one import unchanged_risk
from kinewave_trainer.workers import checkpoint

_LEAST_GAIN = 0.002
_REFIT_STATES = {"order", "hidden"}
_REFIT_EQUATIONS = {"hidden", "shrinkage", "waveform_shrinkage"}


def is_real_gain(before: Floats, after: Floats) -> bool:
    """Tell whether the mean risk falls by 0.2% or more, with at most one fold not agreeing."""
    return bool(after.mean() < (1 - _LEAST_GAIN) * before.mean() and np.count_nonzero(after >= before) <= 1)


@dataclass(frozen=True)
class ScoredModel:
    """Equations and a state model, scored."""

    validation: CrossValidation
    equation_set: EquationSet
    reduced: list[tuple[Floats, Floats]]
    risks: Floats
    threads: Executor

    @classmethod
    def of(
        cls,
        validation: CrossValidation,
        equation_set: EquationSet,
        threads: Executor,
        reduced: list[tuple[Floats, Floats]] | None = None,
    ) -> "ScoredModel":
        """Score equations on these folds."""
        checkpoint()
        reduced = reduced or equation_set.reduced(validation, threads)
        risks = threads.map(
            lambda fold, both: unchanged_risk(fold.dynamics, both[0], both[1], fold.runs), validation.folds, reduced
        )
        return cls(validation, equation_set, reduced, np.array(list(risks)), threads)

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
        validation = make_validation(old.data, old.split, model) if names & _REFIT_STATES else old.retuned(model)
        return ScoredModel.of(
            validation, self.equation_set, self.threads, None if names & _REFIT_EQUATIONS else self.reduced
        )
