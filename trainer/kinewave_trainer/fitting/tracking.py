"""Measure how far a model's levelled signals stray in training, so that a stream can tell drift from movement."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import kernel
from kinewave.model.spec import COMMON_ROWS, MOVEMENT_ROWS, Tracking
from kinewave.signals.levels import RECENT_S, share_per_bin
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset, Key
from kinewave_trainer.fitting.dynamics import shifted

_LEAD_NS = 100_000_000
_MOST_MOMENTS = 2000
_RARE = 0.99
_LEAST_BOUND = 6.0
_BOUND_MARGIN, _CHANGE_MARGIN = 2.5, 4.0


@kernel
def _recent_means(signal: Floats, centre: float, share: float, step: int, out: Array) -> None:
    """Write every `step`th recent mean. The signal is left as its distance from the centre."""
    recent = 0.0
    for row in range(len(signal)):
        signal[row] = 0.0 if np.isnan(signal[row]) else signal[row] - centre
        recent += share * (signal[row] - recent)
        if row % step == 0:
            out[row // step] = recent


def _tuning_weights(data: Dataset) -> Floats:
    """Return what turns a signal into its slopes on the speed and on each dimension: (1 + p) × T."""
    ahead = shifted(data, data.truth, _LEAD_NS)
    speed = np.linalg.norm(ahead, axis=1) * (data.target == "velocity")
    states = np.nan_to_num((both := np.column_stack([speed, ahead])) - np.nanmean(both, axis=0))
    return np.asarray(pseudo_inverse(states.T @ states) @ states.T)


def _at_right_angles(rows: Floats) -> Floats:
    """Return orthonormal rows, in order. One that adds nothing to those before it becomes 0."""
    out = np.zeros_like(rows)
    for index, row in enumerate(rows):
        left = row - out.T @ (out @ row)
        out[index] = left / size if (size := np.linalg.norm(left)) > 1e-6 * np.linalg.norm(row) else 0.0
    return out


def fit_tracking(data: Dataset, signals: Sequence[Key], follows_sizes: bool) -> tuple[Tracking, Floats]:
    """Return the limits and the patterns of a levelled dataset's signals."""
    assert data.levelling
    share, weights = share_per_bin(RECENT_S, data.inputs.bin_ns), _tuning_weights(data)
    step = 1 + len(data.truth) // _MOST_MOMENTS
    recent = np.empty((len(signals), -(-len(data.truth) // step)))
    tuning, white = np.empty((len(weights), len(signals))), np.empty(len(signals))
    for index, key in enumerate(signals):
        _recent_means(signal := data.signal(*key), data.spec(*key).mean, share, step, recent[index])
        tuning[:, index], white[index] = weights @ signal, max(float(signal @ signal) / len(signal), 0.1) * share / 2
    unit = np.maximum((recent**2).mean(axis=1), white) ** -0.5
    recent *= unit[:, None]
    specs = [data.spec(*key) for key in signals]
    common = np.array([(not one.family, one.level / (one.spread + one.floor)) for one in specs]).T
    directions = _at_right_angles(np.vstack([common, tuning]) * unit)
    along, total = (directions @ recent) ** 2, (recent**2).sum(axis=0)
    movement = along[MOVEMENT_ROWS - COMMON_ROWS :].sum(axis=0)
    tracking = Tracking(
        memory_s=data.levelling.memory_s,
        burst_limit=data.levelling.burst_limit,
        most_movement=max(float(np.quantile(movement, _RARE)), _LEAST_BOUND * len(weights)),
        usual_change=max(float((total - along.sum(axis=0)).mean()), 0.0),
        most_change=_CHANGE_MARGIN * max(float(np.quantile(total - movement, _RARE)), len(signals) + _LEAST_BOUND),
        sizes=data.levelling.sizes if follows_sizes else (),
    )
    return tracking, np.vstack([unit, np.maximum(_BOUND_MARGIN * np.abs(recent).max(axis=1), _LEAST_BOUND), directions])
