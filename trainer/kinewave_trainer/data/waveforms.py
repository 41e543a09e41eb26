"""What training settles about waveforms and then freezes: polarity and principal components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Inputs, describe_payload
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events
from kinewave.signals.features import extract_features, feature_names, make_extractor, settle_polarity

_CHUNK_EVENTS = 4096
_POLARITY_SAMPLE = 20_000
_COMPONENT_SAMPLE = 2000


def event_features(events: Events, inputs: Inputs, components: Floats | None = None) -> Array:
    """Return the features that a model with these inputs sees (n × L), loading a few snippets at a time."""
    if not inputs.features:
        return np.empty((len(events), 0), np.float32)
    if not inputs.layout:
        assert events.features is not None
        return events.features
    features = np.empty((len(events), len(inputs.features)), np.float32)
    extractor = make_extractor(inputs.layout, inputs.polarity, inputs.channels, components)
    for first in range(0, len(events), _CHUNK_EVENTS):
        chunk = events[first : first + _CHUNK_EVENTS]
        assert chunk.snippets
        loaded = chunk.snippets.load().astype(np.float32, copy=False)
        extract_features(extractor, loaded, np.array(chunk.channel), features[first : first + _CHUNK_EVENTS])
    return features


def waveform_inputs(recordings: Sequence[Recording], inputs: Inputs, components: int) -> Inputs:
    """Settle what a joint model needs with each event."""
    first = recordings[0]
    if first.layout:
        events = max((segment.events for segment in first.segments), key=len)
        sample = events[:: 1 + len(events) // _POLARITY_SAMPLE].snippets
        assert sample
        inputs = replace(
            inputs,
            features=feature_names(first.layout, min(components, first.layout.wires * first.layout.samples)),
            layout=first.layout,
            polarity=settle_polarity(sample.load()),
            gains_uv={channel: tuple(gains) for channel, gains in first.gains_uv.items()},
        )
    else:
        inputs = replace(inputs, features=tuple(f"f{index + 1}" for index in range(first.feature_count)))
    if not inputs.features:
        raise KinewaveError(f"--equations joint needs waveforms or features, and {first.name} has neither")
    for other in recordings:
        if not inputs.accepts(other.layout, other.feature_count):
            found = describe_payload(other.layout, other.feature_count)
            raise KinewaveError(f"{first.name} has {inputs.payload}, but {other.name} has {found}")
    return inputs


def fit_components(segments: Sequence[Segment], inputs: Inputs) -> Floats | None:
    """Return each electrode's leading principal components, from an even sample of its snippets."""
    if not (inputs.layout and inputs.components):
        return None
    step = 1 + sum(len(segment.events) for segment in segments) // (_COMPONENT_SAMPLE * len(inputs.channels))
    sample = [segment.events[::step] for segment in segments]
    channel = np.concatenate([events.channel for events in sample])
    waves = np.concatenate([events.snippets.load() for events in sample if events.snippets]).reshape(len(channel), -1)
    components = np.zeros((len(inputs.channels), inputs.components, waves.shape[1]))
    for row, one in enumerate(inputs.channels):
        own = inputs.polarity * waves[channel == one].astype(np.float64)
        if len(own) > inputs.components:
            own -= np.median(own, axis=0)
            sizes = np.linalg.norm(own, axis=1)
            own = own[sizes <= np.quantile(sizes, 0.99)]  # A few artefacts would make components of their own.
            vectors = np.linalg.eigh(own.T @ own / len(own) - np.outer(own.mean(axis=0), own.mean(axis=0)))[1]
            components[row] = inputs.polarity * vectors[:, : -inputs.components - 1 : -1].T
    return components.astype(np.float32).astype(np.float64)
