"""Calibrate in closed loop, or go on adapting, without holding up a bin.

A thread does the learning. Each lesson is handed to it, and its result taken back, at set times on the rig's clock,
so the estimates depend on the data alone: a replay repeats them, and a simulation may run flat out.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS, SECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.decoding.planning import lay_out
from kinewave.decoding.snapshot import hand_over
from kinewave.decoding.stream import Stream
from kinewave.decoding.tracking import levels_of
from kinewave.model.spec import Model
from kinewave.protocol.wire import Batch, Message
from kinewave.recording.kinematics import Kinematics
from kinewave_service.engine.assistance import Assistance
from kinewave_service.engine.session import Session
from kinewave_service.learning.frames import can_carry_on, idle_frame
from kinewave_service.learning.learner import Learned, Learner, Lesson

_LESSON_NS, _THINKING_NS, _EARLY_NS = 2 * SECOND_NS, SECOND_NS, SECOND_NS // 4
_FULL_ASSIST_NS, _FULL_ASSIST_SHARE, _NO_ASSIST_SHARE = 5 * SECOND_NS, 0.12, 0.7
_LONGEST_BLIND_NS = 10 * SECOND_NS
_LEAST_EXPLAINED = 0.1
_LEAST_PROGRESS = 0.1
_NOT_TRYING = "the signal does not follow the targets: is the user trying, and are the electrodes sound?"


@dataclass(frozen=True)
class Goal:
    """A calibration that has been asked for."""

    seconds: float
    speed: float | None


@dataclass(frozen=True)
class Outlets:
    """How the coach reaches beyond the session."""

    note: Callable[[Message], object]
    store: Callable[[bytes], bool]
    switched: Callable[[], object]
    halt: Callable[[str], object]


class Coach:
    """Calibrates while it has a `goal`; otherwise adapts, if the settings say so. Between runs it holds no lesson."""

    def __init__(self, session: Session, outlets: Outlets) -> None:
        self._session, self._outlets, self._thread = session, outlets, ThreadPoolExecutor(1)
        self.model: Model | None = None
        """The stored model that learning starts from, if the parent has given it."""
        self.goal: Goal | None = None
        self.disabled: frozenset[int] = frozenset()
        self.fallback: Stream | None = None
        """During a calibration, the stream of the model that it found."""
        self.is_active = False
        self._latest: Learned | None = None
        self.start_over()

    def start_over(self) -> None:
        """Drop the lesson and what is being learned of it, and begin again from `model`."""
        self._learner: Learner | None = None
        self._pending: tuple[int, Future[Learned | None]] | None = None
        self._assistance, self._lesson, self._latest = Assistance(), Lesson(), None
        self.elapsed_ns = self._blind_ns = self._handed_ns = 0
        self._progress = np.zeros(2)
        """While there is no assistance: the sums of output · push, and of push²."""
        adapts = self._session.settings.adapt_half_life_s and self.model and can_carry_on(self.model)
        self.is_active = bool(self.goal or adapts)

    def calibrate(self, goal: Goal, model: Model | None) -> None:
        """Begin with the next bin."""
        if self.goal:
            raise KinewaveError("a calibration is running already")
        self.model = self._latest.model if self._latest else model
        self.keep()
        self.goal, self.fallback = goal, self._session.stream
        self.start_over()
        self._outlets.note({"change": "calibration", "state": "running", "goal": vars(goal)})

    def keep(self) -> None:
        """Have what adaptation has learned stored as a model, and go on from that."""
        if self._latest and not self.goal and self._outlets.store(self._latest.content):
            self.model = self._latest.model
            self._outlets.note({"change": "adapted", "made": self.model.id, "bin_ns": self.model.bin_ns})
        self.start_over()

    def fail(self, reason: str, by_clock: bool = False) -> None:
        """End a calibration, and go back to the model that it found. A replay must repeat an end by wall time."""
        session, self.goal = self._session, None
        if session.stream is not self.fallback:
            if self.fallback is None:
                self._outlets.halt(f"the calibration has ended: {reason}")
            session.switch(self.fallback and session.caught_up(self.fallback))
            self._outlets.switched()
        if session.output:
            session.output.assist = None
        self._outlets.note({"change": "calibration", "state": "failed", "reason": reason, "cancelled": by_clock})
        self.fallback = None
        self.start_over()

    def rig_left(self, by_clock: bool) -> None:
        """End a calibration that had begun. Adaptation goes on with the next stream."""
        if self.goal and self.elapsed_ns and self._is_last(self.goal):
            self._take_back()
        elif self.goal and (self.elapsed_ns or self._blind_ns):
            self.fail("the rig left before it was over", by_clock)
        elif self.is_active and not by_clock:
            latest, self.model = self._latest, self._latest.model if self._latest else self.model
            self.start_over()
            self._latest = latest

    def see(self, samples: Kinematics) -> None:
        """Take in the rig's position and target."""
        if sample := self._assistance.see(samples):
            self._lesson.samples.append(sample)

    def _share(self, goal: Goal) -> float:
        whole_ns = goal.seconds * SECOND_NS
        full_ns = max(_FULL_ASSIST_NS, _FULL_ASSIST_SHARE * whole_ns)
        return min(
            max((_NO_ASSIST_SHARE * whole_ns - self.elapsed_ns) / (_NO_ASSIST_SHARE * whole_ns - full_ns), 0.0), 1.0
        )

    def before_bin(self) -> None:
        """Set the assistance for the coming message."""
        session, size = self._session, len(self._assistance.position)
        if not (self.goal and size):
            return
        if not (session.stream and len(session.stream.plan.outputs) == size):
            own_ns = session.hello.binned.bin_ns if session.hello and session.hello.binned else None
            bin_ns = session.stream.plan.inputs.bin_ns if session.stream else own_ns or DEFAULT_BIN_NS
            plan = lay_out(idle_frame(bin_ns, size))
            everyone = plan.bins._replace(electrode_of_channel=np.zeros(65536, np.int32))
            session.switch(session.primed(replace(plan, bins=everyone)))
            self._outlets.switched()
        assert session.output
        speed = self._assistance.speed(self.goal.speed)
        session.output.assist = self._share(self.goal), self._assistance.velocity(session.until_ns, speed), speed

    def after_bin(self, batch: Batch, step_ns: int) -> None:
        """Add a message, whose estimates have been sent, to the lesson. `step_ns` is how far it moved the clock."""
        session, assistance = self._session, self._assistance
        value = session.own_estimate() if session.running else None
        sighted = assistance.is_known(batch.until_ns) and assistance.reach > 0
        if not (sighted and value and len(value) == len(assistance.position)):
            value = None
        step_ns = min(max(step_ns, 0), SECOND_NS)
        self._blind_ns = 0 if sighted else self._blind_ns + step_ns * session.running
        if self.goal and self._blind_ns > _LONGEST_BLIND_NS:
            return self.fail("the rig sends no position and target")
        is_working = bool(sighted and session.running and session.is_usable)
        self.elapsed_ns += step_ns * is_working
        if is_working:
            self._lesson.batches.append(batch)
            self._lesson.outputs.append(value)
        else:
            del self._lesson.samples[:-1000]
        if value and self.goal and not self._share(self.goal):
            push = np.array(assistance.velocity(batch.until_ns, assistance.speed(self.goal.speed)))
            self._progress += push @ value, push @ push
        if self._pending and self.elapsed_ns >= self._pending[0]:
            self._take_back()
        if self.is_active and not self._pending and self._lesson.batches and self._lesson.samples and self._is_due():
            self._hand_in()
        return None

    def _last_lesson_ns(self, goal: Goal) -> float:
        return goal.seconds * SECOND_NS - _THINKING_NS - _EARLY_NS

    def _is_last(self, goal: Goal) -> bool:
        return self._handed_ns >= self._last_lesson_ns(goal)

    def _is_due(self) -> bool:
        left_ns = self._last_lesson_ns(self.goal) - self.elapsed_ns if self.goal else np.inf
        return left_ns <= 0 or (self.elapsed_ns >= self._handed_ns + _LESSON_NS and left_ns > _THINKING_NS)

    def _hand_in(self) -> None:
        session, size = self._session, len(self._assistance.position)
        assert session.stream
        assert session.hello
        if not self._learner:
            earlier = self.model if self.model and len(self.model.outputs) == size else None
            levels = levels_of(session.stream.plan.tracker) if earlier else {}
            half_life_s = None if self.goal else session.settings.adapt_half_life_s
            self._learner = Learner(session.hello, session.stream.plan.inputs.bin_ns, earlier, levels, half_life_s)
        lesson, self._lesson, self._handed_ns = self._lesson, Lesson(), self.elapsed_ns
        lesson.reach, lesson.disabled = self._assistance.reach, self.disabled
        lesson.speed = self._assistance.speed(self.goal.speed) if self.goal else None
        self._pending = self.elapsed_ns + _THINKING_NS, self._thread.submit(self._learner.learn, lesson)

    def _adopt(self, learned: Learned) -> None:
        session, old = self._session, self._session.stream
        assert old
        if self._latest and self._latest.frame is learned.frame:
            hand_over(old, stream := Stream(learned.plan))
            stream.track_baselines(session.settings.baseline_s)
            stream.plan.filter.x[:], stream.plan.filter.covariance[:] = old.plan.filter.x, old.plan.filter.covariance
        else:
            stream = session.primed(learned.plan)
        stream.switch_off(self.disabled)
        session.switch(stream, smoothly=True)
        self._latest = learned
        self._outlets.switched()

    def _take_back(self) -> None:
        assert self._pending
        future, self._pending, goal = self._pending[1], None, self.goal
        try:
            learned = future.result()
            is_sound = bool(learned and learned.explained >= _LEAST_EXPLAINED)
            if learned and (is_sound or goal):
                self._adopt(learned)
        except (KinewaveError, ValueError) as error:  # A matrix that cannot be factored raises the latter.
            return self.fail(f"nothing could be learned: {error}") if goal else self.start_over()
        if not goal:
            return None
        progress = {
            "elapsed_s": self.elapsed_ns / 1e9,
            "assist": self._share(goal),
            "explained": learned and learned.explained,
        }
        self._outlets.note({"change": "calibrating", **progress})
        is_steering = self._progress[0] >= _LEAST_PROGRESS * self._progress[1]
        if (not is_sound and not self._share(goal)) or (self._is_last(goal) and not (is_sound and is_steering)):
            return self.fail(_NOT_TRYING)
        return self._finish(learned) if learned and self._is_last(goal) else None

    def _finish(self, learned: Learned) -> None:
        if not self._outlets.store(learned.content):
            return self.fail("the model could not be stored, because the recorder is too far behind", by_clock=True)
        assert self._session.output
        self.goal = self.fallback = self._session.output.assist = None
        self.model = learned.model
        self._outlets.note(
            {"change": "calibration", "state": "done", "made": self.model.id, "bin_ns": self.model.bin_ns}
        )
        return self.start_over()
