"""The one path by which bridges forward regular samples, voltage or binned values, and get estimates back."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError
from kinewave.detection.detector import Detector
from kinewave.detection.settings import Detection, Recipe
from kinewave.protocol.wire import RefusalError
from kinewave.recording.events import Events, join_events
from kinewave_clients.bridges.reporting import Reporter
from kinewave_clients.bridges.stages import MOST_BINNED_HZ, Averager, Source, Thresholds, detector_for
from kinewave_clients.link import AwayError
from kinewave_clients.messages import Estimate, halted
from kinewave_clients.rig import Rig

_ANSWER_S, _SILENCE_S = 0.01, 0.15
_LOOK_S, _RATE_TOLERANCE = 10.0, 0.1
_LOOKED_AT_BINS, _TIMES_NOISE = 120, 2.0


class SampleForwarder(Reporter):
    """Call `begin` for each connection to a source, `samples` as they come, and `estimates` every few milliseconds."""

    def __init__(self, rig: Rig, recipe: Recipe, is_live: bool = True) -> None:
        super().__init__()
        self._rig, self._recipe, self._is_live = rig, recipe, is_live
        self._source: Source | None = None
        self._stage: Detector | Averager | None = None
        self._detection: Detection | None = None
        self._pending: list[Events] = []
        self._power: deque[Array] = deque(maxlen=_LOOKED_AT_BINS)
        self._last: Estimate | None = None
        self._heard_at, self._is_awaited, self._refused, self._unsent = 0.0, False, False, 0
        self._counted: tuple[float, int] | None = None

    def begin(self, source: Source) -> None:
        """Start a new stream with the next samples. A source that comes back as it was keeps its thresholds."""
        if not (source.hz >= 1 and len(set(source.channels)) == len(source.channels) > 0):
            raise KinewaveError("the source needs a regular rate of at least 1 Hz, and channels with different numbers")
        if source != self._source:
            self._source, self._thresholds = source, Thresholds(source, self._recipe)
        self._stage = self._counted = None

    def _start(self, source: Source, first_sample: int, block: Array) -> Detector | Averager | None:
        """Ask what the present model needs, and start a stream that gives it that."""
        welcome, detection = self._rig.welcome, None
        if source.hz <= MOST_BINNED_HZ:
            stage: Detector | Averager = Averager(source, welcome, first_sample)
        elif detection := self._thresholds.detection(welcome, block):
            detector_for(source, detection, welcome, first_sample).push(block, first_sample)  # Loads the kernels.
            stage = detector_for(source, detection, welcome, first_sample)
        else:
            return None
        layout, settings = (detection.layout, detection.json()) if detection else (None, None)
        self._rig.declare(layout, "float32", binned=stage.binned, detector=settings)
        self._detection, self._pending = detection, []
        self._power.clear()
        return stage

    @contextmanager
    def _tolerating(self) -> Iterator[None]:
        """Outlive a service that is away. One that has another model now is asked, once, what that needs."""
        try:
            yield
        except RefusalError as refusal:
            if refusal.code != "layout":
                self.report(f"the service refused a message: {refusal}")
            elif self._refused:
                raise
            else:
                self._stage, self._refused = None, True
                self._rig.declare(None)
        except AwayError as error:
            self._stage = None
            self.report(str(error))

    def samples(self, first_sample: int, block: Array) -> None:
        """Forward samples × channels. A gap in their numbers is a loss; a step back or a jump starts a new stream."""
        assert self._source
        if not len(block):
            return
        self._check_rate(self._source, first_sample)
        with self._tolerating():
            if not (self._stage and self._stage.follows_on(first_sample)):
                self._stage = None
                self._stage = self._start(self._source, first_sample, block)
            if self._stage:
                self._forward(self._stage, first_sample, block)

    def _forward(self, stage: Detector | Averager, first_sample: int, block: Array) -> None:
        dropped, clipped = stage.dropped, int(stage.clipped.sum())
        found = stage.push(block, first_sample)
        self._pending.append(found.events)
        if len(found.power):
            events, self._pending = join_events(self._pending), []
            waveform = events.snippets.load() if events.snippets else None
            self._is_awaited = self._rig.send(
                events.time_ns, events.channel, found.until_ns, waveform=waveform, binned=found.power
            )
            self._check_noise(found.power)
        self.lose(stage.dropped - dropped, "samples were dropped by the source")
        self.lose(int(stage.clipped.sum()) - clipped, "values were saturated or not finite, and are blanked")
        self.lose(self._rig.dropped - self._unsent, "messages were lost while the service was away")
        self._unsent = self._rig.dropped

    def _check_rate(self, source: Source, sample: int) -> None:
        now = time.monotonic()
        if self._is_live and self._counted and now > self._counted[0] + _LOOK_S:
            hz, self._counted = (sample - self._counted[1]) / (now - self._counted[0]), None
            if abs(hz / source.hz - 1) > _RATE_TOLERANCE:
                self.report(
                    "the source's rate or channel count may be wrong",
                    f": {hz:,.0f} samples come in a second, not {source.hz:,.0f}",
                )
        self._counted = self._counted or (now, sample)

    def _check_noise(self, power: Array) -> None:
        """Thresholds are in microvolts, so they mean nothing at another gain."""
        self._power.extend(power[-1:])
        if self._detection and len(self._power) == _LOOKED_AT_BINS:
            now, then = np.median(np.nan_to_num(self._power)) ** 0.5, np.median(self._detection.rms_uv)
            self._power.clear()
            if not then / _TIMES_NOISE <= now <= then * _TIMES_NOISE:
                self.report(
                    "the noise is not what the thresholds were set on: check the gain",
                    f" ({now:.3g} uV, not {then:.3g})",
                )

    def estimates(self) -> list[Estimate]:
        """Return those that have come, waiting briefly for one that is due. If the service goes silent, a halt."""
        found: list[Estimate] = []
        with self._tolerating():
            while estimate := self._rig.receive(
                _ANSWER_S * (self._is_awaited and not found and bool(self._rig.welcome.model))
            ):
                found.append(estimate)
        self._is_awaited = False
        if found:
            self._last, self._heard_at, self._refused = found[-1], time.monotonic(), False
        elif time.monotonic() > self._heard_at + max(_SILENCE_S, 3e-9 * (self._rig.welcome.bin_ns or 0)):
            return self.halt("no estimate has come in time")
        return found

    def halt(self, reason: str) -> list[Estimate]:
        """Return a halt, if the last estimate was of movement."""
        if not (self._last and self._last.state == "ok"):
            return []
        self._last = halted(self._last, reason)
        return [self._last]
