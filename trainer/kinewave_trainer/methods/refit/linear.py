"""Refit a Kalman model: as a regression of the states on the equations, which is then turned back."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.model.spec import Matrices
from kinewave_trainer.algebra import inverse, pseudo_inverse, solve_in_place
from kinewave_trainer.fitting.dynamics import Dynamics, StateModel
from kinewave_trainer.fitting.steering import best_turn
from kinewave_trainer.methods.layered.calibration import steady_filter
from kinewave_trainer.methods.refit.prior import Rows, moved

_MOST_EXPLAINED = 0.95
_NOISE_FACTORS = (0.5, 1.0, 2.0)
_LEAST_GAIN = 0.01


def _largest_share(explained: Floats, states: Floats) -> float:
    return float(np.linalg.eigvals(pseudo_inverse(states) @ explained).real.max())


def _in_old_units(states: Floats, old: Floats, p: int) -> Floats:
    """Scale the hidden states as they were beside the target. `old` is their covariance then, times any factor."""
    now, then = states.var(axis=0), np.diag(old) * states[:, :p].var(axis=0).sum() / np.trace(old[:p, :p])
    return np.asarray(
        states * np.where((np.arange(len(old)) >= p) & (now > 0), np.sqrt(then / np.maximum(now, 1e-300)), 1.0)
    )


def _blended(old: Floats, rows: Rows, before: Floats, after: Floats, scale: float, model: StateModel) -> Floats:
    """Move the observations' covariance towards the new data's as far as the weights have moved."""
    new = (rows.columns @ rows.columns.T).astype(np.float64) / rows.columns.shape[1]
    share = min(np.trace((after - before).T @ new @ (after - before)) / (np.trace(after.T @ new @ after) or 1.0), 1.0)
    return np.asarray((1 - share) * old + share * scale * (new + max(model.shrinkage, 0.01) * np.eye(len(new))))


def refit_linear(
    old: Matrices, model: StateModel, rows: Rows, states: Floats, threads: Executor
) -> tuple[Matrices, Floats, Floats]:
    """Return the new matrices for centred states (R × q), and the folds' errors and covariance with them."""
    assert old.loading is not None and old.noise is not None  # noqa: PT018
    assert old.transition is not None and old.process_noise is not None and old.prior is not None  # noqa: PT018
    p, q, dynamics = len(old.mean), states.shape[1], Dynamics(old.transition, old.process_noise, old.prior)
    spread, loading = old.prior[:q, :q], old.loading[:, :q]
    mixing, scale = np.hstack([np.eye(q), np.eye(q, old.loading.shape[1] - q)]), model.noise_scale
    widening, states = np.trace(spread[:p, :p]) / states[:, :p].var(axis=0).sum(), _in_old_units(states, spread, p)
    covariance = old.noise / scale + loading @ spread @ loading.T
    before = solve_in_place(covariance.copy(), loading @ spread)
    if rows.is_intention:
        before = before @ best_turn(rows.columns.T @ before, states)
    most = max(_largest_share(before.T @ covariance @ before, spread), _MOST_EXPLAINED)
    weights, estimates = moved(rows, before, states, p, covariance, threads)
    covariance = _blended(covariance, rows, before[:, :p], weights[:, :p], widening, model)
    explained = weights.T @ covariance @ weights

    def filtered(whole: Floats) -> tuple[Floats, Floats]:
        into_y = pseudo_inverse(whole - explained, 1e-6) @ mixing / scale
        found, claimed = steady_filter(
            dynamics, into_y.T @ explained @ pseudo_inverse(whole) @ mixing, estimates @ into_y
        )
        return found[:, :p] - states[:, :p], claimed[None, :p, :p]

    # How much the filter smooths depends on what the weights leave unexplained: as before, or as the folds show.
    left = widening * np.cov(states - estimates, rowvar=False).reshape(q, q)
    wholes = [
        spread * max(_largest_share(explained, spread) / most, 1.0),
        *(explained + one * left for one in _NOISE_FACTORS),
    ]
    tried = list(map(filtered, wholes))
    best = int(np.argmin([np.mean(errors**2) * (1 + _LEAST_GAIN * bool(at)) for at, (errors, _) in enumerate(tried)]))
    loading = covariance @ weights @ pseudo_inverse(wholes[best])
    noise, loading = scale * (covariance - loading @ wholes[best] @ loading.T), loading @ mixing
    into_y = loading.T @ inverse(noise)
    information = (into_y @ loading + loading.T @ into_y.T) / 2
    return replace(old, weights=into_y, information=information, loading=loading, noise=noise), *tried[best]
