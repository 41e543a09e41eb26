"""Lay a model out as the flat, preallocated arrays that the kernels work on."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kinewave.arrays import Array, Floats, Ints
from kinewave.clock import JUMP_NS
from kinewave.features import factors_of
from kinewave.model.spec import MAX_LAG, Equation, Inputs, Model, Signal
from kinewave.recording.kinematics import Target
from kinewave.transforms import CODES

OPEN_BINS = 19
"""Events may land this many bins ahead without leaving the compiled path."""
RING_ROWS = MAX_LAG + 1 + OPEN_BINS
assert RING_ROWS & (RING_ROWS - 1) == 0, "rows wrap by masking"

STARTED, OPEN_BIN, OPEN_ROW, UNTIL_NS, LAST_EVENT_NS = range(5)
"""The places of `Bins.clock`."""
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
}
EVENTS, BINS, LATE, UNKNOWN, ARTEFACTS, RESTARTS, SEGMENTS, JUMPS, RESETS, STEPS_BACK = range(len(COUNTERS))
KALMAN, OLE, WIENER = range(3)


class Bins(NamedTuple):
    """Sums each event into its bin's row of a ring, which also holds the lags."""

    bin_ns: int
    horizon_ns: int
    burst_limit: int
    source_of_channel: Array
    """Channel id to its row of `first_signal`, or -1."""
    counted: Ints
    """For each source, 1 if its events count towards a burst, and 0 if it is switched off."""
    first_signal: Array
    """A source's signals are `first_signal[source]` up to `first_signal[source + 1]`."""
    factors: Array
    own: Floats
    """Scratch for one event's features."""
    table_start: Array
    """Where each signal's look-up for its events lies in `knots` and `values`; most have none."""
    knots: Floats
    values: Floats
    limit: Floats
    mean: Floats
    running: Floats
    """A longer ring: each signal, less its mean, summed since the segment began. A window is two rows' difference."""
    ring: Floats
    """`RING_ROWS` × signals. NaN marks a missing value."""
    totals: Ints
    """Events in each row of the ring."""
    clock: Ints
    counters: Ints


class Columns(NamedTuple):
    """Turns the ring into observations; each array has an item per equation."""

    signal: Array
    lag: Array
    width: Array
    code: Array
    count_signal: Array
    """For a `per_event` equation, its electrode's count."""
    table_start: Array
    knots: Floats
    values: Floats
    mean: Floats
    inverse_scale: Floats
    observed: Floats
    baseline: Floats
    baseline_rate: Floats
    """One number: the share of each observation that joins its baseline."""
    weights: Floats
    """q × N; for a network, m × N."""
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
    columns: Columns
    network: Network
    filter: Filter
    components: Array
    known_start: tuple[Floats, Floats]
    baseline_s: float | None


def known_start(prior: Floats, outputs: int) -> tuple[Floats, Floats]:
    """Condition the prior on exactly known outputs.

    Return the d × p matrix that maps their centred value to the whole state, and the covariance left.
    """
    spread = prior[:, :outputs] @ np.linalg.pinv(prior[:outputs, :outputs])
    spread[:outputs] = np.eye(outputs)
    covariance = prior - spread @ prior[:outputs]
    covariance[:outputs] = covariance[:, :outputs] = 0.0
    return spread, covariance


def sources_of(model: Model) -> list[tuple[int, int | None]]:
    """List the electrodes; for a sorted model, the units, whose place here stands for a channel id."""
    if model.needs_units:
        return list(dict.fromkeys((signal.channel, signal.unit) for signal in model.header.signals))
    return [(channel, None) for channel in model.header.inputs.channels]


def _tables(owners: Sequence[Signal | Equation]) -> dict[str, Any]:
    return {
        "table_start": np.cumsum([0, *(len(one.knots) for one in owners)]).astype(np.uint32),
        "knots": np.array([knot for one in owners for knot in one.knots], dtype=np.float64),
        "values": np.array([value for one in owners for value in one.values], dtype=np.float64),
    }


def baseline_rate(baseline_s: float | None, bin_ns: int) -> float:
    """Return the share of each observation that joins a running mean with this time constant."""
    return -math.expm1(-bin_ns / 1e9 / baseline_s) if baseline_s else 0.0


