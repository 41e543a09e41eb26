"""Ways to spoil a stream."""

import numpy as np

from tests.support.service import BIN_NS, Spikes


def with_noise(spikes, channels, hz, start_ns, stop_ns):
    """Add crossings at random times, with waveforms taken from anywhere."""
    rng, count = np.random.default_rng(0), round(hz * (stop_ns - start_ns) / 1e9) * len(channels)
    time_ns = np.r_[spikes.time_ns, rng.integers(start_ns, stop_ns, count)]
    channel = np.r_[spikes.channel, rng.choice(channels, count)].astype(np.uint16)
    rows, order = (
        np.r_[: len(spikes.time_ns), rng.integers(len(spikes.time_ns), size=count)],
        time_ns.argsort(stable=True),
    )
    return Spikes(time_ns[order], channel[order], spikes.waveform[rows[order]], spikes.hz)


def without(spikes, channels, start_ns, stop_ns):
    kept = ~(np.isin(spikes.channel, channels) & (spikes.time_ns >= start_ns) & (spikes.time_ns < stop_ns))
    return Spikes(spikes.time_ns[kept], spikes.channel[kept], spikes.waveform[kept], spikes.hz)


def _changed(key, dtype, change):
    return lambda message: message | {key: change(np.frombuffer(message[key], dtype)).tobytes()}


def _noisy(message):
    channel = np.arange(1, 49, dtype=np.uint16).repeat(12)
    time_ns = np.full(len(channel), message["until_ns"] - BIN_NS)
    return message | {"time_ns": time_ns.tobytes(), "channel": channel.tobytes(), "waveform": bytes(64 * len(channel))}


FAULTS = {
    "silent": (lambda message: message | dict.fromkeys(("time_ns", "channel", "waveform"), b""), "silent"),
    "numbered from 129": (_changed("channel", np.uint16, lambda channel: channel + 128), "numbered"),
    "microseconds": (_changed("time_ns", np.int64, lambda time_ns: time_ns // 1000), "nanoseconds"),
    "noisy": (_noisy, "noisy"),
}
"""For each fault of the whole array: what it does to a message, and a word of its reason."""
