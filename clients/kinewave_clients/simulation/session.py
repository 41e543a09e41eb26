"""A whole simulated recording."""

import numpy as np

from kinewave.base.clock import seconds_to_ns, ticks_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Recording
from kinewave.recording.events import Events, Snippets
from kinewave.recording.kinematics import Kinematics
from kinewave.recording.segments import attach_movement, cut_at_gaps
from kinewave_clients.simulation.cortex import LAYOUT, Cortex, drive_of, slow_noise
from kinewave_clients.simulation.reaches import STEP_S, perform

MAX_CHANNELS = 4096
MAX_CHANNEL_BLOCKS = 40_000
_REFRACTORY_TICKS = 45
_CHUNK_EVENTS = 50_000


def simulate(*, seed: int = 0, channels: int = 96, blocks: int = 10) -> Recording:
    """Simulate blocks of 26 reaches, recorded without a break on an array of unsorted electrodes."""
    if not 1 <= channels <= MAX_CHANNELS or blocks < 1 or channels * blocks > MAX_CHANNEL_BLOCKS or seed < 0:
        raise KinewaveError(
            f"--channels must be 1 to {MAX_CHANNELS}, --blocks at least 1, their product at most "
            f"{MAX_CHANNEL_BLOCKS:,}, and --seed at least 0"
        )
    array_rng, task_rng, rng = np.random.default_rng(seed).spawn(3)
    cortex, movement = Cortex(channels, 3, array_rng), perform(blocks, task_rng)
    steps, step_ticks = len(movement.position), round(STEP_S * LAYOUT.hz)
    drive, slow = drive_of(movement.velocity, movement.position), slow_noise(steps, STEP_S, rng)
    trains = []
    for unit, lead in enumerate(np.rint(cortex.lead_s / STEP_S).astype(int)):
        rate = cortex.rates_hz(slice(unit, unit + 1), drive[lead:], slow[: steps - lead])
        # A Poisson process of this rate, by warping time with the expected count.
        expected = np.concatenate([[0.0], np.cumsum(rate) * STEP_S])
        warped = np.sort(rng.uniform(0, expected[-1], rng.poisson(expected[-1])))
        ticks = (np.interp(warped, expected, np.arange(len(expected))) * step_ticks).astype(np.int64)
        trains.append(ticks[np.diff(ticks, prepend=-_REFRACTORY_TICKS) >= _REFRACTORY_TICKS])
    ticks = np.concatenate(trains)
    order = np.argsort(ticks, kind="stable")
    units = np.repeat(np.arange(len(trains)), list(map(len, trains)))[order]
    waves = np.empty((len(units), 1, LAYOUT.samples), np.int16)
    for first in range(0, len(units), _CHUNK_EVENTS):
        waves[first : first + _CHUNK_EVENTS, 0] = cortex.waveforms(units[first : first + _CHUNK_EVENTS], rng)
    events = Events(
        ticks_to_ns(ticks[order], LAYOUT.hz),
        cortex.channel[units],
        Snippets.of(waves, LAYOUT.hz),
        unit=cortex.unit[units].astype(np.int32),
    )
    kinematics = Kinematics(seconds_to_ns(np.arange(steps) * STEP_S), movement.velocity, movement.position)
    segments = attach_movement([cut_at_gaps(events)], [kinematics], [seconds_to_ns(movement.trials)])
    return Recording("simulation", tuple(segments), electrodes=tuple(range(1, channels + 1)))
