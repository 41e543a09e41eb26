"""Add or remove k equations of a Gaussian model by Schur complement, in O(kN²) instead of O(N³).

`add_equations` and `remove_equations` are public.
"""

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError

__all__ = ["add_equations", "remove_equations"]


def _square(matrix: ArrayLike, name: str) -> Floats:
    array = np.asarray(matrix, dtype=np.float64)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not np.isfinite(array).all():
        raise KinewaveError(f"{name} must be a finite square matrix, but its shape is {array.shape}")
    return array


def downdate(precision: Floats, removed: list[int]) -> Floats:
    """Remove equations but keep their places, as rows and columns of zeros."""
    border = precision[removed]
    result: Floats = precision - border.T @ np.linalg.solve(border[:, removed], border)
    result[removed] = result[:, removed] = 0.0
    return result


def remove_equations(precision: ArrayLike, indices: ArrayLike) -> Floats:
    """Given V⁻¹ (N × N), return the inverse of V without the k rows and columns at `indices`."""
    full = _square(precision, "precision")
    removed = np.atleast_1d(indices).tolist()
    if not all(type(i) is int and 0 <= i < len(full) for i in removed) or len(set(removed)) != len(removed):
        raise KinewaveError(f"indices must be distinct whole numbers from 0 to {len(full) - 1}")
    kept = np.delete(np.arange(len(full)), removed)
    try:
        return downdate(full, removed)[np.ix_(kept, kept)]
    except np.linalg.LinAlgError:
        raise KinewaveError("precision is singular, so it is no covariance's inverse") from None


def add_equations(precision: ArrayLike, cross: ArrayLike, block: ArrayLike) -> Floats:
    """Given V⁻¹ (N × N), return the inverse of [[V, cross], [cross', block]].

    `cross` (N × k) holds the new equations' covariances with the old, and `block` (k × k) their own.
    """
    old, own = _square(precision, "precision"), _square(block, "block")
    border = np.asarray(cross, dtype=np.float64)
    if border.shape != (len(old), len(own)):
        raise KinewaveError(f"cross must have shape {(len(old), len(own))}, not {border.shape}")
    if not np.isfinite(border).all():
        raise KinewaveError("cross must be finite")
    explained = old @ border
    complement = own - border.T @ explained
    if not (np.linalg.eigvalsh(complement - 1e-12 * np.diag(np.diag(own))) > 0).all():
        raise KinewaveError("the new equations are linear combinations of the others")
    corner = np.linalg.inv(complement)
    edge = -explained @ corner
    return np.block([[old - edge @ explained.T, edge], [edge.T, corner]])
