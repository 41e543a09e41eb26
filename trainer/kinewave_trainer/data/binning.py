"""Turn recordings into a dataset, with each electrode's events side by side."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.errors import KinewaveError
from kinewave.base.mapped import on_disk, release
from kinewave.model.spec import MAX_STATES, Inputs, Model
from kinewave.recording.binned import BinnedLayout
from kinewave.recording.data import Recording, Segment
from kinewave.recording.events import Events
from kinewave.recording.kinematics import Target
from kinewave_trainer.data.dataset import Dataset, artefact_limit
from kinewave_trainer.data.waveforms import event_features, fit_components, inherited_inputs, waveform_inputs

_EVENTS_AT_ONCE = 1 << 17


def _keys(events: Events, by_unit: bool) -> Array:
    if not by_unit:
        return events.channel
    if events.unit is None:
        raise KinewaveError("--equations sorted needs sort labels (event_unit), and the recording has none")
    return (events.channel.astype(np.int64) << 32) + (events.unit.astype(np.int64) + 2**31)


def _truth(recordings: Sequence[Recording], target: Target, bin_ns: int) -> list[Floats]:
    truths = [recording.truth(target, bin_ns) for recording in recordings]
    for recording, truth in zip(recordings, truths, strict=True):
        if truth.shape[1] != truths[0].shape[1] or truth.shape[1] > MAX_STATES:
            raise KinewaveError(
                f"the kinematics of {recording.name} have {truth.shape[1]} dimensions; all recordings "
                f"need the same number ({truths[0].shape[1]}), and at most {MAX_STATES}"
            )
    return truths


def _chunks(segments: Sequence[Segment], bin_ns: int) -> Iterator[tuple[Events, int]]:
    """Yield the events a few at a time, with what turns their bins' numbers into rows."""
    rows = 0
    for segment in segments:
        for first in range(0, len(segment.events), _EVENTS_AT_ONCE):
            yield segment.events[first : first + _EVENTS_AT_ONCE], rows - segment.start_ns // bin_ns
        rows += len(segment.bins(bin_ns))


def _places(chunks: Sequence[tuple[Events, int]], by_unit: bool, others: Sequence[int]) -> tuple[Array, Ints]:
    """Return the electrodes' keys, and where each chunk's events of each begin: (chunks + 1) × electrodes."""
    found = []
    for events, _ in chunks:
        found.append(np.unique(_keys(events, by_unit), return_counts=True))
        events.release()
    keys = np.unique(np.concatenate([np.array(others, np.uint16), *(own for own, _ in found)]))
    places = np.zeros((len(chunks) + 1, len(keys)), np.int64)
    for row, (own, counts) in zip(places[1:], found, strict=True):
        row[keys.searchsorted(own)] = counts
    places = places.cumsum(axis=0)
    return keys, places + np.cumsum(places[-1]) - places[-1]


def _binned_layout(recordings: Sequence[Recording], bin_ns: int, earlier: int | Model) -> BinnedLayout | None:
    """Return the values that all the recordings have, or that an earlier model reads, on the channels of any."""
    layouts = [one.binned_layout for one in recordings if one.binned_layout]
    wanted = (
        earlier.header.inputs.binned
        if isinstance(earlier, Model)
        else layouts[-1]
        if len(layouts) == len(recordings)
        else None
    )
    if not wanted:
        return None
    channels = {channel for one in layouts for channel in one.channels} or wanted.channels
    return BinnedLayout(tuple(sorted(channels)), wanted.names, bin_ns)


def _binned_values(recordings: Sequence[Recording], layout: BinnedLayout, keys: Array, rows: int) -> Array:
    assert layout.bin_ns
    values, row = np.full((len(keys), len(layout.names), rows), np.nan, np.float32), 0
    for recording in recordings:
        try:
            places = layout.places_in(recording.binned_layout)
        except KinewaveError as error:
            raise KinewaveError(f"{recording.name}: {error}") from None
        electrodes, places = keys.searchsorted(layout.channels)[places[:, 0] >= 0], places[places[:, 0] >= 0]
        for segment in recording.segments:
            assert segment.binned
            bins = segment.bins(layout.bin_ns)
            table = segment.binned.in_bins(int(bins[0]), int(bins[-1]) + 1, layout.bin_ns).reshape(len(bins), -1)
            values[electrodes, :, row : row + len(bins)] = table.T[places]
            row += len(bins)
    return values


