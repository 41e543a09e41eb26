"""Watch each electrode's rate and waveform size, and compare them with training. It runs on the rig's clock."""

import itertools
import threading
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.clock import JUMP_NS, SECOND_NS
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, Record
from kinewave.recording.events import snippet_sizes
from kinewave.recording.layout import FLOAT32_SNIPPETS, INT16_SNIPPETS

Verdict = Literal["ok", "silent", "noisy", "shifted", "unknown"]

_BUCKET_NS = SECOND_NS // 2
_KEPT_BUCKETS = 60
_MOST_FRAMES, _MOST_BYTES, _MOST_SNIPPETS = 200, 2**20, 4000
"""Of each poll. Faster than that is a replay, which is sampled so that it is not slowed."""
_RATE_S, _SIZE_S, _LASTING_S = 2.0, 5.0, 10.0
_FADING_SHARE, _LEAST_FADING_HZ = 0.25, 3.0
_SHIFT, _LEAST_SNIPPETS = 1.4, 100
_SHOWN_SNIPPETS = 6
_NOISY_HZ, _TIMES_MEDIAN, _DEAD_HZ, _LONGEST_HOLE = 140.0, 4.0, 0.2, 8
_EVENTS, _SNIPPETS, _SIZES, _UPWARD, _ROWS, _KNOWN_ROWS, _VALUES = range(_SUMS := 7)
_TIMES_MEDIAN_VALUE = 20.0


@dataclass(frozen=True)
class Reading:
    """One electrode now. A size is the mean of the snippets' ranges, in their own units."""

    rate_hz: float | None = None
    size: float | None = None
    verdict: Verdict = "unknown"
    fading: bool = False
    """Far below its usual rate, though perhaps not yet for long enough to be called silent."""
    lasting_hz: float | None = None
    """Its rate over the last 10 s, once the stream has lasted a few."""
    snippets: float = 0.0
    upward: float = 0.0
    """Of its recent snippets, how many reach further up than down."""
    binned: float | None = None
    """The recent mean of its first binned value."""
    has_rows: bool = False


def _since(seconds: Floats, sums: Floats, wanted_s: float) -> tuple[float, Floats] | None:
    """Return the length and sums of the shortest recent stretch that lasts this long."""
    row = int(np.searchsorted(seconds, wanted_s))
    return (float(seconds[row]), sums[row]) if row < len(seconds) else None


def _read(seconds: Floats, sums: Floats, trained: dict[str, Any]) -> Reading:
    """`seconds` and `sums` (buckets × sums) are totals from now back."""
    recent = _since(seconds, sums, _RATE_S) or (float(seconds[-1]), sums[-1])
    enough = max(int(np.searchsorted(seconds, _SIZE_S)), int(np.searchsorted(sums[:, _SNIPPETS], _LEAST_SNIPPETS)))
    sized = sums[min(enough, len(sums) - 1)]
    rate_hz, size = (
        float(recent[1][_EVENTS] / recent[0]),
        float(sized[_SIZES] / sized[_SNIPPETS]) if sized[_SNIPPETS] else None,
    )
    usual_hz, usual_size = trained.get("rate_hz"), trained.get("size")
    verdict: Verdict = "ok"
    if usual_hz is None or recent[0] < _RATE_S:
        verdict = "unknown"
    elif (
        size is not None
        and usual_size
        and sized[_SNIPPETS] >= _LEAST_SNIPPETS
        and not 1 / _SHIFT < size / usual_size < _SHIFT
    ):
        verdict = "shifted"
    fading = usual_hz is not None and usual_hz >= _LEAST_FADING_HZ and rate_hz < _FADING_SHARE * usual_hz
    long_s, long = _since(seconds, sums, _LASTING_S) or (float(seconds[-1]), sums[-1])
    lasting_hz = float(long[_EVENTS] / long_s) if long_s > _RATE_S else None
    binned = float(recent[1][_VALUES] / recent[1][_KNOWN_ROWS]) if recent[1][_KNOWN_ROWS] else None
    shapes = float(sized[_SNIPPETS]), float(sized[_UPWARD])
    return Reading(rate_hz, size, verdict, fading, lasting_hz, *shapes, binned, bool(recent[1][_ROWS]))


