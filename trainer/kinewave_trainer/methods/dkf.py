"""The discriminative Kalman filter: a small network reads the target out of the equations, and a filter smooths it.

Ridge regression first reduces the equations to estimates of the movement's past, future, speed and position. The
present movement is also estimated from recent counts alone, and a few earlier values of that give the network a
memory. With so few inputs, a network needs only minutes of data. Each of four networks leaves out one fold, so the
folds score them honestly; the model averages them.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from sklearn.neural_network import MLPRegressor

from kinewave.base.arrays import Floats, Ints
from kinewave.model.spec import Matrices
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.training_data import TrainingData
from kinewave_trainer.fitting.dynamics import StateModel, adjusted, fit_dynamics, hidden_state, shifted
from kinewave_trainer.fitting.models import assemble, shrinkage_of
from kinewave_trainer.methods.layered import NEEDS
from kinewave_trainer.methods.layered.calibration import calibrated
from kinewave_trainer.methods.layered.scored import ScoredModel
from kinewave_trainer.methods.layered.search import Search
from kinewave_trainer.methods.layered.state_search import tune_memory
from kinewave_trainer.methods.method import Fitted, Method, Stage, as_one_task
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.workers import Progress, checkpoint

_COMPONENTS = 24
_LAYERS = (96, 48)
_SHRINKAGE = 1.0
_RECENT_NS = 250_000_000
_TAPS_NS = (100_000_000, 200_000_000, 350_000_000)
_INPUT_NOISE = 0.3
_EPOCHS = 40
_MOST_ROWS = 16_000
_MOST_CROSSED_DIMENSIONS = 4


def _summaries(data: Dataset) -> Floats:
    """Return what the first stage estimates (T × m)."""
    truth = data.truth
    velocity = truth if data.target == "velocity" else hidden_state(data, "change")
    position = hidden_state(data, "position") if data.target == "velocity" else truth
    position = position - np.nanmean(position, axis=0)
    speed, distance = (np.linalg.norm(one, axis=1, keepdims=True) for one in (velocity, position))
    usual = float(np.nanmean(speed)) or 1.0
    heading = velocity / (speed + usual / 2)
    around = ((velocity, (50, 100, 200, 400)), (speed, (100, 200, 400)), (np.abs(velocity), (100,)), (position, (500,)))
    parts = [
        velocity,
        speed,
        position,
        np.abs(velocity),
        np.log(speed + usual / 10),
        heading,
        np.abs(position),
        distance,
    ]
    parts += [shifted(data, one, sign * ms * 10**6) for one, offsets in around for ms in offsets for sign in (-1, 1)]
    if truth.shape[1] <= _MOST_CROSSED_DIMENSIONS:
        parts += [heading * position[:, [axis]] for axis in range(truth.shape[1])]
    return np.hstack([*parts, heading * np.roll(heading, 1, axis=1), (velocity * position).sum(axis=1, keepdims=True)])


def _unit_scale(values: Floats) -> Floats:
    spread = values.std(axis=0)
    return np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, np.inf)


def _ridge(scored: ScoredModel, kept: Ints, summaries: Floats) -> list[Floats]:
    """Regress on some of the equations, leaving out each fold in turn and then none: N × m each."""
    validation, equation_set = scored.validation, scored.equation_set
    crossed = np.array([(equation_set.columns[:, rows] @ summaries[rows])[kept] for rows in validation.split.blocks])
    model = replace(
        scored.model, shrinkage=_SHRINKAGE, waveform_shrinkage=max(scored.model.waveform_shrinkage, _SHRINKAGE)
    )
    shrinkage, products = (
        np.diag(shrinkage_of(validation.data, equation_set.equations, model)[kept]),
        equation_set.products[:, kept[:, None], kept],
    )

    def solve(blocks: Sequence[int]) -> Floats:
        weights, size = (
            np.zeros((len(equation_set.equations), summaries.shape[1])),
            len(summaries) * len(blocks) / len(products),
        )
        weights[kept] = np.linalg.solve(
            products[list(blocks)].sum(axis=0) + size * shrinkage, crossed[list(blocks)].sum(axis=0)
        )
        return weights

    return list(scored.threads.map(solve, [*(fold.fit_blocks for fold in validation.folds), range(len(products))]))


def _first_stage(scored: ScoredModel) -> tuple[Floats, Floats, list[tuple[int, int]]]:
    """Return weights fitted on every row (m × N), each row's inputs from a fit without its fold, and the taps."""
    validation, equation_set = scored.validation, scored.equation_set
    data, rows, n = validation.data, validation.split.rows, len(equation_set.equations)
    summaries = _summaries(data)[rows]
    summaries = (summaries - summaries.mean(axis=0)) / _unit_scale(summaries)
    present, bin_ns = 2 * data.truth.shape[1] + 1, data.inputs.bin_ns
    recent = np.flatnonzero(
        [one.lag * bin_ns < _RECENT_NS - bin_ns / 2 or not one.lag for one in equation_set.equations]
    )
    components = eigh(equation_set.products.sum(axis=0), subset_by_index=[max(n - _COMPONENTS, 0), n - 1])[1]
    pairs = zip(_ridge(scored, recent, summaries[:, :present]), _ridge(scored, np.arange(n), summaries), strict=True)
    *by_fold, whole = (np.hstack([*pair, components]) for pair in pairs)
    values = np.vstack(
        [equation_set.columns[:, block].T @ own for block, own in zip(validation.split.blocks, by_fold, strict=True)]
    )
    scale = _unit_scale(values)
    values /= scale
    reach = max(one.lag + one.width for one in equation_set.equations)
    lags = sorted({lag for ns in _TAPS_NS if 0 < (lag := round(ns / bin_ns)) < reach})
    series = np.zeros((len(data.truth), present))
    series[rows] = values[:, :present]
    earlier = [series[rows - lag] * (data.age[rows] >= lag)[:, None] for lag in lags]
    return (whole / scale).T, np.hstack([values, *earlier]), [(row, lag) for lag in lags for row in range(present)]


