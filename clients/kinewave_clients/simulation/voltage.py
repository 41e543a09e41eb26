"""The voltage that simulated events would leave on their electrodes."""

from pathlib import Path

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.atomic import replacing
from kinewave.base.clock import SECOND_NS
from kinewave.recording.data import Recording
from kinewave.recording.events import Events, join_events
from kinewave_clients.simulation.cortex import LAYOUT

_NOISE_UV, _HUM_UV, _HUM_HZ = 10.0, 100.0, 50.0
_VALUES_AT_ONCE = 1 << 21


class Amplifier:
    """Adds each event's waveform to noise and mains hum, in int16 microvolts. A waveform starts at its event's time."""

    def __init__(self, channels: int, rng: np.random.Generator) -> None:
        self._rng, self._sample, self._left_over = rng, 0, np.zeros((LAYOUT.samples, channels), np.float32)

    def record(self, events: Events, samples: int) -> Array:
        """Return the next samples × channels, given the events that begin within them."""
        assert events.snippets
        values = np.zeros((samples + LAYOUT.samples, self._left_over.shape[1]), np.float32)
        values[: LAYOUT.samples] = self._left_over
        starts = np.clip(events.time_ns * round(LAYOUT.hz) // SECOND_NS - self._sample, 0, samples - 1)
        places = starts[:, None] + np.arange(LAYOUT.samples), events.channel[:, None].astype(int) - 1
        np.add.at(values, places, events.snippets.load()[:, 0])
        values, self._left_over = values[:samples], values[samples:]
        values += _NOISE_UV * self._rng.standard_normal(values.shape, np.float32)
        values += _HUM_UV * np.sin(2 * np.pi * _HUM_HZ / LAYOUT.hz * (self._sample + np.arange(samples)))[:, None]
        self._sample += samples
        return np.rint(values).astype("<i2")


def write_voltage(recording: Recording, path: Path, seed: int) -> None:
    """Write a simulated recording as a flat binary file that starts at time 0."""
    amplifier = Amplifier(len(recording.electrodes), np.random.default_rng(seed))
    events = join_events([segment.events for segment in recording.segments])
    step_ms = max(_VALUES_AT_ONCE * 1000 // round(LAYOUT.hz) // len(recording.electrodes), 1)
    with replacing(path) as scratch, scratch.open("wb") as file:
        for start_ns in range(0, recording.segments[-1].last_ns + 1, step_ms * 10**6):
            own = events.between(start_ns, start_ns + step_ms * 10**6)
            amplifier.record(own, step_ms * round(LAYOUT.hz) // 1000).tofile(file)
