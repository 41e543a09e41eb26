"""Filter and reference voltage. Every loop runs across channels, which is what lets it use SIMD.

Each sample takes the same steps in the same order however the samples are cut into blocks, so the output is the same.
"""

from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.compiled import fused_inner, kernel
from kinewave.base.errors import KinewaveError
from kinewave.detection.settings import GROUP, Recipe

_INT16_RAIL = 32760.0
"""Amplifiers whose samples are shifted up to 16 bits stop just short of the type's limit."""
_STUCK_S, _BLANK_S = 0.0005, 0.02
"""A value that repeats for this long is at some other rail. The filter then rings for less than this."""
_TINY = np.float32(1e-15)
"""Keeps a silent channel's filter out of subnormal numbers, which are many times slower."""
_PASS = (1, 0, 0, 1, 0, 0)
"""A section that changes nothing."""
SILENT_POWER = 1e-24


_ROWS, _LANES = 8, 32
"""Channels go through this many at a time. With a fixed width and one array for their state, each loop is a few
vector instructions, and all of it stays in the fastest cache."""
_VALUE, _GAIN, _ORIGIN, _PREVIOUS, _REPEATS, _BLANK, _CLIPPED, _MEMORY = range(0, 8 * _LANES, _LANES)
"""Where each part of that state begins. A channel's origin is its first sample, which is taken off so that its offset
does not set the filter ringing. Its blank is for how many more samples it is not to be believed."""


@fused_inner
def _screen(own: Array, rail: np.float32, stuck_after: np.float32, blank_for: np.float32, tiny: np.float32) -> None:
    zero, one = np.float32(0), np.float32(1)
    for at in range(_LANES):
        value, previous, run = own[_VALUE + at], own[_PREVIOUS + at], own[_REPEATS + at]
        run = run + one if (value == previous) & (value != zero) else zero
        run = run if (abs(value) < rail) & (run < stuck_after) else stuck_after
        value = value if abs(value) < np.float32(1e15) else previous
        own[_REPEATS + at], own[_PREVIOUS + at], blank = run, value, own[_BLANK + at]
        own[_BLANK + at] = blank_for if run == stuck_after else blank - one if blank > zero else zero
        own[_CLIPPED + at] += one if run == stuck_after else zero
        own[_VALUE + at] = (value - own[_ORIGIN + at]) * own[_GAIN + at] + tiny


@fused_inner
def _section(k: Any, value: np.float32, first: np.float32, second: np.float32) -> tuple[Any, Any, Any]:
    """Take one step of a second-order section, and return its result and its new memory."""
    result = k[0] * value + first
    return result, k[1] * value - k[3] * result + second, k[2] * value - k[4] * result


@fused_inner
def _coefficients(row: Array) -> tuple[Any, ...]:
    return row[0], row[1], row[2], row[4], row[5]


@fused_inner
def _four_sections(sections: Array, own: Array, memory: Array) -> None:
    """Four in one loop keep the value in a register from each to the next."""
    a, b = _coefficients(sections[0]), _coefficients(sections[1])
    c, d = _coefficients(sections[2]), _coefficients(sections[3])
    for at in range(_LANES):
        value, memory[at], memory[at + _LANES] = _section(a, own[_VALUE + at], memory[at], memory[at + _LANES])
        value, memory[at + 2 * _LANES], memory[at + 3 * _LANES] = _section(
            b, value, memory[at + 2 * _LANES], memory[at + 3 * _LANES]
        )
        value, memory[at + 4 * _LANES], memory[at + 5 * _LANES] = _section(
            c, value, memory[at + 4 * _LANES], memory[at + 5 * _LANES]
        )
        value, memory[at + 6 * _LANES], memory[at + 7 * _LANES] = _section(
            d, value, memory[at + 6 * _LANES], memory[at + 7 * _LANES]
        )
        own[_VALUE + at] = value


@fused_inner
def _filter_lanes(
    own: Array, sections: Array, limits: Array, first: int, raw: Array, out: Array, blanked: Array, start: int
) -> None:
    width, zero = min(raw.shape[1] - start, _LANES), np.float32(0)
    for row in range(len(raw)):
        given, values, marks = raw[row][start:], out[row][start:], blanked[row][start:]
        for at in range(width):
            own[_VALUE + at] = given[at]
        _screen(own, limits[0], limits[1], limits[2], _TINY if (first + row) & 8 else -_TINY)
        for section in range(0, len(sections), 4):
            _four_sections(sections[section:], own, own[_MEMORY + 2 * _LANES * section :])
        for at in range(width):
            values[at] = zero if own[_BLANK + at] > zero else own[_VALUE + at]
        for at in range(width):
            marks[at] = own[_BLANK + at] > zero


