"""Counts in bins, as events at the bins' centres."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import MILLISECOND_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import checks
from kinewave.formats.contents import Contents
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables
from kinewave.recording.events import Events
from kinewave.recording.segments import cut_at_gaps

MAX_COUNTED_EVENTS = 500_000_000
_SURELY_BINS = 100
"""Columns that number this many, and ten times the rows, are more likely bins than channels."""


def onto_grid(start_ns: int, bin_ns: int, request: Request) -> int:
    """Return what moves bins onto the grid. The movement goes too, or each would hold some of its future."""
    if shift_ns := (start_ns + bin_ns // 2) // bin_ns * bin_ns - start_ns:
        request.say("bin grid", f"all times are moved by {shift_ns / 1e6:+g} ms, so that bins start on the grid")
    return shift_ns


def counted(row: Ints, channel: Array, count: Array, start_ns: int, bin_ns: int, request: Request) -> Contents:
    """Make the events of cells in time order. A bin that holds NaN was not recorded."""
    lost = np.unique(row[np.isnan(count)]) if count.dtype.kind == "f" else row[:0]
    if len(lost):
        request.set_aside(len(lost), "bin(s) whose counts are NaN")
        row, channel, count = (column[~np.isin(row, lost)] for column in (row, channel, count))
    count = checks.whole_numbers(count, "counts", 0, 65535).astype(np.int64)
    if count.sum() > MAX_COUNTED_EVENTS:
        raise KinewaveError(f"counts add up to {count.sum():,} events; the limit is {MAX_COUNTED_EVENTS:,}")
    shift_ns = onto_grid(start_ns, bin_ns, request)
    first_ns = start_ns + shift_ns
    events = Events(np.repeat(first_ns + row * bin_ns + bin_ns // 2, count), np.repeat(channel, count))
    pauses = lost[:-1][np.diff(lost) == 1]  # One lost bin is only a quiet one.
    return Contents([cut_at_gaps(events, (first_ns + pauses * bin_ns).tolist())], shift_ns, bin_ns)


def bin_width_ns(bin_ms: float) -> int:
    """Check the width of a file's bins."""
    if not 1 <= bin_ms <= 1000:
        raise KinewaveError(f"bin_ms must be from 1 to 1000, not {bin_ms:g}")
    return round(bin_ms * MILLISECOND_NS)


def has_channels_in_rows(arrays: Variables, name: str, shape: tuple[int, ...], bin_ns: int, request: Request) -> bool:
    """Tell which way up a table of bins is: by the user's word, the list of channels, or the movement's length."""
    rows, columns = shape[:2]
    request.used.add("channels_in")
    if request.channels_in:
        return request.channels_in == "rows"
    if "channels" in arrays and (size := np.size(arrays["channels"])) in (rows, columns):
        return bool(size != columns)
    if rows >= columns:
        return False
    if rows == 1:  # MATLAB's vectors are rows.
        return True
    with suppress(KinewaveError, KeyError, ValueError):
        span = np.ptp(request.times_ns(arrays["kinematics_time"], "kinematics", "")[0]) / bin_ns + 1
        if (fits_rows := 0.5 < span / rows < 2) != (0.5 < span / columns < 2):
            return not fits_rows
    if columns >= max(_SURELY_BINS, 10 * rows):
        raise KinewaveError(
            f"{name} is {rows} x {columns}, and either could be its channels: give --channels-in rows or columns"
        )
    warn(f"{name} is {rows} x {columns}, and is taken as {rows} bins of {columns} channels; see --channels-in")
    return False


def table_axes(arrays: Variables, name: str, shape: tuple[int, ...], request: Request) -> tuple[bool, Array, int, int]:
    """Return whether a table of bins has its channels in rows, their ids, its start and its bins' width."""
    if "bin_ms" not in arrays:
        raise KinewaveError(f"{name} needs bin_ms, which is missing: give it, as in --variable bin_ms=50")
    bin_ns = bin_width_ns(checks.scalar(arrays["bin_ms"], "bin_ms"))
    turned = has_channels_in_rows(arrays, name, shape, bin_ns, request)
    bins, channels = shape[1::-1] if turned else shape[:2]
    axes = f"{channels} channels", f"{bins:,} bins"
    request.say(
        "events" if name == "counts" else name,
        f"{arrays.own_name(name)}, as {' x '.join(axes if turned else axes[::-1])}",
    )
    numbered = arrays.own_name("channels") if "channels" in arrays else "numbered from 1"
    request.say("binned channels" if "event_time" in arrays and name == "binned" else "channels", numbered)
    start = checks.scalar(arrays["start_time"], "start_time") if "start_time" in arrays else 0.0
    ids = arrays["channels"] if "channels" in arrays else np.arange(channels) + 1
    ids = checks.channel_ids(checks.vector(ids, "channels", channels), "channels")
    if len(np.unique(ids)) != len(ids):
        raise KinewaveError("channels names an electrode twice")
    return turned, ids, int(request.times_ns(start, "events", "start_time")[0]), bin_ns


def counts_of(arrays: Variables, request: Request) -> Contents:
    """Read `counts`, which may be sparse."""
    counts: Any = arrays["counts"]
    counts = counts if hasattr(counts, "tocoo") else checks.numbers(counts, "counts")
    counts = counts.reshape(-1, 1) if counts.ndim == 1 else counts
    if counts.ndim != 2:
        raise KinewaveError(f"counts must be bins x channels, but its shape is {counts.shape}")
    turned, ids, start_ns, bin_ns = table_axes(arrays, "counts", counts.shape, request)
    counts = counts.T if turned else counts
    if hasattr(counts, "tocoo"):
        cells = counts.tocoo()
        order = np.lexsort((cells.col, cells.row))
        row, column, count = cells.row[order].astype(np.int64), cells.col[order], cells.data[order]
    else:
        row, column = np.nonzero(counts)
        count = counts[row, column]
    found = counted(row, ids[column], count, start_ns, bin_ns, request)
    return replace(found, electrodes=tuple(ids.tolist()))
