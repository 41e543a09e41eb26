"""The flat, preallocated arrays that the kernels work on."""

from dataclasses import dataclass
from typing import NamedTuple

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.model.spec import MAX_LAG, Inputs
from kinewave.recording.kinematics import Target
from kinewave.signals.families import Shares
from kinewave.signals.features import Extractor
from kinewave.signals.levels import SIZE_DELAY_BINS
from kinewave.signals.transforms import Tables

OPEN_BINS = 19
"""Events may land this many bins ahead without leaving the compiled path."""
RING_ROWS = MAX_LAG + 1 + OPEN_BINS
assert SIZE_DELAY_BINS == OPEN_BINS + 1, "a row gets its gains as it opens"
assert RING_ROWS & (RING_ROWS - 1) == 0, "rows wrap by masking"

STARTED, OPEN_BIN, OPEN_ROW, UNTIL_NS, LAST_EVENT_NS = range(5)
"""The items of `Bins.clock`."""
COUNTERS = {
    "events": "Events received in accepted messages",
    "bins": "Bins decoded",
    "late_events": "Events whose bin had closed",
    "unknown_channel_events": "Events on channels that the model has never seen",
    "artefact_bins": "Bins in which a signal was far beyond its training range, and was left out",
    "filter_restarts": "Times that the filter overflowed and was restarted",
    "segments": "Segments begun",
    "clock_jumps": "Steps forward of over 5 s",
    "clock_resets": "Steps back of over 1 s",
    "clock_steps_back": "Smaller steps back of until_ns",
    "unusable_bins": "Bins in which the signal as a whole was unusable",
    "electrode_failures": "Times that an electrode was found noisy or silent, and was left out",
    "missing_binned_bins": "Bins whose binned values were all missing or not finite",
}
EVENTS, BINS, LATE, UNKNOWN, ARTEFACTS, RESTARTS, SEGMENTS, JUMPS, RESETS, STEPS_BACK, UNUSABLE, FAILURES = range(12)
MISSING_ROWS = 12

FAILURE_NAMES = ("", "noisy", "silent")
HEALTHY, NOISY, SILENT = range(len(FAILURE_NAMES))
"""What the guard makes of one electrode."""

REASONS = (
    "",
    "the array is silent: almost no events are coming",
    "events are on channels that the model does not know: check how they are numbered",
    "most events come after their bin has closed: check that time_ns and until_ns are nanoseconds on one clock",
    "the whole array is noisy",
    "over half of the model's electrodes are noisy or silent",
    "all of the model's electrodes are switched off",
    "binned values are missing or not finite: send a row for each of the model's bins",
)
USABLE, ALL_SILENT, MOSTLY_UNKNOWN, MOSTLY_LATE, ALL_NOISY, MOSTLY_FAILED, ALL_OFF, NO_ROWS = range(len(REASONS))
"""What it makes of the signal as a whole."""
KALMAN, OLE, WIENER = range(3)


class Bins(NamedTuple):
    """Sums each event into its bin's row of a ring, which also holds the lags."""

    bin_ns: int
    horizon_ns: int
    electrode_of_channel: Array
    """Channel id to its row of `first_signal`, or -1."""
    counted: Ints
    """For each electrode, 1, or 0 if it is switched off."""
    first_signal: Array
    """An electrode's signals are `first_signal[electrode]` up to `first_signal[electrode + 1]`."""
    shares: Shares
    limit: Floats
    mean: Floats
    running: Floats
    """A longer ring: each signal, less its mean, summed since the segment began. A window is two rows' difference."""
    ring: Floats
    """`RING_ROWS` × signals. NaN marks a missing value."""
    counts: Array
    """`RING_ROWS` × (electrodes + 2): each one's events, then those on unknown channels and those that came late."""
    wires: int
    """How many features add up to a waveform's size; 0 if sizes are not followed."""
    trained_size: Floats
    sizes: Floats
    """`RING_ROWS` × electrodes: the sum of the events' relative sizes."""
    gains: Floats
    """`RING_ROWS` × electrodes: what each bin's waveforms are multiplied by."""
    clock: Ints
    counters: Ints


