"""ReFIT, round after round, with a simulated user in the loop."""

import numpy as np

from kinewave import Stream
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import join_events
from kinewave.recording.kinematics import Kinematics
from kinewave_clients.simulation.centre_out import Task, summarise
from kinewave_clients.simulation.subject import Faults, LiveArray, User
from kinewave_trainer import Settings, train
from tests.support.subject import BIN_NS

BINS = 7500


def block(model, number, turn=0.0):
    """Return two minutes' recording and time to target. With no model a hand moves, and is recorded with a turn."""
    task_rng, user_rng, rng = np.random.default_rng([2, number]).spawn(3)
    task, user, array = Task(2, task_rng), User(2, user_rng), LiveArray(2, 48, 2, Faults(), rng)
    stream, parts, moved = model and Stream(model), [], []
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    for k in range(BINS):
        user.look(task.cursor, task.target)
        parts.append(events := array.events(k, user, task.cursor))
        velocity = user.hand_velocity
        if stream:
            estimates = stream.push(events.time_ns, events.channel, (k + 1) * BIN_NS, waveform=events.snippets.load())
            velocity = estimates.values.sum(axis=0)
        moved.append((velocity, task.cursor, task.target))
        task.move(velocity, bool(stream))
    movement = Kinematics(np.arange(BINS) * BIN_NS + BIN_NS // 2, *np.stack(moved, axis=1) @ rotation)
    segment = Segment(join_events(parts).sorted(), 0, BINS * BIN_NS - 1, movement)
    recording = Recording("block", (segment,), acquisition={"decoder_gain": 1.0} if stream else {})
    return recording, summarise(task.reaches)["time_to_target_s"]


def test_rounds_repair_a_turn_of_45_degrees_and_then_keep_the_speed_and_the_control():
    model, speeds, times_s = train(block(None, 0, np.pi / 4)[0]), [], []
    for number in range(1, 6):
        recording, seconds = block(model, number)
        model = train(recording, Settings(intention=True), refit=model)
        speeds.append(model.push_speed)
        times_s.append(seconds)
    assert speeds == sorted(speeds)
    assert times_s[0] > 3
    assert max(times_s[3:]) < 1.5, times_s  # With no turn, this user's first model takes 1.27 s.
