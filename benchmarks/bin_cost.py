"""What a whole 96-channel bin costs, beside what other Kalman filters spend on counts alone."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from ezmsg.learn.process.refit_kalman import RefitKalmanFilterProcessor, RefitKalmanFilterSettings
from ezmsg.util.messages.axisarray import AxisArray
from filterpy.kalman import KalmanFilter
from threadpoolctl import threadpool_limits

import kinewave
from benchmarks.measuring import interleaved, simulated, table, trained
from kinewave.base.arrays import Floats
from kinewave.recording.events import Events

BINS = 1000
BIN_NS = 16_000_000
MODELS = {
    "paper preset": ("--preset", "paper"),
    "default, counts alone": ("--equations", "counts"),
    "default": (),
    "dkf": ("--decoder", "dkf"),
}


def ours(model: Path, batches: list[Events]) -> Callable[[], None]:
    """Features, binning, lags, transforms and the filter, through the public `push`."""
    stream = kinewave.Stream(kinewave.load_model(model))
    columns = [(one.time_ns, one.channel, one.snippets.load()) for one in batches]

    def run() -> None:
        stream.begin(0)
        for index, (time_ns, channel, waveform) in enumerate(columns):
            stream.push(time_ns, channel, (index + 1) * BIN_NS, waveform=waveform)

    return run


def ezmsg_learn(counts: Floats, velocity: Floats) -> Callable[[], None]:
    processor = RefitKalmanFilterProcessor(settings=RefitKalmanFilterSettings(steady_state=True))
    processor.fit(counts, velocity)
    axes = {"time": AxisArray.TimeAxis(fs=62.5)}
    messages = [AxisArray(row[None], dims=["time", "ch"], axes=axes) for row in counts[:BINS]]

    def run() -> None:
        for message in messages:
            processor(message)

    return run


def filterpy(counts: Floats, velocity: Floats) -> Callable[[], None]:
    peer = KalmanFilter(dim_x=velocity.shape[1], dim_z=counts.shape[1])
    peer.F, peer.H = np.linalg.lstsq(velocity[:-1], velocity[1:])[0].T, np.linalg.lstsq(velocity, counts)[0].T
    peer.Q, peer.R = np.cov((velocity[1:] - velocity[:-1] @ peer.F.T).T), np.cov((counts - velocity @ peer.H.T).T)

    def run() -> None:
        for row in counts[:BINS]:
            peer.predict()
            peer.update(row)

    return run


def main() -> None:
    recording = kinewave.read_recording(simulated())
    events = recording.segments[0].events
    batches = [events.between(index * BIN_NS, (index + 1) * BIN_NS) for index in range(10 * BINS)]
    counts = np.array([np.bincount(batch.channel, minlength=97) for batch in batches], dtype=float)
    counts = counts[:, counts.any(axis=0)]  # The peers cannot take a dead channel.
    counts, velocity = counts - counts.mean(axis=0), recording.truth("velocity", BIN_NS)[: len(counts)]
    contenders = {
        f"Kinewave, {name}": ours(trained(simulated(), *options), batches[:BINS]) for name, options in MODELS.items()
    }
    contenders |= {"ezmsg-learn": ezmsg_learn(counts, velocity), "filterpy": filterpy(counts, velocity)}
    with threadpool_limits(1):
        seconds = interleaved(contenders, rounds=9)
    table(
        ["Decoder", "µs a bin", "× ezmsg-learn", "× filterpy"],
        [
            [name, f"{1e6 * own / BINS:.1f}", f"{own / seconds['ezmsg-learn']:.2f}", f"{own / seconds['filterpy']:.3f}"]
            for name, own in seconds.items()
        ],
    )


if __name__ == "__main__":
    main()