class Tracker(NamedTuple):
    """Follows the levels of the ring's signals. It has none for a model that does not. Times are in bins."""

    longest_memory: float
    shortest_memory: float
    longest_hold: float
    recent_share: float
    most_movement: float
    usual_change: float
    most_change: float
    floor: Floats
    clip: Floats
    patterns: Floats
    scratch: Floats
    mean: Floats
    """This and those below are learned, and outlive a segment."""
    variance: Floats
    recent: Floats
    """A short mean of each signal's distance from its level."""
    memory: Floats
    """Each signal's; then, last, the one for waveform sizes."""
    share: Floats
    """What each takes in of a bin: one over its memory, or 0 while a long movement lasts."""
    mean_count: Floats
    mean_size: Floats
    held: Floats
    """One number: for how long that movement has lasted."""
    surge: Floats
    """One number: the whole array's rate as a multiple of its trained rate, less 1."""


class Guard(NamedTuple):
    """Watches the counts for failed electrodes, and for a signal that is unusable as a whole. Times are in bins."""

    usual: Floats
    """Each electrode's mean count in a bin."""
    ceilings: Floats
    """2 × electrodes."""
    most_surplus: Floats
    most_silence: Floats
    recovery: int
    """How long a noisy electrode must be calm."""
    patience: Floats
    """How long the array may be silent, and how long noisy or late."""
    electrode_of_equation: Array
    burst_limit: float
    surge: Floats
    """The tracker's. The burst limit follows it, and so do the ceilings when it rises."""
    surge_share: float
    surplus: Floats
    """This and those below change as bins close."""
    silence: Floats
    uncalm: Ints
    """The bins that a noisy electrode has still to wait."""
    binned_failure: Array
    """What each electrode's binned values say of it."""
    failure: Array
    """`HEALTHY`, `NOISY` or `SILENT`."""
    evidence: Floats
    """For each of `REASONS`."""
    verdict: Ints
    """The index of the present reason, and how many electrodes have failed."""


class Intake(NamedTuple):
    """Puts each row of binned values in the ring, and watches them. It has an item for each binned signal."""

    column: Ints
    electrode: Ints
    place: Ints
    """In a row of the stream, or -1; then, last, the length of a row."""
    bounds: Floats
    """signals × 3, as `bounds` gives them."""
    most_repeats: Floats
    previous: Floats
    """This and those below change as bins close."""
    repeats: Floats
    doubt: Floats
    """For how many bins it has lately been out of bounds."""
    fault: Array
    """`HEALTHY`, `NOISY` or `SILENT`."""


class Columns(NamedTuple):
    """Turns the ring into observations. Equations with one transform, lag and width form a run."""

    run_start: Array
    lag: Array
    width: Array
    code: Array
    signal: Array
    """This and those below have an item for each equation; those above, for each run."""
    count_signal: Array
    """For a `per_event` equation, its electrode's count."""
    tables: Tables
    mean: Floats
    inverse_scale: Floats
    observed: Floats
    baseline: Floats
    baseline_rate: Floats
    """One number: the share of each observation that joins its baseline."""
    weights: Floats
    """q × N; for a network, m × N."""
    narrow_weights: Array
    """For a network, as `narrowed` gives them."""
    loading: Floats
    """N × q; only `per_event` equations read it."""
    information: Floats


class Network(NamedTuple):
    """The read-out of a discriminative filter. Other decoders have one with no rows."""

    taps: Ints
    past: Floats
    """A ring of the first inputs, for the taps."""
    hidden: Floats
    deep: Floats
    """The rows of every network, end to end."""
    narrow_hidden: Array
    narrow_deep: Array
    readout: Floats
    inputs: Floats
    """This and the two below end in a 1, for the biases."""
    first: Floats
    """A row for each network."""
    second: Floats


class Filter(NamedTuple):
    """The decoder's matrices and state."""

    kind: int
    mean: Floats
    transition: Floats
    process_noise: Floats
    prior: Floats
    varying: bool
    """Whether J changes from bin to bin."""
    is_position: bool
    y: Floats
    j: Floats
    x: Floats
    covariance: Floats
    settled: Array
    """One flag: the covariance has converged, and is not recomputed."""
    scratch: Floats


@dataclass(frozen=True)
class Plan:
    """A model made ready for one stream. It is quick to pickle, so another process can prepare it."""

    model_id: str
    target: Target
    outputs: tuple[str, ...]
    inputs: Inputs
    bins: Bins
    guard: Guard
    intake: Intake
    tracker: Tracker
    columns: Columns
    network: Network
    filter: Filter
    extractor: Extractor
    known_start: tuple[Floats, Floats]
    baseline_s: float | None
    speed_limit: float
    """Well above anything in training, in the target's units a second for a position."""
    brisk_speed: float
    """The speed that a third of the estimates passed in training."""
    ring_columns: Ints
    """For each of the model's signals, its column of the ring."""
    binned_at: Ints
    """For each binned signal, its place in a row of the model's own layout."""
    detector: str | None
