"""Large arrays, flat out and at real pace; and the first bin after a start or a model switch."""

import json
import subprocess
import time

import msgpack
import numpy as np

import kinewave
from benchmarks.measuring import simulated, table, trained
from benchmarks.streaming import BIN_NS, batches, dealer, greet, round_trip_us, serving
from kinewave_clients.local_service import KINEWAVE

SIZES, PACED_BINS = ((1024, 3), (4096, 3)), 1500
STARTS, BINS_AFTER = 6, 40


def large_array(channels: int, blocks: int) -> list[object]:
    """Replay a simulation flat out through a model that was trained on it; then time its bins at real pace."""
    path = simulated(channels, blocks)
    model, recording = trained(path), kinewave.read_recording(path)
    frames = [msgpack.packb(batch.message(seq)) for seq, batch in enumerate(batches(recording, PACED_BINS))]
    with serving(model) as (addresses, control):
        greet(socket := dealer(addresses["ingest"]), recording)
        start = time.perf_counter()
        trips = [round_trip_us(socket, frame, start + 0.016 * (at + 1)) for at, frame in enumerate(frames)]
        engine = control.status()["latency_us"]
        command = [*KINEWAVE, "replay", path, "--ingest", addresses["ingest"], "--speed", "max", "--takeover", "--json"]
        speeds = [json.loads(subprocess.check_output(command))["times_real_time"] for _ in range(3)]
    events = sum(recording.events_by_channel().values()) * 1e9 / BIN_NS / len(recording.bins(BIN_NS))
    return [
        channels,
        f"{events:,.0f}",
        len(kinewave.load_model(model).header.equations),
        f"{np.median(speeds):.1f}",
        f"{engine['p50']:.0f} / {engine['p99']:.0f}",
        "{:.0f} / {:.0f}".format(*np.percentile(trips, [50, 99])),
    ]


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
    header = ["Channels", "Events a second", "Equations", "× real time", "Engine (µs), median / p99", "Round trip"]
    table(header, (large_array(*size) for size in SIZES))
    first_bins()
