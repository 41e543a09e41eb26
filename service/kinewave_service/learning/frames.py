"""A frame is a model whose signals and equations are settled, and whose weights are still to be learned."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import (
    BOUND_ROW,
    MOVEMENT_ROWS,
    Equation,
    Header,
    Inputs,
    Matrices,
    Model,
    Tracking,
    output_names,
)
from kinewave.protocol.wire import Batch, Hello
from kinewave.recording.events import snippet_sizes
from kinewave.recording.layout import FEATURES, INT16_SNIPPETS, NO_PAYLOAD
from kinewave.signals.families import Family, Signal, rank_table
from kinewave.signals.features import (
    extract_features,
    feature_names,
    make_extractor,
    principal_components,
    settle_polarity,
)
from kinewave.signals.levels import CENTRE, MEMORY_S, floor_of
from kinewave.signals.ranges import NO_LIMIT, usual_range

MOST_EQUATIONS = 1500
_COUNT_WINDOWS_S, _WAVEFORM_WINDOW_S = (0.064, 0.16), 0.096
_COMPONENTS = 2
_LEAST_EVENTS, _LEAST_RANKED_EVENTS = 3, 20
_LONGEST_LAG_S = 0.25
"""Older bins would let a decoder learn the rhythm of the task, and steer sluggishly."""


def _unweighted(header: Header, **parts: Floats | None) -> Model:
    n, p = len(header.equations), len(header.outputs)
    square = np.eye(p)
    return Model(
        header,
        Matrices(np.zeros(p), np.zeros((p, n)), square, None, None, 0 * square, square, square, **parts),
        "calibrating",
    )


def idle_frame(bin_ns: int, dimensions: int) -> Model:
    """Return a model that says nothing, so that assistance has bins to be sent in."""
    equations = Inputs(bin_ns, (0,), 2**61), (Signal(0, (), 1e100),), (Equation(0, 0, "identity", 0.0, 1.0),)
    return _unweighted(Header("kalman", "velocity", output_names("velocity", dimensions), *equations, {}))


def _waveforms(
    batches: Sequence[Batch], hello: Hello, inputs: Inputs, channel: Array
) -> tuple[Inputs, Array, Floats | None, Floats | None]:
    """Return the inputs, each event's features, the components, and each event's size, as far as there are any."""
    kinds, payload = (
        {(one.kind, one.feature_count) for one in batches if one.times},
        b"".join(one.payload for one in batches),
    )
    kind, count = kinds.pop() if kinds else (NO_PAYLOAD, 0)
    if kinds or kind == NO_PAYLOAD:
        return inputs, np.empty((len(channel), 0)), None, None
    if kind == FEATURES or not hello.layout:
        names = tuple(f"f{at + 1}" for at in range(count))
        return replace(inputs, features=names), np.frombuffer(payload, np.float32).reshape(-1, count), None, None
    layout = hello.layout
    waves = np.frombuffer(payload, np.int16 if kind == INT16_SNIPPETS else np.float32).astype(np.float32)
    waves, count = waves.reshape(-1, layout.wires, layout.samples), min(_COMPONENTS, layout.samples)
    inputs = replace(inputs, features=feature_names(layout, count), layout=layout, polarity=settle_polarity(waves))
    components = np.zeros((len(inputs.channels), count, layout.wires * layout.samples))
    for row, one in enumerate(inputs.channels):
        if len(own := waves[channel == one]) >= _LEAST_RANKED_EVENTS:
            components[row] = principal_components(own.reshape(len(own), -1).astype(np.float64), count).astype(
                np.float32
            )
    features = np.empty((len(channel), len(inputs.features)), np.float32)
    extract_features(make_extractor(layout, inputs.polarity, inputs.channels, components), waves, channel, features)
    return inputs, features, components, snippet_sizes(waves)


def _signal(channel: int, family: Family, sums: Floats, rate_hz: float) -> Signal:
    spread = float(sums.std()) or 1.0
    limit = 3 * float(np.abs(sums).max()) + (4 * spread if family else 8)
    return Signal(
        channel, family, limit, mean=CENTRE, level=float(sums.mean()), spread=spread, floor=floor_of(spread, rate_hz)
    )


def _binned_signals(batches: Sequence[Batch], hello: Hello) -> list[Signal]:
    """Return those binned values that vary. Their range is widened, since a few seconds show little of it."""
    if not hello.binned:
        return []
    table, signals = np.concatenate([one.binned.table() for one in batches if one.binned]).astype(np.float64), []
    for (at, channel), name in itertools.product(enumerate(hello.binned.channels), range(len(hello.binned.names))):
        if len(own := table[:, at, name][np.isfinite(table[:, at, name])]) and (spread := float(own.std())):
            low, high, repeats = usual_range(own)
            signal = Signal(channel, (~name,), NO_LIMIT, mean=CENTRE, level=float(own.mean()))
            signals.append(
                replace(signal, spread=spread, floor=floor_of(spread, 0.0), usual=(low, 2 * high - low, repeats))
            )
    return signals


def fresh_frame(batches: Sequence[Batch], hello: Hello, bin_ns: int, dimensions: int) -> Model:
    """Choose equations from a few seconds of a stream: each electrode's counts, waveform ranks and binned values."""
    time_ns = np.frombuffer(b"".join(one.times for one in batches), np.int64)
    channel = np.frombuffer(b"".join(one.channels for one in batches), np.uint16)
    ids, events = np.unique(channel, return_counts=True)
    binned = _binned_signals(batches, hello)
    if not (binned or (events >= _LEAST_EVENTS).any()):
        raise KinewaveError("almost no events are coming")
    steps = np.diff([one.until_ns // bin_ns for one in batches])
    heard, row = np.unique(time_ns // bin_ns, return_inverse=True)
    bins = max(len(heard), int(steps[(steps > 0) & (steps * bin_ns < 1e9)].sum()))
    burst_limit = 4 * float(np.quantile(np.bincount(row, minlength=1), 0.95)) + 8
    inputs = Inputs(bin_ns, tuple(sorted({*ids.tolist(), *(one.channel for one in binned)})), int(burst_limit))
    inputs = replace(inputs, binned=replace(hello.binned, bin_ns=bin_ns) if hello.binned and binned else None)
    inputs, features, components, sizes = _waveforms(batches, hello, inputs, channel)
    first = len(inputs.features) - inputs.components if inputs.components else 0
    ranks = [(first, 1), (first, 2), (first + 1, 1)][
        : 3 if first + 1 < len(inputs.features) else 2 * bool(inputs.features)
    ]
    near, far, wide = (max(round(seconds * 1e9 / bin_ns), 1) for seconds in (*_COUNT_WINDOWS_S, _WAVEFORM_WINDOW_S))
    room = (MOST_EQUATIONS - min(2 * len(binned), MOST_EQUATIONS // 2)) // max(len(ids), 1)
    windows = [(0, near), (near, max(far - near, 1))] if room > len(ranks) + 1 else [(0, wide)]
    signals, equations, statistics = list[Signal](), list[Equation](), {}

    def add(signal: Signal, spans: list[tuple[int, int]]) -> None:
        equations.extend(
            Equation(len(signals), lag, "identity", CENTRE, 0.85 / width**0.5, width=width) for lag, width in spans
        )
        signals.append(signal)

    for signal in binned[: MOST_EQUATIONS // 2 if len(ids) else MOST_EQUATIONS]:
        add(signal, windows if 4 * len(binned) <= MOST_EQUATIONS else [(0, wide)])
    for one, count in zip(ids.tolist(), events.tolist(), strict=True):
        own, rate_hz = channel == one, count * 1e9 / (bins * bin_ns)
        statistics[str(one)] = {"rate_hz": rate_hz, "size": None if sizes is None else float(sizes[own].mean())}
        if count < _LEAST_EVENTS or len(equations) >= MOST_EQUATIONS:
            continue
        add(_signal(one, (), np.bincount(row[own], minlength=bins).astype(np.float64), rate_hz), windows)
        for feature, power in ranks[: max(room - len(windows), 0)] if count >= _LEAST_RANKED_EVENTS else ():
            knots, values = rank_table(features[own, feature], power)
            sums = np.bincount(row[own], np.interp(features[own, feature], knots, values), bins).astype(np.float64)
            add(replace(_signal(one, (feature,), sums, rate_hz), knots=knots, values=values), [(0, wide)])
    wires = inputs.layout.wires if inputs.layout else 0
    amplitudes = [
        float(features[channel == one, :wires].sum() / max(np.count_nonzero(channel == one), 1)) or 1.0
        for one in inputs.channels
        if wires
    ]
    tracking = Tracking(MEMORY_S["velocity"], burst_limit, sizes=tuple(amplitudes))
    outputs, patterns = output_names("velocity", dimensions), np.zeros((MOVEMENT_ROWS + dimensions, len(signals)))
    patterns[BOUND_ROW] = 1.0
    header = Header(
        "kalman",
        "velocity",
        outputs,
        inputs,
        tuple(signals),
        tuple(equations),
        {"channels": statistics, "acquisition": {"detector": hello.detector} if hello.detector else {}},
        tracking=tracking,
    )
    return _unweighted(header, components=components, patterns=patterns)


def can_carry_on(model: Model) -> bool:
    """Tell whether a model's weights can go on being learned."""
    header = model.header
    per_event = any(one.transform == "per_event" for one in header.equations)
    return header.decoder == "kalman" and header.target == "velocity" and not per_event


def inherited_frame(model: Model) -> tuple[Model, Floats, Floats]:
    """Return a model's frame, without its oldest windows, and the loadings on velocity and the noise that it had."""
    header, matrices, p = model.header, model.matrices, len(model.outputs)
    assert matrices.loading is not None and matrices.noise is not None and matrices.prior is not None  # noqa: PT018
    lags_s = np.array([one.lag * model.bin_ns / 1e9 for one in header.equations])
    kept = np.flatnonzero(lags_s < max(_LONGEST_LAG_S, 1.01 * lags_s.min()))
    whole, spread = matrices.loading[kept], matrices.prior[: matrices.loading.shape[1], : matrices.loading.shape[1]]
    loading = whole @ spread[:, :p] @ np.linalg.pinv(spread[:p, :p])
    noise_scale = header.provenance.get("state_model", {}).get("noise_scale", 1.0)
    noise = (
        matrices.noise[np.ix_(kept, kept)] / noise_scale
        + whole @ spread @ whole.T
        - loading @ spread[:p, :p] @ loading.T
    )
    provenance: dict[str, Any] = {
        key: header.provenance[key] for key in ("channels", "acquisition", "units") if key in header.provenance
    }
    header = replace(header, equations=tuple(header.equations[at] for at in kept.tolist()), provenance=provenance)
    return (
        _unweighted(header, components=matrices.components, patterns=matrices.patterns),
        loading,
        noise / np.diag(noise).mean(),
    )
