"""Blackrock `.ns1` to `.ns6`: continuous channels, from which kinematics are picked by name."""

import itertools
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import MILLISECOND_NS, RESET_NS, ticks_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.formats.contents import Movement, Series
from kinewave.formats.packets import beside, map_packets, read_header, text_field
from kinewave.formats.request import Request

SUFFIXES = tuple(f".ns{number}" for number in range(1, 7))
_PERIOD_HZ = 30000
_LEAST_PAUSE_NS = 50 * MILLISECOND_NS


@dataclass(frozen=True)
class _Channel:
    label: str
    gain: float = 1.0
    offset: float = 0.0
    unit: str = ""


@dataclass(frozen=True)
class _Block:
    """Samples recorded without a break."""

    start_ns: int
    period: int
    samples: Array
    stamps_ns: Ints | None = None
    """Each sample's own time, in the files that have it."""

    def time_ns(self, rows: Ints) -> Ints:
        if self.stamps_ns is not None:
            return self.stamps_ns[rows]
        return self.start_ns + ticks_to_ns(rows * self.period, _PERIOD_HZ)


def _read_2_1(path: Path) -> tuple[list[_Channel], list[_Block]]:
    period, count = struct.unpack("<II", read_header(path, 8, 24))
    ids = np.frombuffer(read_header(path, 4 * count, 32), "<u4")
    samples = map_packets(path, np.dtype([("row", "<i2", (count,))]), 32 + 4 * count)["row"]
    labels = [f"chan{number}" if number < 129 else f"ainp{number - 128}" for number in ids.tolist()]
    return [_Channel(label) for label in labels], [_Block(0, period, samples)]


def _channel(entry: bytes) -> _Channel:
    number, label, low, high, analog_low, analog_high, unit = struct.unpack_from("<2xH16s2xhhhh16s", entry)
    gain = (analog_high - analog_low) / (high - low) if high != low else 1.0
    return _Channel(text_field(label) or f"chan{number}", gain, analog_low - low * gain, text_field(unit))


def _stamped_blocks(packets: Array, period: int, hz: int) -> list[_Block]:
    stamps_ns = ticks_to_ns(packets["time"], hz)
    steps = np.diff(stamps_ns)
    edges = np.flatnonzero((steps < -RESET_NS) | (steps > period * 10**9 // _PERIOD_HZ + _LEAST_PAUSE_NS)) + 1
    pairs = zip(np.split(stamps_ns, edges), np.split(packets["row"], edges), strict=True)
    return [_Block(int(stamps[0]), period, rows, stamps) for stamps, rows in pairs]


def _is_block(path: Path, head: np.dtype[Any], offset: int, row_bytes: int) -> bool:
    """Tell a block's header from samples: it has its mark, and another mark or the file's end follows its rows."""
    size = path.stat().st_size
    if offset + head.itemsize > size:
        return False
    (header,) = np.frombuffer(read_header(path, head.itemsize, offset), head)
    end = offset + head.itemsize + int(header["rows"]) * row_bytes
    return bool(header["mark"] == 1 and (end == size or (end < size and read_header(path, 1, end) == b"\1")))


def _read(path: Path) -> tuple[list[_Channel], list[_Block]]:
    magic = read_header(path, 8)
    if magic == b"NEURALSG":
        return _read_2_1(path)
    if magic not in (b"NEURALCD", b"BRSMPGRP"):
        raise KinewaveError(f"{path.name} is not a Blackrock NSx file")
    major, offset, period, hz, count = struct.unpack("<8xBxI272xII16xI", read_header(path, 314))
    entries = read_header(path, 66 * count, 314)
    channels = [_channel(entries[at : at + 66]) for at in range(0, len(entries), 66)]
    head = np.dtype([("mark", "u1"), ("time", "<u8" if major >= 3 else "<u4"), ("rows", "<u4")])
    row = [("row", "<i2", (count,))]
    blocks: list[_Block] = []
    while count and offset + head.itemsize + 2 * count <= path.stat().st_size:
        header = np.frombuffer(read_header(path, head.itemsize, offset), head)
        rows = int(header["rows"][0])
        if header["mark"][0] != 1:
            raise KinewaveError(f"{path.name} is damaged at byte {offset:,}")
        if rows == 1 and hz == 10**9:  # Systems with a PTP clock stamp every sample.
            return channels, _stamped_blocks(map_packets(path, np.dtype([*head.descr, *row]), offset), period, hz)
        if not rows and _is_block(path, head, offset + head.itemsize, 2 * count):
            offset += head.itemsize
            continue
        # The row count is written when a block ends, so a crash leaves it at zero.
        samples = map_packets(path, np.dtype(row), offset + head.itemsize, rows or None)["row"]
        blocks.append(_Block(int(ticks_to_ns(header["time"], hz)[0]), period, samples))
        offset += head.itemsize + max(rows, len(samples)) * 2 * count
    return channels, blocks


def siblings(path: Path) -> list[Path]:
    """Return the NSx files that were recorded with a NEV file."""
    return [file for suffix in SUFFIXES if (file := beside(path, path.stem + suffix)).exists()]


def pauses_ns(path: Path) -> list[list[int]]:
    """Return, for each clock, a moment within each pause."""
    clocks: list[list[int]] = [[]]
    blocks = [block for block in _read(path)[1] if len(block.samples)]
    for before, after in itertools.pairwise(blocks):
        end_ns = int(before.time_ns(np.array([len(before.samples) - 1]))[0])
        if after.start_ns < end_ns - RESET_NS:
            clocks.append([])
        elif after.start_ns > end_ns + before.period * 10**9 // _PERIOD_HZ + _LEAST_PAUSE_NS:
            clocks[-1].append((end_ns + after.start_ns) // 2)
    return clocks


def _series(channel: _Channel, column: int, blocks: list[_Block]) -> Series:
    if not blocks:
        raise KinewaveError(f"{channel.label} holds no samples")
    time_ns = np.concatenate([block.time_ns(np.arange(len(block.samples))) for block in blocks])
    raw = np.concatenate([block.samples[:, column] for block in blocks])
    return time_ns, (raw * channel.gain + channel.offset)[:, None]


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Offer the channels of an NSx file, or of those beside a NEV file, in their header's units."""
    series: dict[str, Callable[[], Series]] = {}
    units: dict[str, str] = {}
    for file in [path] if path.suffix.lower() in SUFFIXES else siblings(path)[::-1]:
        channels, blocks = _read(file)
        series |= {one.label: partial(_series, one, at, blocks) for at, one in enumerate(channels)}
        units |= {one.label: one.unit for one in channels}
    yield Movement(series, units=units)
