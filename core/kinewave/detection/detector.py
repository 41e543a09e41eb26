"""The streaming detector: blocks of voltage in, and events with their snippets and each bin's power out."""

import math
from typing import Any, NamedTuple

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import JUMP_NS, SECOND_NS
from kinewave.base.compiled import inner, kernel
from kinewave.detection.conditioning import SILENT_POWER, Conditioner, as_samples
from kinewave.detection.settings import Detection
from kinewave.recording.binned import BinnedLayout
from kinewave.recording.events import Events, Snippets

POWER = ("power",)
_TROUGH_S, _REFRACTORY_S, _BEFORE_SHARE = 0.0005, 0.001, 0.28
_VALUES_AT_ONCE = 1 << 16
"""So that a piece stays in the processor's cache from the filter to the thresholds."""


class _Scan(NamedTuple):
    ring: Array
    """The latest conditioned samples: a power of two × channels."""
    thresholds: Array
    crossed: Array
    """A byte for each channel, padded to whole words."""
    last: Ints
    """Each channel's latest crossing."""
    squares: Array
    spoiled: Array
    """Those two cover the open bin."""
    before: int
    trough: int
    refractory: int
    delay: int
    ids: Array
    origin: int
    hz: float


@kernel
def _tick_ns(tick: int, hz: float) -> int:
    """Round one tick as `ticks_to_ns` does."""
    rate = int(hz)
    if rate != hz:
        return round(tick / hz * SECOND_NS)
    return tick // rate * SECOND_NS + (tick % rate * SECOND_NS + rate // 2) // rate


@inner
def _cut(scan: _Scan, channel: int, crossing: int, snippet: Array) -> int:
    """Copy out the snippet around the first trough after a crossing, and return that trough."""
    ring, mask, trough = scan.ring, len(scan.ring) - 1, crossing
    while trough < crossing + scan.trough and ring[(trough + 1) & mask, channel] < ring[trough & mask, channel]:
        trough += 1
    for at in range(len(snippet)):
        snippet[at] = ring[(trough - scan.before + at) & mask, channel]
    return trough


@inner
def _look(scan: _Scan, sample: int, blanked: Array) -> None:
    now, then = scan.ring[sample & (len(scan.ring) - 1)], scan.ring[(sample - 1) & (len(scan.ring) - 1)]
    thresholds, crossed, squares, spoiled = scan.thresholds, scan.crossed, scan.squares, scan.spoiled
    for at in range(len(now)):
        squares[at] += now[at] * now[at]
    for at in range(len(now)):
        spoiled[at] |= blanked[at]
    for at in range(len(now)):
        crossed[at] = (now[at] < thresholds[at]) & (then[at] >= thresholds[at])


@kernel
def _scan(
    parts: tuple[Any, ...], first: int, blanked: Array, found: int, time_ns: Ints, channels: Array, snippets: Array
) -> int:
    """Look at the samples that lie `delay` before these new ones. Add their events to those found, and count all."""
    scan = _Scan(*parts)  # numba takes a plain tuple far faster than a named one.
    words = scan.crossed.view(np.uint64)
    for row in range(max(scan.delay - first, 0), len(blanked)):
        sample = first + row - scan.delay
        _look(scan, sample, blanked[row])
        for word in range(len(words)):
            for at in range(8 * word, 8 * word + 8 if words[word] else 0):
                if scan.crossed[at] and not blanked[row, at] and sample - scan.last[at] >= scan.refractory:
                    scan.last[at], channels[found] = sample, scan.ids[at]
                    time_ns[found] = _tick_ns(scan.origin + _cut(scan, at, sample, snippets[found]), scan.hz)
                    found += 1
    return found


@kernel
def _mean_squares(squares: Array, spoiled: Array, samples: int) -> Array:
    """Return the open bin's power, and empty it."""
    power = np.empty(len(squares), np.float32)
    for at in range(len(power)):
        mean = squares[at] / samples
        power[at] = np.nan if spoiled[at] else mean if mean > SILENT_POWER else 0.0
        squares[at] = spoiled[at] = 0
    return power


class Detected(NamedTuple):
    """What some samples gave."""

    events: Events
    """In the order of their crossings. Each is timed at its trough."""
    power: Array
    """The mean square in µV² of each bin that has closed (bins × channels); NaN where a channel was blanked."""
    until_ns: int
    """Every earlier event has been given."""


