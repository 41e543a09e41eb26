"""Estimates in columns, so that a day of them fits in memory."""

from array import array
from collections import Counter

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.protocol.wire import TOO_OLD
from kinewave_clients.messages import Estimate

_ROUNDING = 1e-4
"""Of the largest value. Two kinds of processor differ by far less."""


class EstimateLog:
    """The estimates of bins, in order."""

    def __init__(self) -> None:
        self._bins, self._digests, self._values, self._kind = array("q"), array("q"), array("d"), array("I")
        self._kinds: dict[tuple[str, str | None, str, int], int] = {}
        """A number for each state, reason, model and size that has come."""

    def __len__(self) -> int:
        return len(self._bins)

    def add(self, one: Estimate) -> None:
        """Keep an estimate, unless it belongs to no bin."""
        if one.bin is not None:
            self._bins.append(one.bin)
            self._values.extend(one.value)
            self._kind.append(
                self._kinds.setdefault((one.state, one.reason, one.model, len(one.value)), len(self._kinds))
            )
            whole = (
                one.bin,
                one.time_ns,
                *one.value,
                *(one.covariance or ()),
                one.state,
                one.model,
                one.target,
                one.assist,
            )
            self._digests.append(hash(whole))

    @property
    def bins(self) -> Ints:
        """Their numbers."""
        return np.asarray(self._bins)

    @property
    def sizes(self) -> set[int]:
        """The numbers of dimensions that they have."""
        return {size for *_, size in self._kinds}

    def values(self) -> Floats:
        """Return a row for each, with zeros after one that is shorter than others."""
        sizes = self._each([size for *_, size in self._kinds])
        rows = np.zeros((len(self), max(self.sizes, default=0)))
        rows[np.arange(rows.shape[1]) < sizes[:, None]] = self._values
        return rows

    def halted(self) -> Counter[str | None]:
        """Count those that are of no movement, by their reason. A stop has none."""
        counts, found = np.bincount(self._kind, minlength=len(self._kinds)).tolist(), Counter[str | None]()
        for (state, reason, *_), count in zip(self._kinds, counts, strict=True):
            found[reason] += count * (state != "ok")
        return +found

    def _each(self, by_kind: list[int]) -> Array:
        return np.array(by_kind, np.int64).take(np.asarray(self._kind))

    def compare(self, again: "EstimateLog") -> dict[str, int | None]:
        """Count the estimates that came out the same, and those that did not, though the same model made them."""
        both, logs = min(len(self), len(again)), (self, again)
        numbers = {(state, model, size): at for at, (state, _, model, size) in enumerate([*self._kinds, *again._kinds])}
        kinds = [
            one._each([numbers[state, model, size] for state, _, model, size in one._kinds])[:both] for one in logs
        ]
        delayed = sum(one._each([reason == TOO_OLD for _, reason, *_ in one._kinds])[:both] for one in logs)
        then, now, width = self.values(), again.values(), min(max(one.sizes, default=0) for one in logs)
        near = np.linalg.norm(then[:both, :width] - now[:both, :width], axis=1) <= _ROUNDING * np.abs(then).max(
            initial=0
        )
        # A delay is not repeated.
        same = (self.bins[:both] == again.bins[:both]) & ((delayed > 0) | (near & (kinds[0] == kinds[1])))
        comparable = {kind[2] for kind in self._kinds} & {kind[2] for kind in again._kinds}
        return {
            "recorded": len(self),
            "identical": int(np.count_nonzero(np.asarray(self._digests)[:both] == np.asarray(again._digests)[:both])),
            "different": max(map(len, logs)) - int(np.count_nonzero(same)) if comparable else None,
        }
