"""Hashes of a recording's data, by which it is known again whatever file it is in."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from kinewave.recording.data import Recording, Segment

_SAMPLED_SNIPPETS = 10_000
_MARKS, _MARKED_NS, _LEAST_MARKED_EVENTS = 24, 1_000_000_000, 8


def fingerprint(recording: Recording) -> str:
    """Hash the times, channels, features, kinematics and trials, and an even sample of the snippets."""
    digest = hashlib.sha256()
    for segment in recording.segments:
        events, movement = segment.events, segment.kinematics
        sampled = events[:: 1 + len(events) // _SAMPLED_SNIPPETS].snippets
        arrays = [
            events.time_ns,
            events.channel,
            events.features,
            sampled.load() if sampled else None,
            segment.trials_ns,
            segment.binned.values if segment.binned else None,
        ]
        if movement:
            arrays += [movement.time_ns, *movement.quantities().values()]
        for array in arrays:
            if array is not None and array.size:
                digest.update(np.ascontiguousarray(array).data)
        events.release()
    return digest.hexdigest()[:16]


def _mark(segment: Segment, first_bin: int, bin_ns: int) -> str | None:
    """Hash the bins and channels of a second's events. Too few could be alike by chance."""
    events = segment.events.between(first_bin * bin_ns, (first_bin + -(-_MARKED_NS // bin_ns)) * bin_ns)
    pattern = np.sort((events.time_ns // bin_ns - first_bin << 16) + events.channel)
    if segment.binned and len(pattern) < _LEAST_MARKED_EVENTS:
        rows = segment.binned.between(first_bin * bin_ns, first_bin * bin_ns + _MARKED_NS).values
        pattern = np.ascontiguousarray(rows[np.isfinite(rows) & (rows != 0)])
    return hashlib.sha256(pattern.data).hexdigest()[:8] if len(pattern) >= _LEAST_MARKED_EVENTS else None


def marks(recording: Recording, bin_ns: int) -> list[tuple[int, str]]:
    """Return the first bin and a hash of a few short stretches, from the very start to the very end."""
    spans = [(one, one.bins(bin_ns)[: _MARKED_NS // -bin_ns]) for one in recording.segments]
    spots = [
        (one, first)
        for one, bins in spans
        for first in bins[:: max(len(bins) // _MARKS, 1)].tolist() + bins[-1:].tolist()
    ]
    spots = [spots[at] for at in np.unique(np.linspace(0, len(spots) - 1, _MARKS).astype(int))] if spots else []
    return [(first, mark) for one, first in spots if (mark := _mark(one, first, bin_ns))]


def has_marks(recording: Recording, first_row: int, bin_ns: int, known: Sequence[Sequence[Any]]) -> bool:
    """Tell whether any of those stretches lies in a recording, from a row on."""
    for segment in recording.segments:
        bins = segment.bins(bin_ns)
        start = bins[0] + max(first_row, 0)
        if any(start <= first <= bins[-1] and _mark(segment, first, bin_ns) == mark for first, mark in known):
            return True
        first_row -= len(bins)
    return False
