"""Lay a model out as the arrays that a stream needs."""

import math
from collections.abc import Collection

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.clock import JUMP_NS
from kinewave.decoding.state import (
    COUNTERS,
    KALMAN,
    OLE,
    OPEN_BINS,
    REASONS,
    RING_ROWS,
    WIENER,
    Bins,
    Columns,
    Filter,
    Guard,
    Network,
    Plan,
)
from kinewave.model.limits import allowances, patience_s, speed_limit
from kinewave.model.spec import Model
from kinewave.signals.families import Signal, lay_out_shares
from kinewave.signals.features import make_extractor
from kinewave.signals.rates import allowance
from kinewave.signals.transforms import CODES, lay_out_tables

_RECOVERY_S = 3.0


def known_start(prior: Floats, outputs: int) -> tuple[Floats, Floats]:
    """Condition the prior on exactly known outputs.

    Return the d × p matrix that maps their centred value to the whole state, and the covariance left.
    """
    spread = prior[:, :outputs] @ np.linalg.pinv(prior[:outputs, :outputs])
    spread[:outputs] = np.eye(outputs)
    covariance = prior - spread @ prior[:outputs]
    covariance[:outputs] = covariance[:, :outputs] = 0.0
    return spread, covariance


def electrodes_of(model: Model) -> list[tuple[int, int | None]]:
    """List the electrodes; for a sorted model, the units, whose index here stands for a channel id."""
    if model.needs_units:
        return list(dict.fromkeys((signal.channel, signal.unit) for signal in model.header.signals))
    return [(channel, None) for channel in model.header.inputs.channels]


def baseline_rate(baseline_s: float | None, bin_ns: int) -> float:
    """Return the share of each observation that joins a running mean with this time constant."""
    return -math.expm1(-bin_ns / 1e9 / baseline_s) if baseline_s else 0.0


def _lay_out_bins(model: Model, electrode_of_channel: Array, disabled: Collection[int]) -> tuple[Bins, Ints, Ints]:
    """Also return, for each of the model's signals, its column of the ring and its count's column."""
    header = model.header
    electrodes = {electrode: row for row, electrode in enumerate(electrodes_of(model))}
    keys = [
        (electrodes[signal.channel, signal.unit], signal.family, signal.knots, signal.values)
        for signal in header.signals
    ]
    signals = dict(zip(keys, header.signals, strict=True))
    for equation in header.equations:
        if equation.transform == "per_event":
            signals.setdefault((keys[equation.signal][0], (), (), ()), Signal(0, (), np.inf))
    column_of = {key: column for column, key in enumerate(sorted(signals))}
    ordered = [signals[key] for key in column_of]
    reach = max(equation.lag + equation.width if equation.width else 0 for equation in header.equations)
    first_signal = np.searchsorted([key[0] for key in column_of], np.arange(len(electrodes) + 1))
    bins = Bins(
        bin_ns=model.bin_ns,
        horizon_ns=min(OPEN_BINS * model.bin_ns, JUMP_NS),
        burst_limit=header.inputs.burst_limit,
        electrode_of_channel=electrode_of_channel,
        counted=np.array([channel not in disabled for channel, _ in electrodes], dtype=np.int64),
        first_signal=first_signal.astype(np.uint32),
        shares=lay_out_shares(ordered, len(header.inputs.features)),
        limit=np.array([signal.limit for signal in ordered], dtype=np.float64),
        mean=np.array([signal.mean for signal in ordered], dtype=np.float64),
        running=np.zeros((1 << reach.bit_length() if reach else 0, len(ordered))),
        ring=np.full((RING_ROWS, len(column_of)), np.nan),
        counts=np.zeros((RING_ROWS, len(electrodes) + 2), dtype=np.int32),
        clock=np.zeros(5, dtype=np.int64),
        counters=np.zeros(len(COUNTERS), dtype=np.int64),
    )
    counts = [column_of.get((key[0], (), (), ()), 0) for key in keys]
    return bins, np.array([column_of[key] for key in keys]), np.array(counts)


def _lay_out_guard(model: Model, bins: Bins, ring_columns: Ints) -> Guard:
    size, bin_s = len(bins.counted), model.bin_ns / 1e9
    each = [allowance({}, None, bin_s)] * size if model.needs_units else allowances(model)
    rate_hz, ceilings_hz, surpluses, silence_s = (np.array(part).T.copy() for part in zip(*each, strict=True))
    heard_hz = float(rate_hz @ (bins.counted * (np.diff(bins.first_signal) > 0)))
    return Guard(
        usual=rate_hz * bin_s,
        ceilings=ceilings_hz * bin_s,
        most_surplus=surpluses,
        most_silence=np.maximum(silence_s / bin_s, 2.0),
        recovery=math.ceil(_RECOVERY_S / bin_s),
        patience=np.ceil(np.array(patience_s(model, heard_hz)) / bin_s - 1e-9),
        electrode_of_equation=(np.searchsorted(bins.first_signal, ring_columns, "right") - 1).astype(np.uint32),
        surplus=np.zeros((2, size)),
        silence=np.zeros(size),
        uncalm=np.zeros(size, dtype=np.int64),
        failure=np.zeros(size, dtype=np.int8),
        evidence=np.zeros(len(REASONS)),
        verdict=np.zeros(2, dtype=np.int64),
    )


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
    header, matrices = model.header, model.matrices
    # Like transforms side by side, so that the kernel's branches are predictable.
    kinds = [(CODES[one.transform], one.width, one.lag, len(one.knots)) for one in model.header.equations]
    order = sorted(range(len(kinds)), key=kinds.__getitem__)
    equations = [model.header.equations[index] for index in order]
    ids = range(len(electrodes_of(model))) if model.needs_units else header.inputs.channels
    extractor = make_extractor(header.inputs.layout, header.inputs.polarity, ids, matrices.components)
    bins, ring_column, count_column = _lay_out_bins(model, extractor.electrode_of_channel, disabled)
    runs = [at for at, index in enumerate(order) if not at or kinds[index][:3] != kinds[order[at - 1]][:3]]
    signals = [equation.signal for equation in equations]
    q = len(matrices.weights if matrices.readout is None else matrices.readout)
    d = q if matrices.prior is None else len(matrices.prior)
    columns = Columns(
        signal=ring_column[signals].astype(np.uint32),
        run_start=np.array([*runs, len(order)], dtype=np.uint32),
        lag=np.array([equations[first].lag for first in runs], dtype=np.int16),
        width=np.array([equations[first].width for first in runs], dtype=np.int16),
        code=np.array([CODES[equations[first].transform] for first in runs], dtype=np.int8),
        count_signal=count_column[signals].astype(np.uint32),
        tables=lay_out_tables([(equation.knots, equation.values) for equation in equations]),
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
        is_position=header.target == "position",
        y=np.zeros(q),
        j=np.zeros((q, q)),
        x=np.zeros(d),
        covariance=_given(matrices.prior, (d, d)),
        settled=np.zeros(1, dtype=np.bool_),
        scratch=np.zeros((4, d, d)),
    )
    start = known_start(decoder.prior, len(header.outputs))
    parts = (
        bins,
        _lay_out_guard(model, bins, ring_column[signals]),
        columns,
        _lay_out_network(model),
        decoder,
        extractor,
    )
    return Plan(
        model.id, header.target, header.outputs, header.inputs, *parts, start, header.baseline_s, speed_limit(model)
    )
