"""Read a flight recording as events and kinematics, cut into the segments that the service saw."""

import itertools
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgpack
import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS, JUMP_NS, LIMIT_NS, MILLISECOND_NS, RESET_NS
from kinewave.base.errors import warn
from kinewave.formats.contents import Contents, no_movement
from kinewave.formats.request import Request
from kinewave.protocol import wire
from kinewave.protocol.flight_file import read_records
from kinewave.protocol.journal import Kind
from kinewave.recording.binned import Binned, BinnedLayout
from kinewave.recording.data import Segment
from kinewave.recording.events import Events, Snippets
from kinewave.recording.kinematics import Kinematics, join_kinematics
from kinewave.recording.layout import FEATURES, INT16_SNIPPETS, Layout
from kinewave.recording.segments import attach_movement, with_binned
from kinewave.recording.steering import is_driven

_MOST_ESTIMATES = 100_000
"""Of each clock, for telling whether they moved the cursor."""


@dataclass
class _Clock:
    """The messages of one stream, up to any reset of its clock."""

    hello: wire.Hello
    batches: list[wire.Batch] = field(default_factory=list)
    bin_ns: list[int] = field(default_factory=list)
    """The width of the service's bins when each batch came."""
    samples: list[Kinematics] = field(default_factory=list)
    until_ns: int | None = None
    sent: list[bytes] = field(default_factory=list)
    """The estimates."""
    gain: float = 1.0


def _clocks(path: Path) -> tuple[list[_Clock], frozenset[int]]:
    """Also return the channels that were switched off for over a tenth of the messages."""
    clocks, bin_ns, lost, broken = [_Clock(wire.Hello())], DEFAULT_BIN_NS, 0, False
    disabled: tuple[int, ...] = ()
    gain = 1.0
    messages_with: Counter[tuple[int, ...]] = Counter()
    for kind, _, body in read_records(path):
        if kind == Kind.ESTIMATE and len(clocks[-1].sent) < _MOST_ESTIMATES:
            clocks[-1].sent.append(body)
            clocks[-1].gain = gain
        if kind not in (Kind.ACCEPTED, Kind.CONTROL):
            continue
        message, clock = msgpack.unpackb(body, strict_map_key=False), clocks[-1]
        if kind == Kind.CONTROL:
            bin_ns, disabled = message.get("bin_ns") or bin_ns, tuple(message.get("disabled", disabled))
            gain = message.get("settings", {}).get("gain", gain)
            if message.get("hello") or message["change"] == "gap":
                clocks.append(_Clock(wire.parse_hello(message["hello"]) if message.get("hello") else clock.hello))
                broken = message["change"] == "gap"
                lost += broken and not message.get("damaged")
        elif message["type"] == "hello":
            clocks.append(_Clock(wire.parse_hello(message)))
        elif message["type"] == "kinematics":
            clock.samples.append(wire.parse_kinematics(message))
        elif message["type"] == "events":
            try:
                batch = wire.parse_events(message, clock.hello)[1]
            except wire.RefusalError:
                if broken:  # Its hello was in the gap.
                    continue
                raise
            messages_with[disabled] += 1
            if clock.until_ns is not None and batch.until_ns < clock.until_ns - RESET_NS:
                clocks.append(clock := _Clock(clock.hello))
            clock.until_ns = batch.until_ns if clock.until_ns is None else max(batch.until_ns, clock.until_ns)
            clock.batches.append(batch)
            clock.bin_ns.append(bin_ns)
    if lost:
        warn(f"{path.name} has {lost} gap(s) where the recorder fell behind; each starts a new segment")
    off = sum((Counter(dict.fromkeys(channels, count)) for channels, count in messages_with.items()), Counter[int]())
    switched_off = frozenset(channel for channel, count in off.items() if 10 * count > messages_with.total())
    return [
        clock for clock in clocks if any(one.times or (one.binned and one.binned.values) for one in clock.batches)
    ], switched_off


def _payload(clock: _Clock) -> tuple[Layout | None, int, int] | None:
    """Return the layout, type and feature count that all of a clock's events share, if they do."""
    shapes = {(batch.kind, batch.feature_count) for batch in clock.batches if batch.times}
    kind, feature_count = shapes.pop() if shapes else (0, 0)
    return None if shapes or not kind else (None if kind == FEATURES else clock.hello.layout, kind, feature_count)


