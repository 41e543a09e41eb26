"""A day of simulated data, flat out and recorded, through all that can happen in one. Then its replay.

Each hour has a calibration, a switch of model, two minutes of failing electrodes and an electrode switched off. The rig
restarts every second hour. Give a number of hours to run fewer than 24. The recording needs 0.3 GB an hour.
"""

import itertools
import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import msgpack
import numpy as np
import psutil
from matplotlib.figure import Figure

from benchmarks.measuring import FIGURES, WORK, made, table
from benchmarks.streaming import BIN_NS, dealer
from kinewave.base.arrays import Floats
from kinewave.protocol.wire import Batch, Hello
from kinewave.recording.layout import INT16_SNIPPETS
from kinewave_clients import Control
from kinewave_clients.local_service import KINEWAVE, local_service
from kinewave_clients.simulation.centre_out import Task
from kinewave_clients.simulation.cortex import LAYOUT
from kinewave_clients.simulation.subject import Faults, LiveArray, User

CHANNELS, MINUTE_BINS, LOOP_MINUTES, IN_FLIGHT = 24, 3750, 10, 64
BINS_A_MESSAGE = 4
"""Except in a calibration, which gets one. It shortens the run."""
CALIBRATE, SWITCH, FAIL, OFF, ON = 11, 25, 41, 50, 55
"""The minute of each hour at which each begins."""
LOSSES = ("unrecorded_messages", "undelivered_messages", "rejected_messages", "missing_messages", "late_events")

Bin = tuple[Batch, dict[str, Floats]]
"""Its events, and its kinematics."""


def by_hand(faults: Faults, minutes: int) -> list[Bin]:
    """Return the bins of a subject whose hand moves the cursor."""
    task_rng, user_rng, rng = np.random.default_rng(0).spawn(3)
    task, user, array, bins = Task(2, task_rng), User(2, user_rng), LiveArray(0, CHANNELS, 2, faults, rng), []
    for number in range(minutes * MINUTE_BINS):
        user.look(task.cursor, task.target)
        events = array.events(number, user, task.cursor).sorted()
        columns = (one.tobytes() for one in (events.time_ns, events.channel, events.snippets.load()))
        movement = {"velocity": user.hand_velocity, "position": task.cursor, "target": task.target}
        bins.append((Batch(*columns, INT16_SNIPPETS, (number + 1) * BIN_NS), movement))
        task.move(user.hand_velocity, False)
    return bins


def models(bins: list[Bin]) -> list[Path]:
    WORK.mkdir(exist_ok=True)
    times, channels, waves = (b"".join(batch[column] for batch, _ in bins) for column in range(3))
    np.savez(
        WORK / "soak.npz",
        event_time=np.frombuffer(times, np.int64) / 1e9,
        event_channel=np.frombuffer(channels, np.uint16),
        waveform=np.frombuffer(waves, np.int16).reshape(-1, LAYOUT.samples),
        waveform_hz=LAYOUT.hz,
        kinematics_time=(np.arange(len(bins)) + 0.5) * BIN_NS / 1e9,
        velocity=[movement["velocity"] for _, movement in bins],
    )
    return [made(f"soak-{name}.kwm", "train", WORK / "soak.npz", "--decoder", name) for name in ("kalman", "dkf")]


