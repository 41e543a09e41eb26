"""A 1 GB NEV file to waveform features, beside neo reading the same file's waveforms."""

import struct
import sys
from pathlib import Path

import numpy as np

from benchmarks.measuring import WORK, measured, table

CHANNELS, SAMPLES, BYTES = 96, 48, 10**9
PACKET = np.dtype([("time", "<u4"), ("id", "<u2"), ("unit", "u1"), ("spare", "u1"), ("wave", "<i2", (SAMPLES,))])


def write_nev(path: Path) -> None:
    rng, chunk = np.random.default_rng(0), 100_000
    extended = [
        struct.pack("<8sHBBHHhhBBH8x", b"NEUEVWAV", one, 1, one, 250, 0, 0, -200, 0, 2, SAMPLES)
        for one in range(1, CHANNELS + 1)
    ]
    date = struct.pack("<8H", 2020, 1, 3, 1, 0, 0, 0, 0)
    sizes = 336 + 32 * CHANNELS, PACKET.itemsize
    with path.open("wb") as file:
        file.write(struct.pack("<8sBBHIIII16s288xI", b"NEURALEV", 2, 3, 1, *sizes, 30000, 30000, date, CHANNELS))
        file.writelines(extended)
        packets = np.zeros(chunk, PACKET)
        packets["id"], packets["wave"] = rng.integers(1, CHANNELS + 1, chunk), rng.normal(0, 100, (chunk, SAMPLES))
        for first in range(0, BYTES // PACKET.itemsize, chunk):
            packets["time"] = 6 * (first + np.arange(chunk))
            file.write(packets.data)


def ours(path: str) -> None:
    import kinewave
    from kinewave.model.spec import Inputs
    from kinewave.signals.features import feature_names
    from kinewave_trainer.data.waveforms import event_features

    recording = kinewave.read_recording(path)
    inputs = Inputs(16_000_000, (), 1, feature_names(recording.layout), recording.layout)
    assert len(event_features(recording.segments[0].events, inputs)) >= BYTES // PACKET.itemsize


def neo(path: str) -> None:
    from neo.rawio import BlackrockRawIO

    reader = BlackrockRawIO(path)
    reader.parse_header()
    waveforms = (reader.get_spike_raw_waveforms(0, 0, unit) for unit in range(reader.spike_channels_count()))
    assert sum(map(len, waveforms)) >= BYTES // PACKET.itemsize


if __name__ == "__main__":
    if sys.argv[1:]:
        {"ours": ours, "neo": neo}[sys.argv[1]](sys.argv[2])
    else:
        WORK.mkdir(exist_ok=True)
        write_nev(nev := WORK / "large.nev")
        runs = {
            name: min(measured("-m", "benchmarks.reading", name, nev) for _ in range(2)) for name in ("ours", "neo")
        }
        nev.unlink()
        table(
            ["Reader", "Seconds", "× neo", "Peak memory, mapped pages included (GB)"],
            [
                [name, f"{taken:.1f}", f"{taken / runs['neo'][0]:.2f}", f"{size:.2f}"]
                for name, (taken, size) in runs.items()
            ],
        )
