"""Run the detector over a file. What it finds goes to disk as it comes, so memory does not grow with the file."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.offline import list_channels
from kinewave.detection.detector import Detected, Detector
from kinewave.detection.settings import Detection, Recipe
from kinewave.detection.thresholds import NoiseMeter
from kinewave.formats.contents import Contents
from kinewave.formats.request import Request
from kinewave.formats.voltage.source import Voltage
from kinewave.recording.binned import Binned
from kinewave.recording.data import Segment
from kinewave.recording.events import Events, Snippets, join_events
from kinewave.recording.segments import on_clocks


class _Spool:
    """A column that grows in a file."""

    def __init__(self, path: Path, dtype: type[Any], *shape: int) -> None:
        self._path, self._dtype, self._shape, self.rows = path, dtype, shape, 0

    def add(self, rows: Array) -> None:
        with self._path.open("ab") as file:
            rows.tofile(file)
        self.rows += len(rows)

    def whole(self) -> Array:
        shape = self.rows, *self._shape
        return np.memmap(self._path, self._dtype, "r", shape=shape) if self.rows else np.empty(shape, self._dtype)


def measure(voltage: Voltage, recipe: Recipe) -> Detection:
    """Set thresholds on a file's first seconds."""
    meter = NoiseMeter(recipe, voltage.hz, voltage.channels, voltage.gains_uv)
    for _, block in itertools.takewhile(lambda _: not meter.has_enough, voltage.blocks()):
        meter.take(block)
    return meter.detection()


def _runs(
    voltage: Voltage, detection: Detection, bin_ns: int, done: Callable[[int], object]
) -> Iterator[tuple[Detector, Detected]]:
    detector = None
    for first, block in voltage.blocks():
        if not (detector and detector.follows_on(first)):
            detector = Detector(detection, voltage.gains_uv, bin_ns, first, voltage.hz)
        yield detector, detector.push(block, first)
        done(len(block))


def detect(
    voltage: Voltage, detection: Detection, bin_ns: int, folder: Path, request: Request, done: Callable[[int], object]
) -> Contents:
    """Return events and power that lie in files in `folder`. A pause or a reset of the clock starts a new segment."""
    times, ids = _Spool(folder / "times", np.int64), _Spool(folder / "channels", np.uint16)
    snippets = _Spool(folder / "snippets", np.float32, 1, detection.layout.samples)
    power, spans = _Spool(folder / "power", np.float32, len(detection.channels), 1), []
    for detector, found in itertools.groupby(_runs(voltage, detection, bin_ns, done), lambda pair: pair[0]):
        (first_event, first_row), waiting = (times.rows, power.rows), list[Events]()
        for _, part in found:
            events = join_events([*waiting, part.events]).sorted()
            due = int(events.time_ns.searchsorted(part.until_ns))
            assert events.snippets
            for spool, rows in ((times, events.time_ns), (ids, events.channel), (snippets, events.snippets.load())):
                spool.add(rows[:due])
            waiting = [events[due:]]
            power.add(part.power)
        power.add(detector.last_power())
        spans.append((detector, slice(first_event, times.rows), slice(first_row, power.rows)))
    events, rows = Events(times.whole(), ids.whole(), Snippets.of(snippets.whole(), detection.hz)), power.whole()
    segments = []
    for detector, own_events, own_rows in (span for span in spans if span[2].stop > span[2].start):
        table = Binned(detector.binned, detector.start_ns // bin_ns, rows[own_rows])
        last_ns = (table.first + len(table.values)) * bin_ns - 1
        segments.append([Segment(events[own_events], detector.start_ns, last_ns, binned=table)])
    if not segments:
        raise KinewaveError("there are too few samples to detect anything in")
    clipped = np.sum([detector.clipped for detector, _, _ in spans], axis=0)
    request.set_aside(sum(detector.dropped for detector, _, _ in spans), "sample(s) that were dropped in recording")
    request.set_aside(clipped.sum(), "saturated or non-finite value(s)")
    if clipped.any():
        channels = list_channels(set(np.array(detection.channels)[clipped > 0].tolist()))
        warn(f"these channels saturate, and have no events or power until 20 ms after: {channels}")
    gains = {channel: [1.0] for channel in detection.channels}
    return Contents(
        on_clocks(segments), electrodes=detection.channels, gains_uv=gains, acquisition={"detector": detection.json()}
    )
