"""The state equation."""

from dataclasses import dataclass

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.errors import KinewaveError
from kinewave.model.spec import MAX_STATES
from kinewave_trainer.dataset import Dataset
from kinewave_trainer.linear import pseudo_inverse


@dataclass(frozen=True)
class StateModel:
    """What the filter tracks."""

    order: int = 1
    """Of the autoregression: the state holds this many successive values."""


@dataclass(frozen=True)
class Dynamics:
    """x_t = A x_{t−1} + noise of covariance W, for centred states whose covariance is `prior`."""

    transition: Floats
    process_noise: Floats
    prior: Floats


def observed_states(data: Dataset, model: StateModel) -> Floats:
    """Return the states that the equations depend on (T × q); the first p are the target."""
    return data.truth


def _stacked(centred: Floats, rows: Ints, order: int) -> Floats:
    return np.hstack([centred[rows - back] for back in range(order)])


def fit_dynamics(centred: Floats, rows: Ints, model: StateModel) -> Dynamics:
    """Regress each state on its past, in the rows where both are known."""
    q = centred.shape[1]
    d = q * model.order
    if d > MAX_STATES:
        raise KinewaveError(f"order {model.order} in {q} dimensions needs {d} states; the limit is {MAX_STATES}")
    past = _stacked(centred, rows - 1, model.order)
    known = np.isfinite(past).all(axis=1)
    if np.count_nonzero(known) <= 2 * d:
        raise KinewaveError("too few successive bins have kinematics to fit the state equation")
    past, present = past[known], centred[rows[known]]
    prior = past.T @ past / len(past)
    transition, process_noise = np.eye(d, k=-q), np.zeros((d, d))
    transition[:q] = present.T @ past / len(past) @ pseudo_inverse(prior)
    residual = present - past @ transition[:q].T
    process_noise[:q, :q] = residual.T @ residual / len(past)
    return Dynamics(transition, process_noise, prior)
