"""How close estimates are to the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import chdtri

from kinewave.base.arrays import Floats

COVERAGE = 0.95
_STRETCH_NS, _LEAST_STRETCHES, _MOST_STRETCHES, _RESAMPLES = 8_000_000_000, 8, 40, 1000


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


def r2_interval(truth: Floats, values: Floats, bin_ns: int) -> list[float] | None:
    """Return a 95% interval of the pooled R², by resampling stretches that are long enough to be independent."""
    known = np.isfinite(truth).all(axis=1)
    count = min(max(int(known.sum()) * bin_ns // _STRETCH_NS, _LEAST_STRETCHES), _MOST_STRETCHES)
    if np.count_nonzero(known) < count or not np.ptp(truth[known], axis=0).any():
        return None
    squares = (
        ((values[known] - truth[known]) ** 2).sum(axis=1),
        ((truth[known] - truth[known].mean(axis=0)) ** 2).sum(axis=1),
    )
    error, spread = np.add.reduceat(squares, np.arange(count) * len(squares[0]) // count, axis=1)
    picks = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    resampled = 1 - error[picks].sum(axis=1) / np.maximum(spread[picks].sum(axis=1), 1e-9 * spread.sum())
    return [float(bound) for bound in np.quantile(resampled, [0.025, 0.975])]


def region_sizes(errors: Floats, covariances: Floats) -> Floats:
    """Return how many times its covariance each bin would need for its 95% region to reach the truth."""
    units = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)).max(axis=0, initial=0.0))
    units[units == 0] = 1.0
    distinct = np.flatnonzero(np.r_[True, (covariances[1:] != covariances[:-1]).any(axis=(1, 2))][: len(covariances)])
    precisions = np.linalg.pinv(covariances[distinct] / np.outer(units, units), rcond=1e-10, hermitian=True)
    precisions, errors = np.repeat(precisions, np.diff(distinct, append=len(covariances)), axis=0), errors / units
    distances = (errors[:, None, :] @ precisions @ errors[:, :, None])[:, 0, 0]
    return np.asarray(distances / chdtri(errors.shape[1], 1 - COVERAGE))


def figure(value: float | None, pattern: str = ".3f") -> str:
    """Format a score that may be undefined."""
    return "n/a" if value is None else format(value, pattern)


def score_line(scores: dict[str, Any], outputs: Sequence[str]) -> str:
    """Format R² with its interval, and each dimension's."""
    interval = scores.get("r2_interval")
    each = ", ".join(f"{name} {figure(r2)}" for name, r2 in zip(outputs, scores["r2_per_dimension"], strict=True))
    return f"{figure(scores['r2'])} ({each})" + (
        f", 95% interval {interval[0]:.3f} to {interval[1]:.3f}" if interval else ""
    )
