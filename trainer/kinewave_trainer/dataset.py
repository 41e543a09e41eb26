"""Training data, binned: each event's row and features, and the truth in each row."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kinewave.arrays import Array, Bools, Floats, Ints
from kinewave.compiled import kernel
from kinewave.errors import KinewaveError
from kinewave.features import Family, factors_of, feature_names, load_event, moment, settle_polarity, waveform_features
from kinewave.model.spec import MAX_STATES, Inputs, Signal, describe_payload
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events
from kinewave.recording.kinematics import Target

_CHUNK_EVENTS = 4096
_POLARITY_SAMPLE = 20_000


@kernel
def _sum_moments(row: Array, features: Array, factors: Array, own: Floats, out: Floats) -> None:
    for event in range(len(row)):
        load_event(features, event, own)
        out[row[event]] += moment(own, factors, 0)


def artefact_limit(values: Array) -> float:
    """Return three times a size that is rare but real: a few artefacts in training do not raise it."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    rank = max(len(sizes) - 5 - len(sizes) // 1000, len(sizes) // 2)
    return 3.0 * float(np.partition(sizes, rank)[rank])


@dataclass(frozen=True)
class Dataset:
    """T rows: the bins of every segment, end to end. A source is an electrode, or a sorted unit."""

    inputs: Inputs
    target: Target
    truth: Floats
    """T × p, NaN where unknown."""
    age: Ints
    """Each row's place within its segment."""
    trials: Ints
    """k × 2 ranges of rows."""
    bursts: Bools
    """The rows that are artefacts as a whole."""
    sources: tuple[tuple[int, int | None], ...]
    """Each source's channel and unit."""
    first_event: Ints
    """Source i has events `first_event[i]` up to `first_event[i + 1]`."""
    event_row: Array
    features: Array
    _limits: dict[tuple[int, Family], float] = field(default_factory=dict)

    def _sums(self, source: int, family: Family) -> Floats:
        own = slice(self.first_event[source], self.first_event[source + 1])
        sums = np.zeros(len(self.truth))
        width = self.features.shape[1]
        _sum_moments(self.event_row[own], self.features[own], factors_of([family], width), np.ones(width + 1), sums)
        return sums

    def spec(self, source: int, family: Family) -> Signal:
        """Describe a signal as a model stores it."""
        if (source, family) not in self._limits:
            limit = artefact_limit(self._sums(source, family))
            self._limits[source, family] = min(limit, 1e300) if family else max(limit, 8.0)
        channel, unit = self.sources[source]
        return Signal(channel, family, self._limits[source, family], unit)

    def signal(self, source: int, family: Family) -> Floats:
        """Return a signal in every row, with NaN where the decoder would mask an artefact."""
        sums = self._sums(source, family)
        sums[self.bursts | ~(np.abs(sums) <= self.spec(source, family).limit)] = np.nan
        return sums

    def shuffled(self, seed: int) -> "Dataset":
        """Return a control in which each electrode's features are dealt at random among its events."""
        rng = np.random.default_rng(seed)
        edges = self.first_event.tolist()
        order = [first + rng.permutation(last - first) for first, last in itertools.pairwise(edges)]
        return replace(self, features=self.features[np.concatenate(order)], _limits={})


def _features(events: Events, inputs: Inputs) -> Array:
    if not inputs.features:
        return np.empty((len(events), 0), np.float32)
    if not inputs.layout:
        assert events.features is not None
        return events.features
    features = np.empty((len(events), len(inputs.features)), np.float32)
    for first in range(0, len(events), _CHUNK_EVENTS):
        chunk = slice(first, first + _CHUNK_EVENTS)
        snippets = events[chunk].snippets
        assert snippets
        loaded = snippets.load().astype(np.float32, copy=False)
        waveform_features(loaded, inputs.polarity, float(inputs.layout.hz), features[chunk])
    return features


def _payload(recordings: Sequence[Recording], inputs: Inputs) -> Inputs:
    """Settle what a joint model needs with each event."""
    first = recordings[0]
    if first.layout:
        events = max((segment.events for segment in first.segments), key=len)
        sample = events[:: 1 + len(events) // _POLARITY_SAMPLE].snippets
        assert sample
        inputs = replace(
            inputs,
            features=feature_names(first.layout),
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


def _source_keys(segments: Sequence[Segment], by_unit: bool) -> Array:
    channel = np.concatenate([segment.events.channel for segment in segments])
    if not by_unit:
        return channel
    units = [segment.events.unit for segment in segments if segment.events.unit is not None]
    if len(units) < len(segments):
        raise KinewaveError("--equations sorted needs sort labels (event_unit), and the recording has none")
    return (channel.astype(np.int64) << 32) + (np.concatenate(units).astype(np.int64) + 2**31)


def _truth(recordings: Sequence[Recording], target: Target, bin_ns: int) -> Floats:
    truths = [recording.truth(target, bin_ns) for recording in recordings]
    for recording, truth in zip(recordings, truths, strict=True):
        if truth.shape[1] != truths[0].shape[1] or truth.shape[1] > MAX_STATES:
            raise KinewaveError(
                f"the kinematics of {recording.name} have {truth.shape[1]} dimensions; all recordings "
                f"need the same number ({truths[0].shape[1]}), and at most {MAX_STATES}"
            )
    return np.concatenate(truths)


def build_dataset(recordings: Sequence[Recording], equations: str, target: Target, bin_ns: int) -> Dataset:
    """Bin recordings for a `joint`, `counts` or `sorted` model."""
    truth = _truth(recordings, target, bin_ns)
    segments = [segment for recording in recordings for segment in recording.segments]
    ages = [np.arange(len(segment.bins(bin_ns))) for segment in segments]
    offsets = np.cumsum([0, *map(len, ages)])
    placed = list(zip(segments, offsets.tolist(), strict=False))
    rows = [(s.events.time_ns // bin_ns - s.start_ns // bin_ns + at).astype(np.int32) for s, at in placed]
    event_row = np.concatenate(rows)
    if not len(event_row):
        raise KinewaveError("there are no events in the part that is trained on")
    totals = np.bincount(event_row, minlength=len(truth))

    keys = _source_keys(segments, equations == "sorted")
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first_event = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    sources: list[tuple[int, int | None]] = [
        (key >> 32, (key & 0xFFFFFFFF) - 2**31) if equations == "sorted" else (key, None)
        for key in keys[first_event[:-1]].tolist()
    ]
    declared = {channel for recording in recordings for channel in recording.electrodes}
    channels = tuple(sorted(declared | {channel for channel, _ in sources}))
    inputs = Inputs(bin_ns, channels, burst_limit=int(artefact_limit(totals)) + 8)
    if equations == "joint":
        inputs = _payload(recordings, inputs)
    return Dataset(
        inputs=inputs,
        target=target,
        truth=truth,
        age=np.concatenate(ages),
        trials=np.concatenate([segment.trial_rows(bin_ns) + at for segment, at in placed]),
        bursts=totals > inputs.burst_limit,
        sources=tuple(sources),
        first_event=first_event,
        event_row=event_row[order],
        features=np.concatenate([_features(segment.events, inputs) for segment in segments])[order],
    )