@kernel
def _filter(state: Array, sections: Array, limits: Array, first: int, raw: Array, out: Array, blanked: Array) -> None:
    for row in range(0, len(raw), _ROWS):
        given, values, marks = raw[row : row + _ROWS], out[row : row + _ROWS], blanked[row : row + _ROWS]
        for lanes in range(len(state)):
            _filter_lanes(state[lanes], sections, limits, first + row, given, values, marks, lanes * _LANES)


@kernel
def _move_clipped(state: Array, counts: Array) -> None:
    for at in range(len(counts)):
        counts[at] += int(state[at // _LANES, _CLIPPED + at % _LANES])
        state[at // _LANES, _CLIPPED + at % _LANES] = 0.0


@fused_inner
def _mix(weights: Array, given: Array, out: Array) -> None:
    """`weights` has a row for each of `given`, and both have a multiple of 4."""
    for at in range(0, len(given), 4):
        a, b, c, d = given[at], given[at + 1], given[at + 2], given[at + 3]
        wa, wb, wc, wd = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        for to in range(len(out)):
            out[to] += a * wa[to] + b * wb[to] + c * wc[to] + d * wd[to]


@kernel
def _regress(weights: Array, values: Array) -> None:
    given = np.zeros(GROUP, np.float32)
    for group in range(len(weights)):
        for row in range(len(values)):
            own = values[row, group * GROUP : (group + 1) * GROUP]
            for at in range(len(own)):
                given[at], own[at] = own[at], 0.0
            _mix(weights[group], given, own)


class Conditioner:
    """The filter, and then the reference. A channel that saturates is blanked: zero, and marked as such."""

    def __init__(self, recipe: Recipe, hz: float, gains_uv: Array, weights: tuple[tuple[float, ...], ...] = ()) -> None:
        from scipy.signal import butter  # It takes a second to load, which bridges of events can spare.

        recipe.check_rate(hz)
        sections = butter(recipe.order, recipe.edges_hz, "bandpass", output="sos", fs=hz)
        self._sections = np.array([*sections, *[_PASS] * (-len(sections) % 4)], np.float32)
        self._size, waits = len(gains_uv), (max(round(_STUCK_S * hz), 12), round(_BLANK_S * hz))
        self._state = np.zeros((-(-self._size // _LANES), _MEMORY + 2 * _LANES * len(self._sections)), np.float32)
        self._limits = {
            np.int16: np.array([_INT16_RAIL, *waits], np.float32),
            np.float32: np.array([1e15, *waits], np.float32),
        }
        self._put(_GAIN, gains_uv)
        self._weights = np.zeros((-(-len(weights) // GROUP), GROUP, GROUP), np.float32)
        for at, own in enumerate(weights):
            self._weights[at // GROUP, at % GROUP, : len(own)] = own
        self._is_median, self._samples = recipe.reference == "median", 0

    def _put(self, part: int, values: Array) -> None:
        self._state[:, part : part + _LANES].flat[: self._size] = values

    def move_clipped(self, counts: Array) -> None:
        """Add how many of each channel's samples were saturated or not finite, since this was last done."""
        _move_clipped(self._state, counts)

    def filter(self, raw: Array, out: Array, blanked: Array) -> None:
        """Write the next samples (int16 or float32, samples × channels) to `out`, in microvolts."""
        if raw.shape[1] != self._size:
            raise KinewaveError(f"a block has {raw.shape[1]} channels, not {self._size}")
        for part in () if self._samples else (_ORIGIN, _PREVIOUS):
            self._put(part, np.where(np.abs(raw[0]) < 1e15, raw[0], 0))
        _filter(self._state, self._sections, self._limits[raw.dtype.type], self._samples, raw, out, blanked)
        self._samples += len(raw)

    def reference(self, values: Array) -> None:
        """Take the reference off filtered samples, in place."""
        if self._is_median:
            ordered, size = np.sort(values, axis=1), values.shape[1]
            values -= (ordered[:, (size - 1) // 2, None] + ordered[:, size // 2, None]) / 2
        elif len(self._weights):
            _regress(self._weights, values)


def as_samples(block: Array) -> Array:
    """Return samples in a form that the kernels take. Unsigned ones keep their rails."""
    if block.dtype == np.uint16:
        block = (block ^ np.uint16(0x8000)).view(np.int16)
    samples = np.ascontiguousarray(block, np.int16 if block.dtype == np.int16 else np.float32).view(np.ndarray)
    samples.flags.writeable = False  # So that one compiled form serves files and sockets alike.
    return samples
