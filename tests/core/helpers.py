"""Cut, move and stream recordings."""

from dataclasses import replace

import numpy as np

from kinewave import Recording
from kinewave.decoding.offline import join_estimates
from kinewave.decoding.state import COUNTERS
from kinewave.recording.data import Segment

SECOND = 10**9
BIN = 16_000_000


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9, equal_nan=False)


def same_estimates(found, expected):
    np.testing.assert_array_equal(found.bins, expected.bins)
    close(found.values, expected.values)
    close(found.covariances, expected.covariances)


def moved(events, by_ns):
    return replace(events, time_ns=events.time_ns + by_ns)


def recording_of(*parts):
    """Make a segment of each run of sorted events."""
    return Recording("made", tuple(Segment(part, int(part.time_ns[0]), int(part.time_ns[-1])) for part in parts))


def end_of(events):
    return (int(events.time_ns.max()) // BIN + 1) * BIN


def push(stream, events, until_ns):
    return stream.push(events.time_ns, events.channel, until_ns, waveform=events.snippets.load())


def push_batches(stream, events, cuts_ns, *, early_ns=0, rng=None):
    """Send sorted events with an `until_ns` at each cut, and then one that closes their last bin."""
    parts, sent = [], 0
    for until_ns in [*cuts_ns, end_of(events)]:
        due = int(np.searchsorted(events.time_ns, until_ns + early_ns))
        rows = np.arange(sent, due)
        parts.append(push(stream, events[rng.permutation(rows) if rng else rows], until_ns))
        sent = due
    return join_estimates(parts)


def counters(stream):
    return dict(zip(COUNTERS, stream.plan.bins.counters.tolist(), strict=True))
