"""Electrodes that are named, or that each have a file. Readers and live bridges must agree on both."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import checks
from kinewave.formats.contents import Contents, sound_events
from kinewave.formats.request import Request
from kinewave.recording.events import Events, Snippets
from kinewave.recording.segments import clocks_of_each, cut_at_gaps


def channel_of(name: str) -> int:
    """Return the last number in an electrode's name: 3 for "Tetrode 3". A name with none gets a hash of itself."""
    numbers = re.findall(r"[0-9]+", name)
    return (
        int(numbers[-1])
        if numbers and len(numbers[-1]) < 6 and int(numbers[-1]) < 65536
        else zlib.crc32(name.encode()) % 65536
    )


def padded(waveforms: Array, wires: int) -> Array:
    """Give snippets (n × wires × samples) flat wires, so that they can join those of a larger electrode."""
    return np.pad(waveforms, ((0, 0), (0, wires - waveforms.shape[1]), (0, 0)))


@dataclass(frozen=True)
class Electrode:
    """One electrode's events, in file order."""

    name: str
    channel: int
    time_ns: Array
    snippets: Snippets | None
    unit: Array | None = None
    gains_uv: Sequence[float] = ()


def _common_snippets(electrodes: Sequence[Electrode]) -> list[Snippets | None]:
    found = [one.snippets for one in electrodes if one.snippets]
    for snippets in found:
        if problem := snippets.layout.problem():
            raise KinewaveError(problem)
    if not found or len(found) < len(electrodes) or len({(one.layout.samples, round(one.hz)) for one in found}) > 1:
        if found:
            warn("the electrodes' snippets differ in length or rate, so only their counts are read")
        return [None] * len(electrodes)
    wires = max(one.layout.wires for one in found)
    return [one if one.layout.wires == wires else Snippets.of(padded(one.load(), wires), one.hz) for one in found]


def merge(electrodes: Sequence[Electrode], request: Request) -> Contents:
    """Put electrodes on one time line. If their clocks were reset, each must show every reset."""
    names: dict[int, str] = {}
    for one in electrodes:
        if names.setdefault(one.channel, one.name) != one.name:
            raise KinewaveError(f"{names[one.channel]} and {one.name} would both be channel {one.channel}: rename one")
    active = [one for one in electrodes if len(one.time_ns)]
    labelled = any(one.unit is not None for one in active)
    trains = []
    for one, snippets in zip(active, _common_snippets(active), strict=True):
        unit = np.zeros(len(one.time_ns), np.int32) if one.unit is None else one.unit.astype(np.int32)
        events = Events(
            one.time_ns, np.full(len(unit), one.channel, np.uint16), snippets, unit=unit if labelled else None
        )
        if snippets and (finite := checks.finite_rows(snippets.stored, "a waveform")) is not None:
            request.set_aside(np.count_nonzero(~finite[snippets.rows]), "event(s) with a waveform that is not finite")
            events = events[finite[snippets.rows]]
        trains.append(sound_events(events, request))
    contents = Contents([cut_at_gaps(clock) for clock in clocks_of_each(trains)] if trains else [])
    wires = max((len(one.gains_uv) for one in electrodes), default=0)
    gains = {one.channel: [*one.gains_uv, *[one.gains_uv[-1]] * wires][:wires] for one in electrodes if one.gains_uv}
    return replace(contents, electrodes=tuple(sorted(names)), gains_uv=gains)
