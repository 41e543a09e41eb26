"""Plexon PLX. Its blocks vary in length, so a compiled loop finds them, and the snippets stay in the mapped file."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import ticks_to_ns
from kinewave.base.compiled import kernel
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats.contents import Contents, Movement, Series, sound_events
from kinewave.formats.packets import read_header, text_field
from kinewave.formats.request import Request
from kinewave.recording.events import Events, Snippets
from kinewave.recording.segments import cut_at_gaps

_SPIKE, _EVENT, _CONTINUOUS = 1, 4, 5
_START, _RESUME = 258, 261
_KIND, _TIME_HIGH, _TIME_LOW, _TIME_MIDDLE, _CHANNEL, _UNIT, _WAVES, _SAMPLES, _DATA = range(9)
"""The 16-bit words of a block."""


@kernel
def _find_blocks(words: Array, out: Ints) -> tuple[int, int]:
    """Note where whole blocks start, as far as `out` has room. Return their count, and where they end."""
    count = at = 0
    while at + _DATA <= len(words):
        kind, size = words[at], _DATA + np.int64(words[at + _WAVES]) * words[at + _SAMPLES]
        if (kind != _SPIKE and kind != _EVENT and kind != _CONTINUOUS) or size < _DATA or at + size > len(words):
            break
        if count < len(out):
            out[count] = at
        count, at = count + 1, at + int(size)
    return count, at


@dataclass(frozen=True)
class _File:
    clock_hz: int
    snippet_hz: int
    gains_uv: dict[int, list[float]]
    slow_channels: dict[str, tuple[int, int, float]]
    """Each one's number, rate, and millivolts to a count."""
    words: Array
    blocks: Ints
    whole: bool
    wires: int
    """Of each electrode, as the header has it."""

    def of_kind(self, kind: int) -> Ints:
        return np.asarray(self.blocks[self.words[self.blocks] == kind])

    def time_ns(self, blocks: Ints) -> Ints:
        high, middle, low = (
            self.words[blocks + word].view(np.uint16).astype(np.int64) for word in (_TIME_HIGH, _TIME_MIDDLE, _TIME_LOW)
        )
        return ticks_to_ns((high & 0xFF) << 32 | middle << 16 | low, self.clock_hz)


