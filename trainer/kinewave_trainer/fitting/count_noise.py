"""The noise model in which a moment's variance follows its bin's count.

Given s > 0 events on an electrode, their mean feature powers are linear in the kinematics with covariance
V/s, independent of the counts and of other electrodes. Equations at different lags describe different
events, so V couples only those of one electrode at one lag. The means are modelled untransformed.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from kinewave.base.arrays import Floats, Ints
from kinewave_trainer.algebra import independent, pseudo_inverse
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.equations.candidates import Candidate

FittedEquations = tuple[list[tuple[Candidate, tuple[float, float]]], Floats, Floats]
"""Equations with their means and scales, their loadings, and their noise covariance."""


def _fit_group(data: Dataset, group: list[Candidate], rows: Ints, states: Floats) -> FittedEquations:
    """Fit one electrode at one lag by least squares, weighting each bin by its count."""
    lagged = rows - group[0].lag
    counts = data.signal(group[0].electrode, ())[lagged]
    sums = np.array([data.signal(equation.electrode, equation.family)[lagged] for equation in group]).T
    seen = (counts > 0) & np.isfinite(sums).all(axis=1)
    if np.count_nonzero(seen) < 3 * (len(group) + states.shape[1] + 1):
        return [], np.empty((0, states.shape[1])), np.empty((0, 0))
    root = np.sqrt(counts[seen])[:, None]
    means = sums[seen] / counts[seen, None]
    scale = means.std(axis=0)
    scale = np.where(scale > 1e-9 * np.abs(means).max(axis=0), scale, np.inf)
    regressors = np.hstack([np.ones_like(root), states[seen]]) * root
    coefficients = pseudo_inverse(regressors.T @ regressors) @ regressors.T @ (means * root)
    residual = (means * root - regressors @ coefficients) / scale
    noise = residual.T @ residual / len(residual)
    kept = np.flatnonzero(independent(noise))
    scaled = [
        (
            Candidate(group[i].electrode, group[i].family, group[i].lag, "per_event"),
            (coefficients[0, i].item(), scale[i].item()),
        )
        for i in kept
    ]
    return scaled, (coefficients[1:] / scale).T[kept], noise[np.ix_(kept, kept)]


def fit_per_event(
    data: Dataset, moments: Sequence[Candidate], rows: Ints, states: Floats, counts: FittedEquations
) -> FittedEquations:
    """Append moment equations to the fitted count equations."""

    def events(equation: Candidate) -> tuple[int, int]:
        return equation.electrode, equation.lag

    groups = groupby(sorted(moments, key=events), events)
    fits = [counts, *(_fit_group(data, list(group), rows, states) for _, group in groups)]
    return (
        [equation for fit in fits for equation in fit[0]],
        np.vstack([fit[1] for fit in fits]),
        block_diag(*(fit[2] for fit in fits if fit[0]), np.empty((0, 0))),
    )
