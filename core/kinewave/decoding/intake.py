"""The kernel that takes in a bin's binned values. What is not believed becomes missing, and counts as the mean."""

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.compiled import inner
from kinewave.decoding.state import HEALTHY, MISSING_ROWS, NOISY, OPEN_ROW, RING_ROWS, SILENT, Bins, Guard, Intake

_LASTING_STEP = 0.15
"""A value that is high but possible must last about seven times as long as an impossible one to be a fault."""


@inner
def take_row(intake: Intake, guard: Guard, bins: Bins, values: Array, first: int) -> bool:
    """Write the row that starts at `values[first]` to the open bin; below 0, there is none. Return if it is missing."""
    ring, size, known, wait = (
        bins.ring[bins.clock[OPEN_ROW] & (RING_ROWS - 1)],
        len(intake.column),
        0,
        guard.patience[1],
    )
    for one in range(size):
        value = values[first + intake.place[one]] if first >= 0 and intake.place[one] >= 0 else np.nan
        ring[intake.column[one]] = value
        known += abs(value) < np.inf
    if size and not known:
        bins.counters[MISSING_ROWS] += 1
    for one in range(len(guard.binned_failure) if known else 0):
        guard.binned_failure[one] = HEALTHY
    for one in range(size):
        value = ring[intake.column[one]]
        least, lasting, most = intake.bounds[one, 0], intake.bounds[one, 1], intake.bounds[one, 2]
        believed = least <= value <= most
        ring[intake.column[one]] = value if believed else np.nan
        if not known:  # That says nothing of any one electrode.
            continue
        intake.repeats[one] = intake.repeats[one] + 1.0 if value == intake.previous[one] else 0.0
        intake.previous[one] = value if believed else 0.0
        step = wait if intake.repeats[one] >= intake.most_repeats[one] else 1.0 if not believed else -1.0
        intake.doubt[one] = min(
            max(intake.doubt[one] + (_LASTING_STEP if step < 0 and value > lasting else step), 0.0), wait
        )
        if intake.doubt[one] >= wait:
            intake.fault[one] = NOISY if value > lasting else SILENT
        elif not intake.doubt[one]:
            intake.fault[one] = HEALTHY
        if intake.fault[one] != HEALTHY:
            guard.binned_failure[intake.electrode[one]] = intake.fault[one]
    return bool(size and not known)


def changing(intake: Intake) -> dict[str, Array]:
    """Return its state, all of which is 0 when a segment begins."""
    return {name: getattr(intake, name) for name in Intake._fields[Intake._fields.index("previous") :]}
