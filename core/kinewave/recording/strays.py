"""Find the rows of a table that break its order of time by accident: stray stamps, and chunks written twice."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Bools, Ints
from kinewave.base.clock import RESET_NS, SECOND_NS

_LONGEST_STRAY = 3
_LEAST_ROWS = 20
_TIMES_FURTHER = 10
_MOST_STEPS = 200
_LEAST_REPEAT = 5
_FAR_NS = 60 * SECOND_NS


def _stray_at(time_ns: Ints, step: int) -> slice | None:
    """Return the few rows on either side of a step back without which time runs on smoothly."""
    for size in range(1, _LONGEST_STRAY + 1):
        for first in (step - size, step):
            if first < 1 or first + size >= len(time_ns):
                continue
            before, after = int(time_ns[first - 1]), int(time_ns[first + size])
            away = int(np.abs(time_ns[first : first + size] - before).min())
            if away > RESET_NS and abs(after - before) * _TIMES_FURTHER < away and after - before > -RESET_NS:
                return slice(first, first + size)
    return None


def _outliers_at_ends(time_ns: Ints) -> Bools:
    """Mark the few earliest or latest stamps, if they lie further from the rest than the rest last."""
    low, high = (np.sort(part) for part in _extremes(time_ns))
    far_ns = max(int(high[0] - low[-1]), _FAR_NS)
    below, above = np.flatnonzero(np.diff(low) > far_ns), np.flatnonzero(np.diff(high) > far_ns)
    if not len(below) and not len(above):
        return np.zeros(len(time_ns), bool)
    earliest, latest = low[below[-1] + 1 if len(below) else 0], high[above[0] if len(above) else -1]
    return np.asarray((time_ns < earliest) | (time_ns > latest))


def _extremes(time_ns: Ints) -> tuple[Ints, Ints]:
    count = _LONGEST_STRAY + 1
    parted = np.partition(time_ns, [count - 1, len(time_ns) - count])
    return parted[:count], parted[-count:]


def stray_rows(time_ns: Ints) -> Bools | None:
    """Mark stamps that are far from all around them. Return None if there are none."""
    if len(time_ns) < _LEAST_ROWS:
        return None
    stray = _outliers_at_ends(time_ns)
    steps = np.flatnonzero(np.diff(time_ns) < -RESET_NS) + 1
    if len(steps) <= min(1 + len(time_ns) // 50, 50 * _MOST_STEPS):  # Otherwise the rows are in no order.
        for step in steps.tolist():
            stray[_stray_at(time_ns, step) or slice(0)] = True
    return stray if stray.any() else None


def repeated_rows(time_ns: Ints, columns: Sequence[Array], whole_clocks: bool) -> Bools | None:
    """Mark stretches that step back and repeat earlier rows exactly. Return None if there are none.

    A stretch that repeats the table from its very start is taken for a new clock, and so are repeats that make up
    most of the table, unless `whole_clocks` is set.
    """
    steps = np.flatnonzero(time_ns[1:] < time_ns[:-1]) + 1
    repeated = np.zeros(len(time_ns), bool)
    for step in steps.tolist() if len(steps) <= _MOST_STEPS else ():
        for origin in np.flatnonzero(time_ns[:step] == time_ns[step])[:_MOST_STEPS].tolist():
            size = min(step - origin, len(time_ns) - step)
            for column in (time_ns, *columns):
                then, now = column[origin : origin + size], column[step : step + size]
                differs = ((then != now) & ((then == then) | (now == now))).reshape(size, -1).any(axis=1)
                size = int(differs.argmax()) if differs.any() else size
                if size < _LEAST_REPEAT:
                    break
            if size >= _LEAST_REPEAT and (whole_clocks or time_ns[origin] > time_ns[0]):
                repeated[step : step + size] = True
                break
    is_accident = whole_clocks or 2 * np.count_nonzero(repeated) <= len(repeated)
    return repeated if repeated.any() and is_accident else None
