"""Scale a filter's covariance so that its 95% regions hold 95% of the truth that it was not fitted on."""

from dataclasses import asdict, replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.compiled import kernel
from kinewave.model.file import freeze
from kinewave.model.spec import Model
from kinewave.recording.accuracy import region_sizes
from kinewave.recording.intention import slope_size
from kinewave_trainer.fitting.dynamics import Dynamics
from kinewave_trainer.fitting.widening import widened
from kinewave_trainer.methods.layered.scored import ScoredModel, reduced

_RICCATI_STEPS = 500


@kernel
def _recur(feedback: Floats, drive: Floats) -> None:
    for t in range(1, len(drive)):
        for a in range(len(feedback)):
            for b in range(len(feedback)):
                drive[t, a] += feedback[a, b] * drive[t - 1, b]


def steady_filter(dynamics: Dynamics, j: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the states that the settled filter gives for these bins, and their covariance."""
    d = len(dynamics.prior)
    mixing = np.eye(len(j), d) if dynamics.mixing is None else dynamics.mixing @ np.eye(dynamics.mixing.shape[1], d)
    j, y = mixing.T @ j @ mixing / dynamics.noise_scale, y @ mixing / dynamics.noise_scale
    covariance = dynamics.prior
    for _ in range(_RICCATI_STEPS):
        predicted = dynamics.transition @ covariance @ dynamics.transition.T + dynamics.process_noise
        before, covariance = covariance, np.linalg.solve(np.eye(d) + predicted @ j, predicted).astype(np.float64)
        if np.abs(covariance - before).max() <= 1e-9 * np.abs(covariance).max():
            break
    states = y @ covariance.T
    _recur((np.eye(d) - covariance @ j) @ dynamics.transition, states)
    return states, covariance


def fold_errors(scored: ScoredModel) -> list[tuple[Floats, Floats]]:
    """Return each fold's errors, and the covariance that its filter claims."""
    found, p = [], scored.validation.data.truth.shape[1]
    for fold, estimates in zip(scored.validation.folds, scored.estimates, strict=True):
        assert fold.dynamics
        states, covariance = steady_filter(fold.dynamics, *reduced(fold, estimates))
        found.append((states[:, :p] - fold.runs.truth, covariance[None, :p, :p]))
    return found


def calibrated(model: Model, scored: ScoredModel, unselected: ScoredModel) -> Model:
    """Finish a model by its folds, and note what a later refit needs.

    Elimination flatters the folds that chose it, so the errors are those of the `unselected` equations.
    """
    honest, truth = fold_errors(unselected), np.vstack([fold.runs.truth for fold in unselected.validation.folds])
    pairs = zip(honest, fold_errors(scored), strict=True)
    sizes = np.concatenate([region_sizes(errors, covariance) for (errors, _), (_, covariance) in pairs])
    levelling = scored.validation.data.levelling
    assert levelling
    provenance = {
        "state_model": asdict(scored.model),
        "dimension_units": levelling.units.tolist(),
        "fold_gain": slope_size(np.vstack([errors for errors, _ in honest]) + truth, truth),
        "validation_risk": unselected.risk * float(np.mean(levelling.units**2)),
    }
    return freeze(replace(model.header, provenance=provenance), widened(model.matrices, sizes))
