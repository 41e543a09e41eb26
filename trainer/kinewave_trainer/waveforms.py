"""What training settles about waveforms and then freezes: polarity, principal components and ranks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.arrays import Array, Floats
from kinewave.errors import KinewaveError
from kinewave.features import component_scores, feature_names, settle_polarity, waveform_features
from kinewave.model.spec import Inputs, describe_payload
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events

_CHUNK_EVENTS = 4096
_POLARITY_SAMPLE = 20_000
_COMPONENT_SAMPLE = 2000
_QUANTILES = np.linspace(0.02, 0.98, 9)


def event_features(events: Events, inputs: Inputs, components: Floats | None = None) -> Array:
    """Return the features that a model with these inputs sees (n × L), loading a few snippets at a time."""
    if not inputs.features:
        return np.empty((len(events), 0), np.float32)
    if not inputs.layout:
        assert events.features is not None
        return events.features
    features = np.empty((len(events), len(inputs.features)), np.float32)
    row_of_channel = np.full(65536, -1, np.int32)
    row_of_channel[list(inputs.channels)] = np.arange(len(inputs.channels))
    basis = (np.zeros((0, 0, 0)) if components is None else components).astype(np.float32)
    for first in range(0, len(events), _CHUNK_EVENTS):
        chunk = slice(first, first + _CHUNK_EVENTS)
        snippets = events[chunk].snippets
        assert snippets
        loaded = snippets.load().astype(np.float32, copy=False)
        waveform_features(loaded, inputs.polarity, float(inputs.layout.hz), features[chunk])
        if components is not None:
            component_scores(
                loaded.reshape(len(loaded), -1), events.channel[chunk], row_of_channel, basis, features[chunk]
            )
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


def rank_table(values: Array, power: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the look-up from a feature to its rank among these, or the rank's square, with a mean of 0.

    A raw moment is mostly a copy of the count. A centred one says only which neurons fired.
    """
    sample = values[:: 1 + len(values) // (5 * _COMPONENT_SAMPLE)].astype(np.float64)
    knots, which = np.unique(np.quantile(sample, _QUANTILES), return_inverse=True)
    if len(knots) < 2:
        return (0.0, 1.0), (0.0, 0.0)
    table = (np.bincount(which, _QUANTILES) / np.bincount(which) - 0.5) ** power
    return tuple(knots.tolist()), tuple((table - np.interp(sample, knots, table).mean()).tolist())
