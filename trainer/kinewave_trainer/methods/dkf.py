"""The discriminative Kalman filter: a small network reads the target out of the equations, and a filter smooths it.

Ridge regression first reduces the equations to estimates of the movement's past, future, speed and position. The
present movement is also estimated from recent counts alone, and a few earlier values of that give the network a
memory. With so few inputs, a network needs only minutes of data. Each of four networks leaves out one fold, so the
folds score them honestly; the model averages them.
"""

from dataclasses import replace

import numpy as np
from sklearn.neural_network import MLPRegressor
from sklearn.utils.extmath import randomized_svd

from kinewave.base.arrays import Floats, Ints
from kinewave.model.spec import Matrices
from kinewave.signals.levels import MEMORY_S
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.levelling import levelled
from kinewave_trainer.data.training_data import TrainingData
from kinewave_trainer.fitting.dynamics import StateModel, adjusted, fit_dynamics
from kinewave_trainer.fitting.models import assemble, shrinkage_of
from kinewave_trainer.fitting.network import Taps, forward, is_recent, present_summaries, rounded, summaries, with_taps
from kinewave_trainer.methods.layered import NEEDS
from kinewave_trainer.methods.layered.calibration import calibrated
from kinewave_trainer.methods.layered.scored import ScoredModel
from kinewave_trainer.methods.layered.search import Search, searched_states
from kinewave_trainer.methods.layered.state_search import tune_memory
from kinewave_trainer.methods.method import Fitted, Method, Stage
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.workers import Progress, Workers, checkpoint

_COMPONENTS = 24
_LAYERS = (96, 48)
_SHRINKAGE = 1.0
_TIMES_MEMORY = 3
"""A network reads rest from slow changes of rate, which a short memory of levels would take out."""
_TAPS_NS = (100_000_000, 200_000_000, 350_000_000)
_INPUT_NOISE = 0.3
_EPOCHS = 40
_MOST_ROWS = 16_000


def _unit_scale(values: Floats) -> Floats:
    spread = values.std(axis=0)
    return np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, np.inf)


def _ridge(scored: ScoredModel, kept: Ints | None, summaries: slice) -> list[Floats]:
    """Regress on some of the equations, leaving out each fold in turn and then none: N × m each."""
    validation, equation_set = scored.validation, scored.equation_set
    model = replace(
        scored.model, shrinkage=_SHRINKAGE, waveform_shrinkage=max(scored.model.waveform_shrinkage, _SHRINKAGE)
    )
    shrinkage = shrinkage_of(validation.data, equation_set.equations, model)
    fits = [*(fold.fit_blocks for fold in validation.folds), range(len(validation.split.blocks))]
    return list(
        scored.threads.map(
            lambda blocks: equation_set.ridge(validation, blocks, summaries, shrinkage, kept).weights, fits
        )
    )


def _first_stage(scored: ScoredModel, first_summary: int) -> tuple[Floats, Floats, Taps]:
    """Return weights fitted on every row (m × N), each row's inputs from a fit without its fold, and the taps."""
    validation, equation_set = scored.validation, scored.equation_set
    data, n = validation.data, len(equation_set.equations)
    present, bin_ns = present_summaries(data), data.inputs.bin_ns
    recent = np.flatnonzero([is_recent(one.lag, bin_ns) for one in equation_set.equations])
    components = randomized_svd(equation_set.products.sum(axis=0), min(_COMPONENTS, n), random_state=0)[0]
    pairs = zip(
        _ridge(scored, recent, slice(first_summary, first_summary + present)),
        _ridge(scored, None, slice(first_summary, None)),
        strict=True,
    )
    *by_fold, whole = (np.hstack([*pair, components]) for pair in pairs)
    blocks = zip(validation.split.blocks, by_fold, strict=True)
    values = np.vstack([equation_set.columns[:, block].T @ own.astype(np.float32) for block, own in blocks])
    scale = _unit_scale(values).astype(np.float64)
    reach = max(one.lag + one.width for one in equation_set.equations)
    lags = sorted({lag for ns in _TAPS_NS if 0 < (lag := round(ns / bin_ns)) < reach})
    taps = [(row, lag) for lag in lags for row in range(present)]
    return rounded((whole / scale).T), with_taps(data, validation.split.rows, values / scale, taps), taps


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


def _fit_read_out(scored: ScoredModel, weights: Floats, inputs: Floats, seed: int) -> tuple[Matrices, ScoredModel]:
    """Fit the read-out on scored equations. Also return the filter scored on held-out values."""
    data, split = scored.validation.data, scored.validation.split
    mean = data.truth[split.rows].mean(axis=0)
    truth = data.truth[split.rows] - mean

    def member(block: int) -> list[Floats]:
        fitted = np.delete(np.arange(len(truth)), split.blocks[block])
        return _network(inputs[fitted], truth[fitted] / truth.std(), (seed + block) % 2**32)

    members = list(scored.threads.map(member, split.validated))
    pairs = zip(members, split.blocks, strict=True)
    read = np.vstack([forward(layers, inputs[rows]) for layers, rows in pairs])

    # Regressing the read-out on the state gives the discriminative update, Q⁻¹ − S⁻¹, and never an indefinite one.
    offset = read.mean(axis=0)
    loading = (read - offset).T @ truth @ pseudo_inverse(truth.T @ truth)
    residual = read - offset - truth @ loading.T
    into_y = loading.T @ pseudo_inverse(residual.T @ residual / len(residual))
    information = (into_y @ loading + loading.T @ into_y.T) / 2
    validation = make_validation(data, split, StateModel(memory_s=0.05))
    estimates = []
    for fold in validation.folds:  # The regression that gives this J and y.
        left = pseudo_inverse(fold.state_precision + information)
        estimates.append(((read[fold.validated_rows] - offset) @ into_y.T @ left, fold.state_covariance - left))
    tuned = tune_memory(ScoredModel.of(validation, scored.equation_set, scored.threads, estimates))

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
    return replace(matrices, hidden=np.vstack(first), deep=np.array(deep), **state), tuned


def _fit(prepared: TrainingData, workers: Workers, progress: Progress) -> Fitted:
    data = levelled(prepared.data, _TIMES_MEMORY * MEMORY_S[prepared.data.target])
    states, wanted = searched_states(data), summaries(data)
    wanted /= _unit_scale(wanted[prepared.split.rows])
    search = Search(prepared, data, np.hstack([states, wanted]), workers, progress)
    search.grow(all_counts=True)
    best = search.best
    weights, inputs, taps = _first_stage(best, states.shape[1])
    matrices, scored = _fit_read_out(best, weights, inputs, prepared.settings.seed)
    progress(str(stage := Stage("network", list(best.equation_set.equations), [best.risk, scored.risk])))
    scaled = list(zip(best.equation_set.equations, best.equation_set.scalings, strict=True))
    return calibrated(assemble(data, "dkf", scaled, matrices, taps), scored, scored), [*search.stages, stage]


METHOD = Method("layers of equations, read by small networks", NEEDS, _fit, rival="layered")
