"""Cut what a file holds into segments, at clock resets, pauses and jumps."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import JUMP_NS, LIMIT_NS, RESET_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.recording.binned import Binned
from kinewave.recording.data import Segment
from kinewave.recording.events import Events, join_events
from kinewave.recording.kinematics import Kinematics

_MOST_BACKWARD_SHARE = 0.25
"""A column that steps back more often than this is just unsorted."""


def _runs(starts: Ints, size: int) -> list[slice]:
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *starts.tolist(), size])]


def clock_runs(time_ns: Ints, expected: int = 0) -> list[slice]:
    """Split a column of times, in file order, wherever its clock was reset.

    A column that steps back often, or by little, is believed if it then has the `expected` number of clocks.
    """
    steps = np.diff(time_ns)
    resets = np.flatnonzero(steps < -RESET_NS) + 1
    if expected > 1 and len(resets) + 1 != expected:
        for back in (steps < 0, steps <= 0):
            resets = np.flatnonzero(back) + 1 if np.count_nonzero(back) + 1 == expected else resets
    if len(resets) + 1 != expected and len(resets) > 1 and np.mean(steps < 0) > _MOST_BACKWARD_SHARE:
        resets = resets[:0] if len(resets) > len(time_ns) // 200 else resets
    return _runs(resets, len(time_ns))


def event_clocks(events: Events) -> list[Events]:
    """Return the events of each clock, in time order. A file may list them by channel or unit, whole or in blocks."""
    runs = clock_runs(events.time_ns)
    if len(runs) == 1:
        return [events.sorted()]
    emitter = events.channel.astype(np.int64) << 32
    if np.count_nonzero(np.diff(emitter)) < len(runs) + len(np.unique(emitter)) and len(np.unique(emitter)) > 1:
        blocks = emitter[np.r_[0, np.flatnonzero(np.diff(emitter)) + 1]]
        if len(blocks) == len(np.unique(blocks)) and events.unit is None:
            return [events.sorted()]  # Steps back within a channel are its units, one after another.
    emitter += 0 if events.unit is None else events.unit
    order = np.argsort(emitter, kind="stable")
    same = np.diff(emitter[order]) == 0
    reset = same & (np.diff(events.time_ns[order]) < -RESET_NS)
    if not reset.any():
        return [events.sorted()]
    changes = np.count_nonzero(np.diff(emitter))
    if 0 < changes == np.count_nonzero(~same):  # Each is listed whole, through all the clocks.
        return clocks_of_each([events[order[run]] for run in _runs(np.flatnonzero(~same) + 1, len(order))])
    if 0 < changes < 1.5 * len(runs):  # Each clock lists one after another.
        runs = _runs(np.flatnonzero(np.diff(emitter) < 0) + 1, len(emitter))
    return [events[run].sorted() for run in runs]


def clocks_of_each(trains: Sequence[Events]) -> list[Events]:
    """Merge lists that each run through every clock. If most never step back, the others are only out of order."""
    runs = [clock_runs(train.time_ns) for train in trains]
    counts = np.array([len(own) for own in runs])
    events_with = np.bincount(counts, [len(train) for train in trains])
    usual = int(events_with.argmax())
    if usual == 1 and 2 * events_with[1] > events_with.sum():
        return [join_events(trains).sorted()]
    if events_with[usual] < 0.9 * events_with.sum():
        raise KinewaveError(
            "time steps back a different number of times on different electrodes, so their clocks cannot be matched"
        )
    if left_out := sum(len(train) for train, count in zip(trains, counts, strict=True) if count != usual):
        warn(f"{left_out:,} events are set aside: their electrodes do not show every reset of the clock")
    parts = [[train[run] for run in own] for train, own in zip(trains, runs, strict=True) if len(own) == usual]
    return [join_events(clock).sorted() for clock in zip(*parts, strict=True)]


def trial_clocks(events: Events, trial: Array) -> list[Events]:
    """Split events whose times are counted from each trial's start. If trials do not overlap, leave them whole."""
    _, first, labels = np.unique(trial, return_index=True, return_inverse=True)
    order = np.argsort(first[labels], kind="stable")
    trials = [events[order[run]].sorted() for run in _runs(np.flatnonzero(np.diff(labels[order])) + 1, len(order))]
    spans = np.array(sorted((one.time_ns[0], one.time_ns[-1]) for one in trials))
    overlaps = np.minimum(spans[:-1, 1], spans[1:, 1]) - spans[1:, 0]
    if overlaps.clip(0).sum() <= 0.25 * (spans[1:, 1] - spans[1:, 0]).sum():
        return [events.sorted()]
    return trials


