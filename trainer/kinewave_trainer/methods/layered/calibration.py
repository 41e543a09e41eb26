"""Scale a filter's covariance so that its 95% regions hold 95% of the truth that it was not fitted on."""

from dataclasses import asdict, replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.compiled import kernel
from kinewave.model.file import freeze
from kinewave.model.spec import Matrices, Model
from kinewave.recording.accuracy import COVERAGE, region_sizes
from kinewave_trainer.fitting.models import fit_formed
from kinewave_trainer.methods.layered.scored import ScoredModel
from kinewave_trainer.risk.cross_validation import Fold

_RICCATI_STEPS = 500


@kernel
def _recur(feedback: Floats, drive: Floats) -> None:
    for t in range(1, len(drive)):
        for a in range(len(feedback)):
            for b in range(len(feedback)):
                drive[t, a] += feedback[a, b] * drive[t - 1, b]


def _sizes(fold: Fold, j: Floats, y: Floats) -> Floats:
    """Run the steady-state filter over a fold, and return the size of region that each bin would have needed."""
    dynamics, p = fold.dynamics, fold.runs.truth.shape[1]
    assert dynamics
    d = len(dynamics.prior)
    mixing = np.eye(len(j), d) if dynamics.mixing is None else dynamics.mixing @ np.eye(dynamics.mixing.shape[1], d)
    j, y = mixing.T @ j @ mixing / dynamics.noise_scale, y @ mixing / dynamics.noise_scale
    covariance = dynamics.prior
    for _ in range(_RICCATI_STEPS):
        predicted = dynamics.transition @ covariance @ dynamics.transition.T + dynamics.process_noise
        covariance = np.linalg.solve(np.eye(d) + predicted @ j, predicted).astype(np.float64)
    states = y @ covariance.T
    _recur((np.eye(d) - covariance @ j) @ dynamics.transition, states)
    return region_sizes(states[:, :p] - fold.runs.truth, covariance[None, :p, :p])


def _rescaled(matrices: Matrices, scored: ScoredModel) -> Matrices:
    """Multiply every covariance by one factor, which leaves the estimates as they are."""
    sizes = [_sizes(fold, *reduced) for fold, reduced in zip(scored.validation.folds, scored.reduced, strict=True)]
    factor = float(np.quantile(np.concatenate(sizes), COVERAGE))
    if not 1e-6 < factor < 1e6:
        return matrices
    into_y = "weights" if matrices.readout is None else "readout"
    powers = {"process_noise": 1, "prior": 1, "noise": 1, "information": -1, into_y: -1}
    present = {name: matrix for name in powers if (matrix := getattr(matrices, name)) is not None}
    return replace(matrices, **{name: matrix * factor ** powers[name] for name, matrix in present.items()})


def calibrated(model: Model, scored: ScoredModel) -> Model:
    """Finish a model by the folds that scored it, and note its state model for a later refit."""
    header = replace(model.header, provenance={"state_model": asdict(scored.model)})
    return freeze(header, _rescaled(model.matrices, scored))


def calibrated_kalman(scored: ScoredModel) -> Model:
    """Fit scored equations on all the rows."""
    validation = scored.validation
    return calibrated(
        fit_formed(validation.data, scored.equation_set.formed, validation.split.rows, scored.model), scored
    )
