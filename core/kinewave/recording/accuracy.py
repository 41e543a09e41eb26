"""How close estimates are to the truth."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from kinewave.base.arrays import Floats

COVERAGE = 0.95


def accuracy(truth: Floats, values: Floats) -> dict[str, Any]:
    """Score the bins whose truth is known. A figure that is undefined is None.

    `r2` pools the dimensions: 1 − Σ error² / Σ (truth − its mean)². `mse` averages over both.
    """
    known = np.isfinite(truth).all(axis=1)
    if not known.any():
        return {"r2": None, "mse": None, "r2_per_dimension": [None] * truth.shape[1], "bins": 0}
    error = ((values[known] - truth[known]) ** 2).mean(axis=0)
    spread = (truth[known] - truth[known][0]).var(axis=0)  # Shifted, so that a constant's is exactly 0.
    return {
        "r2": float(1 - error.sum() / spread.sum()) if spread.any() else None,
        "mse": float(error.mean()),
        "r2_per_dimension": [float(1 - e / s) if s else None for e, s in zip(error, spread, strict=True)],
        "bins": int(known.sum()),
    }


def region_sizes(errors: Floats, covariances: Floats) -> Floats:
    """Return how many times its covariance each bin would need for its 95% region to reach the truth."""
    precisions = np.linalg.pinv(covariances, rcond=1e-10, hermitian=True)
    distances = (errors[:, None, :] @ precisions @ errors[:, :, None])[:, 0, 0]
    return np.asarray(distances / chdtri(errors.shape[1], 1 - COVERAGE))


def figure(value: float | None, pattern: str = ".3f") -> str:
    """Format a score that may be undefined."""
    return "n/a" if value is None else format(value, pattern)