def _network(inputs: Floats, truth: Floats, seed: int) -> list[Floats]:
    """Return the three layers, each with its biases last."""
    stride, rng = 1 + len(inputs) // _MOST_ROWS, np.random.default_rng(seed)
    network = MLPRegressor(
        hidden_layer_sizes=_LAYERS,
        alpha=0.7,
        batch_size=min(256, len(inputs) // stride),
        learning_rate_init=2e-3,
        random_state=np.random.RandomState(seed),
    )
    for epoch in range(_EPOCHS):
        checkpoint()
        own = inputs[epoch % stride :: stride].astype(np.float32)
        own += _INPUT_NOISE * rng.standard_normal(own.shape, dtype=np.float32)
        network.partial_fit(own, truth[epoch % stride :: stride].astype(np.float32).squeeze())
    return [np.vstack(layer).T.astype(np.float64) for layer in zip(network.coefs_, network.intercepts_, strict=True)]


def _forward(layers: Sequence[Floats], values: Floats) -> Floats:
    for depth, weights in enumerate(layers):
        values = (np.maximum(values, 0) if depth else values) @ weights[:, :-1].T + weights[:, -1]
    return values


def _fit_read_out(scored: ScoredModel, seed: int) -> tuple[Matrices, list[tuple[int, int]], ScoredModel]:
    """Fit the read-out on scored equations. Also return its taps, and the filter scored on held-out values."""
    data, split = scored.validation.data, scored.validation.split
    weights, inputs, taps = _first_stage(scored)
    mean = data.truth[split.rows].mean(axis=0)
    truth = data.truth[split.rows] - mean

    def member(block: int) -> list[Floats]:
        fitted = np.delete(np.arange(len(truth)), split.blocks[block])
        return _network(inputs[fitted], truth[fitted] / truth.std(), (seed + block) % 2**32)

    members = list(scored.threads.map(member, split.validated))
    pairs = zip(members, split.blocks, strict=True)
    read = np.vstack([_forward(layers, inputs[rows]) for layers, rows in pairs])

    # Regressing the read-out on the state gives the discriminative update, Q⁻¹ − S⁻¹, and never an indefinite one.
    offset = read.mean(axis=0)
    loading = (read - offset).T @ truth @ pseudo_inverse(truth.T @ truth)
    residual = read - offset - truth @ loading.T
    into_y = loading.T @ pseudo_inverse(residual.T @ residual / len(residual))
    information = (into_y @ loading + loading.T @ into_y.T) / 2
    validation = make_validation(data, split, StateModel(memory_s=0.05))
    reduced = [(information, (read[rows] - offset) @ into_y.T) for rows in split.blocks]
    tuned = tune_memory(ScoredModel.of(validation, scored.equation_set, scored.threads, reduced))

    first, deep, last = zip(*members, strict=True)
    biases = np.mean([out[:, -1] for out in last], axis=0) - offset
    readout = np.column_stack([*(out[:, :-1] / len(members) for out in last), biases])
    dynamics = adjusted(
        fit_dynamics(data.truth - mean, split.rows, tuned.model), tuned.model, len(mean), data.inputs.bin_ns
    )
    matrices = Matrices(
        mean, weights, information / dynamics.noise_scale, readout=into_y @ readout / dynamics.noise_scale
    )
    state = {"transition": dynamics.transition, "process_noise": dynamics.process_noise, "prior": dynamics.prior}
    return replace(matrices, hidden=np.vstack(first), deep=np.array(deep), **state), taps, tuned


def _search(prepared: TrainingData, threads: Executor, progress: Progress) -> Fitted:
    search = Search(prepared, threads, progress)
    search.grow(all_counts=True)
    best = search.best
    matrices, taps, scored = _fit_read_out(best, prepared.settings.seed)
    progress(str(stage := Stage("network", list(best.equation_set.equations), [best.risk, scored.risk])))
    model = assemble(prepared.data, "dkf", best.equation_set.formed.scaled, matrices, best.model.baseline_s, taps)
    return calibrated(model, scored), [*search.stages, stage]


METHOD = Method("layers of equations, read by small networks", NEEDS, as_one_task(_search))