def _holes(channels: list[int]) -> list[int]:
    """List the numbers that are missing from a dense numbering: electrodes that have sent nothing."""
    is_dense = len(channels) > _LONGEST_HOLE and 3 * len(channels) > 2 * (channels[-1] - channels[0] + 1)
    pairs = itertools.pairwise(channels if is_dense else ())
    return [one for low, high in pairs if high - low <= _LONGEST_HOLE for one in range(low + 1, high)]


def _among_themselves(readings: dict[int, Reading], trained: Collection[int]) -> dict[int, Reading]:
    """Where no model says what is usual for an electrode, judge it by the others."""
    rates = {channel: one.lasting_hz for channel, one in readings.items() if one.lasting_hz is not None}
    usual_hz = float(np.median(list(rates.values()))) if rates else 0.0
    values = [one.binned for one in readings.values() if one.binned is not None]
    # Only a quantity that cannot be negative, such as power, can be called too small.
    usual = float(np.median(values)) if values and min(values) >= 0 else 0.0
    for channel, rate_hz in rates.items():
        is_noisy, is_dead = rate_hz > max(_NOISY_HZ, _TIMES_MEDIAN * usual_hz), rate_hz < min(_DEAD_HZ, usual_hz / 20)
        if (one := readings[channel]).has_rows:
            is_noisy = is_noisy or 0 < _TIMES_MEDIAN_VALUE * usual < (one.binned or 0.0)
            is_dead = one.binned is None or 0 <= _TIMES_MEDIAN_VALUE * one.binned < usual
        if (is_noisy or is_dead) and channel not in trained:
            readings[channel] = replace(readings[channel], verdict="noisy" if is_noisy else "silent")
    return readings


