"""U⁻¹W and c'U⁻¹W for each slot's candidates, carried from one visit to the next.

Swapping ends in many passes that change only a few slots each. A change is two rank-one steps of U⁻¹, so following
m changes costs O(m) for each validation bin, where starting afresh costs O(N).
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.compiled import summing_kernel
from kinewave_trainer.risk.observation import Observation

_KEPT_BYTES = 15 * 10**8
"""For each search. Slots beyond it start afresh at each visit."""
LEAST_SLOTS = 128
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

    def __init__(self, observation: Observation) -> None:
        self._observation, (size, self._bins) = observation, observation.bins.shape
        self._visits: dict[int, _Visit] = {}
        self._room = _KEPT_BYTES if size >= LEAST_SLOTS else 0
        self._steps: deque[tuple[int, Floats]] = deque(maxlen=2 * (size // 3))
        """For each change, its slot and the v of U⁻¹ − v·v'; then its slot and the v of U⁻¹ + v·v'."""
        self._step_count = 0

    def _stacked(self, weights: Floats) -> Floats:
        size = len(weights)
        out = np.empty((size + self._bins, *weights.shape[1:]), self._observation.bins.dtype)
        out[:size] = weights
        self._observation.project(weights, out=out[size:])
        return out

    def note(self, slot: int) -> None:
        """Call this just before a slot's equation is replaced, and again just after."""
        if self._visits:
            self._steps.append((slot, self._stacked(self._observation.direction(slot))))
            self._step_count += 1

    def _followed(self, visit: _Visit, right: Floats) -> Floats | None:
        count = self._step_count - visit.steps
        if count > len(self._steps):
            return None
        if not count:
            return visit.product
        steps = list(self._steps)[-count:]
        slots, vectors = [slot for slot, _ in steps[::2]], np.array([vector for _, vector in steps])
        if len(set(slots)) < len(slots):
            return None
        # Each step meets the new rows of `right` for the slots that had changed by then, and the old for the rest.
        changed = np.arange(1, count + 1)[:, None] >= 2 * np.arange(1, len(slots) + 1)
        shares = vectors[:, : len(right)] @ visit.right
        shares += (vectors[:, slots] * changed) @ (right[slots] - visit.right[slots])
        shares[::2] *= -1
        product = visit.product
        product += vectors.T @ shares
        return product

    def without(self, slot: int, right: Floats) -> tuple[Floats, Floats]:
        """Return U⁻¹·`right` (N × k) and its product with the validation bins (bins × k), with one slot empty.

        Between a slot's visits, `right` may differ only in the rows of slots that have changed.
        """
        size, visit = len(right), self._visits.get(slot)
        needed = (2 * size + self._bins) * (right.shape[1] + 1) * self._observation.bins.itemsize
        if not visit and self._room < needed:
            stacked = self._stacked(self._observation.solve_without(slot, right))
            return stacked[:size], stacked[size:]
        right = np.column_stack([right, np.zeros(size)]).astype(self._observation.bins.dtype, copy=False)
        right[slot] = 0.0
        right[slot, -1] = 1.0
        product = self._followed(visit, right) if visit else None
        if product is None:
            product = self._stacked(self._observation.precision @ right.astype(np.float64, copy=False))
        self._room -= 0 if visit else needed
        self._visits[slot] = _Visit(self._step_count, right, product)
        _downdated(product, product[slot, :-1] / product[slot, -1], stacked := np.empty_like(product[:, :-1]))
        return stacked[:size], stacked[size:]
