"""Score each reach that the rig reports, and tell whether it was the decoder that steered it."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import msgpack
import numpy as np

from kinewave.base.arrays import Floats
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, Record
from kinewave.recording.kinematics import Kinematics, join_kinematics
from kinewave.recording.steering import NEAR_SHARE, Reaches, is_driven, score_reach

_KEPT_SAMPLES, _KEPT_ESTIMATES, _LIVE_REACHES = 20_000, 300, 20
_LEAST_SAMPLES = 5


@dataclass(frozen=True)
class Scored:
    """One reach. One that was assisted says nothing of the user's control, and counts as no trial."""

    reaches: Reaches
    driven: bool
    model: str | None
    """The one that steered all of it, unassisted."""


class Performance:
    """A listener of the monitor. `report` is given each reach as it ends."""

    def __init__(self, report: Callable[[Scored], None]) -> None:
        self._report = report
        self.recent: deque[Scored] = deque(maxlen=_LIVE_REACHES)
        """The latest reaches, since the last switch of model or assistance."""
        self._distances: deque[float] = deque(maxlen=_LIVE_REACHES)
        self._samples: deque[Kinematics] = deque(maxlen=_KEPT_SAMPLES)
        self._estimates: deque[bytes] = deque(maxlen=_KEPT_ESTIMATES)
        self._target: list[float] | None = None
        self._count = 0
        """The samples since the target appeared; negative if it was there when the stream began."""

    def __call__(self, records: list[Record]) -> None:
        """Take in the journal's next records."""
        for kind, _, body in records:
            if kind == Kind.ESTIMATE:
                self._estimates.append(body)
            elif kind == Kind.ACCEPTED and b"kinematics" in body[:64] + body[-64:]:
                if (message := wire.unpack(body))["type"] == "kinematics":
                    self._take(wire.parse_kinematics(message))
            elif kind == Kind.CONTROL and msgpack.unpackb(body)["change"] == "model":
                self.recent.clear()
            elif kind == Kind.REPLY and (reply := msgpack.unpackb(body))["type"] == "welcome" and "update" not in reply:
                self._samples.clear()
                self._estimates.clear()
                self._target = None

    def _take(self, samples: Kinematics) -> None:
        target = None if samples.target is None else samples.target[-1].tolist()
        if target and target != self._target and np.isfinite(target).all():
            if self._target and self._count >= _LEAST_SAMPLES:
                self._finish(np.array(self._target))
            self._count, self._target = 0 if self._target else -(2**62), target
        self._samples.append(samples)
        self._count += 1

    def _movement(self, count: int) -> Kinematics | None:
        parts = list(self._samples.copy())[-count:]
        sizes = [next(iter(one.quantities().values())).shape[1] for one in parts]
        return join_kinematics(parts).merged() if len(set(sizes)) == 1 else None

    def _sent(self) -> list[wire.Message]:
        return [one for one in map(msgpack.unpackb, self._estimates.copy()) if one["bin"] is not None]

    def is_driven(self) -> bool | None:
        """Tell whether the decoder has lately moved the cursor; None if that cannot be told."""
        sent = [one for one in self._sent() if one["state"] == "ok"]
        sent = [one for one in sent if len(one["value"]) == len(sent[-1]["value"])]
        if not (sent and (movement := self._movement(4 * _KEPT_ESTIMATES))):
            return None
        ends_ns, values = (np.array([one[key] for one in sent]) for key in ("time_ns", "value"))
        return is_driven(ends_ns, values, movement, sent[-1]["target"] == "position")

    def _finish(self, target: Floats) -> None:
        movement = self._movement(self._count)
        if not movement or movement.position is None or movement.position.shape[1] != len(target):
            return
        known = np.isfinite(movement.position).all(axis=1)
        if known.sum() < _LEAST_SAMPLES:
            return
        time_ns, position = movement.time_ns[known], movement.position[known]
        self._distances.append(float(np.linalg.norm(target - position[0])))
        reaches = score_reach(time_ns, position, target, NEAR_SHARE * median(self._distances))
        sent = [one for one in self._sent() if one["time_ns"] >= time_ns[0]]
        if any(one["assist"] for one in sent):
            self.recent.clear()
            self._report(Scored(Reaches(), True, None))
        elif reaches.trials:
            driven, models = bool(self.is_driven()), {one["model"] if one["state"] == "ok" else None for one in sent}
            self._add(Scored(reaches, driven, models.pop() if driven and len(models) == 1 else None))

    def _add(self, scored: Scored) -> None:
        """Begin the live score afresh when a hand gives way to a decoder, or the other way round."""
        if self.recent and self.recent[-1].driven != scored.driven:
            self.recent.clear()
        self.recent.append(scored)
        self._report(scored)
