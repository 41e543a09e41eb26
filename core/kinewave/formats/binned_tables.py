"""`binned`, as named arrays: alone, or beside events or counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import MILLISECOND_NS, seconds_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.formats import checks
from kinewave.formats.contents import Contents
from kinewave.formats.counts import onto_grid, table_axes
from kinewave.formats.request import Request
from kinewave.formats.variables import Variables
from kinewave.recording.binned import Binned, BinnedLayout, plain_names
from kinewave.recording.data import Segment
from kinewave.recording.events import Events, no_events
from kinewave.recording.segments import on_clocks, with_binned


def _table(arrays: Variables, request: Request) -> tuple[BinnedLayout, Array, int]:
    values = checks.numbers(arrays["binned"], "binned")
    if not 1 <= values.ndim <= 3:
        raise KinewaveError(f"binned must be bins x channels, or bins x channels x values, but is {values.shape}")
    values = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    turned, channels, start_ns, bin_ns = table_axes(arrays, "binned", values.shape, request)
    names = plain_names(values.shape[2])
    if "binned_names" in arrays:
        names = tuple(str(np.ravel(name)[0]).strip() for name in np.ravel(arrays["binned_names"]))
    layout = BinnedLayout(tuple(channels.tolist()), names, bin_ns)
    if len(names) != values.shape[2]:
        raise KinewaveError(
            f"binned has {values.shape[2]} value(s) for each channel, but binned_names has {len(names)}"
        )
    if problem := layout.problem():
        raise KinewaveError(problem)
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(values.swapaxes(0, 1) if turned else values, np.float32)
    flawed = ~np.isfinite(values).all(axis=(1, 2))
    request.set_aside(np.count_nonzero(flawed), "bin(s) with binned values that are not finite")
    return layout, values, start_ns


def binned_contents(arrays: Variables, events: Events | None, labels: Array | None, request: Request) -> Contents:
    """Join `binned` to one clock's sorted events; or, with `binned_segment`, to events that have these labels."""
    (layout, values, start_ns), events = _table(arrays, request), no_events() if events is None else events
    assert layout.bin_ns
    if "binned_segment" not in arrays:
        shift_ns = onto_grid(start_ns, layout.bin_ns, request)
        if "event_time" in arrays:  # Counts are on the grid already.
            events = replace(events, time_ns=events.time_ns + shift_ns)
        return Contents([with_binned(events, Binned(layout, (start_ns + shift_ns) // layout.bin_ns, values))], shift_ns)
    starts_s, sizes = checks.numbers(arrays["binned_segment"], "binned_segment").reshape(-1, 2).T
    if checks.whole_numbers(sizes, "binned_segment's rows", 0, len(values)).sum() != len(values):
        raise KinewaveError(
            f"binned has {len(values):,} rows, but those of binned_segment add up to {sizes.sum():,.0f}"
        )
    firsts = (seconds_to_ns(starts_s, "binned_segment") + layout.bin_ns // 2) // layout.bin_ns
    tables, labels = (
        np.split(values, np.cumsum(sizes[:-1].astype(int))),
        np.zeros(len(events)) if labels is None else labels,
    )
    parts = [
        with_binned(events[labels == label].sorted(), Binned(layout, first, table))
        for label, (first, table) in enumerate(zip(firsts.tolist(), tables, strict=True))
    ]
    return Contents(on_clocks(parts))


def binned_arrays(segments: Sequence[Segment], whole: range | None = None) -> Mapping[str, Any]:
    """Return the arrays that read back as these segments' values; given `whole`, as one table of those bins."""
    tables = [segment.binned for segment in segments if segment.binned]
    layout, bin_ns = tables[0].layout, tables[0].bin_ns
    arrays = {
        "bin_ms": bin_ns / MILLISECOND_NS,
        "channels": np.array(layout.channels),
        "binned_names": np.array(layout.names),
    }
    if whole:
        values = np.full((len(whole), *tables[0].values.shape[1:]), np.nan, np.float32)
        for one in tables:
            values[one.first - whole.start :][: len(one.values)] = one.values
        tables = [Binned(layout, whole.start, values)]
    values = tables[0].values if len(tables) == 1 else np.concatenate([one.values for one in tables])
    spans = np.array([(one.first * bin_ns / 1e9, len(one.values)) for one in tables])
    where = {"binned_segment": spans} if len(tables) > 1 else {"start_time": spans[0, 0]}
    return arrays | where | {"binned": values[:, :, 0] if len(layout.names) == 1 else values}
