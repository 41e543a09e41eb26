"""Training data, binned: each event's row and features, and the truth in each row."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kinewave.base.arrays import Array, Bools, Floats, Ints
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import MAX_STATES, Inputs
from kinewave.recording.data import Recording, Segment
from kinewave.recording.kinematics import Target
from kinewave.signals.families import Family, Signal, rank_table, signal_sums
from kinewave_trainer.data.waveforms import event_features, fit_components, waveform_inputs


def artefact_limit(values: Array) -> float:
    """Return three times a size that is rare but real: a few artefacts in training do not raise it."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    rank = max(len(sizes) - 5 - len(sizes) // 1000, len(sizes) // 2)
    return 3.0 * float(np.partition(sizes, rank)[rank])


@dataclass(frozen=True)
class Dataset:
    """T rows: the bins of every segment, end to end. In a sorted model, each unit counts as an electrode."""

    inputs: Inputs
    target: Target
    truth: Floats
    """T × p, NaN where unknown."""
    age: Ints
    """Each row's index within its segment."""
    trials: Ints
    """k × 2 ranges of rows."""
    bursts: Bools
    """The rows that are artefacts as a whole."""
    electrodes: tuple[tuple[int, int | None], ...]
    """Each electrode's channel and unit."""
    first_event: Ints
    """Electrode i has events `first_event[i]` up to `first_event[i + 1]`."""
    event_row: Array
    features: Array
    position: Floats | None = None
    """T × p, if the target is velocity and position was recorded too."""
    components: Floats | None = None
    """channels × k × values, if the last k features are principal components."""
    _specs: dict[tuple[int, Family, int], Signal] = field(default_factory=dict)

    def _sums(self, electrode: int, spec: Signal) -> Floats:
        own = slice(self.first_event[electrode], self.first_event[electrode + 1])
        return signal_sums(spec, self.event_row[own], self.features[own], len(self.truth))

    def _masked(self, sums: Floats, limit: float) -> Floats:
        sums[self.bursts | ~(np.abs(sums) <= limit)] = np.nan
        return sums

    def spec(self, electrode: int, family: Family, rank: int = 0) -> Signal:
        """Describe a signal as a model stores it. With a `rank`, events add that power of their feature's rank."""
        if (electrode, family, rank) not in self._specs:
            channel, unit = self.electrodes[electrode]
            spec = Signal(channel, family, np.inf, unit)
            if rank:
                knots, values = rank_table(
                    self.features[self.first_event[electrode] : self.first_event[electrode + 1], family[0]], rank
                )
                spec = replace(spec, knots=knots, values=values)
            sums = self._sums(electrode, spec)
            limit = min(artefact_limit(sums), 1e300) if family else max(artefact_limit(sums), 8.0)
            known = self._masked(sums, limit)[np.isfinite(sums)]
            self._specs[electrode, family, rank] = replace(
                spec, limit=limit, mean=float(known.mean()) if len(known) else 0.0
            )
        return self._specs[electrode, family, rank]

    def signal(self, electrode: int, family: Family, rank: int = 0) -> Floats:
        """Return a signal in every row, with NaN where the decoder would mask an artefact."""
        spec = self.spec(electrode, family, rank)
        return self._masked(self._sums(electrode, spec), spec.limit)

    def counts(self, electrode: int) -> Floats:
        """Return an electrode's count in every row, artefacts and all."""
        return self._sums(electrode, self.spec(electrode, ()))

    def shuffled(self, seed: int) -> "Dataset":
        """Return a control in which each electrode's features are dealt at random among its events."""
        rng = np.random.default_rng(seed)
        edges = self.first_event.tolist()
        order = [first + rng.permutation(last - first) for first, last in itertools.pairwise(edges)]
        return replace(self, features=self.features[np.concatenate(order)], _specs={})


def _electrode_keys(segments: Sequence[Segment], by_unit: bool) -> Array:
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


def build_dataset(
    recordings: Sequence[Recording], equations: str, target: Target, bin_ns: int, component_count: int = 0
) -> Dataset:
    """Bin recordings for a `joint`, `counts` or `sorted` model, with this many principal components of snippets."""
    truth = _truth(recordings, target, bin_ns)
    whole = Recording("", tuple(segment for recording in recordings for segment in recording.segments))
    segments = whole.segments
    ages = [np.arange(len(segment.bins(bin_ns))) for segment in segments]
    offsets = np.cumsum([0, *map(len, ages)])
    placed = zip(segments, offsets.tolist(), strict=False)
    rows = [(s.events.time_ns // bin_ns - s.start_ns // bin_ns + at).astype(np.int32) for s, at in placed]
    event_row = np.concatenate(rows)
    if not len(event_row):
        raise KinewaveError("there are no events in the part that is trained on")
    totals = np.bincount(event_row, minlength=len(truth))

    keys = _electrode_keys(segments, equations == "sorted")
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first_event = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    electrodes: list[tuple[int, int | None]] = [
        (key >> 32, (key & 0xFFFFFFFF) - 2**31) if equations == "sorted" else (key, None)
        for key in keys[first_event[:-1]].tolist()
    ]
    declared = {channel for recording in recordings for channel in recording.electrodes}
    channels = tuple(sorted(declared | {channel for channel, _ in electrodes}))
    inputs = Inputs(bin_ns, channels, burst_limit=int(artefact_limit(totals)) + 8)
    components = None
    if equations == "joint":
        inputs = waveform_inputs(recordings, inputs, component_count)
        components = fit_components(segments, inputs)
    has_position = target == "velocity" and all(s.kinematics and s.kinematics.position is not None for s in segments)
    return Dataset(
        inputs=inputs,
        target=target,
        truth=truth,
        age=np.concatenate(ages),
        trials=whole.trial_rows(bin_ns),
        bursts=totals > inputs.burst_limit,
        electrodes=tuple(electrodes),
        first_event=first_event,
        event_row=event_row[order],
        features=np.concatenate([event_features(segment.events, inputs, components) for segment in segments])[order],
        position=np.concatenate([one.truth("position", bin_ns) for one in recordings]) if has_position else None,
        components=components,
    )
