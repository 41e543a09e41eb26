"""The whole compiled path, from a message's bytes to estimates, in one call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.clock import LIMIT_NS, RESET_NS
from kinewave.base.compiled import bare_kernel, inlined, inner
from kinewave.base.pinning import bound, unpinned, viewed
from kinewave.decoding.ahead import wait_for_compiling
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
from kinewave.recording.layout import FEATURES, FLOAT32_SNIPPETS, INT16_SNIPPETS, NO_PAYLOAD
from kinewave.signals.features import Extractor, extract_features

EVENTS_AT_ONCE = 128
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
    snippets: Array
    features: Array
    """Both are room for `EVENTS_AT_ONCE` events, in float32."""
    out: Floats
    """A row for each bin that a call closes: its number, p values, the p × p covariance and its reason."""


@inner
def _all_finite(values: Array) -> bool:
    finite = True
    for index in range(len(values)):
        finite &= abs(values[index]) < np.inf
    return finite


@inner
def _fill(given: Array, first: int, out: Array) -> None:
    """Copy rows, from this one on, out of a flat array."""
    part, flat = given[first * (out.size // len(out)) :], out.flat
    for index in range(out.size):
        flat[index] = part[index]


@inlined
def _take_events(pipeline: Pipeline, time_ns: Ints, channel: Array, payload: bytes, kind: int) -> None:
    """Add events to their bins, as many at a time as there is room for."""
    for first in range(0, len(time_ns), EVENTS_AT_ONCE):
        own = channel[first : first + EVENTS_AT_ONCE]
        snippets, features = pipeline.snippets[: len(own)], pipeline.features[: len(own)]
        if kind == INT16_SNIPPETS:
            _fill(viewed(payload, np.int16), first, snippets)
        elif kind == FLOAT32_SNIPPETS:
            _fill(viewed(payload, np.float32), first, snippets)
        else:
            _fill(viewed(payload, np.float32), first, features)
        if NO_PAYLOAD < kind < FEATURES:
            extract_features(pipeline.extractor, snippets, own, features)
        accumulate(pipeline.bins, time_ns[first : first + EVENTS_AT_ONCE], own, features)


@inner
def _write(state: Filter, closed_bin: int, reason: int, out: Floats) -> None:
    """With no usable signal, a velocity is zero and a position stays where it was."""
    p = len(state.mean)
    out[0], out[len(out) - 1] = closed_bin, reason
    for a in range(p):
        out[1 + a] = state.mean[a] + state.x[a] if reason == USABLE or state.is_position else 0.0
        for b in range(p):
            out[1 + p + a * p + b] = state.covariance[a, b]


@inlined
def _estimate(pipeline: Pipeline) -> None:
    """Step the decoder by the open bin."""
    bins, columns, network, state = pipeline.bins, pipeline.columns, pipeline.network, pipeline.filter
    observe(columns, bins, state.j)
    leave_out(pipeline.guard, columns)
    remove_baseline(columns)
    multiply(
        columns.weights, columns.narrow_weights, columns.observed, network.inputs if len(network.hidden) else state.y
    )
    if len(network.hidden):
        read_out(network, bins.clock[OPEN_ROW], state.y)
    if not state.settled[0]:
        update_covariance(state)
    if not update_state(state):
        restart(state)
        bins.counters[RESTARTS] += 1


@bare_kernel
def _advance(
    like: Any, address: int, times: bytes, channels: bytes, payload: bytes, kind: int, until_ns: int, binned: bytes
) -> int:
    """Take in one message's columns, whose lengths must agree, and return how many bins closed."""
    pipeline = unpinned(like, address)
    bins = pipeline.bins
    clock = bins.clock
    time_ns, channel = viewed(times, np.int64), viewed(channels, np.uint16)
    n = len(time_ns)
    earliest, latest = time_ns[0] if n else until_ns, until_ns
    for event in range(n):
        earliest, latest = min(earliest, time_ns[event]), max(latest, time_ns[event])
    given_rows, row_size = viewed(binned, np.float32), pipeline.intake.place[-1]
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
    room = pipeline.snippets.size if NO_PAYLOAD < kind < FEATURES else pipeline.features.size
    if len(payload) != n * (room // EVENTS_AT_ONCE) * (2 if kind == INT16_SNIPPETS else 4):
        return NEEDS_SCHEDULING
    if kind != INT16_SNIPPETS and not _all_finite(viewed(payload, np.float32)):
        return NEEDS_SCHEDULING

    if not clock[STARTED]:
        clock[STARTED], clock[OPEN_BIN], clock[UNTIL_NS], clock[LAST_EVENT_NS] = 1, open_bin, until_ns, -LIMIT_NS
        bins.counters[SEGMENTS] += 1
    _take_events(pipeline, time_ns, channel, payload, kind)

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


Advance = Callable[[bytes, bytes, bytes, int, int, bytes], int]


def compile_pipeline(pipeline: Pipeline) -> Advance:
    """Return `_advance` for this pipeline."""
    wait_for_compiling()
    return bound(_advance, pipeline, b"", b"", b"", 0, 0, b"")
