"""Feed the compiled path what it cannot take whole: jumps, clock resets, long spans and early events."""

from collections.abc import Callable

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.clock import JUMP_NS, LIMIT_NS, RESET_NS, SECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.decoding import binning, filtering, guarding, intake, tracking
from kinewave.decoding.state import JUMPS, LAST_EVENT_NS, OPEN_BIN, RESETS, SEGMENTS, STARTED, UNTIL_NS, Plan
from kinewave.recording.events import Events, join_events
from kinewave.recording.layout import FEATURES

MAX_AHEAD_NS = 60 * SECOND_NS
MAX_HELD_EVENTS = 1_000_000
MAX_BINS = 100_000
MAX_JUMPS = 1000


class TimeError(KinewaveError):
    """A batch's times cannot be right."""


class Scheduler:
    """Cuts batches of events with features into segments, and into pieces that fit the ring."""

    def __init__(self, plan: Plan, advance: Callable[[bytes, bytes, bytes, int, int, bytes], int], out: Floats) -> None:
        self.bins, self.advance = plan.bins, advance
        self._plan, self._out = plan, out
        self.held: Events | None = None
        """Events that came before their time, in order."""

    def abandon(self) -> None:
        """Drop the segment, with any bin that is still open."""
        self.held = None
        self._end_segment()

    def begin(self, start_ns: int) -> None:
        """Start a segment in the bin of `start_ns`."""
        clock = self.bins.clock
        clock[STARTED], clock[OPEN_BIN] = True, start_ns // self.bins.bin_ns
        clock[UNTIL_NS], clock[LAST_EVENT_NS] = start_ns, -LIMIT_NS
        self.bins.counters[SEGMENTS] += 1

    def push(self, events: Events, until_ns: int, binned: bytes = b"") -> Floats:
        """Return a row for each bin that closes. An error leaves everything as it was."""
        clock = self.bins.clock
        reset = clock[STARTED] and until_ns < clock[UNTIL_NS] - RESET_NS
        events = (events if self.held is None or reset else join_events([self.held, events])).sorted()
        self._check(events, until_ns)
        given, stop_bin = len(binned) // self._row_bytes, until_ns // self.bins.bin_ns
        closing = max(stop_bin - int(clock[OPEN_BIN]), 0) if clock[STARTED] and not reset else MAX_BINS
        if given > closing:
            raise TimeError(
                f"binned has {given:,} row(s), but the message closes {closing:,} bin(s) of "
                f"{self.bins.bin_ns / 1e6:g} ms: send one row for each"
            )
        rows = [self._out[:0]]
        if reset:
            self.bins.counters[RESETS] += 1
            if self.held:
                rows += self._run(self.held, int(self.held.time_ns[-1]) + 1)
            rows += self._finish(events[:0])
        return np.concatenate(rows + self._run(events, until_ns, binned))

    @property
    def _row_bytes(self) -> int:
        return 4 * int(self._plan.intake.place[-1])

    def _check(self, events: Events, until_ns: int) -> None:
        if not events:
            return
        time_ns = events.time_ns
        if time_ns[0] < -LIMIT_NS:
            raise TimeError("time_ns is too large to be in nanoseconds")
        if (ahead_ns := int(time_ns[-1]) - until_ns) > MAX_AHEAD_NS:
            raise TimeError(
                f"an event is {ahead_ns / 1e9:.4g} s after until_ns, and the limit is "
                f"{MAX_AHEAD_NS / 1e9:g} s: are both in nanoseconds, on one clock?"
            )
        if len(events) - time_ns.searchsorted(until_ns) > MAX_HELD_EVENTS:
            raise TimeError(f"over {MAX_HELD_EVENTS:,} events are waiting for until_ns to reach them")
        steps = np.diff(time_ns)
        jumped = steps > JUMP_NS
        if steps[~jumped].sum() > MAX_BINS * self.bins.bin_ns or jumped.sum() > MAX_JUMPS:
            raise TimeError(f"the events span over {MAX_BINS:,} bins or {MAX_JUMPS:,} segments: send fewer at once")

    def _run(self, events: Events, until_ns: int, binned: bytes = b"") -> list[Floats]:
        """Decode sorted events up to `until_ns`, with a new segment at each jump, and hold the rest."""
        clock = self.bins.clock
        due = int(events.time_ns.searchsorted(until_ns))
        self.held = events[due:] or None
        marks = np.append(events.time_ns[:due], until_ns)
        if binned:  # Time that has rows is no jump, and a segment begins no later than they do.
            marks = np.minimum(
                marks, (until_ns // self.bins.bin_ns - len(binned) // self._row_bytes) * self.bins.bin_ns
            )
        reached_ns = max(clock[UNTIL_NS], clock[LAST_EVENT_NS]) if clock[STARTED] else marks[0]
        jumps = np.flatnonzero(np.diff(np.maximum(marks, reached_ns), prepend=reached_ns) > JUMP_NS).tolist()
        rows: list[Floats] = []
        for first, last in zip([0, *jumps], [*jumps, due + 1], strict=True):
            if not clock[STARTED]:
                if first == due and self.held and not binned:  # The segment's first bin is that of its first event.
                    break
                self.begin(int(marks[first]))
            if last > due:
                rows += self._feed(events[first:due], until_ns, binned)
            else:
                rows += self._feed(events[first:last], int(marks[last - 1]) + 1) if last else []
                rows += self._finish(events[:0])
                self.bins.counters[JUMPS] += 1
        return rows

    def _feed(self, events: Events, until_ns: int, binned: bytes = b"") -> list[Floats]:
        """Pass sorted events, all before `until_ns`, to the compiled path a horizon at a time."""
        assert events.features is not None
        clock, rows, first = self.bins.clock, [], 0
        until_ns, bin_ns = max(until_ns, int(clock[UNTIL_NS])), self.bins.bin_ns
        while True:
            stop_ns = min(until_ns, int(clock[OPEN_BIN]) * self.bins.bin_ns + self.bins.horizon_ns)
            last = int(events.time_ns.searchsorted(stop_ns))
            times, channels, features = (
                column[first:last].tobytes() for column in (events.time_ns, events.channel, events.features)
            )
            start, stop = (
                max(len(binned) - (until_ns // bin_ns - number) * self._row_bytes, 0)
                for number in (int(clock[OPEN_BIN]), stop_ns // bin_ns)
            )
            closed = self.advance(times, channels, features, FEATURES, stop_ns, binned[start:stop])
            assert closed >= 0
            rows.append(self._out[:closed].copy())
            if stop_ns == until_ns:
                return rows
            first = last

    def _finish(self, no_events: Events) -> list[Floats]:
        """End the segment with the bin of its last event."""
        bin_ns = self.bins.bin_ns
        rows = self._feed(no_events, (int(self.bins.clock[LAST_EVENT_NS]) // bin_ns + 1) * bin_ns)
        self._end_segment()
        return rows

    def _end_segment(self) -> None:
        binning.clear(self.bins)
        tracking.spread_gains(self._plan.tracker, self.bins)
        for array in (guarding.changing(self._plan.guard) | intake.changing(self._plan.intake)).values():
            array[:] = 0
        self._plan.columns.baseline[:] = self._plan.network.past[:] = 0.0
        filtering.restart.py_func(self._plan.filter)  # type: ignore[attr-defined]
