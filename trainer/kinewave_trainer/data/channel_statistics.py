"""What each electrode looked like in training, for the service to judge its health by."""

import itertools

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.recording.data import Recording
from kinewave.recording.events import snippet_sizes
from kinewave.signals.rates import measure_strays
from kinewave_trainer.data.training_data import TrainingData

_MOST_SNIPPETS = 50_000


def _rates_and_sizes(recording: Recording, channels: list[int], bin_ns: int) -> Floats:
    sums, step = np.zeros((3, 65536)), 1 + sum(len(one.events) for one in recording.segments) // _MOST_SNIPPETS
    for segment in recording.segments:
        sums[0] += np.bincount(segment.events.channel, minlength=65536)
        if (sample := segment.events[::step]) and sample.snippets:
            sums[1] += np.bincount(sample.channel, minlength=65536)
            sums[2] += np.bincount(sample.channel, snippet_sizes(sample.snippets.load()), 65536)
        segment.events.release()
    events, snippets, sizes = sums[:, channels]
    return np.array([events * 1e9 / (len(recording.bins(bin_ns)) * bin_ns), sizes / np.maximum(snippets, 1)])


def by_session(prepared: TrainingData) -> Floats:
    """Return each channel's rate, and the mean range of its snippets: sessions × 2 × channels."""
    inputs, parts = prepared.data.inputs, zip(prepared.recordings, prepared.test_rows, strict=True)
    return np.array(
        [
            _rates_and_sizes(one.before_row(row, inputs.bin_ns), list(inputs.channels), inputs.bin_ns)
            for one, row in parts
        ]
    )


def channel_statistics(prepared: TrainingData, sessions: Floats) -> dict[str, dict[str, float | None]]:
    """Return each channel's rate and size on the last day that it fired, and how far its count strayed on any."""
    data, strays = prepared.data, {}
    spans = list(itertools.starmap(slice, itertools.pairwise(data.sessions.tolist())))
    for electrode, (channel, unit) in enumerate(data.electrodes):
        if unit is None:
            counts, limit = data.counts(electrode), data.spec(electrode, ()).limit
            days = [measure_strays(counts[span][~data.bursts[span]], limit, data.inputs.bin_ns / 1e9) for span in spans]
            strays[channel] = {name: max(day.get(name, 0.0) for day in days) for name in max(days, key=len)}
            if data.binned is not None and np.isfinite(own := data.binned[electrode, 0, spans[-1]]).any():
                strays[channel]["binned"] = float(own[np.isfinite(own)].mean(dtype=np.float64))
    last = len(sessions) - 1 - (sessions[::-1, 0] > 0).argmax(axis=0)
    latest = sessions[last, :, np.arange(len(last))].tolist()
    return {
        str(channel): {"rate_hz": rate_hz, "size": size or None} | strays.get(channel, {})
        for channel, (rate_hz, size) in zip(data.inputs.channels, latest, strict=True)
    }
