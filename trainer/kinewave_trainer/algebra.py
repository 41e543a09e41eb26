"""Inverses that tolerate what real data does to a covariance matrix."""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import cho_solve, lapack

from kinewave.base.arrays import Array, Bools, Floats

_BAND = 128
LEAST_VARIANCE = 1e-6
"""A unit-variance column with less than this left, given the others, is a copy of them."""


def pseudo_inverse(covariance: Floats, redundant_below: float = 1e-11) -> Floats:
    """Invert whatever its variables' units; constant or redundant ones get no weight."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    both = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(covariance * both, rcond=redundant_below, hermitian=True) * both)


@cache
def _lapack(name: str) -> Callable[..., None]:
    """Return a LAPACK routine that lets other threads run, which SciPy's wrappers do not."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


def _cholesky_step(step: str, matrix: Array) -> None:
    """Factor a symmetric, C-contiguous matrix in place (`potrf`), or invert it from that factor (`potri`).

    The result is in its lower triangle.
    """
    size, failed = ctypes.c_int(len(matrix)), ctypes.c_int()
    routine = _lapack(("s" if matrix.dtype == np.float32 else "d") + step)
    routine(b"U", ctypes.byref(size), matrix.ctypes.data, ctypes.byref(size), ctypes.byref(failed))
    if failed.value:
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def inverse(covariance: Floats) -> Floats:
    """Invert a positive-definite matrix through its Cholesky factor."""
    out = np.array(covariance, dtype=np.float64, order="C")
    _cholesky_step("potrf", out)
    _cholesky_step("potri", out)
    for first in range(0, len(out), _BAND):
        band, below = slice(first, first + _BAND), slice(first + _BAND, None)
        out[band, band] = np.tril(out[band, band]) + np.tril(out[band, band], -1).T
        out[band, below] = out[below, band].T
    return out


def solve_in_place(covariance: Array, right: Floats) -> Floats:
    """Solve with a positive-definite matrix, in its own precision. The matrix is overwritten."""
    _cholesky_step("potrf", covariance := np.ascontiguousarray(covariance))
    return np.asarray(cho_solve((covariance.T, False), right.astype(covariance.dtype), check_finite=False), np.float64)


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
