"""The one lag at which all electrodes' counts, taken together, explain the movement best."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Ints
from kinewave.model.spec import MAX_LAG
from kinewave_trainer.algebra import whiten
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised


def best_uniform_lag(data: Dataset, electrodes: Sequence[int], rows: Ints) -> tuple[int, list[int]]:
    """Return the lag with the best mean R², and the electrodes in order of their R² there, the best first."""
    whitened = whiten(data.truth[rows])
    explained = np.zeros((len(electrodes), MAX_LAG + 1))
    lagged_rows = rows - np.arange(MAX_LAG + 1)[:, None]
    for index, electrode in enumerate(electrodes):
        counts = data.signal(electrode, ())
        lagged = standardised(counts, *centre_and_scale(counts))[lagged_rows]
        explained[index] = ((lagged @ whitened / len(rows)) ** 2).sum(axis=1) / np.maximum(lagged.var(axis=1), 1e-12)
    lag = int(explained.mean(axis=0).argmax())
    return lag, [electrodes[index] for index in np.argsort(-explained[:, lag], kind="stable")]