def _events(clock: _Clock, with_payload: bool) -> Events:
    """Return the events that were on time, in time order."""
    times, channels, payloads = (b"".join(column) for column in list(zip(*clock.batches, strict=True))[:3])
    events = Events(np.frombuffer(times, "<i8"), np.frombuffer(channels, "<u2"))
    if with_payload and (shape := _payload(clock)):
        layout, kind, _ = shape
        values = np.frombuffer(payloads, "<i2" if kind == INT16_SNIPPETS else "<f4")
        if layout:
            events = replace(events, snippets=Snippets.of(values.reshape(-1, layout.wires, layout.samples), layout.hz))
        else:
            events = replace(events, features=values.reshape(len(events), -1))
    reached_ns = np.maximum.accumulate([batch.until_ns for batch in clock.batches])
    closed_ns = np.roll(reached_ns, 1) // clock.bin_ns * clock.bin_ns
    closed_ns[0] = -LIMIT_NS
    on_time = events.time_ns >= np.repeat(closed_ns, [len(batch.times) // 8 for batch in clock.batches])
    return (events if on_time.all() else events[on_time]).sorted()


def _row_ns(clock: _Clock) -> int:
    """Return the time that a row of binned values covers. With no model, a rig may have kept to bins of its own."""
    assert clock.hello.binned
    rows = sum(one.binned.bins for one in clock.batches[1:] if one.binned)
    steps_ns, bin_ns = np.diff([one.until_ns for one in clock.batches]), clock.bin_ns[-1]
    each_ns = int(steps_ns[np.abs(steps_ns) <= JUMP_NS].sum()) / rows if rows else bin_ns
    fits = abs(each_ns / bin_ns - 1) < 0.02 or clock.sent
    return clock.hello.binned.bin_ns or (bin_ns if fits else min(max(round(each_ns / 1e6), 1), 1000) * MILLISECOND_NS)


def _binned_segments(clock: _Clock, events: Events, layout: BinnedLayout) -> list[Segment]:
    """Make a table of each stretch without a jump."""
    assert layout.bin_ns
    given = [
        (one.until_ns // layout.bin_ns, one.binned.table()) for one in clock.batches if one.binned and one.binned.values
    ]
    firsts, stops = (np.array([stop - len(rows) * back for stop, rows in given], np.int64) for back in (1, 0))
    runs = np.split(np.arange(len(given)), np.flatnonzero((firsts[1:] - stops[:-1]) * layout.bin_ns > JUMP_NS) + 1)
    edges_ns, segments = [-LIMIT_NS, *(int(firsts[run[0]]) * layout.bin_ns for run in runs[1:]), LIMIT_NS], []
    for run, span_ns in zip(runs if given else (), itertools.pairwise(edges_ns), strict=False):
        first = int(firsts[run].min())
        values = np.full((stops[run].max() - first, len(layout.channels), len(layout.names)), np.nan, np.float32)
        for at in run.tolist():
            values[firsts[at] - first : stops[at] - first] = given[at][1]
        segments += with_binned(events.between(*span_ns), Binned(layout, first, values))
    return segments


def _segments(clock: _Clock, events: Events) -> list[Segment]:
    until_ns = np.maximum.accumulate([batch.until_ns for batch in clock.batches])
    if clock.batches[0].times and events:
        until_ns = until_ns[until_ns >= events.time_ns[0]]
    marks = np.sort(np.concatenate([events.time_ns, until_ns]))
    segments = []
    for run in np.split(marks, np.flatnonzero(np.diff(marks) > JUMP_NS) + 1) if len(marks) else ():
        own = events.between(int(run[0]), int(run[-1]) + 1)
        if own:
            closed_ns = int(run[-1]) // clock.bin_ns[-1] * clock.bin_ns[-1] - 1
            segments.append(Segment(own, int(run[0]), max(closed_ns, int(own.time_ns[-1]))))
    return segments


def _samples(clocks: list[_Clock]) -> list[Kinematics]:
    """Join each clock's samples. Those of other dimensions than the latest belong to another task."""
    widths = [values.shape[1] for clock in clocks for one in clock.samples for values in one.quantities().values()]
    joined = []
    for clock in clocks if widths else ():
        parts = [one for one in clock.samples if next(iter(one.quantities().values())).shape[1] == widths[-1]]
        joined.append(join_kinematics([Kinematics(np.empty(0, np.int64)), *parts]).merged())
    return joined


def _moved_the_cursor(clock: _Clock, movement: Kinematics) -> bool:
    sent = [one for one in map(msgpack.unpackb, clock.sent) if one["state"] == "ok"]
    sent = [one for one in sent if len(one["value"]) == len(sent[-1]["value"])]
    ends_ns, values = (np.array([one[key] for one in sent]) for key in ("time_ns", "value"))
    return bool(sent and is_driven(ends_ns, values, movement, sent[-1].get("target") == "position"))


def contents(path: Path, request: Request) -> Contents:
    """Read the accepted events that were not late. Each segment has its kinematics already."""
    clocks, switched_off = _clocks(path)
    with_events = [clock for clock in clocks if any(one.times for one in clock.batches)]
    shapes = {shape and (shape[0], shape[2]) for shape in map(_payload, with_events)}
    if len(shapes) > 1:
        warn(f"the streams in {path.name} carry different waveforms or features, so only their counts are read")
    layouts = {clock.hello.binned and replace(clock.hello.binned, bin_ns=_row_ns(clock)) for clock in clocks}
    if len(layouts) > 1:
        warn(f"the streams in {path.name} carry different binned values, so only their events are read")
    layout, events = layouts.pop() if len(layouts) == 1 else None, [_events(one, len(shapes) == 1) for one in clocks]
    events = [own or max(events, key=len)[:0] for own in events]
    segments = [
        _binned_segments(*pair, layout) if layout else _segments(*pair) for pair in zip(clocks, events, strict=True)
    ]
    samples = _samples(clocks)
    if any(movement.velocity is not None or movement.position is not None for movement in samples):
        everything = join_kinematics([movement[:0] for movement in samples])
        samples = [join_kinematics([everything, movement]) for movement in samples]
        segments = [attach_movement([own], [movement], []) for own, movement in zip(segments, samples, strict=True)]
    gains = [clock.gain for clock, own in zip(clocks, samples, strict=False) if _moved_the_cursor(clock, own)]
    if gains:
        request.say("cursor", "moved by the decoder, so its velocity is no truth")
    acquisition: dict[str, object] = {"decoder_gain": gains[-1] or 1.0} if gains else {}
    if len({clock.hello.detector for clock in clocks}) > 1:
        warn(f"the streams in {path.name} were detected with different settings or thresholds; the last are kept")
    if clocks and clocks[-1].hello.detector:
        acquisition["detector"] = clocks[-1].hello.detector
    return Contents([own for own in segments if own], switched_off=switched_off, acquisition=acquisition, flight=path)


movement = no_movement
"""A clock's samples cannot be told from their times alone, so `contents` has them."""
