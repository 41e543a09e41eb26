"""The discriminative Kalman filter: a small network reads the target out of the equations, and a filter smooths it.

Ridge regression first reduces the equations to estimates of the movement's past, future, speed and place.
With so few inputs, a network needs only minutes of data. Each of four networks leaves out one fold, so the
folds score them honestly; side by side, they make one hidden layer.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from sklearn.neural_network import MLPRegressor

from kinewave.arrays import Floats
from kinewave.model.spec import Matrices
from kinewave_trainer.dataset import Dataset
from kinewave_trainer.design import make_design
from kinewave_trainer.dynamics import StateModel, adjusted, fit_dynamics, hidden_state, shifted
from kinewave_trainer.ledger import shrinkage_of
from kinewave_trainer.linear import pseudo_inverse
from kinewave_trainer.wide.trial import Trial
from kinewave_trainer.wide.tuning import tune_memory
from kinewave_trainer.workers import checkpoint

_COMPONENTS = 24
_HIDDEN_UNITS = 128
_EPOCHS = 40
_MOST_ROWS = 16_000
_MOST_CROSSED_DIMENSIONS = 4


def _summaries(data: Dataset) -> Floats:
    """Return what the first stage estimates (T × m)."""
    truth = data.truth
    velocity = truth if data.target == "velocity" else hidden_state(data, "change")
    place = hidden_state(data, "position") if data.target == "velocity" else truth
    place = place - np.nanmean(place, axis=0)
    speed, distance = (np.linalg.norm(one, axis=1, keepdims=True) for one in (velocity, place))
    usual = float(np.nanmean(speed)) or 1.0
    heading = velocity / (speed + usual / 2)
    around = ((velocity, (50, 100, 200, 400)), (speed, (100, 200, 400)), (np.abs(velocity), (100,)), (place, (500,)))
    parts = [shifted(data, one, sign * ms * 10**6) for one, offsets in around for ms in offsets for sign in (-1, 1)]
    parts += [velocity, speed, np.abs(velocity), np.log(speed + usual / 10), heading, place, np.abs(place), distance]
    if truth.shape[1] <= _MOST_CROSSED_DIMENSIONS:
        parts += [heading * place[:, [axis]] for axis in range(truth.shape[1])]
    return np.hstack([*parts, heading * np.roll(heading, 1, axis=1), (velocity * place).sum(axis=1, keepdims=True)])


def _unit_scale(values: Floats) -> Floats:
    spread = values.std(axis=0)
    return np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, np.inf)


def _first_stage(trial: Trial) -> tuple[Floats, Floats]:
    """Return weights fitted on every row (m × N), and each row's values from a fit that left its fold out."""
    design, ledger = trial.design, trial.ledger
    summaries = _summaries(design.data)[design.split.rows]
    summaries = (summaries - summaries.mean(axis=0)) / _unit_scale(summaries)
    crossed = np.array([ledger.columns[:, rows] @ summaries[rows] for rows in design.split.blocks])
    shrinkage, products = np.diag(shrinkage_of(design.data, ledger.choices, trial.model)), ledger.products.sum(axis=0)

    def ridge(left_out: int | None) -> Floats:
        if left_out is None:
            return np.asarray(np.linalg.solve(products + len(summaries) * shrinkage, crossed.sum(axis=0)))
        gram = products - ledger.products[left_out] + design.folds[left_out].size * shrinkage
        return np.asarray(np.linalg.solve(gram, crossed.sum(axis=0) - crossed[left_out]))

    *by_fold, whole = trial.threads.map(ridge, [*design.split.validated, None])
    components = eigh(products, subset_by_index=[max(len(products) - _COMPONENTS, 0), len(products) - 1])[1]
    pairs = zip(design.split.blocks, by_fold, strict=True)
    values = np.vstack([ledger.columns[:, rows].T @ np.hstack([weights, components]) for rows, weights in pairs])
    scale = _unit_scale(values)
    return (np.hstack([whole, components]) / scale).T, values / scale


def _network(inputs: Floats, truth: Floats, seed: int) -> tuple[Floats, Floats]:
    """Return the hidden and output layers, each with its biases last."""
    stride = 1 + len(inputs) // _MOST_ROWS
    network = MLPRegressor(
        hidden_layer_sizes=_HIDDEN_UNITS,
        alpha=0.7,
        batch_size=min(256, len(inputs) // stride),
        learning_rate_init=2e-3,
        random_state=np.random.RandomState(seed),
    )
    for epoch in range(_EPOCHS):
        checkpoint()
        rows = slice(epoch % stride, None, stride)
        network.partial_fit(inputs[rows].astype(np.float32), truth[rows].astype(np.float32).squeeze())
    hidden, readout = (
        np.vstack(layer).T.astype(np.float64) for layer in zip(network.coefs_, network.intercepts_, strict=True)
    )
    return hidden, readout


def _layer(weights: Floats, inputs: Floats) -> Floats:
    return np.asarray(inputs @ weights[:, :-1].T + weights[:, -1])


def fit_dkf(trial: Trial, seed: int) -> tuple[Matrices, Trial]:
    """Fit the read-out on a trial's equations. Also return a trial of the filter, on the networks' held-out values."""
    data, split = trial.design.data, trial.design.split
    weights, inputs = _first_stage(trial)
    mean = data.truth[split.rows].mean(axis=0)
    truth = data.truth[split.rows] - mean

    def member(block: int) -> tuple[Floats, Floats]:
        fitted = np.delete(np.arange(len(truth)), split.blocks[block])
        return _network(inputs[fitted], truth[fitted] / truth.std(), (seed + block) % 2**32)

    members = list(trial.threads.map(member, split.validated))
    pairs = zip(members, split.blocks, strict=True)
    read = np.vstack([_layer(out, np.maximum(_layer(hidden, inputs[rows]), 0)) for (hidden, out), rows in pairs])

    # Regressing the read-out on the state gives the discriminative update, Q⁻¹ − S⁻¹, in a form that is never indefinite.
    offset = read.mean(axis=0)
    loading = (read - offset).T @ truth @ pseudo_inverse(truth.T @ truth)
    residual = read - offset - truth @ loading.T
    into_y = loading.T @ pseudo_inverse(residual.T @ residual / len(residual))
    information = (into_y @ loading + loading.T @ into_y.T) / 2
    design = make_design(data, split, StateModel(memory_s=0.05))
    reduced = [(information, (read[rows] - offset) @ into_y.T) for rows in split.blocks]
    tuned = tune_memory(Trial.of(design, trial.ledger, trial.threads, reduced))

    biases = np.mean([out[:, -1] for _, out in members], axis=0) - offset
    readout = np.column_stack([*(out[:, :-1] / len(members) for _, out in members), biases])
    dynamics = adjusted(
        fit_dynamics(data.truth - mean, split.rows, tuned.model), tuned.model, len(mean), data.inputs.bin_ns
    )
    matrices = Matrices(
        mean, weights, information / dynamics.noise_scale, readout=into_y @ readout / dynamics.noise_scale
    )
    state = {"transition": dynamics.transition, "process_noise": dynamics.process_noise, "prior": dynamics.prior}
    return replace(matrices, hidden=np.vstack([hidden for hidden, _ in members]), **state), tuned
