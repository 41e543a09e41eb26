"""Equations' columns with their products, from which any fold, state model or shrinkage is fitted at once."""

import itertools
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from kinewave.base.arrays import Array, Floats, Ints
from kinewave_trainer.algebra import solve_in_place
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import Scaling, columns
from kinewave_trainer.fitting.models import Formed
from kinewave_trainer.risk.cross_validation import CrossValidation
from kinewave_trainer.risk.observation import Sums

_COLUMNS_AT_ONCE = 72


@dataclass(frozen=True)
class Ridge:
    """Some states, regressed on the equations."""

    weights: Floats
    """N × m."""
    offset: Floats
    """The weights times the columns' means."""
    explained: Floats
    """m × m: the covariance of the states with their estimates."""


@dataclass(frozen=True)
class EquationSet:
    """N equations. Extending it writes beyond them in `room`, so only one extension of a set lives at a time."""

    equations: tuple[Candidate, ...]
    scalings: tuple[Scaling, ...]
    room: Array
    thinned: tuple[Array, ...]
    """For each block, the room for the rows that are fitted on."""
    products: Array
    """blocks × N × N."""
    crossed: Floats
    """blocks × (1 + Q) × N: the products with the validation's regressors."""

    @classmethod
    def of(
        cls,
        validation: CrossValidation,
        equations: Sequence[Candidate],
        threads: Executor | None,
        most: int = 0,
        dtype: DTypeLike = np.float64,
    ) -> "EquationSet":
        """Make one that can grow to `most` equations. Unused room takes no memory."""
        blocks, room = validation.split.blocks, np.empty((most or len(equations), len(validation.split.rows)), dtype)
        thinned = [room[:, block][:, :: validation.step] for block in blocks]
        thinned = thinned if validation.step == 1 else [np.empty(one.shape, dtype) for one in thinned]
        sums = np.empty((len(blocks), 0, 0), dtype), np.empty((*validation.moments.shape[:2], 0))
        return cls((), (), room, tuple(thinned), *sums).extended(validation, equations, threads)

    @property
    def columns(self) -> Array:
        """N × R."""
        return self.room[: len(self.equations)]

    def extended(
        self, validation: CrossValidation, equations: Sequence[Candidate], threads: Executor | None = None
    ) -> "EquationSet":
        """Return a set with more equations."""
        old, size, run = len(self.equations), len(self.equations) + len(equations), threads.map if threads else map
        new, products = self.room[old:size], np.zeros((len(self.products), size, size), self.room.dtype)
        crossed = np.pad(self.crossed, ((0, 0), (0, 0), (0, len(equations))))

        def fill(first: int) -> list[Scaling]:
            part = slice(first, first + _COLUMNS_AT_ONCE)
            return columns(validation.data, equations[part], validation.split.rows, new[part])[1]

        def multiply(block: int) -> None:
            before, added = self.thinned[block][:old], self.thinned[block][old:size]
            if validation.step > 1:
                added[:] = new[:, validation.split.blocks[block]][:, :: validation.step]
            products[block, :old, :old] = self.products[block]
            products[block, :old, old:] = before @ added.T
            products[block, old:, :old] = products[block, :old, old:].T
            products[block, old:, old:] = added @ added.T
            crossed[block, :, old:] = validation.block_regressors[block].astype(added.dtype) @ added.T

        scalings = (*self.scalings, *itertools.chain(*run(fill, range(0, len(equations), _COLUMNS_AT_ONCE))))
        list(run(multiply, validation.fitted_blocks))
        return replace(
            self, equations=(*self.equations, *equations), scalings=scalings, products=products, crossed=crossed
        )

    def only(self, kept: Ints) -> "EquationSet":
        """Keep the equations at these rising slots. This set cannot be used afterwards, nor the new one extended."""
        for slot, before in enumerate(kept.tolist()):
            self.room[slot] = self.room[before]
        return replace(
            self,
            equations=tuple(self.equations[slot] for slot in kept.tolist()),
            scalings=tuple(self.scalings[slot] for slot in kept.tolist()),
            thinned=(),
            products=self.products[:, kept[:, None], kept],
            crossed=self.crossed[:, :, kept],
        )

    def sums(self, validation: CrossValidation) -> Sums:
        """Return all that fitting needs, for these folds' states."""
        squares = np.diagonal(self.products, axis1=1, axis2=2).astype(np.float64)
        return Sums(self.crossed[:, : 1 + validation.observed], squares, self.products)

    def _centred(
        self, validation: CrossValidation, blocks: Sequence[int], states: slice
    ) -> tuple[float, Floats, Floats]:
        """Return the number of rows in some blocks, the columns' means, and their covariances with some states."""
        crossed, totals = self.crossed[list(blocks)].sum(axis=0), validation.moments[list(blocks), 0].sum(axis=0)
        mean = crossed[0] / totals[0]
        return totals[0], mean, (crossed[1:][states].T - np.outer(mean, totals[1:][states])) / totals[0]

    def ridge(
        self,
        validation: CrossValidation,
        blocks: Sequence[int],
        states: slice,
        shrinkage: Floats,
        kept: Ints | None = None,
    ) -> Ridge:
        """Regress states on the equations, or on the `kept` ones, in some blocks."""
        size, mean, with_states = self._centred(validation, blocks, states)
        scatter = np.outer((-size * mean).astype(self.products.dtype), mean.astype(self.products.dtype))
        for block in blocks:
            scatter += self.products[block]
        scatter[np.diag_indices_from(scatter)] += size * shrinkage
        weights = np.zeros_like(with_states)
        if kept is None:
            weights[:] = solve_in_place(scatter, with_states * size)
        else:
            weights[kept] = solve_in_place(scatter[np.ix_(kept, kept)], with_states[kept] * size)
        explained = with_states.T @ weights
        return Ridge(weights, mean @ weights, (explained + explained.T) / 2)

    def estimates(self, ridge: Ridge, rows: slice) -> Floats:
        """Return a regression's estimates in some rows of the split (rows × m)."""
        return np.asarray((ridge.weights.T.astype(self.room.dtype) @ self.columns[:, rows]).T - ridge.offset, order="C")

    def formed(self, validation: CrossValidation) -> Formed:
        """Return the equations as a fit on all the rows takes them. Some fold must be fitted on every block."""
        q, moments = validation.observed, validation.moments.sum(axis=0)
        size, mean, with_states = self._centred(validation, range(len(self.products)), slice(q))
        covariance = self.products.sum(axis=0, dtype=np.float64) / size - np.outer(mean, mean)
        scalings = [
            (centre + off * scale, scale) for (centre, scale), off in zip(self.scalings, mean.tolist(), strict=True)
        ]
        shift = moments[0, 1 : 1 + q] / size
        states = validation.centre[:q] + shift, moments[1 : 1 + q, 1 : 1 + q] / size - np.outer(shift, shift)
        return Formed(list(zip(self.equations, scalings, strict=True)), covariance, with_states, *states)
