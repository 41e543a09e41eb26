"""Lay a model out as the arrays that a stream needs."""

import math
from collections.abc import Collection

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.clock import JUMP_NS
from kinewave.decoding.network import narrowed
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
    Intake,
    Network,
    Plan,
    Tracker,
)
from kinewave.model.limits import allowances, brisk_speed, patience_s, speed_limit
from kinewave.model.spec import Equation, Model, Tracking
from kinewave.signals.families import Signal, is_binned, lay_out_shares
from kinewave.signals.features import make_extractor
from kinewave.signals.levels import RECENT_S, clip_of, share_per_bin
from kinewave.signals.ranges import bounds
from kinewave.signals.rates import allowance
from kinewave.signals.transforms import CODES, lay_out_tables

_RECOVERY_S = 3.0
_SURGE_S = 10.0
_SHORTEST_SHARE = 0.1
_LONGEST_HOLD_S = 180.0
"""Nobody moves one way for longer, so what still looks like it is drift."""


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


def _kind(equation: Equation) -> tuple[int, int, int, int]:
    return CODES[equation.transform], equation.width, equation.lag, len(equation.knots)


def kernel_order(model: Model) -> list[int]:
    """Order the equations with like transforms side by side, so that the kernel's branches are predictable."""
    return sorted(range(len(model.header.equations)), key=lambda at: _kind(model.header.equations[at]))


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
    sizes = header.tracking.sizes if header.tracking else ()
    bins = Bins(
        bin_ns=model.bin_ns,
        horizon_ns=min(OPEN_BINS * model.bin_ns, JUMP_NS),
        electrode_of_channel=electrode_of_channel,
        counted=np.array([channel not in disabled for channel, _ in electrodes], dtype=np.int64),
        first_signal=first_signal.astype(np.uint32),
        shares=lay_out_shares(ordered, header.inputs.features),
        limit=np.array([signal.limit for signal in ordered], dtype=np.float64),
        mean=np.array([signal.mean for signal in ordered], dtype=np.float64),
        running=np.zeros((1 << reach.bit_length() if reach else 0, len(ordered))),
        ring=np.full((RING_ROWS, len(column_of)), np.nan),
        counts=np.zeros((RING_ROWS, len(electrodes) + 2), dtype=np.int32),
        wires=header.inputs.layout.wires if header.inputs.layout and sizes else 0,
        trained_size=np.array(sizes, dtype=np.float64),
        sizes=np.zeros((RING_ROWS, len(sizes))),
        gains=np.ones((RING_ROWS, len(sizes))),
        clock=np.zeros(5, dtype=np.int64),
        counters=np.zeros(len(COUNTERS), dtype=np.int64),
    )
    counts = [column_of.get((key[0], (), (), ()), 0) for key in keys]
    return bins, np.array([column_of[key] for key in keys]), np.array(counts)


def _lay_out_tracker(model: Model, ring_column: Ints) -> Tracker:
    header, bin_s = model.header, model.bin_ns / 1e9
    tracking = header.tracking or Tracking(1.0, 0.0)
    order = np.unique(ring_column, return_index=True)[1][: len(ring_column) if header.tracking else 0]
    signals, longest = [header.signals[index] for index in order], 1 / share_per_bin(tracking.memory_s, model.bin_ns)
    spread = np.array([signal.spread for signal in signals], dtype=np.float64)
    rates_hz = [one.rate_hz for one in allowances(model)] if tracking.sizes else []
    return Tracker(
        longest_memory=longest,
        shortest_memory=max(_SHORTEST_SHARE * longest, 1.0),
        longest_hold=_LONGEST_HOLD_S / bin_s,
        recent_share=share_per_bin(RECENT_S, model.bin_ns),
        most_movement=float(tracking.most_movement),
        usual_change=float(tracking.usual_change),
        most_change=float(tracking.most_change),
        floor=np.array([signal.floor for signal in signals], dtype=np.float64),
        clip=np.array([clip_of(signal) for signal in signals], dtype=np.float64),
        patterns=_given(model.matrices.patterns, (0, 0))[:, order].copy(order="C"),
        scratch=np.zeros(len(signals)),
        mean=np.array([signal.level for signal in signals], dtype=np.float64),
        variance=spread**2,
        recent=np.zeros(len(signals)),
        memory=np.full(len(signals) + 1, longest),
        share=np.full(len(signals) + 1, 1 / longest),
        mean_count=np.array(rates_hz, dtype=np.float64) * bin_s,
        mean_size=np.array(rates_hz, dtype=np.float64) * bin_s,
        held=np.zeros(1),
        surge=np.zeros(1),
    )


