"""`--decoder wiener`: choose the penalty on the validation block, then fit on all the training rows."""

from collections.abc import Sequence

import numpy as np

from kinewave.features import Family
from kinewave.model.spec import Matrices, Model
from kinewave.transforms import Transform
from kinewave_trainer.fitting import assemble
from kinewave_trainer.forward.lasso import Lasso
from kinewave_trainer.forward.ridge import Ridge
from kinewave_trainer.forward.terms import Terms
from kinewave_trainer.stages import Stage
from kinewave_trainer.study import Study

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


def fit_wiener(study: Study, families: Sequence[Family]) -> tuple[Model, Stage]:
    """Fit a forward filter on the counts and these families, and return the risk along the penalty's path."""
    data, split, name = study.data, study.split, study.settings.penalty
    sources = sorted(choice.source for choice in study.basic)
    terms = Terms(data, sources, [(), *families], _kinds(name, study.settings.transform), split.rows)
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
    return model, Stage(f"{name}, penalty {best_penalty:.3g}", [choice for choice, _ in scaled], risks[: best + 1])