def _open(path: Path) -> _File:
    head = read_header(path, 256)
    if head[:4] != b"PLEX":
        raise KinewaveError("it is not a Plexon PLX file")
    version, clock_hz, spike_count, event_count, slow_count = struct.unpack_from("<i128xiIII", head, 4)
    snippet_hz, spike_bits, slow_bits, spike_mv, slow_mv, preamp = struct.unpack_from("<i10xBBHHH", head, 188)
    if version < 103:
        spike_bits, slow_bits, spike_mv, slow_mv = 12, 12, 3000, 5000
    offset, preamp = 7504, preamp if version >= 105 and preamp else 1000
    gains = {
        channel: [1000 * spike_mv / (2 ** (spike_bits - 1) * gain * preamp)]
        for channel, gain in struct.iter_unpack("<64xi12xi936x", read_header(path, 1020 * spike_count, offset))
        if gain
    }
    offset += 1020 * spike_count + 296 * event_count
    slow = {
        text_field(name): (channel, hz, slow_mv / (2 ** (slow_bits - 1) * gain * (own if version >= 102 else 1000)))
        for name, channel, hz, gain, own in struct.iter_unpack(
            "<32siii4xi244x", read_header(path, 296 * slow_count, offset)
        )
        if gain and hz and (own or version < 102)
    }
    offset += 296 * slow_count
    size = path.stat().st_size - offset
    words = np.asarray(np.memmap(path, "<i2", "r", offset, (size // 2,))) if size > 1 else np.empty(0, "<i2")
    count, end = _find_blocks(words, np.empty(0, np.int64))
    _find_blocks(words, blocks := np.empty(count, np.int64))
    # Early versions leave the snippets' rate at 0: it is the clock's.
    return _File(
        clock_hz,
        snippet_hz or clock_hz,
        gains,
        slow,
        words,
        blocks,
        2 * end == size,
        head[200] if version >= 103 else 1,
    )


def _regrouped(events: Events, wires: int) -> Events:
    """Join the blocks that one spike leaves on an electrode's wires, which share its time. A missing wire is flat."""
    group, wire = np.divmod(np.maximum(events.channel.astype(np.int64) - 1, 0), wires)
    order = np.lexsort((group, events.time_ns))
    events, group, wire = events[order], group[order], wire[order]
    is_first = np.r_[True, (np.diff(events.time_ns) != 0) | (np.diff(group) != 0)][: len(events)]
    if np.count_nonzero(is_first) > 0.75 * len(events):
        raise KinewaveError(f"its channels' spikes do not come in groups of {wires}, so --wires {wires} is wrong")
    joined = replace(events[is_first], channel=(group[is_first] + 1).astype(np.uint16))
    if not events.snippets:
        return joined
    waves = np.zeros((len(joined), wires, events.snippets.layout.samples), np.int16)
    waves[np.cumsum(is_first) - 1, wire] = events.snippets.load()[:, 0]
    return replace(joined, snippets=Snippets.of(waves, events.snippets.hz))


def contents(path: Path, request: Request) -> Contents:
    """Map the spikes. Snippets stay in raw counts."""
    file = _open(path)
    words, spikes, marks = file.words, file.of_kind(_SPIKE), file.of_kind(_EVENT)
    if not file.whole and len(spikes):
        warn(f"{path.name} is truncated or damaged: reading its first {len(spikes):,} spikes")
    shapes, snippets = np.unique(words[spikes + _WAVES].astype(np.int64) << 16 | words[spikes + _SAMPLES]), None
    if len(shapes) > 1:
        warn(f"the snippets in {path.name} differ in length, so only counts are read")
    elif len(shapes) and min(shape := divmod(int(shapes[0]), 2**16)) > 0:
        windows = np.lib.stride_tricks.sliding_window_view(words, shape[0] * shape[1])
        snippets = Snippets(windows.reshape(-1, *shape), spikes + _DATA, file.snippet_hz)
    channel, unit = words[spikes + _CHANNEL].view(np.uint16), np.maximum(words[spikes + _UNIT], 0).astype(np.int32)
    events = Events(file.time_ns(spikes), channel, snippets, unit=unit)
    events = sound_events(events, request).sorted()
    resumed = file.time_ns(marks[np.isin(words[marks + _CHANNEL], (_START, _RESUME))])
    gains = {one: file.gains_uv[one] for one in np.unique(channel).tolist() if one in file.gains_uv}
    request.used.add("wires")
    request.say("channels", "each DSP channel")
    request.say("waveforms", "in raw counts")
    if (wires := request.wires or 1) > 1:
        request.say("channels", f"each {wires} DSP channels in turn, numbered from 1")
        first_wires = {(one - 1) // wires + 1: one for one in reversed(gains)}
        gains = {
            group: [file.gains_uv.get((group - 1) * wires + 1 + wire, gains[one])[0] for wire in range(wires)]
            for group, one in first_wires.items()
        }
        events = _regrouped(events, wires)
    elif file.wires in (2, 4) and not request.wires:
        warn(f"{path.name} has {file.wires} wires to an electrode, and each is read by itself; see --wires")
    return Contents([cut_at_gaps(events, resumed.tolist())], gains_uv=gains)


def _series(file: _File, blocks: Ints, hz: int, millivolts: float) -> Series:
    lengths = file.words[blocks + _WAVES].astype(np.int64) * file.words[blocks + _SAMPLES]
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    time_ns = np.repeat(file.time_ns(blocks), lengths) + ticks_to_ns(within, hz)
    return time_ns, file.words[np.repeat(blocks + _DATA, lengths) + within][:, None] * millivolts


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Offer the continuous channels, in millivolts."""
    file = _open(path)
    blocks = file.of_kind(_CONTINUOUS)
    channels = file.words[blocks + _CHANNEL]
    present = set(np.unique(channels).tolist())
    yield Movement(
        {
            name: partial(_series, file, blocks[channels == channel], hz, millivolts)
            for name, (channel, hz, millivolts) in file.slow_channels.items()
            if channel in present
        },
        units=dict.fromkeys(file.slow_channels, "mV"),
    )
