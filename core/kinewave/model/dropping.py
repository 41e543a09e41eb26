"""Take channels out of a model without retraining it."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Model
from kinewave.schur import downdate


def noise_precision(model: Model) -> Floats | None:
    """Return U⁻¹, which is the slow part of dropping a channel, and so worth keeping."""
    try:
        return None if model.matrices.noise is None else np.linalg.inv(model.matrices.noise).astype(np.float64)
    except np.linalg.LinAlgError:
        raise KinewaveError("the model's noise matrix is singular, so no channel can be dropped from it") from None


def without_channels(model: Model, channels: Collection[int], precision: Floats | None) -> Model:
    """Return the model with no weight on these channels' equations, under the same id.

    Kalman and OLE models become exactly what a fit without those equations gives. The others have no exact
    form, and see each such observation at its training mean.
    """
    header, matrices = model.header, model.matrices
    dropped = [at for at, one in enumerate(header.equations) if header.signals[one.signal].channel in channels]
    if not dropped:
        return model
    if precision is None or matrices.loading is None:
        weights = matrices.weights.copy()
        weights[:, dropped] = 0.0
        return replace(model, matrices=replace(matrices, weights=weights))
    weights = matrices.loading.T @ downdate(precision, dropped)
    constant = np.array([one.transform != "per_event" for one in header.equations])
    information = weights[:, constant] @ matrices.loading[constant]
    if header.decoder == "ole" and np.linalg.matrix_rank(information) < len(information):
        raise KinewaveError("OLE would have too few channels left to tell the dimensions apart")
    return replace(model, matrices=replace(matrices, weights=weights, information=(information + information.T) / 2))