def cut_at_gaps(events: Events, pauses_ns: Sequence[int] = ()) -> list[Segment]:
    """Cut one clock's sorted events at the given moments, and wherever they jump."""
    jumps = np.flatnonzero(np.diff(events.time_ns) > JUMP_NS) + 1
    edges = np.unique([0, *jumps, *np.searchsorted(events.time_ns, pauses_ns), len(events)])
    parts = [events[start:stop] for start, stop in itertools.pairwise(edges)]
    return [Segment(part, int(part.time_ns[0]), int(part.time_ns[-1])) for part in parts]


def with_binned(events: Events, binned: Binned) -> list[Segment]:
    """Cut one clock's sorted events and its binned values wherever both jump."""
    marks = np.sort(np.concatenate([events.time_ns, binned.known_ns()]), kind="stable")
    runs = _runs(np.flatnonzero(np.diff(marks) > JUMP_NS) + 1, len(marks)) if len(marks) else []
    spans = [(int(marks[run.start]), int(marks[run.stop - 1])) for run in runs]
    return [Segment(events.between(a, b + 1), a, b, binned=binned.between(a, b + 1)) for a, b in spans]


def on_clocks(parts: Sequence[list[Segment]]) -> list[list[Segment]]:
    """Group runs of segments. One that starts before the last one ended is on a new clock."""
    clocks: list[list[Segment]] = []
    for segments in filter(None, parts):
        if clocks and segments[0].start_ns > clocks[-1][-1].last_ns:
            clocks[-1] += segments
        else:
            clocks.append(segments)
    return clocks


def attach_movement(
    clocks: Sequence[Sequence[Segment]], kinematics: Sequence[Kinematics], trials_ns: Sequence[Ints]
) -> list[Segment]:
    """Give each segment the samples and trials nearest to it. Each argument has an item per clock."""
    for name, runs in (("kinematics", kinematics), ("trials", trials_ns)):
        if runs and len(runs) != len(clocks):
            raise KinewaveError(
                f"the events' clock resets {len(clocks) - 1} time(s) but the {name}' resets "
                f"{len(runs) - 1} time(s), so they cannot be matched: both must be on one clock, or both restart"
            )
    attached = []
    for clock, segments in enumerate(clocks):
        between = [(a.last_ns + b.start_ns) // 2 for a, b in itertools.pairwise(segments)]
        for segment, start, stop in zip(segments, [-LIMIT_NS, *between], [*between, LIMIT_NS], strict=False):
            if kinematics:
                first, last = np.searchsorted(kinematics[clock].time_ns, [start, stop])
                segment = replace(segment, kinematics=kinematics[clock][first:last])
            if trials_ns:
                first, last = np.searchsorted(trials_ns[clock][:, 0], [start, stop])
                segment = replace(segment, trials_ns=trials_ns[clock][first:last])
            attached.append(segment)
    return attached


def within(segments: Sequence[Segment], spans_ns: Ints) -> list[Segment]:
    """Return the parts of one clock's segments that lie within these ordered spans (k × 2)."""
    parts = [
        segment.events.between(start, stop)
        for segment in segments
        for start, stop in spans_ns.tolist()
        if start <= segment.last_ns and stop > segment.start_ns
    ]
    return [Segment(part, int(part.time_ns[0]), int(part.time_ns[-1])) for part in parts if part]


def movement_runs(time_ns: Ints, clocks: int) -> list[Ints]:
    """Return each clock's rows of a table of samples or trials, in time order."""
    runs = clock_runs(time_ns, clocks)
    if clocks == 1 and len(runs) > 1:
        spans = np.array(sorted((time_ns[run].min(), time_ns[run].max()) for run in runs))
        interleaved = len(runs) > 2 and len(time_ns) < 10 * len(runs)
        if interleaved or (spans[1:, 0] >= spans[:-1, 1]).all():  # Only out of order: no two runs cover one time.
            runs = [slice(0, len(time_ns))]
    return [run.start + np.argsort(time_ns[run], kind="stable") for run in runs]
