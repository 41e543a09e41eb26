"""What the networks of a discriminative filter are given, and how they are run over a whole dataset."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.fitting.dynamics import hidden_state, shifted

Taps = Sequence[tuple[int, int]]

_RECENT_NS = 250_000_000
_MOST_CROSSED_DIMENSIONS = 4


def summaries(data: Dataset) -> Floats:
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


def present_summaries(data: Dataset) -> int:
    """Count the first summaries, which are also estimated from recent equations alone."""
    return 2 * int(data.truth.shape[1]) + 1


def is_recent(lag: int, bin_ns: int) -> bool:
    """Tell whether an equation with this lag is one of those."""
    return lag * bin_ns < _RECENT_NS - bin_ns / 2 or not lag


def with_taps(data: Dataset, rows: Ints, values: Floats, taps: Taps) -> Floats:
    """Append earlier values of some columns of the first stage."""
    series = np.zeros((len(data.truth), present_summaries(data)))
    series[rows] = values[:, : series.shape[1]]
    return np.column_stack([values, *(series[rows - lag, row] * (data.age[rows] >= lag) for row, lag in taps)])


def forward(layers: Sequence[Floats], values: Floats) -> Floats:
    """Run one network, whose layers each have their biases last."""
    for depth, weights in enumerate(layers):
        values = (np.maximum(values, 0) if depth else values) @ weights[:, :-1].T + weights[:, -1]
    return values


def rounded(weights: Floats) -> Floats:
    """Round a network's weights to float32, in which a stream reads them faster."""
    return weights.astype(np.float32).astype(np.float64)
