"""Follow each signal's level, which is its running mean and spread, and each electrode's waveform size.

A levelled signal is a centre plus its distance from its level, in spreads. That is the same from day to day, although
an electrode's rate is not. Training and the live path both take their steps with the functions here.
"""

import math

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import inlined, kernel
from kinewave.signals.families import Signal

CENTRE = 1.0
"""Not 0, so that a levelled signal's square still rises with it, as a rate's does."""
MEMORY_S = {"velocity": 80.0, "position": 1200.0}
"""A velocity averages out within seconds, but a position may stay on one side for minutes."""
RECENT_S = 4.0
"""The time constant of the short mean that shows whether the levels have been left behind."""
SIZE_DELAY_BINS = 20
"""Events may come this many bins early, so a size that is learned in one bin is first used that much later."""
_FLOOR_SHARE, _USUAL_RATE_HZ = 0.2, 10.0
_LEAST_CLIP = 20.0
_LARGEST_SIZE = 4.0


def share_per_bin(time_constant_s: float | None, bin_ns: int) -> float:
    """Return the share of each bin that joins a running mean with this time constant."""
    return -math.expm1(-bin_ns / 1e9 / time_constant_s) if time_constant_s else 0.0


def floor_of(spread: float, rate_hz: float) -> float:
    """Return what is added to a running spread, so that the few events of a quiet electrode are not blown up."""
    return _FLOOR_SHARE * spread * math.sqrt(max(_USUAL_RATE_HZ / rate_hz if rate_hz else 1.0, 1.0))


def clip_of(signal: Signal) -> float:
    """Return the most spreads that a bin counts for: never fewer than a value that was rare but real in training."""
    rare = signal.usual[1] - signal.level if signal.usual else signal.limit / 3 - abs(signal.level)
    return max(_LEAST_CLIP, rare / (signal.spread + signal.floor))


@inlined
def follow_level(
    value: float, mean: float, variance: float, floor: float, clip: float, share: float
) -> tuple[float, float, float]:
    """Return a value's distance from the mean in spreads, and then the new mean and variance. NaN teaches nothing."""
    known = not math.isnan(value)
    step, share = value - mean if known else 0.0, share if known else 0.0
    distance = step / (math.sqrt(variance) + floor)
    distance = clip if distance > clip else -clip if distance < -clip else distance
    return distance, mean + share * step, variance + share * (step * step - variance)


@kernel
def level_series(values: Floats, centre: float, floor: float, clip: float, share: float) -> None:
    """Level a signal in place, starting from its own mean and variance. One that never changes becomes missing."""
    total = squares = count = 0.0
    for value in values:
        if not math.isnan(value):
            total, squares, count = total + value, squares + value * value, count + 1
    mean = total / max(count, 1.0)
    variance = squares / max(count, 1.0) - mean * mean
    if variance <= 1e-12 * mean * mean:
        values[:] = np.nan
    for row in range(len(values)):
        distance, mean, variance = follow_level(values[row], mean, variance, floor, clip, share)
        values[row] = values[row] if math.isnan(values[row]) else centre + distance


@inlined
def relative_size(features: Array, event: int, wires: int, trained_size: float) -> float:
    """Return an event's amplitude, summed over its wires, as a multiple of its electrode's in training."""
    size = 0.0
    for wire in range(wires):
        size += features[event, wire]
    return min(size / trained_size, _LARGEST_SIZE)


@inlined
def size_gain(mean_count: float, mean_size: float, share: float) -> float:
    """Return what brings waveforms back to their trained size. An imagined event of that size steadies it."""
    return (mean_count + share) / (mean_size + share)


@kernel
def event_gains(
    rows: Array, features: Array, wires: int, trained_size: float, share: float, skipped: Array, out: Array
) -> None:
    """Write the gain of each of one electrode's events, starting from their own mean size. `skipped` marks each bin."""
    counts, sizes = np.zeros(len(skipped)), np.zeros(len(skipped))
    for event in range(len(rows)):
        counts[rows[event]] += not skipped[rows[event]]
        sizes[rows[event]] += 0.0 if skipped[rows[event]] else relative_size(features, event, wires, trained_size)
    mean_count, mean_size = counts.sum() / len(counts), sizes.sum() / len(counts)
    gains = np.full(len(counts) + SIZE_DELAY_BINS, size_gain(mean_count, mean_size, share))
    for row in range(len(counts)):
        if not skipped[row]:
            mean_count += share * (counts[row] - mean_count)
            mean_size += share * (sizes[row] - mean_size)
        gains[row + SIZE_DELAY_BINS] = size_gain(mean_count, mean_size, share)
    for event in range(len(rows)):
        out[event] = gains[rows[event]]
