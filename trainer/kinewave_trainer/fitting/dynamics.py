"""The state equation."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import kernel
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import MAX_STATES
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset

Hidden = Literal["change", "position", "lead"]
"""The target's rate of change (acceleration), its integral, and its value a little later."""
HIDDEN: dict[str, tuple[Hidden, ...]] = {"velocity": ("change", "position", "lead"), "position": ("change", "lead")}
"""For each target, in the order in which a search adds them."""

_REDUNDANT_BELOW = 1e-6
_LEAD_NS = 150_000_000
_LEAK_NS = 1_000_000_000
_SLOW_NOISE_NS = 1_000_000_000


@dataclass(frozen=True)
class StateModel:
    """What the filter tracks, and what it assumes of the noise. The defaults are the paper's."""

    order: int = 1
    """Of the autoregression: the state holds this many successive values."""
    hidden: tuple[Hidden, ...] = ()
    memory_s: float | None = None
    """The state also decays to its mean with this time constant, which makes the filter forget sooner."""
    noise_scale: float = 1.0
    """Multiplies U. Windows that overlap from bin to bin tell less than independent ones would."""
    slow_noise: float = 0.0
    """The variance, as a share of the target's, of an error in what the equations show that lasts about a second."""
    shrinkage: float = 0.0
    """Added to the noise variance of each count equation, whose whole variance is 1."""
    waveform_shrinkage: float = 0.0


@dataclass(frozen=True)
class Dynamics:
    """x_t = A x_{t−1} + noise of covariance W, for centred states whose covariance is `prior`."""

    transition: Floats
    process_noise: Floats
    prior: Floats
    mixing: Floats | None = None
    """If the equations see sums of states: maps the first states to the q that they were fitted on (q × states)."""
    noise_scale: float = 1.0


@kernel
def _leak(values: Floats, keep: float) -> None:
    for row in range(1, len(values)):
        for column in range(values.shape[1]):
            values[row, column] += keep * values[row - 1, column]


def shifted(data: Dataset, values: Floats, ahead_ns: int) -> Floats:
    """Return each row's value a while later, or its own where that is unknown or in another segment."""
    ahead = round(ahead_ns / data.inputs.bin_ns) or int(np.sign(ahead_ns))
    other = np.roll(values, -ahead, axis=0)
    return np.where((np.roll(data.age, -ahead) == data.age + ahead)[:, None] & np.isfinite(other), other, values)


def hidden_state(data: Dataset, name: Hidden) -> Floats:
    """Return a hidden state (T × p). It is known wherever the target is."""
    truth, bin_ns = data.truth, data.inputs.bin_ns
    if name == "position":
        known = np.isfinite(truth[:, 0])
        if data.position is not None and np.isfinite(data.position[known]).mean() > 0.99:
            return np.where(np.isfinite(data.position), data.position, np.nanmean(data.position, axis=0))
        integral: Floats = np.nan_to_num(truth - np.nanmean(truth, axis=0))
        _leak(integral, np.exp(-bin_ns / _LEAK_NS))
        return integral
    return shifted(data, truth, _LEAD_NS) if name == "lead" else truth - shifted(data, truth, -bin_ns)


def observed_states(data: Dataset, model: StateModel) -> Floats:
    """Return the states that the equations depend on (T × q); the first p are the target."""
    return np.hstack([data.truth, *(hidden_state(data, name) for name in model.hidden)])


def adjusted(fitted: Dynamics, model: StateModel, outputs: int, bin_ns: int) -> Dynamics:
    """Apply the parts of a state model that need no refit."""
    transition, noise, prior, mixing = fitted.transition, fitted.process_noise, fitted.prior, None
    if model.memory_s is not None:
        keep = np.exp(-bin_ns / 1e9 / model.memory_s)
        transition, noise = keep * transition, keep**2 * noise + (1 - keep**2) * prior
    if model.slow_noise:
        q, keep, size = (
            len(prior) // model.order,
            np.exp(-bin_ns / _SLOW_NOISE_NS),
            model.slow_noise * prior[:outputs, :outputs],
        )
        order = np.r_[:q, len(prior) : len(prior) + outputs, q : len(prior)]  # What is observed comes first.
        blocks = (transition, keep * np.eye(outputs)), (noise, (1 - keep**2) * size), (prior, size)
        transition, noise, prior = (block_diag(*pair)[np.ix_(order, order)] for pair in blocks)
        mixing = np.hstack([np.eye(q), np.eye(q, outputs)])
    return Dynamics(transition, noise, prior, mixing, model.noise_scale)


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
    # Past positions nearly repeat past velocities. Fitting their tiny difference would make the filter ill-conditioned.
    precision = pseudo_inverse(prior, _REDUNDANT_BELOW) if model.hidden else pseudo_inverse(prior)
    transition[:q] = present.T @ past / len(past) @ precision
    residual = present - past @ transition[:q].T
    process_noise[:q, :q] = residual.T @ residual / len(past)
    return Dynamics(transition, process_noise, prior)
