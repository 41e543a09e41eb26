"""Round trips of 96 channels with waveforms at real pace, in turn with a bare pyzmq echo of the same bytes.

The model checks for faults and follows levels. Meanwhile HTTP is polled, a WebSocket is open, and the recorder is on.
Give a number of bins, then any options of `serve` or the word `training`, to run just that.
"""

import gc
import multiprocessing
import sys
import time
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection

import msgpack
import numpy as np
import zmq
from matplotlib.figure import Figure
from websockets.sync.client import connect

import kinewave
from benchmarks.measuring import FIGURES, measured, simulated, table, trained
from benchmarks.streaming import batches, dealer, greet, round_trip_us, serving
from kinewave.base.arrays import Floats
from kinewave_clients import Control

BINS = 1500
OPTIONS = ((), ("--busy-poll",), ("--cpu", "1"), ("--realtime",), ("--cpu", "1", "--realtime"), ("training",))
POLL_S = 0.1


def echo(parent: Connection) -> None:
    socket = zmq.Context().socket(zmq.ROUTER)
    parent.send(socket.bind_to_random_port("tcp://127.0.0.1"))
    while True:
        socket.send_multipart(socket.recv_multipart())


def watch(url: str, parent: Connection) -> None:
    """Do as a GUI does."""
    with Control(url) as control, connect(url.replace("http", "ws") + "/v1/estimates", proxy=None) as socket:
        parent.send(None)
        polled = 0.0
        for _ in socket:
            if time.monotonic() > polled + POLL_S:
                polled = time.monotonic()
                control.status()


def start_training(ingest: str, control: Control) -> str:
    """Record the whole simulation, and start a job on it that outlasts the measurement."""
    control.start_recording()
    measured("-m", "kinewave", "replay", simulated(), "--ingest", ingest, "--speed", "max", "--send-kinematics")
    job = control.start_job(preset="paper")
    while not control.job(job)["progress"]:
        time.sleep(POLL_S)
    return job


def measure(bins: int, options: Sequence[str]) -> tuple[Floats, Floats, float]:
    """Return the service's round trips, the echo's, and the engine's own median."""
    recording = kinewave.read_recording(simulated())
    frames = [msgpack.packb(batch.message(seq)) for seq, batch in enumerate(batches(recording, bins))]
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    training = "training" in options
    with serving(trained(simulated()), *([] if training else options)) as (addresses, control):
        job = start_training(addresses["ingest"], control) if training else None
        helpers, answers, before = [], [], control.status()["counters"]["bins"]
        for target, arguments in ((echo, (theirs,)), (watch, (addresses["http"], theirs))):
            helpers.append(context.Process(target=target, args=arguments, daemon=True))
            helpers[-1].start()
            answers.append(ours.recv())
        control.start_recording()
        sockets = dealer(addresses["ingest"]), dealer(f"tcp://127.0.0.1:{answers[0]}")
        greet(sockets[0], recording)
        round_trip_us(sockets[1], b"", 0)
        trips, start = np.empty((2, bins)), time.perf_counter()
        gc.disable()
        for index, frame in enumerate(frames):
            for side, socket in enumerate(sockets):
                trips[side, index] = round_trip_us(socket, frame, start + 0.016 * (index + 1 + side / 2))
        gc.enable()
        status = control.status()
        assert status["counters"]["bins"] == before + bins
        assert not job or control.job(job)["state"] == "running"
        assert status["recording"]
        for helper in helpers:
            helper.kill()
    return trips[0], trips[1], status["latency_us"]["p50"]


def draw(ours: Floats, bare: Floats) -> None:
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    edges = np.geomspace(min(ours.min(), bare.min()), max(ours.max(), bare.max()), 70)
    for name, trips in (("bare pyzmq echo", bare), ("Kinewave", ours)):
        axes.hist(trips, edges, alpha=0.6, label=name)
    axes.set(xscale="log", yscale="log", xlabel="round trip (µs)", ylabel="bins")
    ticks = [tick for tick in (100, 200, 500, 1000, 2000, 5000, 10_000, 20_000) if edges[0] <= tick <= edges[-1]]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(FIGURES / "latency.png", dpi=110)


def rows() -> Iterator[list[str]]:
    for options in [sys.argv[2:]] if sys.argv[1:] else OPTIONS:
        ours, bare, engine_us = measure(int(sys.argv[1]) if sys.argv[1:] else BINS, options)
        if not options:
            draw(ours, bare)
        pairs = zip(np.percentile(ours, [50, 99]), np.percentile(bare, [50, 99]), strict=True)
        cells = [f"{own:.0f} / {other:.0f} = {own / other:.2f}" for own, other in pairs]
        yield [" ".join(options) or "none", *cells, f"{ours.max():.0f} / {bare.max():.0f}", f"{engine_us:.0f}"]


if __name__ == "__main__":
    table(["Options", "Median (µs), ours / echo", "p99", "Maximum", "Engine alone, median"], rows())
