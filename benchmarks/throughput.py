"""1,024 channels flat out; memory over an hour of data; and the first bin after a start or a model switch."""

import json
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import psutil

import kinewave
from benchmarks.measuring import WORK, simulated, table, trained
from benchmarks.streaming import BIN_NS, batches, dealer, greet, round_trip_us, serving
from kinewave.model.file import freeze
from kinewave.model.spec import Equation, Header, Inputs, Matrices
from kinewave.recording.layout import Layout
from kinewave.signals.families import Signal
from kinewave.signals.features import feature_names
from kinewave_clients.local_service import KINEWAVE

CHANNELS, RATE_HZ, SAMPLES, SECONDS = 1024, 100, 48, 40
HOUR_BINS = 225_000
STARTS, BINS_AFTER = 6, 40


def dense_recording() -> Path:
    """Only the rate matters here, so the events are random."""
    path, rng, count = WORK / "dense.npz", np.random.default_rng(0), CHANNELS * RATE_HZ * SECONDS
    if not path.exists():
        shapes = np.pad(np.load(simulated(8, 1))["waveform"], ((0, 0), (0, SAMPLES - 32)))
        np.savez(
            path,
            event_time=np.sort(rng.uniform(0, SECONDS, count)),
            event_channel=rng.integers(CHANNELS, size=count, dtype=np.uint16),
            waveform=shapes[rng.integers(len(shapes), size=count)],
            waveform_hz=30000.0,
        )
    return path


def flat_out() -> None:
    recording = dense_recording()
    model = WORK / "dense.kwm"
    kinewave.save_model(widest_model(), model)
    with serving(model) as (addresses, _):
        command = [*KINEWAVE, "replay", recording, "--ingest", addresses["ingest"], "--speed", "max", "--json"]
        speeds = [json.loads(subprocess.check_output(command))["times_real_time"] for _ in range(3)]
    table(
        ["Channels", "Events a second", "Equations", "× real time"],
        [[CHANNELS, CHANNELS * RATE_HZ, 4 * CHANNELS, f"{np.median(speeds):.1f}"]],
    )


def widest_model() -> kinewave.Model:
    """A count and three moments on every channel, at assorted lags, with every transform."""
    layout, rng = Layout(SAMPLES, 1, 30000.0), np.random.default_rng(0)
    signals = tuple(Signal(channel, family, 1e9) for channel in range(CHANNELS) for family in ((), (0,), (1, 1), (3,)))
    kinds = [
        ("identity", 0.0, 1.0),
        ("sqrt", 0.0, 1.0),
        ("ace", 0.0, 1.0, tuple(np.arange(7.0)), tuple(np.arange(7.0))),
    ]
    equations = tuple(Equation(index, index % 13, *kinds[index % 3]) for index in range(len(signals)))
    inputs = Inputs(BIN_NS, tuple(range(CHANNELS)), 10**6, feature_names(layout), layout)
    header = Header("kalman", "velocity", ("vx", "vy", "vz"), inputs, signals, equations, {})
    loading, eye = rng.normal(size=(len(signals), 3)) / 100, np.eye(3)
    return freeze(
        header,
        Matrices(np.zeros(3), loading.T, loading.T @ loading, loading, np.eye(len(signals)), 0.95 * eye, eye / 10, eye),
    )


def hour() -> None:
    recording = kinewave.read_recording(simulated())
    loop = batches(recording, 5000)
    with serving(trained(simulated())) as (addresses, control):
        control.start_recording()
        engine = psutil.Process(control.status()["engine"]["pid"])
        socket, rows = dealer(addresses["ingest"]), []
        greet(socket, recording)
        for seq in range(HOUR_BINS):
            batch, shift_ns = loop[seq % len(loop)], (seq - seq % len(loop)) * BIN_NS
            times = (np.frombuffer(batch.times, np.int64) + shift_ns).tobytes()
            socket.send(msgpack.packb(batch._replace(times=times, until_ns=batch.until_ns + shift_ns).message(seq)))
            if seq >= 8:
                socket.recv()
            if (minute := (seq + 1) * 60 / HOUR_BINS) in (5, 15, 30, 60):
                rows.append(
                    [f"{minute:.0f}", *(f"{one.memory_info().rss / 1e6:.1f}" for one in (engine, engine.parent()))]
                )
        assert not control.status()["recording_error"]
    table(["Minutes of data", "Engine (MB)", "HTTP and recorder (MB)"], rows)


def first_bins() -> None:
    recording = kinewave.read_recording(simulated())
    frames = [msgpack.packb(batch.message(seq)) for seq, batch in enumerate(batches(recording, 2 * BINS_AFTER))]
    trips = np.empty((STARTS, len(frames)))
    for row in trips:
        with serving(trained(simulated())) as (addresses, control):
            other, socket = control.upload(trained(simulated(), "--preset", "paper")), dealer(addresses["ingest"])
            greet(socket, recording)
            for index, frame in enumerate(frames):
                if index == BINS_AFTER:
                    control.activate(other)
                row[index] = round_trip_us(socket, frame, time.perf_counter() + 0.016)
    rows = []
    for name, part in (("start", trips[:, :BINS_AFTER]), ("model switch", trips[:, BINS_AFTER:])):
        low, middle, high = np.percentile(part[:, 1:], [10, 50, 90])
        rows.append([name, f"{np.median(part[:, 0]):.0f}", f"{middle:.0f} ({low:.0f} to {high:.0f})"])
    table(["After a", "First bin, median (µs)", "The rest: median (p10 to p90)"], rows)


if __name__ == "__main__":
    flat_out()
    hour()
    first_bins()
