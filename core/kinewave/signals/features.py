"""What is measured of each event's waveform: four features, and principal components."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import finite_kernel, inlined, kernel, summing_kernel
from kinewave.recording.layout import Layout

INVERTED_SHARE = 0.75
"""If more snippets than this reach the wrong way, they are upside down."""
_LARGEST = float(np.finfo(np.float32).max)


def feature_names(layout: Layout, components: int = 0) -> tuple[str, ...]:
    """Name the columns of `waveform_features`: F1 on each wire, then F2 to F4 on the largest, then any components."""
    amplitudes = ["F1"] if layout.wires == 1 else [f"F1w{wire + 1}" for wire in range(layout.wires)]
    return (*amplitudes, "F2", "F3", "F4", *(f"PC{index + 1}" for index in range(components)))


def grows_with_size(name: str) -> bool:
    """Tell whether a feature doubles when its waveform does."""
    return name.startswith(("F1", "F3", "PC"))


def settle_polarity(waveforms: Array) -> Literal[-1, 1]:
    """Return -1 if these snippets (n × wires × samples) are stored upside down, else 1."""
    flat = waveforms.reshape(len(waveforms), -1).astype(np.float64)
    return -1 if np.median(flat.max(axis=1) + flat.min(axis=1)) > 0 else 1


def principal_components(waves: Floats, count: int) -> Floats:
    """Return the leading components (count × values) of one electrode's upright snippets (n × values)."""
    waves = waves - np.median(waves, axis=0)
    sizes = np.linalg.norm(waves, axis=1)
    waves = waves[sizes <= np.quantile(sizes, 0.99)]  # A few artefacts would make components of their own.
    mean = waves.mean(axis=0)
    return np.asarray(np.linalg.eigh(waves.T @ waves / len(waves) - np.outer(mean, mean))[1][:, : -count - 1 : -1].T)


@inlined
def _turning_point(wave: Array, index: np.int32) -> float:
    """Place an extreme between samples, by the parabola through it and its neighbours."""
    if index == 0 or index == len(wave) - 1:
        return float(index)
    before, at, after = np.float64(wave[index - 1]), np.float64(wave[index]), np.float64(wave[index + 1])
    curvature = before - 2.0 * at + after
    return float(index + (0.5 * (before - after) / curvature if curvature != 0.0 else 0.0))


@inlined
def _half_depth(wave: Array, sign: np.float32, half: np.float32, outer: np.int32, inward: int) -> float:
    """Place the crossing of half depth just inside sample `outer`, or at the snippet's end."""
    if outer < 0 or outer == len(wave):
        return float(outer + inward)
    above, below = sign * np.float64(wave[outer]), sign * np.float64(wave[outer + inward])
    return float(outer + inward * (above - half) / (above - below))


@finite_kernel
def waveform_features(waveforms: Array, polarity: int, hz: float, out: Array) -> None:
    """Fill `out` (n × at least wires + 3) from finite snippets (n × wires × samples); both are float32.

    F1 is maximum − minimum, F2 the time between trough and peak (ms), F3 the trough's depth, and F4
    its width at half depth (ms). F1 and F3 are in the snippets' own units.
    """
    events, wires, samples = waveforms.shape
    sign, end = np.float32(polarity), np.int32(samples)
    sample_ms = 1000.0 / hz
    # Every search is a whole-snippet minimum or maximum: SIMD beats stopping early on a guess.
    for event in range(events):
        largest, largest_range = 0, -1.0
        bottom = top = np.float32(0.0)
        for wire in range(wires):
            low = high = sign * waveforms[event, wire, 0]
            for sample in range(samples):
                value = sign * waveforms[event, wire, sample]
                low, high = min(low, value), max(high, value)
            extent = np.float64(high) - np.float64(low)
            out[event, wire] = min(extent, _LARGEST)
            if extent > largest_range:
                largest, largest_range, bottom, top = wire, extent, low, high
        wave = waveforms[event, largest]
        trough = peak = end
        for sample in range(samples):
            trough = min(trough, np.int32(sample) if sign * wave[sample] == bottom else end)
            peak = min(peak, np.int32(sample) if sign * wave[sample] == top else end)
        half, left, right = np.float32(0.5) * bottom, np.int32(-1), end
        for sample in range(samples):
            at, outside = np.int32(sample), sign * wave[sample] >= half
            left = max(left, at if outside & (at < trough) else np.int32(-1))
            right = min(right, at if outside & (at > trough) else end)
        width = 0.0
        if bottom < half:
            width = _half_depth(wave, sign, half, right, -1) - _half_depth(wave, sign, half, left, 1)
        out[event, wires] = abs(_turning_point(wave, peak) - _turning_point(wave, trough)) * sample_ms
        out[event, wires + 1] = -bottom
        out[event, wires + 2] = width * sample_ms


@summing_kernel
def component_scores(waveforms: Array, channel: Array, row_of_channel: Array, components: Array, out: Array) -> None:
    """Fill the last columns of `out` with snippets (n × values) projected on their electrodes' components.

    A fixed order of summing is three times slower, so processors differ by float32's rounding.
    """
    count = components.shape[1]
    for event in range(len(waveforms) if count else 0):
        row = row_of_channel[channel[event]] if channel[event] < len(row_of_channel) else -1
        for component in range(count):
            total = np.float32(0.0)
            for value in range(waveforms.shape[1] if row >= 0 else 0):
                total += components[row, component, value] * waveforms[event, value]
            out[event, out.shape[1] - count + component] = total if abs(total) < _LARGEST else _LARGEST


class Extractor(NamedTuple):
    """How a model turns waveforms into features."""

    polarity: int
    hz: float
    electrode_of_channel: Array
    """Channel id to its electrode's index, or -1."""
    components: Array
    """electrodes × k × (wires · samples), float32."""


def make_extractor(layout: Layout | None, polarity: int, channels: ArrayLike, components: Floats | None) -> Extractor:
    """Prepare for the electrodes with these channel ids, in this order."""
    ids = np.asarray(channels)
    electrode_of_channel = np.full(ids.max() + 1, -1, dtype=np.int32)
    electrode_of_channel[ids] = np.arange(len(ids))
    basis = np.zeros((0, 0, 0)) if components is None else components
    return Extractor(polarity, float(layout.hz) if layout else 1.0, electrode_of_channel, basis.astype(np.float32, "C"))


@kernel
def extract_features(extractor: Extractor, waveforms: Array, channel: Array, out: Array) -> None:
    """Fill `out` (n × features) from finite float32 waveforms (n × wires × samples)."""
    waveform_features(waveforms, extractor.polarity, extractor.hz, out)
    flat = waveforms.reshape((len(waveforms), waveforms.shape[1] * waveforms.shape[2]))
    component_scores(flat, channel, extractor.electrode_of_channel, extractor.components, out)
