"""What the user is taken to have intended in each bin, under several guesses at their delay and their slowing."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.recording.intention import carried, latest_at, push
from kinewave.recording.kinematics import Kinematics, join_kinematics

GUESSES = tuple((delay_ms * 1_000_000, slowing) for delay_ms in (200, 300, 420, 550) for slowing in (0.5, 0.3, 0.8))
"""How late the signal follows a new target, and within what share of a reach the push weakens; the usual first."""
FRESH_NS = 500_000_000
"""An older position says nothing of where the cursor is."""
_KEPT_NS = 2_000_000_000


class Labels:
    """Holds the latest positions and targets."""

    def __init__(self) -> None:
        self._samples: list[Kinematics] = []

    def add(self, samples: Sequence[Kinematics]) -> None:
        """Take in more. Each has both a position and a target."""
        self._samples += samples

    def of(self, ends_ns: Ints, reach: float) -> Floats:
        """Return the pushes in the bins that end at these times: bins × guesses × p, NaN where unknown."""
        known = join_kinematics(self._samples).merged()
        assert known.position is not None
        assert known.target is not None
        self._samples = [known[max(int(known.time_ns.searchsorted(ends_ns.max() - _KEPT_NS)) - 1, 0) :]]
        position, target = latest_at(known.time_ns, known.position, ends_ns), carried(known.target)
        age_ns = ends_ns - known.time_ns[np.maximum(known.time_ns.searchsorted(ends_ns, "right") - 1, 0)]
        position[np.abs(age_ns) > FRESH_NS] = np.nan
        pushes = [
            push(latest_at(known.time_ns, target, ends_ns - delay_ns) - position, slowing * reach)
            for delay_ns, slowing in GUESSES
        ]
        return np.stack(pushes, axis=1)