def _lay_out_bins(model: Model, disabled: Collection[int]) -> tuple[Bins, Ints, Ints]:
    """Also return, for each of the model's signals, its column of the ring and its count's column."""
    header = model.header
    sources = {source: row for row, source in enumerate(sources_of(model))}
    keys = [
        (sources[signal.channel, signal.unit], signal.family, signal.knots, signal.values) for signal in header.signals
    ]
    signals = dict(zip(keys, header.signals, strict=True))
    for equation in header.equations:
        if equation.transform == "per_event":
            signals.setdefault((keys[equation.signal][0], (), (), ()), Signal(0, (), np.inf))
    column_of = {key: column for column, key in enumerate(sorted(signals))}
    ordered = [signals[key] for key in column_of]
    reach = max(equation.lag + equation.width if equation.width else 0 for equation in header.equations)
    ids = np.arange(len(sources)) if model.needs_units else np.array(header.inputs.channels)
    source_of_channel = np.full(ids.max() + 1, -1, dtype=np.int32)
    source_of_channel[ids] = np.arange(len(ids))
    first_signal = np.searchsorted([key[0] for key in column_of], np.arange(len(sources) + 1))
    bins = Bins(
        bin_ns=model.bin_ns,
        horizon_ns=min(OPEN_BINS * model.bin_ns, JUMP_NS),
        burst_limit=header.inputs.burst_limit,
        source_of_channel=source_of_channel,
        counted=np.array([channel not in disabled for channel, _ in sources], dtype=np.int64),
        first_signal=first_signal.astype(np.uint32),
        factors=factors_of([signal.family for signal in ordered], len(header.inputs.features)),
        own=np.ones(len(header.inputs.features) + 1),
        **_tables(ordered),
        limit=np.array([signal.limit for signal in ordered], dtype=np.float64),
        mean=np.array([signal.mean for signal in ordered], dtype=np.float64),
        running=np.zeros((1 << reach.bit_length() if reach else 0, len(ordered))),
        ring=np.full((RING_ROWS, len(column_of)), np.nan),
        totals=np.zeros(RING_ROWS, dtype=np.int64),
        clock=np.zeros(5, dtype=np.int64),
        counters=np.zeros(len(COUNTERS), dtype=np.int64),
    )
    counts = [column_of.get((key[0], (), (), ()), 0) for key in keys]
    return bins, np.array([column_of[key] for key in keys]), np.array(counts)


def _given(matrix: Floats | None, shape: tuple[int, int]) -> Floats:
    return np.zeros(shape) if matrix is None else np.array(matrix, dtype=np.float64, order="C")


def _lay_out_network(model: Model) -> Network:
    matrices, taps = model.matrices, np.array(model.header.taps, dtype=np.int64).reshape(-1, 2)
    hidden, deep = (
        _given(matrices.hidden, (0, 0)),
        np.zeros((0, 0, 0)) if matrices.deep is None else matrices.deep.copy(),
    )
    networks, second_width, first_width = deep.shape
    rows, longest = taps.max(axis=0, initial=0).tolist()
    return Network(
        taps=taps,
        past=np.zeros((1 << longest.bit_length(), rows + 1)),
        hidden=hidden,
        deep=deep,
        readout=_given(matrices.readout, (0, 0)),
        inputs=np.ones(hidden.shape[1]),
        first=np.ones((networks, first_width)),
        second=np.ones(networks * second_width + 1),
    )


def lay_out(model: Model, disabled: Collection[int] = ()) -> Plan:
    """Allocate everything that decoding needs. `disabled` lists channels that have been taken out of the model."""
    matrices = model.matrices
    # Like transforms side by side, so that the kernel's branches are predictable.
    kinds = [(CODES[one.transform], len(one.knots), one.width, one.width and one.lag) for one in model.header.equations]
    order = sorted(range(len(kinds)), key=kinds.__getitem__)
    equations = [model.header.equations[index] for index in order]
    bins, ring_column, count_column = _lay_out_bins(model, disabled)
    signals = [equation.signal for equation in equations]
    q = len(matrices.weights if matrices.readout is None else matrices.readout)
    d = q if matrices.prior is None else len(matrices.prior)
    columns = Columns(
        signal=ring_column[signals].astype(np.uint32),
        lag=np.array([equation.lag for equation in equations], dtype=np.int16),
        width=np.array([equation.width for equation in equations], dtype=np.int16),
        code=np.array([CODES[equation.transform] for equation in equations], dtype=np.int8),
        count_signal=count_column[signals].astype(np.uint32),
        **_tables(equations),
        mean=np.array([equation.mean for equation in equations], dtype=np.float64),
        inverse_scale=1 / np.array([equation.scale for equation in equations]),
        observed=np.zeros(len(equations)),
        baseline=np.zeros(len(equations)),
        baseline_rate=np.array([baseline_rate(model.header.baseline_s, model.bin_ns)]),
        weights=matrices.weights[:, order].copy(order="C"),
        loading=_given(matrices.loading, (len(order), q))[order],
        information=_given(matrices.information, (q, q)),
    )
    decoder = Filter(
        kind={"kalman": KALMAN, "dkf": KALMAN, "ole": OLE, "wiener": WIENER}[model.header.decoder],
        mean=matrices.mean.copy(),
        transition=_given(matrices.transition, (d, d)),
        process_noise=_given(matrices.process_noise, (d, d)),
        prior=_given(matrices.prior, (d, d)),
        varying=any(equation.transform == "per_event" for equation in equations),
        y=np.zeros(q),
        j=np.zeros((q, q)),
        x=np.zeros(d),
        covariance=_given(matrices.prior, (d, d)),
        settled=np.zeros(1, dtype=np.bool_),
        scratch=np.zeros((4, d, d)),
    )
    header = model.header
    start = known_start(decoder.prior, len(header.outputs))
    components = np.zeros((0, 0, 0)) if matrices.components is None else matrices.components
    parts = bins, columns, _lay_out_network(model), decoder, components.astype(np.float32, order="C")
    return Plan(model.id, header.target, header.outputs, header.inputs, *parts, start, header.baseline_s)
