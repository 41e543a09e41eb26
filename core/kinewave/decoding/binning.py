"""Kernels that sum events into bins and read lagged observations out of the ring."""

import math

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.compiled import inner
from kinewave.decoding.state import (
    ARTEFACTS,
    EVENTS,
    LAST_EVENT_NS,
    LATE,
    OPEN_BIN,
    OPEN_BINS,
    OPEN_ROW,
    RING_ROWS,
    STARTED,
    UNKNOWN,
    Bins,
    Columns,
)
from kinewave.signals.families import event_share, load_event
from kinewave.signals.levels import relative_size
from kinewave.signals.transforms import IDENTITY, PER_EVENT, transform

_MASK = RING_ROWS - 1


@inner
def accumulate(bins: Bins, time_ns: Ints, channel: Array, features: Array) -> None:
    """Add events, in any order, to their bins. None may lie beyond the horizon."""
    ring, shares, first_signal, electrodes = bins.ring, bins.shares, bins.first_signal, bins.electrode_of_channel
    open_row, counts = bins.clock[OPEN_ROW], bins.counts
    start_ns = bins.clock[OPEN_BIN] * bins.bin_ns
    last_ns = bins.clock[LAST_EVENT_NS]
    late = unknown = 0
    for event in range(len(time_ns)):
        ahead_ns = time_ns[event] - start_ns
        if ahead_ns < 0:
            late += 1
            continue
        last_ns = max(last_ns, time_ns[event])
        row = (open_row if ahead_ns < bins.bin_ns else open_row + ahead_ns // bins.bin_ns) & _MASK
        if channel[event] >= len(electrodes) or electrodes[channel[event]] < 0:
            unknown += 1
            counts[row, counts.shape[1] - 2] += 1
            continue
        electrode = np.uint32(electrodes[channel[event]])
        counts[row, electrode] += 1
        if bins.wires:
            bins.sizes[row, electrode] += relative_size(features, event, bins.wires, bins.trained_size[electrode])
        load_event(shares, features, event, bins.gains[row, electrode] if bins.wires else 1.0)
        for signal in range(first_signal[electrode], first_signal[electrode + 1]):
            ring[row, signal] += event_share(shares, np.uint64(signal))
    bins.clock[LAST_EVENT_NS] = last_ns
    counts[open_row & _MASK, counts.shape[1] - 1] += late
    bins.counters[EVENTS] += len(time_ns)
    bins.counters[LATE] += late
    bins.counters[UNKNOWN] += unknown


@inner
def mask_artefacts(bins: Bins, burst: bool) -> None:
    """Mark as missing whatever in the open bin is far beyond anything seen in training."""
    ring, limit = bins.ring, bins.limit
    row = bins.clock[OPEN_ROW] & _MASK
    found = 0
    for signal in range(len(limit)):
        masked = burst | (abs(ring[row, signal]) > limit[signal])
        ring[row, signal] = np.nan if masked else ring[row, signal]
        found += masked
    bins.counters[ARTEFACTS] += found > 0


@inner
def extend_sums(bins: Bins) -> None:
    """Add the open bin to the running sums. A missing value counts as the mean."""
    if not len(bins.running):
        return
    row, mask = bins.clock[OPEN_ROW], len(bins.running) - 1
    before, now, values = bins.running[(row - 1) & mask], bins.running[row & mask], bins.ring[row & _MASK]
    for signal in range(len(now)):
        step = values[signal] - bins.mean[signal]
        now[signal] = before[signal] + (0.0 if math.isnan(step) else step)


@inner
def _gather(columns: Columns, bins: Bins, run: int) -> None:
    """Write the signals of a run of equations, which share their lag and width, to `columns.observed`."""
    first, stop = columns.run_start[run], columns.run_start[run + 1]
    row, width = bins.clock[OPEN_ROW] - columns.lag[run], columns.width[run]
    signals, out = columns.signal[first:stop], columns.observed[first:stop]
    if width:
        mask, share = len(bins.running) - 1, 1.0 / width
        now, then = bins.running[row & mask], bins.running[(row - width) & mask]
        for index in range(len(out)):
            out[index] = (now[signals[index]] - then[signals[index]]) * share + bins.mean[signals[index]]
    else:
        values = bins.ring[row & _MASK]
        for index in range(len(out)):
            out[index] = values[signals[index]]


@inner
def observe(columns: Columns, bins: Bins, j: Floats) -> None:
    """Fill `columns.observed` for the open bin, and `j` with its J."""
    observed, (table_start, knots, values) = columns.observed, columns.tables
    for a in range(len(j)):
        for b in range(len(j)):
            j[a, b] = columns.information[a, b]
    for run in range(len(columns.code)):
        _gather(columns, bins, run)
        code, first, stop = columns.code[run], columns.run_start[run], columns.run_start[run + 1]
        for index in range(first, stop if code != IDENTITY else first):
            if code == PER_EVENT:
                count = bins.ring[(bins.clock[OPEN_ROW] - columns.lag[run]) & _MASK, columns.count_signal[index]]
                observed[index] -= (count - 1.0) * columns.mean[index]  # The last is taken off below.
                # A missing sum still adds to J, as an average one, so that J stays symmetric.
                for a in range(len(j) if count > 0.0 else 0):
                    for b in range(len(j)):
                        j[a, b] += count * columns.weights[a, index] * columns.loading[index, b]
            else:
                observed[index] = transform(
                    code, observed[index], knots, values, table_start[index], table_start[index + 1]
                )
    for index in range(len(observed)):
        value = (observed[index] - columns.mean[index]) * columns.inverse_scale[index]
        observed[index] = 0.0 if math.isnan(value) else value


@inner
def remove_baseline(columns: Columns) -> None:
    """Take each observation's running mean off it, and then update that mean."""
    rate = columns.baseline_rate[0]
    for index in range(len(columns.observed) if rate else 0):
        columns.observed[index] -= columns.baseline[index]
        columns.baseline[index] += rate * columns.observed[index]


@inner
def open_next(bins: Bins) -> None:
    """Move on a bin. The row that falls beyond the longest lag becomes the farthest open one."""
    ring = bins.ring
    row = (bins.clock[OPEN_ROW] + OPEN_BINS + 1) & _MASK
    for signal in range(ring.shape[1]):
        ring[row, signal] = 0.0
    for column in range(bins.counts.shape[1]):
        bins.counts[row, column] = 0
    for electrode in range(bins.sizes.shape[1]):
        bins.sizes[row, electrode] = 0.0
    bins.clock[OPEN_BIN] += 1
    bins.clock[OPEN_ROW] += 1


def clear(bins: Bins) -> None:
    """Get ready for a segment: the bins to come are empty, and those before it are missing."""
    bins.ring[: OPEN_BINS + 1] = 0.0
    bins.ring[OPEN_BINS + 1 :] = np.nan
    bins.counts[:] = bins.running[:] = bins.sizes[:] = 0
    bins.clock[STARTED] = bins.clock[OPEN_ROW] = 0
