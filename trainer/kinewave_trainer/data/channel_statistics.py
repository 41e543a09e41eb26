"""What each electrode looked like in training, for the service to judge its health by."""

import numpy as np

from kinewave.recording.events import snippet_sizes
from kinewave.signals.rates import measure_strays
from kinewave_trainer.data.training_data import TrainingData

_MOST_SNIPPETS = 200_000


def channel_statistics(prepared: TrainingData) -> dict[str, dict[str, float | None]]:
    """Return each channel's rate, how far that strayed, and the mean range of its snippets."""
    bin_ns, sums = prepared.data.inputs.bin_ns, np.zeros((3, 65536))
    for recording, row in zip(prepared.recordings, prepared.test_rows, strict=True):
        for segment in recording.before_row(row, bin_ns).segments:
            sums[0] += np.bincount(segment.events.channel, minlength=65536)
            sample = segment.events[:: 1 + len(prepared.data.event_row) // _MOST_SNIPPETS]
            if sample and sample.snippets:
                sums[1] += np.bincount(sample.channel, minlength=65536)
                sums[2] += np.bincount(sample.channel, snippet_sizes(sample.snippets.load()), 65536)
    seconds, channels = len(prepared.data.truth) * bin_ns / 1e9, prepared.data.inputs.channels
    data = prepared.data
    strays = {
        channel: measure_strays(data.counts(electrode)[~data.bursts], data.spec(electrode, ()).limit, bin_ns / 1e9)
        for electrode, (channel, unit) in enumerate(data.electrodes)
        if unit is None
    }
    return {
        str(channel): {"rate_hz": events / seconds, "size": sizes / snippets if snippets else None}
        | strays.get(channel, {})
        for channel, (events, snippets, sizes) in zip(channels, sums[:, channels].T.tolist(), strict=True)
    }
