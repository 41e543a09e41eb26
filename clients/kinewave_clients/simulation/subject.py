"""A simulated user, whose intent drives the simulator's neurons a bin at a time."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.recording.events import Events, Snippets
from kinewave_clients.simulation.cortex import LAYOUT, LONGEST_LEAD_S, Cortex, drive_of, slow_noise

BIN_S = DEFAULT_BIN_NS / 1e9
_LEAD_BINS = round(LONGEST_LEAD_S / BIN_S)
_TOP_SPEED_CM_S = 14.0
_APPROACH_S = 0.4
_SMOOTHING_S = 0.08
_WOBBLE_CM_S, _WOBBLE_S = 1.2, 0.3
_NEAR_CM, _DAMPING_STEPS_S, _DAMPING_RANGE_S = 2.5, (-0.02, 0.04), (-0.25, 0.5)
_NOISY_HZ = (150.0, 450.0)


class User:
    """Sees the cursor 112 ms late, adds what it expects of its own commands since, and steers for the target.

    A command moves the hand 192 ms after it is given, and neurons fire in between, each by its own lead.
    """

    def __init__(self, dimensions: int, rng: np.random.Generator, adapts: bool = False, seeing_bins: int = 7) -> None:
        self._adapts, self.damping_s, self._nearest = adapts, 0.0, np.inf
        """It aims as if the cursor would coast on for this long."""
        self._overshot = False
        self._rng, still = rng, np.zeros(dimensions)
        self._seen = deque([(still, still)] * (seeing_bins + 1), maxlen=seeing_bins + 1)
        self.commands = np.zeros((seeing_bins + _LEAD_BINS + 1, dimensions))
        """The newest first."""
        self._wobble = still

    @property
    def hand_velocity(self) -> Floats:
        """What the hand does now, if it is the hand that moves the cursor."""
        return np.array(self.commands[_LEAD_BINS])

    def _adapt(self, distance: float, is_new_target: bool) -> None:
        """Brake earlier after a reach that came near its target and left it again, and later after one that did not."""
        if is_new_target:
            self.damping_s = float(np.clip(self.damping_s + _DAMPING_STEPS_S[self._overshot], *_DAMPING_RANGE_S))
            self._nearest, self._overshot = np.inf, False
        self._nearest = min(self._nearest, distance)
        self._overshot |= self._nearest < _NEAR_CM and distance > self._nearest + _NEAR_CM / 2

    def look(self, cursor: Floats, target: Floats) -> None:
        """Give the next command."""
        last_target = self._seen[0][1]
        self._seen.append((cursor.copy(), target))
        seen_cursor, seen_target = self._seen[0]
        if self._adapts:
            self._adapt(float(np.linalg.norm(seen_target - seen_cursor)), bool((seen_target != last_target).any()))
        away = seen_target - seen_cursor - self.commands[:-1].sum(axis=0) * BIN_S - self.damping_s * self.commands[0]
        wanted = away / max(_APPROACH_S, float(np.linalg.norm(away)) / _TOP_SPEED_CM_S)
        keep = np.exp(-BIN_S / _WOBBLE_S)
        self._wobble = keep * self._wobble + self._rng.normal(0, _WOBBLE_CM_S * np.sqrt(1 - keep**2), len(away))
        command = self.commands[0] + (wanted + self._wobble - self.commands[0]) * BIN_S / _SMOOTHING_S
        self.commands = np.vstack([command, self.commands[:-1]])


@dataclass(frozen=True)
class Faults:
    """What goes wrong with the array."""

    drift: float = 0.0
    """How far each electrode's log rate moves in a minute: a standard deviation over electrodes."""
    fail_fraction: float = 0.0
    """The share of electrodes that fail: half go silent, and half pick up noise."""
    fail_at_s: float = 0.0


class LiveArray:
    """The array's events, a bin at a time. `seed` decides the array, and which of its electrodes drift and fail."""

    def __init__(self, seed: int, channels: int, dimensions: int, faults: Faults, rng: np.random.Generator) -> None:
        array_rng, fault_rng = np.random.default_rng(seed).spawn(2)
        self._cortex, self._faults, self._rng = Cortex(channels, dimensions, array_rng), faults, rng
        channel = self._cortex.channel
        self._drift = fault_rng.normal(0, faults.drift / 60, channels + 1)[channel]
        live = fault_rng.permutation(np.unique(channel))
        self.failing = sorted((failing := live[: round(faults.fail_fraction * len(live))]).tolist())
        self._failed_units = np.isin(channel, failing)
        is_noisy = np.isin(channel, failing[::2]) & (self._cortex.unit == 0)
        self._failed_hz = is_noisy * fault_rng.uniform(*_NOISY_HZ, len(channel))
        self._age = _LEAD_BINS - np.rint(self._cortex.lead_s / BIN_S).astype(int)
        self._slow = slow_noise(1, BIN_S, rng)

    def events(self, bin_number: int, user: User, cursor: Floats) -> Events:
        """Fire for one bin."""
        cortex, rng, now_s = self._cortex, self._rng, bin_number * BIN_S
        self._slow = slow_noise(1, BIN_S, rng, self._slow[0])
        commands = user.commands[: _LEAD_BINS + 1]
        by_age = cortex.rates_hz(slice(None), drive_of(commands, np.broadcast_to(cursor, commands.shape)), self._slow)
        rate_hz = by_age[self._age, np.arange(len(self._age))] * np.exp(np.clip(self._drift * now_s, -3, 3))
        if now_s >= self._faults.fail_at_s:
            rate_hz = np.where(self._failed_units, self._failed_hz, rate_hz)
        units = np.repeat(np.arange(len(rate_hz)), rng.poisson(rate_hz * BIN_S))
        time_ns = bin_number * DEFAULT_BIN_NS + rng.integers(DEFAULT_BIN_NS, size=len(units))
        return Events(time_ns, cortex.channel[units], Snippets.of(cortex.waveforms(units, rng)[:, None], LAYOUT.hz))
