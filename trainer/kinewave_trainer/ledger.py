"""Equations' columns with their products, from which any fold, state model or shrinkage is fitted at once."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave_trainer.dataset import Dataset
from kinewave_trainer.design import Design, Fold
from kinewave_trainer.dynamics import StateModel
from kinewave_trainer.observation import Sums, own_noise, regress
from kinewave_trainer.space import Choice, columns

_QUIET_SHARE = 0.25
_COLUMNS_AT_ONCE = 128


def shrinkage_of(data: Dataset, choices: Sequence[Choice], model: StateModel | None) -> Floats:
    """Return what is added to each equation's noise variance.

    Scaling to unit variance blows up a nearly silent electrode, so one far below the median rate gets more.
    """
    if model is None:
        return np.zeros(len(choices))
    events = np.diff(data.first_event)
    quiet = np.maximum(_QUIET_SHARE * np.median(events) / events, 1.0)
    return np.array(
        [quiet[one.source] * (model.waveform_shrinkage if one.family else model.shrinkage) for one in choices]
    )


@dataclass(frozen=True)
class Ledger:
    """N equations. Extending it writes beyond them in `room`, so only one extension of a ledger lives at a time."""

    choices: tuple[Choice, ...]
    room: Floats
    products: Floats
    """blocks × N × N."""
    baseline_s: float | None

    @classmethod
    def empty(cls, design: Design, most: int) -> "Ledger":
        """Make one with room for this many equations. Unused room takes no memory."""
        products = np.empty((len(design.split.blocks), 0, 0))
        baseline_s = design.state_model.baseline_s if design.state_model else None
        return cls((), np.empty((most, len(design.split.rows))), products, baseline_s)

    @property
    def columns(self) -> Floats:
        """N × R."""
        return self.room[: len(self.choices)]

    def extended(self, design: Design, choices: Sequence[Choice], threads: Executor | None = None) -> "Ledger":
        """Return a ledger with more equations."""
        old, size, run = len(self.choices), len(self.choices) + len(choices), threads.map if threads else map
        new, products = self.room[old:size], np.zeros((len(self.products), size, size))
        products[:, :old, :old] = self.products

        def fill(first: int) -> None:
            part = slice(first, first + _COLUMNS_AT_ONCE)
            columns(design.data, choices[part], design.split.rows, self.baseline_s, new[part])

        def multiply(block: int) -> None:
            rows = design.split.blocks[block]
            products[block, :old, old:] = self.room[:old, rows] @ new[:, rows].T
            products[block, old:, :old] = products[block, :old, old:].T
            products[block, old:, old:] = new[:, rows] @ new[:, rows].T

        list(run(fill, range(0, len(choices), _COLUMNS_AT_ONCE)))
        list(run(multiply, design.fitted_blocks))
        return replace(self, choices=(*self.choices, *choices), products=products)

    def only(self, kept: Ints) -> "Ledger":
        """Keep the equations at these rising places. This ledger cannot be used afterwards."""
        for place, source in enumerate(kept.tolist()):
            self.room[place] = self.room[source]
        choices = tuple(self.choices[place] for place in kept.tolist())
        return replace(self, choices=choices, products=self.products[:, kept[:, None], kept])

    def sums(self, design: Design) -> Sums:
        """Return all that fitting needs, for a design's states."""
        with_states = [design.regressors[:, rows] @ self.columns[:, rows].T for rows in design.split.blocks]
        return Sums(np.array(with_states), np.diagonal(self.products, axis1=1, axis2=2), self.products)

    def reduced(self, design: Design, threads: Executor) -> list[tuple[Floats, Floats]]:
        """Return each fold's J, and y in its validation bins."""
        sums, shrinkage = self.sums(design), shrinkage_of(design.data, self.choices, design.state_model)

        def one(fold: Fold) -> tuple[Floats, Floats]:
            fit = regress(sums, fold, shrinkage)
            weights = np.linalg.solve(own_noise(sums, fold, fit), fit.loading)
            return fit.loading.T @ weights, (weights.T @ self.columns[:, fold.validation]).T - fit.mean @ weights

        return list(threads.map(one, design.folds))
