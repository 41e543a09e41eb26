"""Write Blackrock files byte by byte, at 30,000 ticks a second."""

import struct

import numpy as np

HZ = 30000
START, STOP, PAUSE, RESUME = range(4)


def spike(tick, channel, unit, waveform):
    return tick, channel, bytes([unit, 0]) + np.asarray(waveform).tobytes()


def digital(tick, value):
    return tick, 0, struct.pack("<BxH", 1, value)


def recording_event(tick, reason):
    return tick, 0xFFF9, struct.pack("<H", reason)


def write_nev(path, packets, *, version=(2, 3), samples=48, sample_bytes=2, nanovolts=250):
    """`packets` come from `spike`, `digital` and `recording_event`, in file order."""
    head = struct.Struct("<QH" if version[0] >= 3 else "<IH")
    size = head.size + 2 + samples * sample_bytes
    channels = sorted({channel for _, channel, _ in packets if 0 < channel <= 10000})
    width = 0 if version == (2, 1) else samples
    extended = [
        struct.pack("<8sHBBHHhhBBH8x", b"NEUEVWAV", channel, 1, 1, nanovolts, 0, 0, -100, 0, sample_bytes, width)
        for channel in channels
    ]
    extended += [struct.pack("<8sH16s6x", b"NEUEVLBL", channel, b"elec") for channel in channels]
    magic = b"BREVENTS" if version[0] >= 3 else b"NEURALEV"
    fields = (*version, sample_bytes == 2, 336 + 32 * len(extended), size, HZ, HZ, len(extended))
    body = [(head.pack(tick, channel) + rest).ljust(size, b"\0") for tick, channel, rest in packets]
    path.write_bytes(b"".join([struct.pack("<8sBBHIIII304xI", magic, *fields), *extended, *body]))
    return path


def write_nsx(path, labels, blocks, *, version=(2, 3), period=30, clock_hz=HZ):
    """`blocks` are (first tick, rows × channels) pairs. A stored value v stands for v / 4 + 100."""
    rows = [np.asarray(samples, "<i2") for _, samples in blocks]
    if version == (2, 1):
        ids = np.arange(129, 129 + len(labels), dtype="<u4")
        header = struct.pack("<8s16sII", b"NEURALSG", b"1 kS/s", period, len(labels))
        path.write_bytes(header + ids.tobytes() + rows[0].tobytes())
        return path
    magic = b"BRSMPGRP" if version[0] >= 3 else b"NEURALCD"
    parts = [struct.pack("<8sBBI272xII16xI", magic, *version, 314 + 66 * len(labels), period, clock_hz, len(labels))]
    for number, label in enumerate(labels, 129):
        parts.append(struct.pack("<2sH16s2xhhhh16s20x", b"CC", number, label.encode(), -4000, 4000, -900, 1100, b"mV"))
    for (tick, _), samples in zip(blocks, rows, strict=True):
        parts += [struct.pack("<BQI" if version[0] >= 3 else "<BII", 1, tick, len(samples)), samples.tobytes()]
    path.write_bytes(b"".join(parts))
    return path
