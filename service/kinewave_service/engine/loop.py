"""The engine's loop: take a message, send its estimates, and only then do the bookkeeping."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter_ns

import msgpack
import zmq
from zmq.backend import Socket as RawSocket

from kinewave.base.clock import MILLISECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind
from kinewave.protocol.wire import TOPIC, Message, RefusalError
from kinewave_service.engine.coaching import Coach, Outlets
from kinewave_service.engine.ownership import Ownership
from kinewave_service.engine.pacing import Pace
from kinewave_service.engine.screening import ALWAYS_SMALL_BYTES, check_items
from kinewave_service.engine.session import Session, refusal_of
from kinewave_service.engine.shared import (
    MESSAGES,
    OBEYED,
    REFUSED_RIGS,
    REJECTED,
    SLOW_CLOCK,
    STALLS,
    STOPPED,
    UNDELIVERED,
    Shared,
)
from kinewave_service.engine.sockets import TICK_MS, Sockets
from kinewave_service.settings import Settings

# Plain ints: an enum member costs about as much to use as a small send does.
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_ACCEPTED, _ESTIMATE = int(Kind.ACCEPTED), int(Kind.ESTIMATE)
_NEVER = 2**63 - 1
_RIG_LEFT_NS = 5000 * MILLISECOND_NS
_REPEAT_STOP_NS = 500 * MILLISECOND_NS
_REHEARSAL_LEAD_NS = 3 * MILLISECOND_NS
_LONGEST_GRACE_NS = 100 * MILLISECOND_NS
_TICK_NS = TICK_MS * MILLISECOND_NS
_RECORDED_REFUSAL_BYTES = 65536
_SILENT_RIG = "the rig has closed no bin in time"
_SLOW_CLOCK = "messages are coming, but until_ns closes no bin: check that it is in nanoseconds"
_HELD_UP = "the engine was held up"


def _spin(socket: zmq.Socket[bytes]) -> bool:
    """Wait a tick for a message without sleeping."""
    stop_ns, events = perf_counter_ns() + TICK_MS * 1_000_000, int(zmq.EVENTS)
    while not socket.get(events) & 1:  # type: ignore[operator]
        if perf_counter_ns() > stop_ns:
            return False
        _yield_core()
    return True


_yield_core = getattr(os, "sched_yield", lambda: None)


class Engine:
    """Joins a session to the sockets, the wall clock and the journal."""

    def __init__(self, sockets: Sockets, shared: Shared) -> None:
        self.session = Session(shared.counters)
        self._sockets, self._shared, self._counters = sockets, shared, shared.counters
        self._to_rig: Callable[[bytes, int], object] = partial(RawSocket.send, sockets.ingest)
        self._publish: Callable[[bytes, int], object] = partial(RawSocket.send, sockets.publish)
        self._owner, self._pace = Ownership(), Pace()
        self.coach = Coach(self.session, Outlets(self.note, self._store, self._switched, self.halt))
        self._echo_to: bytes | None = None
        self._failures = b""
        self._turned_ns = self._announced_ns = 0
        self._stall_ns = 0
        self.deadline_ns = _NEVER
        """When the stream stops being live, unless a bin closes first."""
        self._heard_ns = 0
        self._decoding = self._stalled = False
        self.adjust_stall()

    @property
    def live(self) -> bool:
        """Whether a rig's stream is under way and has not stalled."""
        return self.deadline_ns != _NEVER

    @property
    def is_moving(self) -> bool:
        """Whether a rig that is still connected is being sent movement."""
        return self.live and self.session.running and self.session.has_events and self._sockets.connections() > 0

    def adjust_stall(self) -> None:
        """Work out the stall time: early by the wait for a tick, but longer than a bin."""
        session = self.session
        bin_ns = session.stream.plan.inputs.bin_ns if session.stream else 0
        self._stall_ns = max(round(session.settings.stall_ms * MILLISECOND_NS) - 2 * _TICK_NS, 3 * bin_ns // 2)
        if self.live:
            self.deadline_ns = min(self.deadline_ns, perf_counter_ns() + self._stall_ns)

    def turns(self, settings: Settings, rehearse: Callable[[], object]) -> Iterator[bool]:
        """Take messages for ever. After each, or each tick with none, yield whether a bin has just closed.

        Just before a bin is due, it rehearses and then stays awake, since waking up takes longer than decoding. With
        real-time priority it sleeps, so as not to keep the rig from its core.
        """
        ingest, more, rehearse_ns, awake_ns = self._sockets.ingest, int(zmq.RCVMORE), 0, 0
        receive, option = ingest.recv, ingest.get
        while True:
            closed, idle = False, True
            try:
                if not (settings.busy_poll or perf_counter_ns() < awake_ns) or _spin(ingest):
                    peer = receive()
                    now_ns = perf_counter_ns()
                    frame, whole, idle = receive(), True, False
                    while option(more):
                        receive()
                        whole = False
                    closed = self.handle(peer, frame, whole, now_ns)
                    if closed and self.session.stream:
                        rehearse_ns = now_ns + self.session.stream.plan.inputs.bin_ns - _REHEARSAL_LEAD_NS
                        awake_ns = 0
            except zmq.Again:
                pass
            now_ns = perf_counter_ns()
            self._check_hold_up(now_ns)
            if idle:
                self._pace.idle(now_ns)
            self.obey_stop()
            self._note_failures()
            if idle and not self.session.running and now_ns > max(self._announced_ns, self._heard_ns) + _REPEAT_STOP_NS:
                self.halt(None, repeat=True)
            if idle and self.live and (now_ns > rehearse_ns or not self._decoding):  # A first bin may come at any time.
                rehearse_ns = _NEVER
                rehearse()
                if self._pace.is_real_time and not settings.realtime:
                    awake_ns = now_ns + _REHEARSAL_LEAD_NS
            # A waiting message is taken first: if it is the engine that was held up, the rig has not stalled.
            if now_ns > self.deadline_ns and not (now_ns < self.deadline_ns + _LONGEST_GRACE_NS and ingest.poll(0)):
                self._expire(_SLOW_CLOCK if now_ns - self._heard_ns < self._stall_ns // 2 else _SILENT_RIG)
            yield closed

    def obey_stop(self) -> None:
        """Start or stop, as the shared word says. Decoding goes on while stopped, so that it need not settle."""
        stopped = self._counters[STOPPED]
        if stopped == self.session.running:
            self.session.running = not stopped
            self.note({"change": "stop" if stopped else "start"})
            if stopped:
                self.halt(None)
        self._counters[OBEYED] = stopped

    def _check_hold_up(self, now_ns: int) -> None:
        if now_ns - self._turned_ns > self._stall_ns and self._pace.is_real_time and self.live:
            self._pace.fall_behind(now_ns)
            self._expire(_HELD_UP)
        self._turned_ns = now_ns

    def _fresh_from(self, until_ns: int) -> int:
        self._check_hold_up(now_ns := perf_counter_ns())
        return self._pace.fresh_from(until_ns, now_ns, self._stall_ns)

    def _note_failures(self) -> None:
        guard = self.session.stream.plan.guard if self.session.stream else None
        failures = guard.failure.tobytes() if guard and guard.verdict[1] else b""
        if failures != self._failures and self.note({"change": "failures", **self.session.failures()}):
            self._failures = failures

    def handle(self, peer: bytes, frame: bytes, whole: bool, now_ns: int) -> bool:
        """Take one message, which is `whole` if it came as one frame. Return whether it closed a bin."""
        message: Message = {}
        self.obey_stop()
        try:
            if not whole:
                raise RefusalError("malformed", "a message must be one frame; use a DEALER socket, not REQ")
            if ALWAYS_SMALL_BYTES < len(frame) <= wire.MAX_MESSAGE_BYTES:
                check_items(frame)
            message = wire.unpack(frame)
            if peer != self._owner.peer or message.get("type") != "events":
                self._other(peer, message, frame, now_ns)
                return False
            coach, until_ns = self.coach, self.session.until_ns
            if coach.goal:
                coach.before_bin()
            batch, estimates = self.session.events(message, self._fresh_from)
        except KinewaveError as error:
            self._counters[REJECTED] += 1
            self._shared.write(Kind.REFUSED, now_ns, frame[:_RECORDED_REFUSAL_BYTES])
            self._reply(peer, refusal_of(error, message))
            return False
        self._send(estimates, self._echo_to)
        sent_ns = perf_counter_ns()
        self._counters[MESSAGES] += 1
        self._shared.write(_ACCEPTED, now_ns, frame)
        for estimate in estimates:
            self._shared.write(_ESTIMATE, sent_ns, estimate)
        self.session.remember(batch)
        for estimate in self.session.shadow_estimates(batch) if self.session.shadow else ():
            self._shared.write(Kind.SHADOW, sent_ns, estimate)
        if coach.is_active:
            coach.after_bin(batch, batch.until_ns - until_ns)
            sent_ns = perf_counter_ns()  # A rig that runs flat out may have had to wait for a lesson.
        self._heard_ns = sent_ns
        if estimates or not self.session.stream or not (self._decoding or self._stalled):
            self.deadline_ns, self._decoding, self._stalled = sent_ns + self._stall_ns, True, False
        return bool(estimates)

    def _send(self, estimates: list[bytes], echo_to: bytes | None) -> None:
        for estimate in estimates:
            if echo_to:
                try:
                    self._to_rig(echo_to, _MORE)
                    self._to_rig(estimate, _LAST)
                except zmq.ZMQError:
                    self._counters[UNDELIVERED] += 1
            self._publish(TOPIC, _MORE)
            self._publish(estimate, _LAST)

    def _reply(self, peer: bytes, message: Message) -> None:
        frame = msgpack.packb(message)
        try:
            self._to_rig(peer, _MORE)
            self._to_rig(frame, _LAST)
        except zmq.ZMQError:
            self._counters[UNDELIVERED] += 1
        self._shared.write(Kind.REPLY, perf_counter_ns(), frame)

    def _other(self, peer: bytes, message: Message, frame: bytes, now_ns: int) -> None:
        kind, reply = message.get("type"), None
        if kind == "hello":
            reply = self._hello(peer, message)
        elif kind not in ("events", "reset", "kinematics", "sync"):
            shown = repr(kind[:40]) if type(kind) is str else "missing, or not a string"
            raise RefusalError("malformed", f"type must be hello, events, reset, kinematics or sync, but is {shown}")
        elif peer != self._owner.peer:
            raise RefusalError("no_stream", "this connection has no stream: send hello first")
        elif kind == "reset":
            self.session.reset(wire.parse_reset(message))
        elif kind == "kinematics":
            samples = wire.parse_kinematics(message)
            if self.coach.is_active:
                self.coach.see(samples)
        else:
            reply = {"type": "synced", "id": message["id"] if type(message.get("id")) is int else None}
        self._counters[MESSAGES] += 1
        self._shared.write(_ACCEPTED, now_ns, frame)
        if reply:
            self._reply(peer, reply)

    def _hello(self, peer: bytes, message: Message) -> Message:
        hello, connections = wire.parse_hello(message), self._sockets.connections()
        try:
            self._owner.check(peer, hello, self.live, connections)
        except RefusalError:
            self._counters[REFUSED_RIGS] += 1
            raise
        self.session.check(hello)
        self.coach.rig_left(by_clock=False)
        welcome = self.session.begin(hello, message.get("resume"), message.get("learned"))
        self.note_levels()
        self._owner.grant(peer, hello, self.live, connections)
        self._echo_to, self._pace, self._stalled = peer if hello.echo else None, Pace(), False
        if not self._decoding:  # Otherwise subscribers are still owed a zero, and on time.
            self.deadline_ns = perf_counter_ns() + self._stall_ns
        return welcome

    def update_rig(self) -> None:
        """Tell the rig of a new model, if it has asked to be told."""
        if self._owner.peer and self.session.hello and self.session.hello.updates:
            self._reply(self._owner.peer, self.session.welcome() | {"update": True})

    def _switched(self) -> None:
        self.adjust_stall()
        self.update_rig()

    def _store(self, model: bytes) -> bool:
        return self._shared.write(Kind.MODEL, perf_counter_ns(), model)

    def look_for_rig(self, now_ns: int) -> None:
        """End a calibration whose rig has disconnected, or has long been silent."""
        if self.coach.goal and (not self._sockets.connections() or now_ns > self._heard_ns + _RIG_LEFT_NS):
            self.coach.rig_left(by_clock=True)

    def drop_stream(self) -> None:
        """End the stream, so that its rig must say hello again."""
        self._owner.peer = self._echo_to = None
        self.session.end()

    def _expire(self, reason: str) -> None:
        """Zero the output, since no bin has closed in time."""
        self.deadline_ns = _NEVER
        if self._decoding:
            self._decoding, self._stalled = False, True
            self._counters[STALLS] += 1
            self._counters[SLOW_CLOCK] += reason == _SLOW_CLOCK
            self.note({"change": "stalled", "reason": reason})
            self.halt(reason)

    def halt(self, reason: str | None, repeat: bool = False) -> None:
        """Send an estimate of no movement, outside any bin: `stalled` or, with no reason, `stopped`.

        A `repeat` is only published. It is for a subscriber whose queue was full, or who has joined since.
        """
        self._announced_ns = perf_counter_ns()
        if self.session.output:
            estimate = self.session.output.halted(reason, None, self.session.until_ns)
            self._send([estimate], None if repeat else self._echo_to)
            if not repeat:
                self._shared.write(_ESTIMATE, self._announced_ns, estimate)

    def note(self, change: Message) -> bool:
        """Journal a change. Return False if there was no room."""
        return self._shared.write(Kind.CONTROL, perf_counter_ns(), msgpack.packb(change))

    def note_levels(self) -> None:
        """Journal what has been learned of the electrodes: for the parent to keep, and a replay to start from."""
        if learned := self.session.learned():
            self.note({"change": "levels", "learned": learned})
