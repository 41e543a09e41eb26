"""Memory that the engine shares with its parent, so that watching never interrupts decoding and Stop never waits."""

import ctypes
from multiprocessing.context import SpawnContext
from typing import Any

from kinewave.protocol.journal import HEAD

JOURNAL_BYTES = 48 * 2**20
"""Small enough for the 64 MiB that a container gives shared memory by default."""

ENGINE_COUNTERS = {
    "messages": "Messages accepted",
    "rejected_messages": "Messages refused, for any reason",
    "repeated_messages": "Messages refused because their seq had been used",
    "missing_messages": "Values of seq that were skipped",
    "refused_rigs": "Times that a second rig was refused",
    "streams": "Streams begun by hello",
    "stalls": "Times that the output was zeroed because no bin closed",
    "slow_clock_stalls": "Stalls during which events kept coming: until_ns is stuck, or not in nanoseconds",
    "speed_limited_bins": "Estimates that were cut to the speed limit",
    "undelivered_messages": "Echoes and replies that the rig was too slow or too far gone to take",
    "unrecorded_messages": "Records lost because the monitor fell behind",
    "overdue_bins": "Bins that were sent as stalled, because a delay had made them too old to act on",
    "parent_timeouts": "Times that the engine stopped itself, because Stop could not have reached it",
}
MESSAGES, REJECTED, REPEATED, MISSING, REFUSED_RIGS, STREAMS, STALLS, SLOW_CLOCK, LIMITED, UNDELIVERED = range(10)
UNRECORDED, OVERDUE, PARENT_TIMEOUTS = range(10, len(ENGINE_COUNTERS))

STREAM_COUNTERS_AT = 16
"""Where the decoder's own counters begin."""
STOPPED, QUITTING, PARENT_BEATS = range(32, 35)
"""Stop's own path: the parent sets these words, and the engine reads them before each message. No lock is needed."""
OBEYED, ENGINE_BEATS = range(40, 42)
"""The value of `STOPPED` that the engine has acted on, and how often its loop has turned."""
_WORDS = 64
_WRITTEN, _READ = 48, 56  # A cache line apart.


class Shared:
    """Counters, and a ring of journal records with one writer and one reader."""

    def __init__(self, words: Any, ring: Any) -> None:
        self.arrays = words, ring
        self.counters = memoryview(words).cast("B").cast("q")
        self._ring = memoryview(ring).cast("B")
        self._size = len(self._ring)
        self._seen = self.counters[_READ]

    @classmethod
    def allocate(cls, context: SpawnContext) -> "Shared":
        """Make new memory, whose `arrays` can be handed to a child process."""
        return cls(context.RawArray(ctypes.c_int64, _WORDS), context.RawArray(ctypes.c_ubyte, JOURNAL_BYTES))

    @classmethod
    def private(cls) -> "Shared":
        """Make a small one that nobody reads."""
        return cls(bytearray(8 * _WORDS), bytearray(2**18))

    def touch(self) -> None:
        """Map every page now, so that no write meets a page fault later."""
        self._ring[::4096] = bytes(self._ring[::4096])

    def write(self, kind: int, time_ns: int, body: bytes) -> bool:
        """Append a record. It never waits: if the ring is full, the record is counted and dropped."""
        written, size = self.counters[_WRITTEN], HEAD.size + len(body)
        if written + size - self.counters[_READ] > self._size:
            self.counters[UNRECORDED] += 1
            return False
        at = written % self._size
        if at + size <= self._size:
            HEAD.pack_into(self._ring, at, len(body), kind, time_ns)
            self._ring[at + HEAD.size : at + size] = body
        else:
            record, room = HEAD.pack(len(body), kind, time_ns) + body, self._size - at
            self._ring[at:], self._ring[: size - room] = record[:room], record[room:]
        self.counters[_WRITTEN] = written + size
        return True

    def look(self) -> None:
        """Note how much has been written. Call it before a wait, and `read` after."""
        self._seen = self.counters[_WRITTEN]

    def read(self) -> bytes:
        """Take the records that were there at the last `look`.

        Python has no memory fence. The wait in between stands in for one on processors that reorder stores.
        """
        start, stop = self.counters[_READ] % self._size, self._seen % self._size
        if self._seen == self.counters[_READ]:
            return b""
        content = bytes(self._ring[start:stop]) if start < stop else b"".join((self._ring[start:], self._ring[:stop]))
        self.counters[_READ] = self._seen
        return content
