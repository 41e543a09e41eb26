"""Learn from a stream a few seconds at a time. Its results depend on the data alone, so a replay gets the same."""

from dataclasses import dataclass, field
from importlib.metadata import version

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.decoding.planning import lay_out
from kinewave.decoding.state import Plan
from kinewave.model.dropping import noise_precision, without_channels
from kinewave.model.file import model_bytes
from kinewave.model.spec import Model
from kinewave.protocol.wire import Batch, Hello
from kinewave.recording.intention import slope_size
from kinewave.recording.kinematics import Kinematics
from kinewave.signals.families import waveform_factors
from kinewave_service.learning.evidence import Tuning
from kinewave_service.learning.frames import can_carry_on, fresh_frame, inherited_frame
from kinewave_service.learning.labels import GUESSES, Labels
from kinewave_service.learning.pupil import Pupil

_VERSION = version("kinewave")
_TURN_NS = 1_500_000_000
_FRAMES_AT_S = (3.0, 15.0)
"""A first frame is made as soon as can be, and a better one once there are enough waveforms."""
_CALIBRATION_HALF_LIFE_S, _PRIOR_S = 120.0, 15.0
_MEASURING_S = 8.0
_SWITCHING_COSTS = 0.01
_CLEAN_EXPLAINED, _QUICK_REACTION_S, _LEAST_PACE = 0.65, 0.3, 0.5


def _pace(tuning: Tuning) -> float:
    """Return the share of the assistance's speed that this user can control.

    At full speed, a noisy signal cannot hold a target, and a user who reacts late circles it.
    """
    clean, quick = tuning.explained / _CLEAN_EXPLAINED, _QUICK_REACTION_S * 1e9 / GUESSES[tuning.guess][0]
    return float(max(min(clean, 1.0) ** 0.5 * min(quick, 1.0) ** 0.4, _LEAST_PACE))


@dataclass
class Lesson:
    """What has happened since the last one."""

    batches: list[Batch] = field(default_factory=list)
    outputs: list[list[float] | None] = field(default_factory=list)
    """For each batch, the decoder's own estimate; None if the user was not in control."""
    samples: list[Kinematics] = field(default_factory=list)
    reach: float = 0.0
    speed: float | None = None
    """None keeps the speed that the decoder has."""
    disabled: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Learned:
    """A decoder that is ready to take over."""

    model: Model
    plan: Plan
    content: bytes
    frame: object
    """The same object for as long as the equations are."""
    explained: float


class Learner:
    """With a `half_life_s`, it adapts a model. Without, it calibrates: afresh, and also from any `earlier` one."""

    def __init__(
        self, hello: Hello, bin_ns: int, earlier: Model | None, levels: dict[str, bytes], half_life_s: float | None
    ) -> None:
        self._hello, self._bin_ns, self._earlier, self._levels = hello, bin_ns, earlier, levels
        self._adapting, self._half_life_s = half_life_s is not None, half_life_s or _CALIBRATION_HALF_LIFE_S
        self._labels, self._seconds, self._speed = Labels(), 0.0, 0.0
        self._frames_at_s = [] if self._adapting else list(_FRAMES_AT_S)
        self._kept: list[tuple[list[Batch], Floats, Floats]] = []
        """Batches with their pushes and outputs, for as long as a pupil may still join."""
        self._pupils: dict[str, Pupil] = {}
        self._leader = ""

    def _teach(self, pupil: Pupil, batches: list[Batch], pushes: Floats) -> None:
        indices, ends_ns, observed = pupil.observe(batches)
        known = np.isfinite(pushes[indices]).all(axis=(1, 2))
        if known.any():
            halves = ends_ns[known] // _TURN_NS % 2 == 0
            pupil.evidence.add(observed[known], pushes[indices][known], halves, self._half_life_s)

    def _enrol(self, name: str, pupil: Pupil) -> None:
        self._pupils[name] = pupil
        for batches, pushes, _ in self._kept:
            self._teach(pupil, batches, pushes)

    def _inherit(self, earlier: Model, given_speed: float | None) -> None:
        """An earlier model's own speed is how fast it has answered a full push."""
        outputs, pushes = (
            np.concatenate([one[2] for one in self._kept]),
            np.concatenate([one[1][:, 0] for one in self._kept]),
        )
        self._speed = earlier.push_speed or given_speed or slope_size(outputs, pushes)
        if self._speed > 0:
            frame, loading, noise = inherited_frame(earlier)
            pupil = Pupil(frame, self._levels)
            pupil.evidence.assume(
                loading * self._speed, noise, self._half_life_s / np.log(2) if self._adapting else _PRIOR_S
            )
            self._enrol("earlier", pupil)

    def _take_in(self, lesson: Lesson) -> None:
        self._labels.add(lesson.samples)
        until_ns = np.array([one.until_ns for one in lesson.batches]) // self._bin_ns * self._bin_ns
        pushes = self._labels.of(until_ns, lesson.reach)
        outputs = np.array([one or [np.nan] * pushes.shape[2] for one in lesson.outputs])
        pushes[np.isnan(outputs[:, 0])] = np.nan
        self._seconds += float(np.clip(np.diff(until_ns), 0, 1e9)[np.isfinite(pushes[1:, 0, 0])].sum()) / 1e9
        for pupil in self._pupils.values():
            self._teach(pupil, lesson.batches, pushes)
        earlier = (
            self._earlier if self._earlier and can_carry_on(self._earlier) and "earlier" not in self._pupils else None
        )
        self._kept = [*self._kept, (lesson.batches, pushes, outputs)] if self._frames_at_s or earlier else []
        if earlier and (lesson.speed or self._seconds >= _MEASURING_S):
            self._inherit(earlier, lesson.speed)
        if self._frames_at_s and self._seconds >= self._frames_at_s[0]:
            del self._frames_at_s[0]
            heard = [batch for batches, _, _ in self._kept for batch in batches]
            self._enrol("fresh", fresh := Pupil(fresh_frame(heard, self._hello, self._bin_ns, pushes.shape[2])))
            if (
                fresh.frame.header.inputs.features
                and self._earlier
                and not any(waveform_factors(one.family) for one in self._earlier.header.signals)
            ):
                self._earlier = None  # It could never use the waveforms.
                self._pupils.pop("earlier", None)

    def learn(self, lesson: Lesson) -> Learned | None:
        """Return the best decoder so far, once there is one."""
        self._take_in(lesson)
        tunings = {name: tuning for name, pupil in self._pupils.items() if (tuning := pupil.evidence.tuning())}
        if not tunings:
            return None
        self._leader = max(
            tunings, key=lambda name: tunings[name].explained + _SWITCHING_COSTS * (name == self._leader)
        )
        pupil, tuning = self._pupils[self._leader], tunings[self._leader]
        speed = lesson.speed * _pace(tuning) if lesson.speed else self._speed
        provenance = {
            "kinewave": _VERSION,
            "method": "adaptation" if self._adapting else "calibration",
            "refit_of": self._earlier.id if self._earlier and self._leader == "earlier" else None,
            "push_speed": float(speed),
            "push_explained": tuning.explained,
            "reaction_s": GUESSES[tuning.guess][0] / 1e9,
            "training_seconds": self._seconds,
        }
        model = pupil.model(tuning, speed, provenance)
        dropped = lesson.disabled & model.used_channels
        plan = lay_out(without_channels(model, dropped, noise_precision(model) if dropped else None), lesson.disabled)
        return Learned(model, plan, model_bytes(model), pupil, tuning.explained)
