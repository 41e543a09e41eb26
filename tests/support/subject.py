"""A simulated user with no hand, at a real service."""

import numpy as np

from kinewave_clients import Rig
from kinewave_clients.simulation.centre_out import Task, summarise
from kinewave_clients.simulation.cortex import LAYOUT
from kinewave_clients.simulation.subject import BIN_S, Faults, LiveArray, User

BIN_NS = 16_000_000


class Subject(Rig):
    """It sends only position and target, and keeps every estimate of a bin."""

    def __init__(self, service, seed=1, channels=48, block=0):
        super().__init__(service.ingest, waveform=LAYOUT, takeover=True, timeout_s=60)
        task_rng, user_rng, rng = np.random.default_rng([seed, block]).spawn(3)
        self.task, self.user = Task(2, task_rng), User(2, user_rng)
        self.array, self.bins, self.heard = LiveArray(seed, channels, 2, Faults(), rng), 0, []

    def play(self, seconds, trying=True, turn=0.0, silent=False):
        """Return how the reaches that ended went. `turn` rotates the cursor's movement, in radians."""
        task, first, rotation = self.task, len(self.task.reaches), np.exp(1j * turn)
        for number in range(self.bins, self.bins + round(seconds / BIN_S)):
            self.user.look(task.cursor, task.target if trying else task.cursor)
            events = self.array.events(number, self.user, task.cursor)[: 0 if silent else None]
            self.send(events.time_ns, events.channel, (number + 1) * BIN_NS, waveform=events.snippets.load())
            self.heard += (estimates := [one for one in self.flush() if one.bin is not None])
            self.send_kinematics(number * BIN_NS + BIN_NS // 2, position=task.cursor, target=task.target)
            velocity = complex(*estimates[-1].value) * rotation if estimates else 0j
            task.move(np.array([velocity.real, velocity.imag]), True)
            self.bins = number + 1
        self.flush()
        return summarise(task.reaches[first:])
