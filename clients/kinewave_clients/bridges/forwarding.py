"""Turn an acquisition system's spikes into a stream: batch them, and keep `until_ns` moving."""

import time
from typing import NamedTuple

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import DEFAULT_BIN_NS, JUMP_NS, MILLISECOND_NS, RESET_NS
from kinewave.formats.electrodes import padded
from kinewave.protocol.wire import RefusalError
from kinewave.recording.layout import Layout
from kinewave_clients.bridges.reporting import Reporter
from kinewave_clients.rig import Rig

_QUIET_NS = 50 * MILLISECOND_NS
"""Spikes come in blocks. Only after this long without one is it silence, and not the wait for a block."""
_SUDDEN_NS = 500 * MILLISECOND_NS
"""A stamp that is this much further ahead than the wall clock has gone is believed only if another follows it."""


class Spike(NamedTuple):
    """One threshold crossing, with a snippet (wires × samples, at `hz`), features or neither."""

    time_ns: int
    channel: int
    snippet: Array | None = None
    hz: float = 0.0
    features: Array | None = None


def _shape(values: Array | None) -> tuple[int, ...]:
    return () if values is None else values.shape


class Forwarder(Reporter):
    """Call `spike` and `clock` as things arrive, and `flush` every few milliseconds."""

    def __init__(self, rig: Rig, grace_ns: int, coast_ns: int) -> None:
        super().__init__()
        self._rig, self._grace_ns, self._coast_ns = rig, grace_ns, coast_ns
        self.restarts = 0
        self._doubted: tuple[int, list[Spike]] | None = None
        self._forget()

    def _forget(self) -> None:
        self._pending: list[Spike] = []
        self._first: Spike | None = None
        self._layout: Layout | None = None
        self._latest_ns: int | None = None
        self._latest_at_ns = 0
        self._has_clock = False
        self._until_ns: int | None = None

    def _believes(self, time_ns: int, spikes: list[Spike]) -> bool:
        """Move on to a stamp; or, if it is far from the last, hold it and its spikes until another bears it out."""
        latest_ns, doubted = self._latest_ns, self._doubted
        if latest_ns is not None:
            ahead_ns = time_ns - latest_ns
            if -RESET_NS <= ahead_ns <= min(time.monotonic_ns() - self._latest_at_ns + _SUDDEN_NS, JUMP_NS):
                if doubted and (ahead_ns > 0 or spikes) and abs(time_ns - doubted[0]) > _SUDDEN_NS:
                    self._doubted = None
                    self.lose(1, "time stamps were stray, and are left out")
            elif doubted and time_ns == doubted[0]:
                doubted[1].extend(spikes)
                return False
            elif doubted and -RESET_NS <= time_ns - doubted[0] <= JUMP_NS:
                self._doubted = None
                if not -RESET_NS <= doubted[0] - latest_ns <= JUMP_NS:
                    self.restart()
                self._latest_ns, self._latest_at_ns = doubted[0], time.monotonic_ns()
                for spike in doubted[1]:
                    self._queue(spike)
            else:
                self.lose(doubted is not None, "time stamps were stray, and are left out")
                self._doubted = time_ns, spikes
                return False
        if self._latest_ns is None or time_ns > self._latest_ns:
            self._latest_ns, self._latest_at_ns = time_ns, time.monotonic_ns()
        if self._doubted and 0 <= self._latest_ns - self._doubted[0] <= RESET_NS:  # Time has caught up with it.
            held, self._doubted = self._doubted[1], None
            for spike in held:
                self._queue(spike)
        return True

    def clock(self, time_ns: int) -> None:
        """Note the system's own time. While it gives that, silence needs no guessing."""
        self._has_clock = self._believes(time_ns, []) or self._has_clock

    def spike(self, spike: Spike) -> None:
        """Queue a spike."""
        if self._believes(spike.time_ns, [spike]):
            self._queue(spike)

    def _queue(self, spike: Spike) -> None:
        if self._first is None:
            self._begin(spike)
        assert self._first
        if self._layout and spike.snippet is not None and len(spike.snippet) < self._layout.wires:
            spike = spike._replace(snippet=padded(spike.snippet[None], self._layout.wires)[0])
        shape = (self._layout.wires, self._layout.samples) if self._layout else ()
        if _shape(spike.snippet) != shape or _shape(spike.features) != _shape(self._first.features):
            self.report(f"channel {spike.channel} is left out: its spikes do not have the shape of the others")
            return
        if self._until_ns is not None and spike.time_ns < self._until_ns:
            self.report("spikes are coming later than --grace-ms allows; those whose bin has closed are not decoded")
        self._pending.append(spike)

    def _begin(self, first: Spike) -> None:
        """Start a stream with this spike's layout, or with as many wires as the model's largest electrode."""
        self._first, wanted = first, self._rig.welcome.waveform
        if first.snippet is not None:
            wires, samples = first.snippet.shape
            self._layout = Layout(samples, max(wires, wanted.wires if wanted else 0), first.hz)
        is_raw = first.snippet is not None and first.snippet.dtype == np.int16
        self._rig.declare(self._layout, "int16" if is_raw else "float32")

    def flush(self) -> None:
        """Send what is older than the grace period, if that closes a bin."""
        if self._first is None or self._latest_ns is None:
            return
        silent_ns = 0 if self._has_clock else time.monotonic_ns() - self._latest_at_ns - _QUIET_NS
        until_ns = self._latest_ns - self._grace_ns + min(max(silent_ns, 0), self._coast_ns)
        bin_ns = self._rig.welcome.bin_ns or DEFAULT_BIN_NS
        reached_ns = self._first.time_ns if self._until_ns is None else self._until_ns
        if until_ns // bin_ns > reached_ns // bin_ns:
            self._send(until_ns)

    def _send(self, until_ns: int) -> None:
        due = [spike for spike in self._pending if spike.time_ns < until_ns]
        self._pending, self._until_ns = [spike for spike in self._pending if spike.time_ns >= until_ns], until_ns
        snippets = [spike.snippet for spike in due if spike.snippet is not None]
        features = [spike.features for spike in due if spike.features is not None]
        times, channels = [spike.time_ns for spike in due], [spike.channel for spike in due]
        try:
            self._rig.send(times, channels, until_ns, waveform=snippets or None, features=features or None)
        except RefusalError as refusal:
            if refusal.code == "layout":  # Every message would meet it.
                raise
            self.report(f"the service refused a message: {refusal}")

    def restart(self) -> None:
        """End the stream with the bin of its last spike, because acquisition has paused or started again."""
        self.restarts += 1
        if self._pending:
            bin_ns = self._rig.welcome.bin_ns or DEFAULT_BIN_NS
            self._send((max(spike.time_ns for spike in self._pending) // bin_ns + 1) * bin_ns)
        self._forget()
