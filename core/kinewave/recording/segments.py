"""Cut what a file holds into segments, at clock resets, pauses and jumps."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import JUMP_NS, LIMIT_NS, RESET_NS
from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Segment
from kinewave.recording.events import Events
from kinewave.recording.kinematics import Kinematics

_LEAST_RUN = 20
"""Clocks do not reset every few rows: a column that steps back more often is just unsorted."""


def clock_runs(time_ns: Ints, expected: int = 0) -> list[slice]:
    """Split a column of times, in file order, wherever its clock was reset.

    A short column, such as a few trials, is believed if it has the `expected` number of clocks.
    """
    resets = np.flatnonzero(np.diff(time_ns) < -RESET_NS) + 1
    if len(resets) + 1 != expected and len(resets) > max(1, len(time_ns) // _LEAST_RUN):
        resets = resets[:0]
    edges = [0, *resets.tolist(), len(time_ns)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def _listed_by_source(events: Events, runs: Sequence[slice]) -> bool:
    """Tell whether time steps back because the file lists one channel, or unit, after another."""
    emitter: Array = events.channel.astype(np.int64)
    if len(np.unique(emitter)) > 1 and np.count_nonzero(np.diff(emitter)) < len(runs) + len(np.unique(emitter)):
        return True
    if events.unit is not None:
        emitter = emitter + (events.unit.astype(np.int64) << 16)
    return sum(len(np.unique(emitter[run])) for run in runs) == len(np.unique(emitter))


def event_clocks(events: Events) -> list[Events]:
    """Return the events of each clock, in time order."""
    runs = clock_runs(events.time_ns)
    if len(runs) > 1 and _listed_by_source(events, runs):
        return [events.sorted()]
    return [events[run].sorted() for run in runs]


def cut_at_gaps(events: Events, pauses_ns: Sequence[int] = ()) -> list[Segment]:
    """Cut one clock's sorted events at the given moments, and wherever they jump."""
    jumps = np.flatnonzero(np.diff(events.time_ns) > JUMP_NS) + 1
    edges = np.unique([0, *jumps, *np.searchsorted(events.time_ns, pauses_ns), len(events)])
    parts = [events[start:stop] for start, stop in itertools.pairwise(edges)]
    return [Segment(part, int(part.time_ns[0]), int(part.time_ns[-1])) for part in parts]


def attach_movement(
    clocks: Sequence[Sequence[Segment]], kinematics: Sequence[Kinematics], trials_ns: Sequence[Ints]
) -> list[Segment]:
    """Give each segment the samples and trials nearest to it. Each argument has an item per clock."""
    for name, runs in (("kinematics", kinematics), ("trials", trials_ns)):
        if runs and len(runs) != len(clocks):
            raise KinewaveError(
                f"the events' clock resets {len(clocks) - 1} time(s) but the {name}' resets "
                f"{len(runs) - 1} time(s), so they cannot be matched"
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


def movement_runs(time_ns: Ints, clocks: int) -> list[Ints]:
    """Return each clock's rows of a table of samples or trials, in time order."""
    runs = clock_runs(time_ns, clocks)
    if clocks == 1 and len(runs) != 2:  # One step back may be a reset; many are disorder.
        runs = [slice(0, len(time_ns))]
    return [run.start + np.argsort(time_ns[run], kind="stable") for run in runs]
