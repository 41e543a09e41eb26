import numpy as np

from kinewave import Stream
from kinewave.decoding.planning import lay_out
from kinewave.model.dropping import noise_precision, without_channels

BIN_NS = 16_000_000


def test_a_restored_channel_brings_back_no_baseline_from_its_fault(counts_model):
    channel = min(counts_model.used_channels)
    dropped = without_channels(counts_model, {channel}, noise_precision(counts_model))
    found = []
    for faulty_events in (0, 5):
        stream = Stream(lay_out(dropped, {channel}))
        stream.track_baselines(10.0)
        time_ns = np.repeat(np.arange(500) * BIN_NS, faulty_events)
        stream.push([], [], 0)
        stream.push(time_ns, np.full(len(time_ns), channel), 250 * BIN_NS)
        stream.push([], [], 520 * BIN_NS)
        stream.reweight(lay_out(counts_model))
        found.append(stream.push([], [], 530 * BIN_NS).values)
    np.testing.assert_allclose(*found, atol=1e-9)
