"""Follow the engine's journal from the parent: for status, logs, WebSockets and the recorder."""

import logging
import threading
import time
from collections.abc import Callable, Iterable

import msgpack

from kinewave.decoding.offline import list_channels
from kinewave.decoding.state import FAILURE_NAMES
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, Record, split_records
from kinewave_service.engine.shared import UNRECORDED, Shared
from kinewave_service.monitoring.latency import Latency
from kinewave_service.storage.recorder import Recorder

log = logging.getLogger("kinewave")

_POLL_S = 0.01
_PACE_S = 1.0
_USUAL_PACE = (0.5, 2.0)
_QUIET_S = 5.0
_ACCEPTED, _ESTIMATE, _REPLY, _CONTROL = map(int, (Kind.ACCEPTED, Kind.ESTIMATE, Kind.REPLY, Kind.CONTROL))

Listener = Callable[[list[Record]], None]


class Monitor:
    """Runs in a thread. What it offers is at most two polls, 20 ms, behind the engine."""

    def __init__(self, shared: Shared, recorder: Recorder) -> None:
        self._shared, self._recorder = shared, recorder
        self.latency = Latency()
        self.listeners: list[Listener] = []
        self.flow = "waiting"
        """`ok` while bins are closing, `stalled` once they have stopped or are unusable."""
        self.reason: str | None = None
        self.position: tuple[float, ...] = ()
        """The last position that was sent."""
        self.learned: wire.Message | None = None
        """What the engine last said that it had learned about the electrodes."""
        self.failures: dict[int, str] = {}
        """The fault of each channel that the engine is leaving out."""
        self.rig: str | None = None
        self.refusal: tuple[float, str] | None = None
        """When a message was last refused, and why."""
        self.stream_ns = 0
        """How much time all streams have covered, on their own clocks."""
        self._until_ns: int | None = None
        self.pace: float | None = None
        """Seconds on the rig's clock for each second on the wall."""
        self.off_pace_seconds = 0
        self._arrived_ns: int | None = None
        self._last_frame: bytes = msgpack.packb({})
        self._paced: tuple[int, int] | None = None
        self._unrecorded = 0
        self._logged: dict[str, float] = {}
        self._lock = threading.Lock()

    def run(self, closing: threading.Event) -> None:
        """Poll until told to stop."""
        while not closing.is_set():
            self.catch_up(_POLL_S)

    def catch_up(self, wait_s: float = 0.0005) -> None:
        """Take in all that the engine has written so far."""
        with self._lock:
            self._shared.look()
        time.sleep(wait_s)
        with self._lock:
            if records := list(split_records(self._shared.read())):
                for listener in self.listeners.copy():  # First, since the recorder may need a model that they store.
                    listener(records)
                self._digest(records)

    def _digest(self, records: list[Record]) -> None:
        first, estimate = 0, None
        for index, (kind, time_ns, body) in enumerate(records):
            if kind == _ESTIMATE:
                estimate = body
                if self._arrived_ns is not None:
                    self.latency.add((time_ns - self._arrived_ns) / 1000)
                    self._arrived_ns, self.flow = None, "ok"
            elif kind == _ACCEPTED:
                self._arrived_ns, self._last_frame = time_ns, body
            elif kind == _REPLY:
                self._replied(msgpack.unpackb(body))
            elif kind == _CONTROL:
                self._changed(change := msgpack.unpackb(body))
                self._recorder.feed(records[first : index + 1], change["change"])
                first = index + 1
        if estimate:
            self._sent(msgpack.unpackb(estimate))
        self._recorder.feed(records[first:])
        if self._shared.counters[UNRECORDED] != self._unrecorded:
            self._unrecorded = self._shared.counters[UNRECORDED]
            self._recorder.feed([(_CONTROL, records[-1][1], msgpack.packb({"change": "gap"}))])
            self.warn("gap", "The monitor fell behind the engine, and any recording has a gap")
        self._measure_time(records)
        self._measure_pace(records)

    def _replied(self, reply: dict[str, object]) -> None:
        # A full journal may have kept a welcome but not its hello.
        is_new = reply["type"] == "welcome" and not reply.get("update")
        if is_new and (hello := wire.unpack(self._last_frame)).get("type") == "hello":
            self.rig, self._paced, self._until_ns = wire.parse_hello(hello).name, None, None
            log.info("A stream began from the rig %r", self.rig)
        elif reply["type"] == "error":
            self.refusal = time.monotonic(), str(reply["message"])
            self.warn(str(reply["code"]), f"Refused a message ({reply['code']}): {reply['message']!r}")

    def _changed(self, change: wire.Message) -> None:
        self._arrived_ns, self.learned = None, change.get("learned", self.learned)
        if change["change"] in ("stalled", "engine_restarted"):
            self.flow, self.reason = "stalled", change.get("reason")
        if change["change"] in ("failures", "engine_restarted"):
            failures = {channel: fault for fault in FAILURE_NAMES for channel in change.get(fault, ())}
            if new := failures.keys() - self.failures.keys():
                self.warn("failures", f"Electrodes have failed, and are left out: {list_channels(new)}")
            self.failures = failures

    def _sent(self, estimate: wire.Message) -> None:
        if estimate["target"] == "position":
            self.position = tuple(estimate["value"])
        if estimate["state"] == "stalled":
            self.flow, self.reason = "stalled", estimate["reason"]
            self.warn(estimate["reason"], f"The output is stalled: {self.reason}")

    def _measure_time(self, records: list[Record]) -> None:
        def first_until_ns(some: Iterable[Record]) -> int | None:
            messages = (wire.unpack(body) for kind, _, body in some if kind == _ACCEPTED)
            return next((message["until_ns"] for message in messages if message["type"] == "events"), None)

        if (last_ns := first_until_ns(reversed(records))) is not None:
            step_ns = last_ns - (self._until_ns or first_until_ns(records) or 0)
            self.stream_ns, self._until_ns = self.stream_ns + (step_ns if 0 < step_ns < 60e9 else 0), last_ns

    def _measure_pace(self, records: list[Record]) -> None:
        accepted = next((record for record in reversed(records) if record[0] == _ACCEPTED), None)
        if accepted is None or (self._paced and accepted[1] < self._paced[0] + _PACE_S * 1e9):
            return
        if (until_ns := self._until_ns) is None:
            return
        if self._paced and accepted[1] < self._paced[0] + 2 * _PACE_S * 1e9:
            self.pace = (until_ns - self._paced[1]) / (accepted[1] - self._paced[0])
            if not _USUAL_PACE[0] < self.pace < _USUAL_PACE[1]:
                self.off_pace_seconds += 1
                self.warn("pace", f"The rig's clock runs at {self.pace:.3g} times real time: a replay, or not in ns?")
        self._paced = accepted[1], until_ns

    def warn(self, topic: str, message: str) -> None:
        """Log a warning, unless one on this topic has just been logged."""
        if time.monotonic() > self._logged.get(topic, -_QUIET_S) + _QUIET_S:
            self._logged[topic] = time.monotonic()
            log.warning("%s", message)
