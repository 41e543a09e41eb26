"""Inverses that tolerate what real data does to a covariance matrix."""

import numpy as np
from scipy.linalg import lapack

from kinewave.base.arrays import Bools, Floats

LEAST_VARIANCE = 1e-6
"""A unit-variance column with less than this left, given the others, is a copy of them."""


def pseudo_inverse(covariance: Floats, redundant_below: float = 1e-11) -> Floats:
    """Invert whatever its variables' units; constant or redundant ones get no weight."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    both = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(covariance * both, rcond=redundant_below, hermitian=True) * both)


def inverse(covariance: Floats) -> Floats:
    """Invert a positive-definite matrix through its Cholesky factor."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    lower = np.tril(lapack.dpotri(factor, lower=True)[0])
    return np.asarray(lower + np.tril(lower, -1).T)


def independent(covariance: Floats) -> Bools:
    """Mark the columns that add something to those before them."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    kept = np.ones(len(covariance), dtype=bool)
    if not failed and np.diag(factor).min() ** 2 > LEAST_VARIANCE:
        return kept
    factor = np.zeros_like(covariance)
    for j in range(len(covariance)):
        left = covariance[j:, j] - factor[j:, :j] @ factor[j, :j]
        kept[j] = left[0] > LEAST_VARIANCE
        if kept[j]:
            factor[j:, j] = left / np.sqrt(left[0])
    return kept


def whiten(kinematics: Floats) -> Floats:
    """Return uncorrelated unit-variance combinations of the columns."""
    centred = kinematics - kinematics.mean(axis=0)
    strength, directions = np.linalg.eigh(pseudo_inverse(centred.T @ centred / len(centred)))
    return np.ascontiguousarray(centred @ (directions * np.sqrt(np.maximum(strength, 0.0))))
