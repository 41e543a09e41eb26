"""The LASSO over more covariates than fit in memory, by solving on a growing working set."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from kinewave.base.arrays import Bools, Floats, Ints
from kinewave_trainer.equations.candidates import LAGS
from kinewave_trainer.methods.wiener.terms import Terms
from kinewave_trainer.workers import checkpoint

_LEAST_INTAKE = 200
_SLACK = 1.02
"""The solution stands once no unused covariate's pull is over the penalty by more than this factor."""
_TOLERANCE = 1e-3
_MOST_ROUNDS = 30


class Lasso:
    """Minimises mean(error²)/2 + penalty · Σ|weight| for each output, which has unit variance."""

    def __init__(self, terms: Terms, rows: Ints, truth: Floats, start: Floats | None = None) -> None:
        self._terms, self._rows, self._truth = terms, rows, truth - truth.mean(axis=0)
        self.weights = np.zeros((len(terms), truth.shape[1])) if start is None else start.copy()
        self._working: Ints = np.empty(0, np.int64)
        self._columns, self._gram = np.empty((0, len(rows)), np.float32), np.empty((0, 0))
        self._with_truth = terms.correlate(rows, truth)
        self.largest_penalty = float(np.abs(self._with_truth).max())
        self._exchange(np.flatnonzero(self.weights.any(axis=1)))

    def _exchange(self, joining: Ints) -> None:
        """Drop the covariates that have no weight, and bring in others."""
        kept = self.weights[self._working].any(axis=1)
        new = self._terms.columns(joining, self._rows)
        new -= new.mean(axis=1, keepdims=True)
        old = self._columns[kept]
        cross, own = old @ new.T / len(self._rows), new @ new.T / len(self._rows)
        self._gram = np.block([[self._gram[np.ix_(kept, kept)], cross], [cross.T, own]]).astype(np.float64)
        self._columns, self._working = np.vstack([old, new]), np.concatenate([self._working[kept], joining])

    def _descend(self, output: int, free: Bools, penalty: float) -> None:
        """Run coordinate descent for one output, over these members of the working set."""
        count, covariates = len(self._rows), self._working[free]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            path = lasso_path(
                np.broadcast_to(0.0, (count, len(covariates))),  # With a Gram matrix, only its shape is read.
                np.ascontiguousarray(self._truth[:, output]),
                alphas=np.array([penalty]),
                precompute=self._gram[np.ix_(free, free)] * count,
                Xy=self._with_truth[covariates, output] * count,
                coef_init=self.weights[covariates, output],
                copy_X=False,
                check_input=False,
                tol=_TOLERANCE,
            )
        self.weights[covariates, output] = path[1][:, 0]

    def solve(self, penalty: float) -> Floats:
        """Return the weights (covariates × p), starting from the last solution."""
        for round_ in range(_MOST_ROUNDS):
            checkpoint()
            residual = self._truth - self._columns.T @ self.weights[self._working].astype(np.float32)
            pull = np.abs(self._terms.correlate(self._rows, residual)) * (self.weights == 0)
            if round_ and pull.max() <= _SLACK * penalty:
                break
            # One electrode's terms at one lag are near copies, so only the strongest of them joins in a round.
            alike = pull.reshape(-1, self._terms.electrodes * LAGS, pull.shape[1])
            alike *= alike == alike.max(axis=0)
            intake = min(max(_LEAST_INTAKE, len(self._working) // 2), len(pull) - 1)
            wanted = (pull > penalty) & (pull >= -np.partition(-pull, intake, axis=0)[intake])
            self._exchange(np.flatnonzero(wanted.any(axis=1) & ~self.weights.any(axis=1)))
            for output, free in enumerate((wanted | (self.weights != 0))[self._working].T):
                if free.any():
                    self._descend(output, free, penalty)
        return self.weights.copy()
