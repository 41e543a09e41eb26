"""A forward filter: the kinematics as a penalised linear function of lagged signals.

The penalty is chosen on the validation block, and the filter then fitted on all the training rows.
"""

from collections.abc import Sequence

import numpy as np

from kinewave.model.spec import Matrices
from kinewave.signals.transforms import Transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.splits import Split, contiguous_folds, paper_split
from kinewave_trainer.data.training_data import Needs, TrainingData
from kinewave_trainer.equations.candidates import families_of
from kinewave_trainer.fitting.models import assemble
from kinewave_trainer.methods.method import Fitted, Method, Stage
from kinewave_trainer.methods.wiener.lasso import Lasso
from kinewave_trainer.methods.wiener.ridge import Ridge
from kinewave_trainer.methods.wiener.terms import Terms
from kinewave_trainer.settings import Settings
from kinewave_trainer.workers import Progress, Workers

_STEP = {"lasso": 0.7, "ridge": 0.5}
_MOST_STEPS = 18
_LEAST_GAIN = 1e-3
_MOST_COVARIATES = 5000


def _kinds(penalty: str, transform: str) -> Sequence[Transform]:
    """Ridge keeps every covariate, so it takes one term of each signal; the LASSO chooses among three."""
    if transform == "any" and penalty == "lasso":
        return "identity", "sqrt", "spline"
    confined: dict[str, Transform] = {"sqrt": "sqrt", "ace": "spline"}
    return (confined.get(transform, "identity"),)


def _fit(prepared: TrainingData, _: Workers, progress: Progress) -> Fitted:
    data, split, name = prepared.data, prepared.split, prepared.settings.penalty
    electrodes = sorted(prepared.electrodes)
    terms = Terms(data, electrodes, families_of(prepared), _kinds(name, prepared.settings.transform), split.rows)
    spread = data.truth[split.rows].std(axis=0)
    spread[spread == 0] = 1.0
    truth = data.truth / spread
    solver = Lasso if name == "lasso" else Ridge

    fit_rows, validation_rows = split.fit_rows(split.validated[-1]), split.rows[split.blocks[split.validated[-1]]]
    path = solver(terms, fit_rows, truth[fit_rows])
    risks: list[float] = []
    best = 0
    for step in range(_MOST_STEPS):
        penalty = path.largest_penalty * _STEP[name] ** (step + 1)
        weights = path.solve(penalty)
        fitted = terms.predict(np.concatenate([fit_rows, validation_rows]), weights)
        fitted += (truth[fit_rows] - fitted[: len(fit_rows)]).mean(axis=0)
        risks.append(float((((fitted[len(fit_rows) :] - truth[validation_rows]) * spread) ** 2).mean()))
        if not step or risks[-1] < risks[best] * (1 - _LEAST_GAIN):
            best, best_penalty, start = step, penalty, weights
        if step > best or (name == "lasso" and weights.any(axis=1).sum() > _MOST_COVARIATES):
            break
    del path

    weights = solver(terms, split.rows, truth[split.rows], start).solve(best_penalty) * spread
    used = np.flatnonzero(weights.any(axis=1)).tolist() or [0]
    mean = (data.truth[split.rows] - terms.predict(split.rows, weights)).mean(axis=0)
    scaled = [terms.equation(covariate) for covariate in used]
    model = assemble(data, "wiener", scaled, Matrices(mean, weights[used].T.copy()))
    stage = Stage(f"{name}, penalty {best_penalty:.3g}", [equation for equation, _ in scaled], risks[: best + 1])
    progress(str(stage))
    return model, [stage]


def _split(data: Dataset, settings: Settings) -> Split:
    return paper_split(data) if settings.preset == "paper" else contiguous_folds(data)


METHOD = Method("penalised regression on lagged signals", Needs(_split), _fit)
