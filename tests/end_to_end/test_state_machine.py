"""Stops, switches, kills, restarts and bad input, in a seeded random order, against real processes.

Whatever the order, nothing moves while the service should be stopped, and no value passes the limit.
"""

import math
import random
import time
from contextlib import ExitStack

import pytest

from kinewave.model.limits import speed_limit
from tests.support.faults import FAULTS, with_noise
from tests.support.service import NO_STALL, RawRig, RawSubscriber, engine_of, running_service, spikes_of, wait_until


class Day:
    """Each step acts on the service, and keeps its own account of what that should now be doing."""

    def __init__(self, folder, files, models, spikes, rng):
        self.folder, self.files, self.models, self.spikes, self.rng = folder, files, models, spikes, rng
        self.streams = spikes.messages(), with_noise(spikes, [2, 5, 9], 600, 0, 60 * 10**9).messages()
        self.stack, self.moved = ExitStack(), 0
        self.running, self.model, self.limit = True, models[0], None
        self.serve()
        self.control.upload(files / "counts.kwm")

    def serve(self, *options):
        self.stack.close()
        self.service = self.stack.enter_context(
            running_service(self.folder, self.files / "joint.kwm", *NO_STALL, *options)
        )
        self.control = self.service.control
        self.subscriber = self.stack.enter_context(RawSubscriber(self.service.publish))
        self.rig = self.stack.enter_context(RawRig(self.service.ingest))
        self.new_stream()

    def check(self, messages):
        for one in (one for one in messages if one["type"] == "estimate"):
            speed = math.hypot(*one["value"])
            assert speed <= (self.limit or speed_limit(self.model)) * (1 + 1e-12), one
            assert not speed or (self.running and one["state"] == "ok"), one
            self.moved += speed > 0

    def stream(self, spoil=lambda message: message):
        messages = self.rng.choice(self.streams)[self.at : self.at + 30]
        self.at += 30
        echoed = self.rig.play(map(spoil, messages))
        self.check(echoed)
        assert sum(one.get("bin") is not None for one in echoed) >= 30
        while self.subscriber.socket.poll(10):
            self.check(one for one in [self.subscriber.receive()] if one["sent_ns"] > self.changed_ns)

    def new_stream(self):
        self.at, self.changed_ns = 0, time.time_ns()
        assert self.rig.hello(**self.spikes.greeting)["type"] == "welcome"
        self.stream()

    def stop(self):
        self.control.stop()
        self.running = False

    def start(self):
        self.control.start()
        self.running = True

    def switch(self):
        self.model = self.rng.choice(self.models)
        self.control.activate(self.model.id)

    def adjust(self):
        self.limit = self.rng.choice([None, 3.0, 20.0])
        self.control.settings(gain=self.rng.choice([1, 100]), speed_limit=self.limit, auto_limit=self.limit is None)
        self.control.disable_only(self.rng.sample(range(1, 13), self.rng.randrange(4)))

    def bad_input(self):
        wild = [{"type": "reset", "value": [size, 0, 0]} for size in (300, 1e99)]
        self.rig.send(self.rng.choice([*wild, b"\xc1", {"type": "events", "seq": 0, "until_ns": 0}]))
        self.stream(self.rng.choice(list(FAULTS.values()))[0])

    def kill_engine(self):
        restarts = self.service.counters()["engine_restarts"]
        engine_of(self.service).kill()
        wait_until(lambda: self.service.counters()["engine_restarts"] > restarts)
        self.control.wait_until_ready()
        self.new_stream()

    def crash(self):
        self.service.process.kill()
        self.running = False
        self.serve()

    def restart(self):
        self.running = False
        self.serve("--resume")


@pytest.mark.parametrize("seed", [0, 1])
def test_nothing_moves_while_stopped_and_nothing_passes_the_limit(
    tmp_path, files, joint_model, counts_model, recording, seed
):
    rng = random.Random(seed)
    day = Day(tmp_path, files, [joint_model, counts_model], spikes_of(recording, 60), rng)
    steps = [day.stop, day.start, day.start, day.switch, day.adjust, day.bad_input, day.new_stream] * 8
    steps += [day.kill_engine, day.kill_engine, day.crash, day.crash, day.restart]
    with day.stack:
        for step in rng.sample(steps, len(steps)):
            step()
            day.changed_ns = time.time_ns()
            day.stream()
    assert day.moved > 300
