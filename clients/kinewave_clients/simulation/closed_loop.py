"""Run the simulated subject against a service."""

import itertools
import time
from collections.abc import Callable

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.base.errors import KinewaveError
from kinewave.detection.settings import Recipe
from kinewave.recording.events import Events
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.bridges.stages import Source
from kinewave_clients.rig import Rig
from kinewave_clients.simulation.centre_out import Task
from kinewave_clients.simulation.cortex import LAYOUT
from kinewave_clients.simulation.subject import BIN_S, LiveArray, User
from kinewave_clients.simulation.voltage import Amplifier

_CATCH_UP_S = 0.1
_BIN_SAMPLES, _LEAD_SAMPLES = round(BIN_S * LAYOUT.hz), 45
"""Blocks of voltage end just after a bin does, so that each closes one in spite of the detector's delay."""


Sender = Callable[[int, Events], bool]
"""Sends one bin's events, given its number. Returns False if the service is away."""


def as_events(rig: Rig) -> Sender:
    """Send them as they are."""

    def send(number: int, events: Events) -> bool:
        assert events.snippets
        return rig.send(events.time_ns, events.channel, (number + 1) * DEFAULT_BIN_NS, waveform=events.snippets.load())

    return send


def as_voltage(rig: Rig, channels: int, rng: np.random.Generator) -> Sender:
    """Turn them into voltage, and send that as a bridge does."""
    amplifier, out = Amplifier(channels, rng), SampleForwarder(rig, Recipe(), is_live=False)
    out.begin(Source(LAYOUT.hz, tuple(range(1, channels + 1))))

    def send(number: int, events: Events) -> bool:
        dropped = rig.dropped
        out.samples(number * _BIN_SAMPLES + _LEAD_SAMPLES, amplifier.record(events, _BIN_SAMPLES))
        return rig.dropped == dropped

    return send


def run_block(
    rig: Rig,
    send: Sender,
    task: Task,
    user: User,
    array: LiveArray,
    seconds: float | None,
    speed: float | None,
    hand: bool | None,
) -> None:
    """Play until the time is up. The hand moves the cursor always, never, or (None) until the first estimate.

    Each bin waits for the service, so the outcome is the same at any speed.
    """
    velocity, by_brain, due = np.zeros_like(task.cursor), False, time.perf_counter()
    for number in itertools.count() if seconds is None else range(round(seconds / BIN_S)):
        user.look(task.cursor, task.target)
        events = array.events(number, user, task.cursor)
        if speed:
            due = max(due + BIN_S / speed, time.perf_counter() - _CATCH_UP_S)
            time.sleep(max(due - time.perf_counter(), 0))
        sent = send(number, events)
        # A stall belongs to no bin, and comes of wall time, which must not reach the outcome.
        estimates = [one for one in rig.flush() if one.bin is not None] if sent else []
        if estimates and not hand:
            if estimates[-1].target != "velocity" or len(estimates[-1].value) != len(velocity):
                raise KinewaveError(
                    f"the task needs a model of velocity in {len(velocity)} dimensions; see --dimensions"
                )
            velocity, by_brain = np.array(estimates[-1].value), True
        elif not by_brain and hand is not False:
            velocity = user.hand_velocity
        elif not sent or not rig.welcome.model:
            velocity = np.zeros_like(velocity)
            time.sleep(0 if speed or sent else BIN_S)
        centre_ns = number * DEFAULT_BIN_NS + DEFAULT_BIN_NS // 2
        rig.send_kinematics(
            centre_ns, velocity=None if hand is False else velocity, position=task.cursor, target=task.target
        )
        task.move(velocity, by_brain and not (estimates and estimates[-1].assist))
