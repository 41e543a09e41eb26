"""What training settles about waveforms and then freezes: polarity and principal components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Inputs, Model, describe_payload
from kinewave.recording.data import Recording
from kinewave.recording.events import Events
from kinewave.signals.features import (
    extract_features,
    feature_names,
    make_extractor,
    principal_components,
    settle_polarity,
)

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
    last = recordings[-1]
    if last.layout:
        events = max((segment.events for segment in last.segments), key=len)
        sample = events[:: 1 + len(events) // _POLARITY_SAMPLE].snippets
        assert sample
        inputs = replace(
            inputs,
            features=feature_names(last.layout, min(components, last.layout.wires * last.layout.samples)),
            layout=last.layout,
            polarity=settle_polarity(sample.load()),
            gains_uv={channel: tuple(gains) for channel, gains in last.gains_uv.items()},
        )
    else:
        inputs = replace(inputs, features=tuple(f"f{index + 1}" for index in range(last.feature_count)))
    if not inputs.features:
        raise KinewaveError(f"--equations joint needs waveforms, features or binned values, and {last.name} has none")
    for other in recordings:
        if not inputs.accepts(other.layout, other.feature_count):
            found = describe_payload(other.layout, other.feature_count)
            raise KinewaveError(f"{last.name} has {inputs.payload}, but {other.name} has {found}")
    return inputs


def inherited_inputs(recordings: Sequence[Recording], inputs: Inputs, earlier: Model) -> tuple[Inputs, Floats | None]:
    """Measure waveforms as an earlier model does, with its polarity and components."""
    then = earlier.header.inputs
    if not all(then.accepts(one.layout, one.feature_count) for one in recordings):
        raise KinewaveError(f"the model to refit needs {then.payload}")
    now = (
        waveform_inputs(recordings, inputs, then.components) if then.layout else replace(inputs, features=then.features)
    )
    if (stored := earlier.matrices.components) is None:
        return now, None
    own = dict(zip(then.channels, stored * then.polarity * now.polarity, strict=True))
    return now, np.array([own.get(channel, np.zeros_like(stored[0])) for channel in now.channels])


def fit_components(recordings: Sequence[Recording], inputs: Inputs) -> Floats | None:
    """Return each electrode's leading principal components, from an even sample of its snippets."""
    if not (inputs.layout and inputs.components):
        return None
    segments = [(day, segment) for day, recording in enumerate(recordings) for segment in recording.segments]
    step = 1 + sum(len(segment.events) for _, segment in segments) // (_COMPONENT_SAMPLE * len(inputs.channels))
    sample = [segment.events[::step] for _, segment in segments]
    channel, days = (
        np.concatenate([one.channel for one in sample]),
        np.repeat([day for day, _ in segments], list(map(len, sample))),
    )
    waves = np.concatenate([events.snippets.load() for events in sample if events.snippets]).reshape(len(channel), -1)
    components = np.zeros((len(inputs.channels), inputs.components, waves.shape[1]))
    for row, one in enumerate(inputs.channels):
        if len(rows := np.flatnonzero(channel == one)) > inputs.components:
            own = inputs.polarity * waves[rows].astype(np.float64)
            _, day, counts = np.unique(days[rows], return_inverse=True, return_counts=True)
            own /= np.maximum(np.bincount(day, np.ptp(own, axis=1)) / counts, 1e-30)[day, None]  # Days differ in size.
            components[row] = inputs.polarity * principal_components(own, inputs.components)
    return components.astype(np.float32).astype(np.float64)
