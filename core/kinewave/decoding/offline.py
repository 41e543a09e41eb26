"""Run the streaming decoder over a recording."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.planning import electrodes_of
from kinewave.decoding.state import REASONS
from kinewave.decoding.stream import Estimates, Stream
from kinewave.model.spec import Model, describe_payload
from kinewave.recording.binned import Rows
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events
from kinewave.signals.families import is_binned
from kinewave.signals.features import INVERTED_SHARE

_POLARITY_SAMPLE = 2000
_CHUNK_EVENTS = 50_000
_CHUNK_NS = 4_000_000_000
"""Less than a jump, so that a recorded stream that was silent for long stays one segment."""


def check_fit(model: Model, recording: Recording) -> None:
    """Refuse a recording that the model cannot decode, and warn of one that it may decode badly."""
    inputs, name = model.header.inputs, recording.name
    if not inputs.accepts(recording.layout, recording.feature_count):
        found = describe_payload(recording.layout, recording.feature_count)
        raise KinewaveError(f"the model needs {inputs.payload}, but {name} has {found}")
    recording.check_bins(inputs.bin_ns)
    if model.needs_units and recording.segments[0].events.unit is None:
        raise KinewaveError(f"the model reads sorted units, but {name} has no sort labels")
    present = set(recording.events_by_channel())
    used = {signal.channel for signal in model.header.signals if not is_binned(signal.family)}
    if inputs.binned:
        try:
            places = inputs.binned.places_in(recording.binned_layout)[:, 0]
        except KinewaveError as error:
            raise KinewaveError(f"{name}: {error}") from None
        if lacking := set(np.array(inputs.binned.channels)[places < 0].tolist()) & model.used_channels:
            warn(f"{name} has no binned values on these channels of the model: {list_channels(lacking)}")
    if model.detector and recording.acquisition.get("detector", model.detector) != model.detector:
        warn(f"{name} was detected with other settings or thresholds than the model's data; see `detect --like`")
    if used and not used & present:
        raise KinewaveError(f"{name} has no events on any of the model's channels ({list_channels(used)})")
    if used - present:
        warn(f"{name} has no events on these channels of the model: {list_channels(used - present)}")
    rescaled = {
        channel
        for channel in used & set(inputs.gains_uv) & set(recording.gains_uv)
        if len(inputs.gains_uv[channel]) != len(recording.gains_uv[channel])
        or not np.allclose(inputs.gains_uv[channel], recording.gains_uv[channel], rtol=0.01, atol=0)
    }
    if rescaled:
        warn(f"{name} was recorded at other gains than the model's data, on channels {list_channels(rescaled)}")
    if inputs.layout:
        _check_polarity(model, recording)


def _check_polarity(model: Model, recording: Recording) -> None:
    """Go by what both files say of their amplifiers, or else by the waveforms themselves."""
    then, now = (facts.get("inverted_channels") for facts in (model.acquisition, recording.acquisition))
    flipped = (
        (set(then) ^ set(now)) & model.used_channels if isinstance(then, list) and isinstance(now, list) else set()
    )
    events = max((segment.events for segment in recording.segments), key=len)
    if sample := events[:: 1 + len(events) // _POLARITY_SAMPLE].snippets:
        waves = sample.load().reshape(len(sample.rows), -1) * float(model.header.inputs.polarity)
        if len(waves) >= _POLARITY_SAMPLE // 20 and np.mean(waves.max(axis=1) > -waves.min(axis=1)) > INVERTED_SHARE:
            flipped = flipped or model.used_channels
    if flipped:
        warn(f"{recording.name} is inverted, against the polarity in training, on channels {list_channels(flipped)}")


def list_channels(channels: set[int], most: int = 12) -> str:
    """List channel ids for a message, shortening a long list."""
    shown = ", ".join(map(str, sorted(channels)[:most]))
    return shown if len(channels) <= most else f"{shown} and {len(channels) - most} more"


def _channels(model: Model, events: Events) -> Array:
    """Return the ids that the stream knows the events by."""
    if not model.needs_units:
        return events.channel
    assert events.unit is not None
    known = np.array([channel + ((unit or 0) << 16) for channel, unit in electrodes_of(model)])
    keys = events.channel + (events.unit.astype(np.int64) << 16)
    order = np.argsort(known)
    rows = order[np.minimum(np.searchsorted(known, keys, sorter=order), len(known) - 1)]
    return np.where(known[rows] == keys, rows, len(known))


def decode_span(stream: Stream, model: Model, segment: Segment, first_bin: int, stop_bin: int) -> list[Estimates]:
    """Feed a stream the events of a range of bins, which must follow on from what it has had."""
    parts = []
    start_ns, stop_ns = first_bin * model.bin_ns, stop_bin * model.bin_ns
    while start_ns < stop_ns:
        until_ns = min(stop_ns, start_ns + _CHUNK_NS)
        events = segment.events.between(start_ns, until_ns)
        for first in range(0, max(len(events), 1), _CHUNK_EVENTS):
            chunk = events[first : first + _CHUNK_EVENTS]
            more = first + _CHUNK_EVENTS < len(events)
            reached_ns, start_ns, binned = start_ns, int(chunk.time_ns[-1]) if more else until_ns, None
            if segment.binned and model.header.inputs.binned:
                rows = segment.binned.in_bins(reached_ns // model.bin_ns, start_ns // model.bin_ns, model.bin_ns)
                binned = Rows(segment.binned.layout, rows.tobytes())
            parts.append(
                stream.push(
                    chunk.time_ns,
                    _channels(model, chunk),
                    start_ns,
                    binned=binned,
                    waveform=chunk.snippets.load() if chunk.snippets and model.header.inputs.layout else None,
                    features=chunk.features,
                )
            )
    segment.events.release()
    return parts


def join_estimates(parts: Sequence[Estimates]) -> Estimates:
    """Put estimates end to end."""
    covariances: list[Floats] = [part.covariances for part in parts if part.covariances is not None]
    return Estimates(
        np.concatenate([part.bins for part in parts]),
        np.concatenate([part.values for part in parts]),
        np.concatenate(covariances) if covariances else None,
        parts[0].bin_ns,
        np.concatenate([part.reasons for part in parts]),
    )


def decode_segments(model: Model, segments: Sequence[Segment]) -> Estimates:
    """Decode every bin of segments that are known to fit the model."""
    stream, parts = Stream(model), []
    for segment in segments:
        stream.begin(segment.start_ns)
        parts += decode_span(
            stream, model, segment, segment.start_ns // model.bin_ns, segment.last_ns // model.bin_ns + 1
        )
    return join_estimates(parts)


def warn_of_unusable(estimates: Estimates, name: str) -> None:
    """Say where a service would have stalled, and why."""
    if len(reasons := estimates.reasons[~estimates.usable]):
        first_s, usual = estimates.time_s[~estimates.usable][0], REASONS[np.bincount(reasons).argmax()]
        warn(f"{len(reasons):,} bins of {name}, from {first_s:.1f} s on, are decoded as no movement, because {usual}")


def decode(model: Model, recording: Recording) -> Estimates:
    """Decode every bin, causally and without reading kinematics."""
    check_fit(model, recording)
    estimates = decode_segments(model, recording.segments)
    warn_of_unusable(estimates, recording.name)
    return estimates
