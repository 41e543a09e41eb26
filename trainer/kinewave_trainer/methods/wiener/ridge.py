"""Ridge regression by conjugate gradients, which never forms the lagged columns."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from kinewave.base.arrays import Floats, Ints
from kinewave_trainer.methods.wiener.terms import Terms
from kinewave_trainer.workers import checkpoint

_TOLERANCE = 1e-4


class Ridge:
    """Minimises mean(error²) + penalty · Σ weight² for each output."""

    largest_penalty = 32.0

    def __init__(self, terms: Terms, rows: Ints, truth: Floats, start: Floats | None = None) -> None:
        self._terms, self._rows = terms, rows
        self._with_truth = terms.correlate(rows, truth)
        self._weights = np.zeros_like(self._with_truth) if start is None else start

    def solve(self, penalty: float) -> Floats:
        """Return the weights (covariates × p), starting from the last solution."""
        shape, size = self._weights.shape, self._weights.size

        def normal(flat: Floats) -> Floats:
            checkpoint()
            fitted = self._terms.predict(self._rows, flat.reshape(shape))
            return self._terms.correlate(self._rows, fitted).ravel() + penalty * flat

        operator = LinearOperator((size, size), normal, dtype=np.float64)
        flat = cg(operator, self._with_truth.ravel(), self._weights.ravel(), rtol=_TOLERANCE, maxiter=1000)[0]
        self._weights = flat.reshape(shape)
        return self._weights
