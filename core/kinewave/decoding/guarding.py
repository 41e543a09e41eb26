"""Kernels that leave failed electrodes out, and tell when the signal as a whole is unusable.

They run on the rig's clock, as each bin closes, so live, offline and replayed streams all get the same verdicts.
"""

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.compiled import inner
from kinewave.decoding.state import (
    ALL_NOISY,
    ALL_OFF,
    ALL_SILENT,
    FAILURES,
    HEALTHY,
    MOSTLY_FAILED,
    MOSTLY_LATE,
    MOSTLY_UNKNOWN,
    NO_ROWS,
    NOISY,
    OPEN_ROW,
    RING_ROWS,
    SILENT,
    USABLE,
    Bins,
    Columns,
    Guard,
)
from kinewave.model.spec import MAX_LAG
from kinewave.signals.rates import FLOOR_SHARE, MOST_SURPLUS_A_BIN

_MASK = RING_ROWS - 1
_ARRAY_FLOOR_SHARE = 0.15
"""One real array's rate varied threefold between days."""
LEAST_SURGE, MOST_SURGE = -0.5, 3.0


@inner
def _forget(bins: Bins, first: int, stop: int) -> None:
    """Mark the past of these signals as missing: a fault began some time before it was found."""
    for signal in range(first, stop):
        for lag in range(MAX_LAG + 1):
            bins.ring[(bins.clock[OPEN_ROW] - lag) & _MASK, signal] = np.nan
        for row in range(len(bins.running)):
            bins.running[row, signal] = 0.0


@inner
def _is_burst(guard: Guard, bins: Bins) -> bool:
    counts, total = bins.counts[bins.clock[OPEN_ROW] & _MASK], 0
    for one in range(len(guard.usual)):
        total += counts[one] * bins.counted[one] * (guard.failure[one] != NOISY)
    return bool(total > guard.burst_limit * (1.0 + guard.surge[0]))


@inner
def _is_everywhere(guard: Guard, bins: Bins) -> bool:
    """Tell an artefact on the whole array from a few very noisy electrodes."""
    counts, high = bins.counts[bins.clock[OPEN_ROW] & _MASK], 0
    for one in range(len(guard.usual)):
        high += counts[one] > guard.ceilings[0, one]
    return 2 * high > len(guard.usual)


@inner
def _judge_electrodes(guard: Guard, bins: Bins) -> None:
    counts, failed, raised = bins.counts[bins.clock[OPEN_ROW] & _MASK], 0, 1.0 + max(guard.surge[0], 0.0)
    for one in range(len(guard.usual)):
        before = guard.failure[one]
        guard.uncalm[one] = max(guard.uncalm[one] - 1, 0)
        for tier in range(2):
            most, step = guard.most_surplus[tier, one], counts[one] - raised * guard.ceilings[tier, one]
            surplus = min(max(guard.surplus[tier, one] + min(step, MOST_SURPLUS_A_BIN), 0.0), most)
            guard.surplus[tier, one] = surplus
            if surplus >= (most / 2 if before == NOISY else most):
                guard.uncalm[one] = guard.recovery
        step = 1.0 - counts[one] / (FLOOR_SHARE * guard.usual[one]) if guard.usual[one] else 0.0
        guard.silence[one] = silence = min(max(guard.silence[one] + step, 0.0), guard.most_silence[one])
        silent = (
            silence > 0.0 if before == SILENT and not guard.binned_failure[one] else silence >= guard.most_silence[one]
        )
        guard.failure[one] = now = NOISY if guard.uncalm[one] else SILENT if silent else guard.binned_failure[one]
        failed += now != HEALTHY
        if now != HEALTHY and before == HEALTHY:
            bins.counters[FAILURES] += 1
            _forget(bins, bins.first_signal[one], bins.first_signal[one + 1])
    guard.verdict[1] = failed


@inner
def _weigh(guard: Guard, reason: int, step: float, most: float, standing: bool) -> bool:
    """Add to the evidence for a reason. It holds from when that is full until it has drained."""
    guard.evidence[reason] = evidence = min(max(guard.evidence[reason] + step, 0.0), most)
    return bool(evidence > 0.0 if standing else evidence >= most)


