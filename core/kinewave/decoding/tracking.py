"""Kernels that keep a stream's signals level, from bin to bin and from day to day.

Levels are running means with a long memory. Two things change that memory. A long movement one way shifts the signals
along their tuning, so learning waits for it to end. A new day, or an array that has moved, shifts them in a way that
no movement explains, so the memory is cut short, and then grows again.
"""

from kinewave.base.arrays import Array
from kinewave.base.compiled import inner, summing_inner
from kinewave.decoding.state import HEALTHY, OPEN_BINS, OPEN_ROW, RING_ROWS, USABLE, Bins, Guard, Tracker
from kinewave.model.spec import BOUND_ROW, COMMON_ROWS, MOVEMENT_ROWS, UNIT_ROW
from kinewave.signals.levels import follow_level, size_gain

_MASK = RING_ROWS - 1
_BINS_A_REVIEW = 8
_LEAST_MOVEMENT_SHARE, _TIMES_CHANCE = 0.25, 8.0
_SETTLED_MEMORIES = 3.0


@summing_inner
def _energies(tracker: Tracker) -> tuple[float, float, float]:
    """Return the recent means' sum of squares, and the parts of it that are common to all, and like movement."""
    patterns, scaled = tracker.patterns, tracker.scratch
    total = common = movement = 0.0
    for signal in range(len(scaled)):
        bound = patterns[BOUND_ROW, signal]
        scaled[signal] = min(max(tracker.recent[signal] * patterns[UNIT_ROW, signal], -bound), bound)
        total += scaled[signal] ** 2
    for row in range(COMMON_ROWS, len(patterns)):
        along = 0.0
        for signal in range(len(scaled)):
            along += patterns[row, signal] * scaled[signal]
        common += along**2 * (row < MOVEMENT_ROWS)
        movement += along**2 * (row >= MOVEMENT_ROWS)
    return total, common, movement


@inner
def _review(tracker: Tracker) -> None:
    """Set each memory for the next few bins."""
    total, common, movement = _energies(tracker)
    memory, size = tracker.memory, len(tracker.mean)
    chance = _TIMES_CHANCE * (len(tracker.patterns) - MOVEMENT_ROWS) / size
    unexplained = total - common - movement - tracker.usual_change
    is_far = movement > tracker.most_movement
    # While levels settle after a change, what looks like movement is their own error.
    is_settling = memory[size] < _SETTLED_MEMORIES * tracker.shortest_memory
    is_moving = is_far and not is_settling and movement > max(_LEAST_MOVEMENT_SHARE, chance) * unexplained
    has_changed = not is_moving and (total - movement > tracker.most_change or (is_far and is_settling))
    tracker.held[0] = tracker.held[0] + _BINS_A_REVIEW if is_moving else 0.0
    waits = is_moving and tracker.held[0] <= tracker.longest_hold
    for signal in range(size + 1):
        strays = signal < size and abs(tracker.scratch[signal]) >= tracker.patterns[BOUND_ROW, signal]
        longer = min(memory[signal] + _BINS_A_REVIEW, tracker.longest_memory)
        memory[signal] = tracker.shortest_memory if has_changed or (strays and not is_moving) else longer
        tracker.share[signal] = 0.0 if waits else 1.0 / memory[signal]


@inner
def _follow_sizes(tracker: Tracker, guard: Guard, bins: Bins, burst: bool) -> None:
    """Learn from the open bin, and set the gains of the bin that is about to open."""
    row, far = bins.clock[OPEN_ROW] & _MASK, (bins.clock[OPEN_ROW] + OPEN_BINS + 1) & _MASK
    share = 0.0 if burst or guard.verdict[0] != USABLE else tracker.share[len(tracker.mean)]
    counts, sizes, gains, steady = bins.counts[row], bins.sizes[row], bins.gains[far], 1.0 / tracker.longest_memory
    mean_count, mean_size, failure = tracker.mean_count, tracker.mean_size, guard.failure
    for one in range(len(mean_count)):
        own = share if failure[one] == HEALTHY else 0.0
        mean_count[one] += own * (counts[one] - mean_count[one])
        mean_size[one] += own * (sizes[one] - mean_size[one])
        gains[one] = size_gain(mean_count[one], mean_size[one], steady)


@inner
def level(tracker: Tracker, guard: Guard, bins: Bins, burst: bool) -> None:
    """Level the open bin in place, and learn from it."""
    if not len(tracker.mean):
        return
    values, mean, variance, recent = (
        bins.ring[bins.clock[OPEN_ROW] & _MASK],
        tracker.mean,
        tracker.variance,
        tracker.recent,
    )
    floor, clip, share, recent_share = tracker.floor, tracker.clip, tracker.share, tracker.recent_share
    centre = bins.mean
    for signal in range(len(mean)):
        value = values[signal]
        distance, mean[signal], variance[signal] = follow_level(
            value, mean[signal], variance[signal], floor[signal], clip[signal], share[signal]
        )
        values[signal] = centre[signal] + distance if value == value else value
        recent[signal] += recent_share * (distance - recent[signal])
    _follow_sizes(tracker, guard, bins, burst)
    if bins.clock[OPEN_ROW] % _BINS_A_REVIEW == _BINS_A_REVIEW - 1:
        _review(tracker)


def learned(tracker: Tracker) -> dict[str, Array]:
    """Return what has been learned about the electrodes."""
    return {name: getattr(tracker, name) for name in Tracker._fields[Tracker._fields.index("mean") :]}


def levels_of(tracker: Tracker) -> dict[str, bytes]:
    """Return a copy of that; nothing, for a model that follows no levels."""
    return {name: array.tobytes() for name, array in learned(tracker).items() if len(tracker.mean)}


def spread_gains(tracker: Tracker, bins: Bins) -> None:
    """Give every open bin the latest gains, as a segment begins."""
    bins.gains[:] = size_gain.py_func(tracker.mean_count, tracker.mean_size, 1.0 / tracker.longest_memory)  # type: ignore[attr-defined]