def build_dataset(
    recordings: Sequence[Recording],
    equations: str,
    target: Target,
    bin_ns: int,
    waveforms: int | Model,
    threads: Executor,
) -> Dataset:
    """Bin recordings for a `joint`, `counts` or `sorted` model.

    `waveforms` is the number of principal components to fit, or a model whose features are to be kept.
    """
    truths, by_unit = _truth(recordings, target, bin_ns), equations == "sorted"
    sessions = np.cumsum([0, *map(len, truths)])
    whole = Recording("", tuple(segment for recording in recordings for segment in recording.segments))
    binned = _binned_layout(recordings, bin_ns, waveforms) if equations == "joint" else None
    if not (chunks := list(_chunks(whole.segments, bin_ns))) and not binned:
        raise KinewaveError("there are no events in the part that is trained on")
    keys, places = _places(chunks, by_unit, binned.channels if binned else ())
    electrodes: list[tuple[int, int | None]] = [
        (key >> 32, (key & 0xFFFFFFFF) - 2**31) if by_unit else (key, None) for key in keys.tolist()
    ]
    declared = {channel for recording in recordings for channel in recording.electrodes}
    inputs, components = Inputs(bin_ns, tuple(sorted(declared | {one for one, _ in electrodes})), burst_limit=1), None
    inputs, has_payload = replace(inputs, binned=binned), all(one.layout or one.feature_count for one in recordings)
    if equations == "joint" and isinstance(waveforms, Model):
        inputs, components = inherited_inputs(recordings, inputs, waveforms)
    elif equations == "joint" and isinstance(waveforms, int) and ((chunks and has_payload) or not binned):
        inputs = waveform_inputs(recordings, inputs, waveforms)
        components = fit_components(recordings, inputs)
    event_row = on_disk((places[-1, -1],), np.int32)
    features = on_disk((len(event_row), len(inputs.features)), np.float32)

    def place(index: int) -> tuple[int, Ints]:
        (events, offset), counts = chunks[index], places[index + 1] - places[index]
        to = np.empty(len(events), np.int64)
        shifts = np.repeat(places[index] - np.cumsum(counts) + counts, counts)
        to[np.argsort(_keys(events, by_unit), kind="stable")] = np.arange(len(events)) + shifts
        event_row[to] = rows = events.time_ns // bin_ns + offset
        features[to] = event_features(events, inputs, components)
        events.release()
        release(event_row)
        release(features)
        return int(rows[0]), np.bincount(rows - rows[0])

    totals = np.zeros(sessions[-1], np.int64)
    for first, counts in threads.map(place, range(len(chunks))):
        totals[first : first + len(counts)] += counts
    inputs = replace(inputs, burst_limit=int(artefact_limit(totals)) + 8)
    has_position = target == "velocity" and all(
        one.kinematics and one.kinematics.position is not None for one in whole.segments
    )
    return Dataset(
        inputs=inputs,
        target=target,
        truth=np.concatenate(truths),
        age=np.concatenate([np.arange(len(segment.bins(bin_ns))) for segment in whole.segments]),
        sessions=sessions,
        trials=whole.trial_rows(bin_ns),
        bursts=totals > inputs.burst_limit,
        electrodes=tuple(electrodes),
        first_event=np.r_[places[0], len(event_row)],
        event_row=event_row,
        features=features,
        position=np.concatenate([one.truth("position", bin_ns) for one in recordings]) if has_position else None,
        components=components,
        binned=_binned_values(recordings, binned, keys, sessions[-1]) if binned else None,
    )
