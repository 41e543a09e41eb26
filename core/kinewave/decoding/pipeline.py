"""The whole compiled path, from a message's bytes to estimates, in one call."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.experimental import structref

from kinewave.base.arrays import Array, Floats
from kinewave.base.clock import LIMIT_NS, RESET_NS
from kinewave.base.compiled import inner, kernel
from kinewave.decoding.binning import accumulate, extend_sums, mask_artefacts, observe, open_next, remove_baseline
from kinewave.decoding.filtering import restart, update_covariance, update_state
from kinewave.decoding.guarding import judge, leave_out
from kinewave.decoding.intake import take_row
from kinewave.decoding.network import multiply, read_out
from kinewave.decoding.state import (
    BINS,
    LAST_EVENT_NS,
    OPEN_BIN,
    OPEN_ROW,
    RESTARTS,
    SEGMENTS,
    STARTED,
    STEPS_BACK,
    UNTIL_NS,
    UNUSABLE,
    USABLE,
    Bins,
    Columns,
    Filter,
    Guard,
    Intake,
    Network,
    Tracker,
)
from kinewave.decoding.tracking import level
from kinewave.recording.layout import FLOAT32_SNIPPETS, INT16_SNIPPETS
from kinewave.signals.features import Extractor, extract_features

NEEDS_SCHEDULING = -1
"""`advance` changed nothing: the message jumps, spans many bins, or is malformed."""


class Pipeline(NamedTuple):
    """All the state of one stream."""

    bins: Bins
    guard: Guard
    intake: Intake
    tracker: Tracker
    columns: Columns
    network: Network
    filter: Filter
    extractor: Extractor
    wires: int
    samples: int
    feature_count: int
    out: Floats
    """A row for each bin that a call closes: its number, p values, the p × p covariance and its reason."""


@structref.register
class _BoxType(numba.types.StructRef):  # type: ignore[misc]
    """Holds a `Pipeline` on the compiled side, so that a call unboxes one pointer, not forty arrays."""


class _Box(structref.StructRefProxy):  # type: ignore[misc]
    """The Python handle of a `_BoxType`."""


structref.define_proxy(_Box, _BoxType, ["pipeline"])


@kernel
def _box(pipeline: Pipeline) -> Any:
    return _Box(pipeline)


@inner
def _copy_finite(given: Array, out: Array) -> bool:
    finite = True
    for index in range(len(given)):
        out[index] = given[index]
        finite &= abs(given[index]) < np.inf
    return finite


@inner
def _write(state: Filter, closed_bin: int, reason: int, out: Floats) -> None:
    """With no usable signal, a velocity is zero and a position stays where it was."""
    p = len(state.mean)
    out[0], out[len(out) - 1] = closed_bin, reason
    for a in range(p):
        out[1 + a] = state.mean[a] + state.x[a] if reason == USABLE or state.is_position else 0.0
        for b in range(p):
            out[1 + p + a * p + b] = state.covariance[a, b]


@inner
def _estimate(pipeline: Pipeline) -> None:
    """Step the decoder by the open bin."""
    bins, columns, network, state = pipeline.bins, pipeline.columns, pipeline.network, pipeline.filter
    observe(columns, bins, state.j)
    leave_out(pipeline.guard, columns)
    remove_baseline(columns)
    multiply(columns.weights, columns.observed, network.inputs if len(network.hidden) else state.y)
    if len(network.hidden):
        read_out(network, bins.clock[OPEN_ROW], state.y)
    if not state.settled[0]:
        update_covariance(state)
    if not update_state(state):
        restart(state)
        bins.counters[RESTARTS] += 1


@kernel
def _advance(box: Any, times: bytes, channels: bytes, payload: bytes, kind: int, until_ns: int, binned: bytes) -> int:
    """Take in one message's columns, whose lengths must agree, and return how many bins closed."""
    pipeline = box.pipeline
    bins = pipeline.bins
    clock = bins.clock
    time_ns, channel = np.frombuffer(times, np.int64), np.frombuffer(channels, np.uint16)
    n = len(time_ns)
    earliest, latest = time_ns[0] if n else until_ns, until_ns
    for event in range(n):
        earliest, latest = min(earliest, time_ns[event]), max(latest, time_ns[event])
    given_rows, row_size = np.frombuffer(binned, np.float32), pipeline.intake.place[-1]
    first_given = until_ns // bins.bin_ns - len(given_rows) // row_size
    if len(given_rows):
        earliest = min(earliest, first_given * bins.bin_ns)
    open_bin = clock[OPEN_BIN] if clock[STARTED] else earliest // bins.bin_ns
    if earliest < -LIMIT_NS or latest > open_bin * bins.bin_ns + bins.horizon_ns:
        return NEEDS_SCHEDULING
    if len(given_rows) and first_given < open_bin:
        return NEEDS_SCHEDULING
    if until_ns < (clock[UNTIL_NS] - RESET_NS if clock[STARTED] else earliest):
        return NEEDS_SCHEDULING

    if kind == INT16_SNIPPETS:
        counts = np.frombuffer(payload, np.int16)
        values = np.empty(len(counts), np.float32)
        for index in range(len(counts)):
            values[index] = counts[index]
    else:
        given = np.frombuffer(payload, np.float32)
        values = np.empty(len(given), np.float32)
        if not _copy_finite(given, values):
            return NEEDS_SCHEDULING
    if kind in (INT16_SNIPPETS, FLOAT32_SNIPPETS):
        features = np.empty((n, pipeline.feature_count), np.float32)
        extract_features(pipeline.extractor, values.reshape((n, pipeline.wires, pipeline.samples)), channel, features)
    else:
        features = values.reshape((n, pipeline.feature_count))
    if not clock[STARTED]:
        clock[STARTED], clock[OPEN_BIN], clock[UNTIL_NS], clock[LAST_EVENT_NS] = 1, open_bin, until_ns, -LIMIT_NS
        bins.counters[SEGMENTS] += 1
    accumulate(bins, time_ns, channel, features)

    bins.counters[STEPS_BACK] += until_ns < clock[UNTIL_NS]
    clock[UNTIL_NS] = max(clock[UNTIL_NS], until_ns)
    closing = max(until_ns // bins.bin_ns - clock[OPEN_BIN], 0)
    guard, state = pipeline.guard, pipeline.filter
    for row in range(closing):
        no_row = take_row(pipeline.intake, guard, bins, given_rows, (clock[OPEN_BIN] - first_given) * row_size)
        burst = judge(guard, bins, no_row)
        mask_artefacts(bins, burst)
        level(pipeline.tracker, guard, bins, burst)
        extend_sums(bins)
        if guard.verdict[0] == USABLE:
            _estimate(pipeline)
        else:
            bins.counters[UNUSABLE] += 1
            if not state.is_position:
                restart(state)
        _write(state, clock[OPEN_BIN], guard.verdict[0], pipeline.out[row])
        open_next(bins)
    bins.counters[BINS] += closing
    return int(closing)


Advance = Callable[[Any, bytes, bytes, bytes, int, int, bytes], int]


@cache
def _entry_point(box_type: Any) -> Advance:
    """Return the compiled function itself, since dispatching on types would cost more than a bin does."""
    raw, number = numba.typeof(b""), numba.int64
    compiled: Advance = _advance.compile((box_type, raw, raw, raw, number, number, raw))  # type: ignore[attr-defined]
    return compiled


def compile_pipeline(pipeline: Pipeline) -> tuple[Advance, Any]:
    """Return `advance`, and the first argument that makes it work on this pipeline."""
    box = _box(pipeline)
    return _entry_point(numba.typeof(box)), box