class Health:
    """A listener of the monitor."""

    def __init__(self) -> None:
        self.updated = threading.Event()
        """Set each time that half a second more of the stream has been seen."""
        self.version = 0
        self._hello: wire.Hello | None = None
        self._until_ns: int | None = None
        self._row_of = np.full(65536, -1)
        self._channels: list[int] = []
        self._snippets: dict[int, deque[Array]] = {}
        self._in_stream = np.zeros(65536, dtype=bool)
        self._buckets: deque[tuple[float, Floats]] = deque(maxlen=_KEPT_BUCKETS)
        self._open, self._open_ns = np.zeros((0, _SUMS)), 0

    def __call__(self, records: list[Record]) -> None:
        """Take in the journal's next records."""
        frames = [body for kind, _, body in records if kind == Kind.ACCEPTED]
        kept = min(_MOST_FRAMES, max(_MOST_BYTES * len(frames) // max(sum(map(len, frames)), 1), 2))
        if len(frames) > kept:
            self._until_ns = None
        batches: list[wire.Batch] = []
        for index, frame in enumerate(frames):
            if index < len(frames) - kept and b"hello" not in (frame if len(frame) < 1024 else frame[:64]):
                continue
            message = wire.unpack(frame)
            if message["type"] == "hello":
                self._buckets.clear()
                self._snippets = {}
                self.version += 1
                self._open, self._open_ns = np.zeros_like(self._open), 0
                self._hello, self._until_ns, batches = wire.parse_hello(message), None, []
                self._in_stream = np.zeros_like(self._in_stream)
            elif message["type"] == "events" and self._hello:
                try:
                    batch = wire.parse_events(message, self._hello)[1]
                except wire.RefusalError:  # Its hello fell in a gap of the journal.
                    continue
                step_ns, self._until_ns = (
                    -1 if self._until_ns is None else batch.until_ns - self._until_ns,
                    batch.until_ns,
                )
                if 0 <= step_ns <= JUMP_NS:
                    self._open_ns += step_ns
                    batches.append(batch)
                if self._open_ns >= _BUCKET_NS:
                    self._tally(batches)
                    self._buckets.appendleft((self._open_ns / 1e9, self._open))
                    self._open, self._open_ns, batches = np.zeros_like(self._open), 0, []
                    self.version += 1
                    self.updated.set()
        self._tally(batches)

    def waveforms(self) -> dict[int, list[list[float]]]:
        """Return a few recent snippets of each electrode, with any wires end to end."""
        return {channel: [one.tolist() for one in own.copy()] for channel, own in self._snippets.copy().items()}

    def _rows_of(self, channel: Array) -> Array:
        if len(new := np.unique(channel[self._row_of[channel] < 0])):
            self._row_of[new] = len(self._channels) + np.arange(len(new))
            self._channels = [*self._channels, *new.tolist()]
            self._open = np.pad(self._open, ((0, len(new)), (0, 0)))
        self._in_stream[channel] = True
        return np.asarray(self._row_of[channel])

    def _tally(self, batches: list[wire.Batch]) -> None:
        if given := [batch.binned for batch in batches if batch.binned]:
            row = self._rows_of(np.array(given[0].layout.channels))
            values = np.concatenate([one.table()[:, :, 0] for one in given])
            self._open[row, _ROWS] += len(values)
            self._open[row, _KNOWN_ROWS] += np.isfinite(values).sum(axis=0)
            self._open[row, _VALUES] += np.where(np.isfinite(values), values, 0).sum(axis=0, dtype=np.float64)
        channel = np.frombuffer(b"".join(batch.channels for batch in batches), "<u2")
        if not len(channel):
            return
        row, size = self._rows_of(channel), len(self._open)
        self._open[:, _EVENTS] += np.bincount(row, minlength=size)
        kinds = {batch.kind for batch in batches if batch.channels}
        if kinds in ({INT16_SNIPPETS}, {FLOAT32_SNIPPETS}):
            values = np.frombuffer(
                b"".join(batch.payload for batch in batches), "<i2" if INT16_SNIPPETS in kinds else "<f4"
            )
            snippets, row = values.reshape(len(row), -1)[:_MOST_SNIPPETS], row[:_MOST_SNIPPETS]
            for one, at in zip(*np.unique(channel[: len(row)], return_index=True), strict=True):
                self._snippets.setdefault(int(one), deque(maxlen=_SHOWN_SNIPPETS)).append(snippets[at].copy())
            self._open[:, _SNIPPETS] += np.bincount(row, minlength=size)
            self._open[:, _SIZES] += np.bincount(row, snippet_sizes(snippets), size)
            self._open[:, _UPWARD] += np.bincount(row, snippets.max(axis=1) > -1.0 * snippets.min(axis=1), size)

    def readings(self, trained: dict[int, dict[str, Any]]) -> dict[int, Reading]:
        """Judge every electrode of the latest stream, or that training knew, by its `rate_hz` and `size` then."""
        buckets, channels = list(self._buckets.copy()), self._channels
        heard = np.flatnonzero(self._in_stream).tolist()
        everyone = sorted({*heard, *trained, *_holes(heard)})
        if not buckets:
            return dict.fromkeys(everyone, Reading())
        sums = np.zeros((len(buckets), len(channels) + 1, _SUMS))  # The last row stands for those never seen.
        for totals, (_, bucket) in zip(sums, buckets, strict=True):
            totals[: len(bucket)] = bucket
        seconds, sums = np.cumsum([length for length, _ in buckets]), np.cumsum(sums, axis=0)
        row_of = {channel: row for row, channel in enumerate(channels)}
        readings = {one: _read(seconds, sums[:, row_of.get(one, -1)], trained.get(one, {})) for one in everyone}
        return _among_themselves(readings, trained)
