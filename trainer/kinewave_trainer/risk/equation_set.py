"""Equations' columns with their products, from which any fold, state model or shrinkage is fitted at once."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import columns
from kinewave_trainer.fitting.models import Formed, shrinkage_of
from kinewave_trainer.risk.cross_validation import CrossValidation, Fold
from kinewave_trainer.risk.observation import Sums, own_noise, regress

_COLUMNS_AT_ONCE = 128


@dataclass(frozen=True)
class EquationSet:
    """N equations. Extending it writes beyond them in `room`, so only one extension of a set lives at a time."""

    equations: tuple[Candidate, ...]
    scalings: tuple[tuple[float, float], ...]
    """Each column's mean and scale."""
    room: Floats
    products: Floats
    """blocks × N × N."""
    baseline_s: float | None

    @classmethod
    def of(
        cls, validation: CrossValidation, equations: Sequence[Candidate], threads: Executor | None, most: int = 0
    ) -> "EquationSet":
        """Make one that can grow to `most` equations. Unused room takes no memory."""
        products = np.empty((len(validation.split.blocks), 0, 0))
        baseline_s = validation.state_model.baseline_s if validation.state_model else None
        room = np.empty((most or len(equations), len(validation.split.rows)))
        return cls((), (), room, products, baseline_s).extended(validation, equations, threads)

    @property
    def columns(self) -> Floats:
        """N × R."""
        return self.room[: len(self.equations)]

    @property
    def formed(self) -> Formed:
        """The equations as a fit on all the rows takes them. Every block must be one that some fold is fitted on."""
        return Formed(list(zip(self.equations, self.scalings, strict=True)), self.columns, self.products.sum(axis=0))

    def extended(
        self, validation: CrossValidation, equations: Sequence[Candidate], threads: Executor | None = None
    ) -> "EquationSet":
        """Return a set with more equations."""
        old, size, run = len(self.equations), len(self.equations) + len(equations), threads.map if threads else map
        new, products = self.room[old:size], np.zeros((len(self.products), size, size))
        products[:, :old, :old] = self.products

        def fill(first: int) -> list[tuple[float, float]]:
            part = slice(first, first + _COLUMNS_AT_ONCE)
            return columns(validation.data, equations[part], validation.split.rows, self.baseline_s, new[part])[1]

        def multiply(block: int) -> None:
            rows = validation.split.blocks[block]
            products[block, :old, old:] = self.room[:old, rows] @ new[:, rows].T
            products[block, old:, :old] = products[block, :old, old:].T
            products[block, old:, old:] = new[:, rows] @ new[:, rows].T

        scalings = (*self.scalings, *itertools.chain(*run(fill, range(0, len(equations), _COLUMNS_AT_ONCE))))
        list(run(multiply, validation.fitted_blocks))
        return replace(self, equations=(*self.equations, *equations), scalings=scalings, products=products)

    def only(self, kept: Ints) -> "EquationSet":
        """Keep the equations at these rising slots. This set cannot be used afterwards."""
        for slot, before in enumerate(kept.tolist()):
            self.room[slot] = self.room[before]
        equations = tuple(self.equations[slot] for slot in kept.tolist())
        scalings = tuple(self.scalings[slot] for slot in kept.tolist())
        return replace(self, equations=equations, scalings=scalings, products=self.products[:, kept[:, None], kept])

    def sums(self, validation: CrossValidation) -> Sums:
        """Return all that fitting needs, for these folds' states."""
        with_states = [validation.regressors[:, rows] @ self.columns[:, rows].T for rows in validation.split.blocks]
        return Sums(np.array(with_states), np.diagonal(self.products, axis1=1, axis2=2), self.products)

    def reduced(self, validation: CrossValidation, threads: Executor) -> list[tuple[Floats, Floats]]:
        """Return each fold's J, and y in its validation bins."""
        sums, shrinkage = self.sums(validation), shrinkage_of(validation.data, self.equations, validation.state_model)

        def one(fold: Fold) -> tuple[Floats, Floats]:
            fit = regress(sums, fold, shrinkage)
            weights = np.linalg.solve(own_noise(sums, fold, fit), fit.loading)
            return fit.loading.T @ weights, (weights.T @ self.columns[:, fold.validated_rows]).T - fit.mean @ weights

        return list(threads.map(one, validation.folds))
