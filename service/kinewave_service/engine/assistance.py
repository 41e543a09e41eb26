"""The rig's latest cursor and target, and the velocity that would take the one to the other."""

import math
from collections import deque

import numpy as np

from kinewave.recording.intention import REACTION_NS
from kinewave.recording.kinematics import Kinematics
from kinewave_service.learning.labels import FRESH_NS

_REACH_S = 0.8
"""With no speed given, assistance covers the usual distance in this time."""
_SLOWING_S = 0.3
_REMEMBERED_REACHES = 20


class Assistance:
    """A rig may send position and target together or apart, and the target only when it changes."""

    def __init__(self) -> None:
        self.position: list[float] = []
        self.reach = 0.0
        """The usual distance at which targets appear."""
        self._reaches = self._seen_ns = 0
        self._targets: deque[tuple[int, list[float]]] = deque(maxlen=1000)
        """The changes of target: the one that a user could have reacted to by now, and any since."""

    def see(self, samples: Kinematics) -> Kinematics | None:
        """Take in the rig's samples. Return the last, with both position and target, once both are known."""
        time_ns = int(samples.time_ns[-1])
        if samples.position is not None and np.isfinite(samples.position[-1]).all():
            self.position, self._seen_ns = samples.position[-1].tolist(), time_ns
        known = [] if samples.target is None else samples.target[np.isfinite(samples.target).all(axis=1)].tolist()
        if known and not (self._targets and self._targets[-1][1] == known[-1]):
            self._targets.append((time_ns, known[-1]))
            self._measure_reach()
        if not self.is_known(time_ns):
            return None
        if not self.reach:
            self._measure_reach()
        return Kinematics(samples.time_ns[-1:], None, np.array([self.position]), np.array([self._targets[-1][1]]))

    def _measure_reach(self) -> None:
        if len(target := self._targets[-1][1]) == len(self.position) and (far := math.dist(target, self.position)):
            # The first target may have been met in mid-reach, so it is forgotten at the second.
            self.reach += (far - self.reach) / min(max(self._reaches, 1), _REMEMBERED_REACHES)
            self._reaches += 1

    def is_known(self, now_ns: int) -> bool:
        """Tell whether there is a target, and a position that is new enough to steer by."""
        return (
            bool(self._targets)
            and len(self._targets[-1][1]) == len(self.position)
            and abs(now_ns - self._seen_ns) <= FRESH_NS
        )

    def speed(self, given: float | None) -> float:
        """Return the speed of a full push."""
        return given or self.reach / _REACH_S

    def velocity(self, now_ns: int, speed: float) -> list[float]:
        """Head for the target, as late as a user would, and slow down near it. With no cursor to go by, keep still."""
        if not (self.is_known(now_ns) and speed):
            return [0.0] * len(self.position)
        while len(self._targets) > 1 and (
            self._targets[1][0] <= now_ns - REACTION_NS or len(self._targets[0][1]) != len(self.position)
        ):
            self._targets.popleft()
        away = [there - here for there, here in zip(self._targets[0][1], self.position, strict=True)]
        return [part * speed / max(math.hypot(*away), speed * _SLOWING_S) for part in away]