def _lay_out_guard(model: Model, bins: Bins, ring_columns: Ints, surge: Floats) -> Guard:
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
        burst_limit=float((model.header.tracking or model.header.inputs).burst_limit) if model.reads_events else np.inf,
        surge=surge,
        surge_share=share_per_bin(_SURGE_S if model.header.tracking else None, model.bin_ns),
        surplus=np.zeros((2, size)),
        silence=np.zeros(size),
        uncalm=np.zeros(size, dtype=np.int64),
        binned_failure=np.zeros(size, dtype=np.int8),
        failure=np.zeros(size, dtype=np.int8),
        evidence=np.zeros(len(REASONS)),
        verdict=np.zeros(2, dtype=np.int64),
    )


def _lay_out_intake(model: Model, bins: Bins, ring_column: Ints, wait: float) -> tuple[Intake, Ints]:
    """Also return each binned signal's place in a row of the model's own layout."""
    layout, pairs = model.header.inputs.binned, zip(ring_column.tolist(), model.header.signals, strict=True)
    signals = {column: signal for column, signal in pairs if is_binned(signal.family)}
    first = {channel: at * len(layout.names) for at, channel in enumerate(layout.channels)} if layout else {}
    columns, size = np.array(list(signals), np.int64), len(signals)
    at = np.array([first[one.channel] + ~one.family[0] for one in signals.values()], np.int64)
    return Intake(
        column=columns,
        electrode=np.searchsorted(bins.first_signal, columns, "right").astype(np.int64) - 1,
        place=np.r_[at, layout.size if layout else 1].astype(np.int64),
        bounds=np.array([bounds(one.usual) for one in signals.values()], np.float64).reshape(size, 3),
        most_repeats=np.array([max(3 * one.usual[2], wait) for one in signals.values()], np.float64),
        previous=np.zeros(size),
        repeats=np.zeros(size),
        doubt=np.zeros(size),
        fault=np.zeros(size, np.int8),
    ), at


def _given(matrix: Floats | None, shape: tuple[int, int]) -> Floats:
    return np.zeros(shape) if matrix is None else np.array(matrix, dtype=np.float64, order="C")


def _lay_out_network(model: Model) -> Network:
    matrices, taps = model.matrices, np.array(model.header.taps, dtype=np.int64).reshape(-1, 2)
    hidden, deep = (
        _given(matrices.hidden, (0, 0)),
        np.zeros((0, 0, 0)) if matrices.deep is None else matrices.deep.copy(),
    )
    networks, second_width, first_width = deep.shape
    deep = deep.reshape(networks * second_width, first_width)
    rows, longest = taps.max(axis=0, initial=0).tolist()
    return Network(
        taps=taps,
        past=np.zeros((1 << longest.bit_length(), rows + 1)),
        hidden=hidden,
        deep=deep,
        narrow_hidden=narrowed(hidden),
        narrow_deep=narrowed(deep),
        readout=_given(matrices.readout, (0, 0)),
        inputs=np.ones(hidden.shape[1]),
        first=np.ones((networks, first_width)),
        second=np.ones(networks * second_width + 1),
    )


def lay_out(model: Model, disabled: Collection[int] = ()) -> Plan:
    """Allocate everything that decoding needs. `disabled` lists channels that have been taken out of the model."""
    header, matrices = model.header, model.matrices
    order = kernel_order(model)
    equations = [model.header.equations[index] for index in order]
    ids = range(len(electrodes_of(model))) if model.needs_units else header.inputs.channels
    extractor = make_extractor(header.inputs.layout, header.inputs.polarity, ids, matrices.components)
    bins, ring_column, count_column = _lay_out_bins(model, extractor.electrode_of_channel, disabled)
    runs = [at for at, one in enumerate(equations) if not at or _kind(one)[:3] != _kind(equations[at - 1])[:3]]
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
        baseline_rate=np.array([share_per_bin(model.header.baseline_s, model.bin_ns)]),
        weights=(weights := matrices.weights[:, order].copy(order="C")),
        narrow_weights=narrowed(weights[: 0 if matrices.hidden is None else None]),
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
    tracker = _lay_out_tracker(model, ring_column)
    guard = _lay_out_guard(model, bins, ring_column[signals], tracker.surge)
    intake, binned_at = _lay_out_intake(model, bins, ring_column, float(guard.patience[1]))
    return Plan(
        model_id=model.id,
        target=header.target,
        outputs=header.outputs,
        inputs=header.inputs,
        bins=bins,
        guard=guard,
        intake=intake,
        tracker=tracker,
        columns=columns,
        network=_lay_out_network(model),
        filter=decoder,
        extractor=extractor,
        known_start=known_start(decoder.prior, len(header.outputs)),
        baseline_s=header.baseline_s,
        speed_limit=speed_limit(model),
        brisk_speed=brisk_speed(model),
        ring_columns=ring_column,
        binned_at=binned_at,
        detector=model.detector,
    )
