"""U⁻¹W and c'U⁻¹W for each place's candidates, carried from one visit to the next.

Swapping ends in many passes that change only a few places each. A change is two rank-one steps of U⁻¹, so following
m changes costs O(m) for each validation bin, where starting afresh costs O(N).
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from kinewave.arrays import Floats
from kinewave.compiled import summing_kernel
from kinewave_trainer.observation import Observation
from kinewave_trainer.workers import cores

_KEPT_BYTES = 6 * 10**9
"""Shared among the threads. Places beyond it start afresh at each visit."""
LEAST_PLACES = 128
"""With fewer, starting afresh is about as quick."""


@summing_kernel
def _downdated(product: Floats, shares: Floats, out: Floats) -> None:
    """Subtract multiples of the last column from the others."""
    for t in range(len(product)):
        row, target = product[t], out[t]
        last = row[len(shares)]
        for c in range(len(shares)):
            target[c] = row[c] - last * shares[c]


@dataclass(frozen=True)
class _Visit:
    steps: int
    """How many had been made by then."""
    right: Floats
    product: Floats


class Projections:
    """Follows one fold's observation model. Every vector v here is stacked on c'v for each centred validation bin c."""

    def __init__(self, observation: Observation, columns: Floats) -> None:
        """`columns` (N × bins) is a view of the validation bins, which the caller keeps up to date."""
        self._observation, self._columns = observation, columns
        self._visits: dict[int, _Visit] = {}
        self._room = _KEPT_BYTES // cores() if len(columns) >= LEAST_PLACES else 0
        self._steps: deque[tuple[int, Floats]] = deque(maxlen=2 * (len(columns) // 3))
        """For each change, its place and the v of U⁻¹ − v·v'; then its place and the v of U⁻¹ + v·v'."""
        self._step_count = 0

    def _stacked(self, weights: Floats) -> Floats:
        size = len(weights)
        out = np.empty((size + self._columns.shape[1], *weights.shape[1:]))
        out[:size] = weights
        np.matmul(self._columns.T, weights, out=out[size:])
        out[size:] -= self._observation.fit.mean @ weights
        return out

    def note(self, place: int) -> None:
        """Call this just before a place's equation is replaced, and again just after."""
        if self._visits:
            self._steps.append((place, self._stacked(self._observation.direction(place))))
            self._step_count += 1

    def _followed(self, visit: _Visit, right: Floats) -> Floats | None:
        count = self._step_count - visit.steps
        if count > len(self._steps):
            return None
        if not count:
            return visit.product
        steps = list(self._steps)[-count:]
        places, vectors = [place for place, _ in steps[::2]], np.array([vector for _, vector in steps])
        if len(set(places)) < len(places):
            return None
        # Each step meets the new rows of `right` for the places that had changed by then, and the old for the rest.
        changed = np.arange(1, count + 1)[:, None] >= 2 * np.arange(1, len(places) + 1)
        shares = vectors[:, : len(right)] @ visit.right
        shares += (vectors[:, places] * changed) @ (right[places] - visit.right[places])
        shares[::2] *= -1
        product = visit.product
        product += vectors.T @ shares
        return product

    def without(self, place: int, right: Floats) -> tuple[Floats, Floats]:
        """Return U⁻¹·`right` (N × k) and its product with the validation bins (bins × k), with one place empty.

        Between a place's visits, `right` may differ only in the rows of places that have changed.
        """
        size, visit = len(right), self._visits.get(place)
        needed = (2 * size + self._columns.shape[1]) * (right.shape[1] + 1) * 8
        if not visit and self._room < needed:
            stacked = self._stacked(self._observation.solve_without(place, right))
            return stacked[:size], stacked[size:]
        right = np.column_stack([right, np.zeros(size)])
        right[place] = 0.0
        right[place, -1] = 1.0
        product = self._followed(visit, right) if visit else None
        if product is None:
            product = self._stacked(self._observation.precision @ right)
        self._room -= 0 if visit else needed
        self._visits[place] = _Visit(self._step_count, right, product)
        _downdated(product, product[place, :-1] / product[place, -1], stacked := np.empty_like(product[:, :-1]))
        return stacked[:size], stacked[size:]