class Rig:
    """One stream, from clock 0. It fails if a bin's estimate is missing, repeated or out of order."""

    def __init__(self, address: str, states: Counter[str]) -> None:
        self.socket, self._states, self._sent, self._heard = dealer(address), states, 0, 0
        self.socket.rcvtimeo, self._seqs = 60_000, itertools.count()
        self.socket.send(msgpack.packb(Hello(echo=True, takeover=True, layout=LAYOUT, kind=INT16_SNIPPETS).message()))

    def _hear(self, until: int) -> None:
        while self._heard < until:
            message = msgpack.unpackb(self.socket.recv())
            assert message["type"] != "error", message
            if message.get("bin") is not None:
                assert message["bin"] == self._heard, message
                self._heard += 1
                self._states[message.get("reason") or message["state"]] += 1

    def play(self, bins: list[Bin], with_targets: bool) -> None:
        step = 1 if with_targets else BINS_A_MESSAGE
        for first in range(0, len(bins), step):
            batches, movement = [batch for batch, _ in bins[first : first + step]], bins[first][1]
            self._sent += len(batches)
            until_ns, (times, channels, waves, *_) = self._sent * BIN_NS, zip(*batches, strict=True)
            moved = np.frombuffer(b"".join(times), np.int64) + (until_ns - batches[-1].until_ns)
            batch = Batch(moved.tobytes(), b"".join(channels), b"".join(waves), INT16_SNIPPETS, until_ns)
            self.socket.send(msgpack.packb(batch.message(next(self._seqs))))
            if with_targets:
                columns = {name: movement[name].tobytes() for name in ("position", "target")}
                self.socket.send(msgpack.packb({"type": "kinematics", "time_ns": [until_ns - BIN_NS // 2], **columns}))
            self._hear(self._sent - IN_FLIGHT)
        self._hear(self._sent)


def day(
    hours: int, ingest: str, control: Control, healthy: list[Bin], paths: list[Path]
) -> tuple[Counter[str], Floats]:
    """Return how many there were of each thing, and the two processes' megabytes after each hour."""
    failing, ids = by_hand(Faults(fail_fraction=0.25), 3), [control.upload(path) for path in paths]
    engine, states, memory, rig = psutil.Process(control.status()["engine"]["pid"]), Counter[str](), [], None
    for hour, minute in np.ndindex(hours, 60):
        if not (hour % 2 or minute):
            if rig:
                rig.socket.close()
            rig = Rig(ingest, states)
        if minute == CALIBRATE:
            control.calibrate()
        elif minute == SWITCH:
            states[f"calibrations {control.calibration()['state']}"] += 1
            control.activate(ids[(hour + 1) % 2])
        elif minute in (OFF, ON):
            control.switch_channel(1 + hour % CHANNELS, enabled=minute == ON)
        first = minute % LOOP_MINUTES * MINUTE_BINS
        bins = failing if 0 <= minute - FAIL < 2 else healthy
        rig.play(bins[first : first + MINUTE_BINS], 0 <= minute - CALIBRATE < 2)
        if minute == 59:
            memory.append([one.memory_info().rss / 1e6 for one in (engine, engine.parent())])
            print(f"hour {hour + 1}: {memory[-1][0]:.0f} and {memory[-1][1]:.0f} MB", file=sys.stderr)
    rig.socket.close()
    return states, np.array(memory)


def draw(memory: Floats) -> None:
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(len(memory)) + 1, memory, marker=".", label=["engine", "HTTP and recorder"])
    axes.set(xlabel="hours of data", ylabel="resident memory (MB)", ylim=(0, 1.15 * memory.max()))
    axes.legend(frameon=False, loc="lower right")
    figure.savefig(FIGURES / "soak.png", dpi=110)


def main(hours: int) -> None:
    paths = models(healthy := by_hand(Faults(), LOOP_MINUTES))
    with TemporaryDirectory(dir=WORK) as first, TemporaryDirectory(dir=WORK) as second:
        with local_service(Path(first), str(paths[0])) as addresses, Control(addresses["http"]) as control:
            control.wait_until_ready()
            control.start_recording()
            start = time.perf_counter()
            states, memory = day(hours, addresses["ingest"], control, healthy, paths)
            seconds, recording, status = time.perf_counter() - start, control.stop_recording(), control.status()
        path, counters = next(Path(first).rglob(f"{recording}.kwr")), status["counters"]
        counted = {name: counters[name] for name in ("bins", "streams", "electrode_failures", *LOSSES)}
        facts = {"× real time": round(3600 * hours / seconds), "GB recorded": round(path.stat().st_size / 1e9, 1)}
        table(["In the day", "Count"], (dict(states) | counted | facts).items())
        table(
            ["After hour", "Engine (MB)", "HTTP and recorder (MB)"],
            [[at + 1, *one] for at, one in enumerate(memory.round())],
        )
        if hours == 24:
            draw(memory)
        with local_service(Path(second)) as addresses, Control(addresses["http"]) as control:
            control.wait_until_ready()
            options = "--ingest", addresses["ingest"], "--control", addresses["http"], "--allow-differences", "--json"
            replayed = json.loads(subprocess.check_output([*KINEWAVE, "replay", path, "--speed", "max", *options]))
    table(["In the replay", "Count"], [[name, replayed[name]] for name in ("recorded", "identical", "different")])
    assert not status["recording_error"]
    assert not any(counters[name] for name in LOSSES)
    assert replayed["identical"] == replayed["recorded"] == counters["bins"] == hours * 60 * MINUTE_BINS


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 24)
