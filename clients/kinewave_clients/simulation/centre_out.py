"""The closed-loop task: out to a target, hold, and back to the centre."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave_clients.simulation.reaches import targets
from kinewave_clients.simulation.subject import BIN_S

TARGET_RADIUS_CM = 2.0
_HOLD_BINS = round(0.5 / BIN_S)
_TIMEOUT_BINS = round(8.0 / BIN_S)
_WALL_CM = 20.0


@dataclass(frozen=True)
class Reach:
    """One finished trial."""

    start_s: float
    succeeded: bool
    seconds: float
    """Until the hold that succeeded began; for a failure, the whole time allowed."""
    efficiency: float
    """The straight distance to where the hold began, over the length of the path."""
    by_brain: bool


class Task:
    """A cursor and its target. After a failure, the cursor is put on the target so that the next reach is fair."""

    def __init__(self, dimensions: int, rng: np.random.Generator) -> None:
        self._rng, self._outer = rng, targets(dimensions)
        self._queue: list[Floats] = []
        self.cursor, self.target = np.zeros(dimensions), np.zeros(dimensions)
        self.reaches: list[Reach] = []
        self._bins = 0
        self._next()

    def _next(self) -> None:
        self._queue = self._queue or list(self._rng.permutation(self._outer))
        self.target = np.zeros_like(self.target) if self.target.any() else self._queue.pop()
        self._path, self._held, self._by_brain = [self.cursor], 0, True

    def move(self, velocity: Floats, by_brain: bool) -> None:
        """Advance one bin."""
        self.cursor = np.clip(self.cursor + velocity * BIN_S, -_WALL_CM, _WALL_CM)
        self._path.append(self.cursor)
        self._bins, self._by_brain = self._bins + 1, self._by_brain and by_brain
        self._held = self._held + 1 if np.linalg.norm(self.cursor - self.target) <= TARGET_RADIUS_CM else 0
        succeeded = self._held >= _HOLD_BINS
        if succeeded or len(self._path) > _TIMEOUT_BINS:
            path = np.array(self._path[: len(self._path) - self._held + 1] if succeeded else self._path)
            length = float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())
            efficiency = float(np.linalg.norm(path[-1] - path[0])) / length if length else 0.0
            start_s = (self._bins - len(self._path) + 1) * BIN_S
            self.reaches.append(Reach(start_s, succeeded, (len(path) - 1) * BIN_S, efficiency, self._by_brain))
            self.cursor = self.cursor if succeeded else self.target.copy()
            self._next()


def summarise(reaches: list[Reach]) -> dict[str, Any]:
    """Average over reaches. Path efficiency is over those that succeeded."""
    efficiencies = [reach.efficiency for reach in reaches if reach.succeeded]
    return {
        "trials": len(reaches),
        "success_rate": len(efficiencies) / len(reaches) if reaches else None,
        "time_to_target_s": float(np.mean([reach.seconds for reach in reaches])) if reaches else None,
        "path_efficiency": float(np.mean(efficiencies)) if efficiencies else None,
    }