class Detector:
    """Follows one unbroken run of samples, which are numbered on the rig's clock."""

    def __init__(
        self, detection: Detection, gains_uv: Array, bin_ns: int, first_sample: int, hz: float | None = None
    ) -> None:
        """`hz` is the source's own rate, which times the events, if it differs a little from the detection's."""
        size, samples, self._hz = len(detection.channels), detection.layout.samples, hz or detection.hz
        self.binned, self._layout = BinnedLayout(detection.channels, POWER, bin_ns), detection.layout
        self._conditioner = Conditioner(detection.recipe, detection.hz, gains_uv, detection.weights)
        before, trough = round(_BEFORE_SHARE * samples), round(_TROUGH_S * detection.hz)
        delay, refractory = trough + samples - before - 1, round(_REFRACTORY_S * detection.hz)
        rows = 1 << max(_VALUES_AT_ONCE // size, 2 * (delay + before)).bit_length()
        self._scan = _Scan(
            np.zeros((rows, size), np.float32),
            np.array([-np.inf if one is None else one for one in detection.thresholds_uv], np.float32),
            np.zeros(-(-size // 8) * 8, np.uint8),
            np.full(size, -refractory, np.int64),
            np.zeros(size),
            np.zeros(size, np.uint8),
            before,
            trough,
            refractory,
            delay,
            np.array(detection.channels, np.uint16),
            first_sample,
            float(self._hz),
        )
        self._blanked, self._most_at_once = np.empty((rows // 2, size), np.uint8), (rows // 2 // refractory + 1) * size
        self._found: list[Array] = [np.empty(0, np.int64), np.empty(0, np.uint16), np.empty((0, samples), np.float32)]
        self._size, self._origin, self._bin_ns, self._count = size, first_sample, bin_ns, 0
        self._taken = self._bin_start = 0
        self.start_ns = self._time_ns(0)
        self._bin = self.start_ns // bin_ns
        self._bin_stop = self._first_sample_of(self._bin + 1)
        self.dropped = 0
        """How many samples the source skipped."""
        self.clipped = np.zeros(size, np.int64)
        """How many of each channel's were saturated or not finite."""

    def _time_ns(self, sample: int) -> int:
        return _tick_ns(self._origin + sample, self._scan.hz)

    def _first_sample_of(self, number: int) -> int:
        edge_ns = number * self._bin_ns
        sample = math.floor((edge_ns - self.start_ns) * self._hz / SECOND_NS) - 1
        while self._time_ns(sample) < edge_ns:
            sample += 1
        return sample

    def follows_on(self, first_sample: int) -> bool:
        """Tell whether a block is part of this run. After a step back or a jump, it needs a new detector."""
        return 0 <= first_sample - self._origin - self._taken <= JUMP_NS / SECOND_NS * self._hz

    def _close_bin(self, stop: int) -> Array:
        power = _mean_squares(self._scan.squares, self._scan.spoiled, stop - self._bin_start)
        self._bin += 1
        self._bin_start, self._bin_stop = stop, self._first_sample_of(self._bin + 1)
        return power

    def _run(self, block: Array, power: list[Array]) -> None:
        scan, rows = self._scan, len(self._scan.ring)
        while len(block):
            at = self._taken % rows
            size = min(len(block), rows // 2, rows - at, self._bin_stop + scan.delay - self._taken)
            values, blanked = scan.ring[at : at + size], self._blanked[:size]
            self._conditioner.filter(block[:size], values, blanked)
            self._conditioner.reference(values)
            if len(self._found[0]) < (room := self._count + self._most_at_once):
                self._found = [np.resize(column, (2 * room, *column.shape[1:])) for column in self._found]
            self._count = _scan(scan[:], self._taken, blanked, self._count, *self._found)
            block, self._taken = block[size:], self._taken + size
            if self._taken == self._bin_stop + scan.delay:
                power.append(self._close_bin(self._bin_stop))

    def push(self, block: Array, first_sample: int) -> Detected:
        """Take samples × channels, in the source's own units. Samples that were skipped are blanked."""
        assert self.follows_on(first_sample)
        power, self._count = list[Array](), 0
        while skipped := min(first_sample - self._origin - self._taken, len(self._blanked)):
            self._run(as_samples(np.full((skipped, self._size), np.nan, np.float32)), power)
            self._conditioner.move_clipped(np.zeros_like(self.clipped))
            self.dropped += skipped
        self._run(as_samples(block), power)
        self._conditioner.move_clipped(self.clipped)
        time_ns, channels, snippets = (column[: self._count].copy() for column in self._found)
        events = Events(time_ns, channels, Snippets.of(snippets[:, None], self._layout.hz))
        until_ns = min(self._time_ns(max(self._taken - self._scan.delay, 0)), (self._bin + 1) * self._bin_ns - 1)
        return Detected(events, np.array(power, np.float32).reshape(-1, self._size), until_ns)

    def last_power(self) -> Array:
        """Return a row for the bin that is still open at the end of a file, if it has any samples."""
        stop = self._taken - self._scan.delay
        return np.array([self._close_bin(stop)] if stop > self._bin_start else [], np.float32).reshape(-1, self._size)
