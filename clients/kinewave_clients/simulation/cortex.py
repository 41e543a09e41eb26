"""Electrodes that each pick up several neurons and hash.

Rates are exponential in direction, speed and position, each neuron leads the hand by its own lag, slow
noise is shared across the array, and waveforms overlap. None of that is in the decoder's model.
"""

from itertools import accumulate

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.recording.layout import Layout

LAYOUT = Layout(samples=32, wires=1, hz=30000.0)
LONGEST_LEAD_S = 0.19
_TYPICAL_SPEED_CM_S = 12.0
_TYPICAL_REACH_CM = 10.0
_SLOW_FACTORS = 4
_SLOW_NOISE_S = 1.5
_NOISE_UV = 11.0
_COLLISION_SHARE = 0.04


def _directions(rng: np.random.Generator, count: int, dimensions: int) -> Floats:
    vectors = rng.normal(size=(count, dimensions))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


class Cortex:
    """The units of an array. Unit 0 of each electrode is hash; about one electrode in 32 is dead."""

    def __init__(self, channels: int, dimensions: int, rng: np.random.Generator) -> None:
        ids = np.arange(1, channels + 1)
        dead = rng.choice(ids[1:-1], channels // 32, replace=False) if channels >= 32 else ids[:0]
        live = np.setdiff1d(ids, dead)
        sizes = 1 + rng.choice([1, 2, 3, 4], len(live), p=[0.15, 0.35, 0.35, 0.15])
        self.channel = np.repeat(live, sizes).astype(np.uint16)
        self.unit = np.concatenate([np.arange(size) for size in sizes])
        count, is_hash = len(self.unit), self.unit == 0
        self.lead_s = rng.uniform(0.0, LONGEST_LEAD_S, count)
        self.log_rate = np.log(np.where(is_hash, rng.uniform(5, 15, count), rng.lognormal(2.0, 0.5, count)))
        depth = np.where(is_hash, rng.uniform(0.05, 0.3, count), rng.uniform(0.3, 1.1, count))
        direction = _directions(rng, count, dimensions) * depth[:, None]
        place = _directions(rng, count, dimensions) * (depth * rng.uniform(0, 0.25, count))[:, None]
        self._tuning = np.hstack([direction, place, rng.normal(0.1, 0.2, (count, 1))])
        self._slow = rng.normal(0.03, 0.06, (count, _SLOW_FACTORS))
        self._templates = self._draw_templates(is_hash, rng)
        self._size_spread = np.where(is_hash, 0.2, 0.08)

    @staticmethod
    def _draw_templates(is_hash: Array, rng: np.random.Generator) -> Array:
        count = len(is_hash)
        sample = np.arange(LAYOUT.samples) - 9.0
        depth_uv = np.where(is_hash, rng.uniform(45, 60, count), 55 + rng.gamma(2.0, 30.0, count))[:, None]
        width, delay, rebound = (rng.uniform(low, high, (count, 1)) for low, high in ((1.4, 3.2), (6, 14), (0.2, 0.6)))
        shape = rebound * np.exp(-0.5 * ((sample - delay) / (1.8 * width)) ** 2) - np.exp(-0.5 * (sample / width) ** 2)
        return np.asarray(depth_uv * shape, dtype=np.float32)

    def rates_hz(self, units: slice, drive: Floats, slow: Floats) -> Floats:
        """Return units' rates (steps × units), given `drive_of` the movement they lead, and the slow noise."""
        return np.asarray(np.exp(self.log_rate[units] + drive @ self._tuning[units].T + slow @ self._slow[units].T))

    def waveforms(self, units: Ints, rng: np.random.Generator) -> Array:
        """Draw a snippet (µV, int16) for each spike: jittered, noisy, and now and then on top of another."""
        count = len(units)
        waves = self._templates[units]
        waves += rng.uniform(-0.5, 0.5, (count, 1)).astype(np.float32) * np.gradient(waves, axis=1)
        waves *= (1 + self._size_spread[units] * rng.normal(size=count))[:, None].astype(np.float32)
        hit = np.flatnonzero(rng.random(count) < _COLLISION_SHARE)
        neighbour = np.minimum(units[hit] + 1, len(self.unit) - 1)
        neighbour = np.where(self.channel[neighbour] == self.channel[units[hit]], neighbour, units[hit] - 1)
        shifted = np.arange(LAYOUT.samples) + rng.integers(-20, 10, (len(hit), 1))
        waves[hit] += self._templates[neighbour[:, None], np.clip(shifted, 0, LAYOUT.samples - 1)]
        white = rng.standard_normal((count, LAYOUT.samples + 2), dtype=np.float32)
        waves += (white[:, :-2] + white[:, 1:-1] + white[:, 2:]) * np.float32(_NOISE_UV / 3**0.5)
        return np.asarray(np.rint(waves), dtype=np.int16)


def drive_of(velocity: Floats, position: Floats) -> Floats:
    """Return what neurons are tuned to: velocity, position and speed, each saturating."""
    scaled = velocity / _TYPICAL_SPEED_CM_S
    speed = np.linalg.norm(scaled, axis=1, keepdims=True)
    return np.hstack([scaled / np.sqrt(1 + 0.4 * speed**2), np.tanh(position / _TYPICAL_REACH_CM), np.tanh(speed)])


def slow_noise(steps: int, step_s: float, rng: np.random.Generator, last: Floats | None = None) -> Floats:
    """Draw the shared factors (steps × factors), of unit variance, carrying on from `last` if given."""
    keep = np.exp(-step_s / _SLOW_NOISE_S)
    start = rng.normal(size=_SLOW_FACTORS) if last is None else last
    shocks = np.sqrt(1 - keep**2) * rng.normal(size=(steps, _SLOW_FACTORS))
    return np.array(list(accumulate(shocks, lambda before, shock: shock + keep * before, initial=start))[1:])
