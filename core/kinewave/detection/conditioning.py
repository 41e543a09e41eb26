"""Filter and reference voltage. Every loop runs across channels, which is what lets it use SIMD.

Each sample takes the same steps in the same order however the samples are cut into blocks, so the output is the same.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter

from kinewave.base.arrays import Array
from kinewave.base.compiled import fused_inner, kernel
from kinewave.detection.settings import GROUP, Recipe

_INT16_RAIL = 32760.0
"""Amplifiers whose samples are shifted up to 16 bits stop just short of the type's limit."""
_STUCK_S, _BLANK_S = 0.0005, 0.02
"""A value that repeats for this long is at some other rail. The filter then rings for less than this."""
_TINY = np.float32(1e-15)
"""Keeps a silent channel's filter out of subnormal numbers, which are many times slower."""
SILENT_POWER = 1e-24


class _State(NamedTuple):
    sections: Array
    memory: Array
    """sections × 2 × channels."""
    gains: Array
    origin: Array
    """Each channel's first sample, which is taken off so that its offset does not set the filter ringing."""
    previous: Array
    repeats: Array
    blank: Array
    """For how many more samples each channel is not to be believed."""
    clipped: Array
    """How many samples of each were saturated or not finite."""
    stuck_after: np.int32
    blank_for: np.int32


@fused_inner
def _screen(state: _State, raw: Array, rail: np.float32, out: Array) -> None:
    previous, repeats, blank, clipped = state.previous, state.repeats, state.blank, state.clipped
    zero, one, stuck_after, blank_for = np.int32(0), np.int32(1), state.stuck_after, state.blank_for
    for at in range(len(out)):
        out[at] = np.float32(raw[at])
    for at in range(len(out)):
        value, run = out[at], min(np.int32(repeats[at] + one), stuck_after)
        run = run if (value == previous[at]) & (value != np.float32(0)) else zero
        repeats[at] = run if abs(value) < rail else stuck_after
        previous[at] = value if abs(value) < np.float32(1e15) else previous[at]
    for at in range(len(out)):
        is_bad = repeats[at] >= stuck_after
        blank[at] = blank_for if is_bad else max(np.int32(blank[at] - one), zero)
        clipped[at] += one if is_bad else zero


@fused_inner
def _section(coefficients: Array, first: Array, second: Array, values: Array) -> None:
    b0, b1, b2, a1, a2 = coefficients[0], coefficients[1], coefficients[2], coefficients[4], coefficients[5]
    for at in range(len(values)):
        value = values[at]
        values[at] = result = b0 * value + first[at]
        first[at] = b1 * value - a1 * result + second[at]
        second[at] = b2 * value - a2 * result


@fused_inner
def _filter_row(state: _State, sample: int, values: Array, blanked: Array) -> None:
    previous, origin, gains, blank = state.previous, state.origin, state.gains, state.blank
    tiny = _TINY if sample & 8 else -_TINY
    for at in range(len(values)):
        values[at] = (previous[at] - origin[at]) * gains[at] + tiny
    for section in range(len(state.sections)):
        _section(state.sections[section], state.memory[section, 0], state.memory[section, 1], values)
    for at in range(len(values)):
        blanked[at] = blank[at] > 0
    for at in range(len(values)):
        values[at] = np.float32(0) if blank[at] > 0 else values[at]


@kernel
def _filter(state: _State, raw: Array, rail: np.float32, first: int, out: Array, blanked: Array) -> None:
    for row in range(len(raw)):
        _screen(state, raw[row], rail, out[row])
        _filter_row(state, first + row, out[row], blanked[row])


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
        recipe.check_rate(hz)
        sections, size = butter(recipe.order, recipe.edges_hz, "bandpass", output="sos", fs=hz), len(gains_uv)
        floats, counts = np.zeros((2, size), np.float32), np.zeros((3, size), np.int32)
        self._state = _State(
            sections.astype(np.float32),
            np.zeros((len(sections), 2, size), np.float32),
            np.array(gains_uv, np.float32),
            floats[0],
            floats[1],
            counts[0],
            counts[1],
            counts[2],
            np.int32(max(round(_STUCK_S * hz), 12)),
            np.int32(_BLANK_S * hz),
        )
        self._weights = np.zeros((-(-len(weights) // GROUP), GROUP, GROUP), np.float32)
        for at, own in enumerate(weights):
            self._weights[at // GROUP, at % GROUP, : len(own)] = own
        self._is_median, self._samples = recipe.reference == "median", 0

    def take_clipped(self) -> Array:
        """Return how many of each channel's samples were saturated or not finite, since this was last asked."""
        clipped = self._state.clipped.astype(np.int64)
        self._state.clipped[:] = 0
        return clipped

    def filter(self, raw: Array, out: Array, blanked: Array) -> None:
        """Write the next samples (int16 or float32, samples × channels) to `out`, in microvolts."""
        if not self._samples:
            self._state.origin[:] = self._state.previous[:] = np.where(np.abs(raw[0]) < 1e15, raw[0], 0)
        _filter(
            self._state, raw, np.float32(_INT16_RAIL if raw.dtype == np.int16 else 1e15), self._samples, out, blanked
        )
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
