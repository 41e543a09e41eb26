"""A hash of a recording's data, whatever file it came from."""

import hashlib

import numpy as np

from kinewave.recording.data import Recording

_SAMPLED_SNIPPETS = 10_000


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
        ]
        if movement:
            arrays += [movement.time_ns, *movement.quantities().values()]
        for array in arrays:
            if array is not None and array.size:
                digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]
