"""Measure how far a model's levelled signals stray in training, so that a stream can tell drift from movement."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import kernel
from kinewave.model.patterns import with_limits
from kinewave.model.spec import Tracking
from kinewave.signals.levels import RECENT_S, share_per_bin
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset, Key
from kinewave_trainer.fitting.dynamics import shifted

_LEAD_NS = 100_000_000
_MOST_MOMENTS = 2000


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
    tracking = Tracking(data.levelling.memory_s, data.levelling.burst_limit, sizes=data.levelling.sizes * follows_sizes)
    return with_limits(tracking, [data.spec(*key) for key in signals], recent, white, tuning)