@inner
def _judge_array(guard: Guard, bins: Bins, burst: bool, no_row: bool) -> int:
    counts, before = bins.counts[bins.clock[OPEN_ROW] & _MASK], guard.verdict[0]
    on = failed = known = heard = 0
    usual = 0.0
    for one in range(len(guard.usual)):
        known += counts[one]
        if bins.counted[one] and bins.first_signal[one + 1] > bins.first_signal[one]:
            on += 1
            failed += guard.failure[one] != HEALTHY
            if guard.failure[one] != NOISY:
                heard += counts[one]
                usual += guard.usual[one]
    unknown, late, wait = counts[len(counts) - 2], counts[len(counts) - 1], guard.patience[1]
    _weigh(guard, MOSTLY_UNKNOWN, 1.0 if unknown > known else -1.0, wait, False)
    is_late = _weigh(guard, MOSTLY_LATE, 1.0 if late > known + unknown else -1.0, wait, before == MOSTLY_LATE)
    is_noisy = _weigh(guard, ALL_NOISY, 1.0 if burst else -1.0, wait, before == ALL_NOISY)
    step = 1.0 - heard / (_ARRAY_FLOOR_SHARE * usual) if usual else -1.0
    is_silent = _weigh(guard, ALL_SILENT, step, guard.patience[0], ALL_SILENT <= before <= MOSTLY_LATE)
    # A rig whose bins are twice the model's has a row for every other one, and that must not pass.
    no_rows = _weigh(guard, NO_ROWS, 1.0 if no_row else -0.5, wait, before == NO_ROWS)
    if usual and not (burst or is_silent):
        surge = guard.surge[0] + guard.surge_share * (heard / usual - 1.0 - guard.surge[0])
        guard.surge[0] = min(max(surge, LEAST_SURGE), MOST_SURGE)
    if not on:
        return ALL_OFF
    if no_rows:
        return NO_ROWS
    if is_late or (is_silent and 2 * guard.evidence[MOSTLY_LATE] > wait):
        return MOSTLY_LATE
    if (is_silent or 2 * failed > on) and 2 * guard.evidence[MOSTLY_UNKNOWN] > wait:
        return MOSTLY_UNKNOWN
    return ALL_SILENT if is_silent else ALL_NOISY if is_noisy else MOSTLY_FAILED if 2 * failed > on else USABLE


@inner
def judge(guard: Guard, bins: Bins, no_row: bool) -> bool:
    """Judge the open bin, and mark what cannot be used of it as missing. Return whether it is a burst."""
    if not (_is_burst(guard, bins) and _is_everywhere(guard, bins)):
        _judge_electrodes(guard, bins)
    burst, row = _is_burst(guard, bins), bins.ring[bins.clock[OPEN_ROW] & _MASK]
    reason = _judge_array(guard, bins, burst, no_row)
    if reason != USABLE and guard.verdict[0] == USABLE:
        _forget(bins, 0, len(row))
    guard.verdict[0] = reason
    for one in range(len(guard.usual) if reason != USABLE or guard.verdict[1] else 0):
        if reason != USABLE or guard.failure[one] != HEALTHY:
            for signal in range(bins.first_signal[one], bins.first_signal[one + 1]):
                row[signal] = np.nan
    return burst


@inner
def leave_out(guard: Guard, columns: Columns) -> None:
    """Put the observations of failed electrodes at their baselines, so that they say nothing and teach nothing."""
    for index in range(len(columns.observed) if guard.verdict[1] else 0):
        if guard.failure[guard.electrode_of_equation[index]] != HEALTHY:
            columns.observed[index] = columns.baseline[index]


def changing(guard: Guard) -> dict[str, Array]:
    """Return the guard's state, all of which is 0 when a segment begins."""
    return {name: getattr(guard, name) for name in Guard._fields[Guard._fields.index("surplus") :]}
