"""Blackrock NEV 2.1 to 3.0."""

import struct
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import ticks_to_ns
from kinewave.base.errors import KinewaveError, warn
from kinewave.base.mapped import copied_fields
from kinewave.formats import nsx
from kinewave.formats.contents import Contents, sound_rows
from kinewave.formats.packets import beside, map_packets, read_header
from kinewave.formats.request import Request
from kinewave.recording.events import Events, Snippets
from kinewave.recording.segments import clock_runs, cut_at_gaps

_LAST_ELECTRODE = 10000
"""Packet 0 is digital input; those above this are comments, video and the like."""
_STIMULATION = (5121, 5632)
"""Ripple, whose files are NEV 2, writes its stimulation pulses as these electrodes."""
_RECORDING_EVENT = 0xFFF9
_NOISE_UNIT = 255

movement = nsx.movement


def _electrode_headers(path: Path, count: int) -> Array:
    fields = {
        "names": ["kind", "id", "nanovolts", "sample_bytes", "samples"],
        "formats": ["S8", "<u2", "<u2", "u1", "<u2"],
        "offsets": [0, 8, 12, 21, 22],
        "itemsize": 32,
    }
    headers: Array = np.frombuffer(read_header(path, 32 * count, 336), np.dtype(fields))  # type: ignore[call-overload]
    return np.asarray(headers[headers["kind"] == b"NEUEVWAV"])


def _snippets(packets: Array, rows: Array, used: Array, all_16_bit: bool, hz: float) -> Snippets | None:
    widths = {2} if all_16_bit else {max(width, 1) for width in used["sample_bytes"].tolist()} or {2}
    if widths not in ({1}, {2}):
        raise KinewaveError(f"its electrodes have samples of {sorted(widths)} bytes; one size, 1 or 2, is needed")
    width = widths.pop()
    samples = packets["body"].shape[1] // width
    declared = set(used["samples"].tolist())
    if len(declared) == 1 and 0 < (length := declared.pop()) < samples:
        samples = length
    if not samples:
        return None
    waveforms = packets["body"][:, : samples * width].view(f"<i{width}")
    return Snippets(waveforms[:, None, :], rows, hz)


def _continuous_pauses(path: Path, clocks: int) -> list[list[int]]:
    """NEV before 3.0 does not mark pauses, but the NSx files recorded with it do."""
    for file in nsx.siblings(path)[:1]:
        try:
            if len(pauses := nsx.pauses_ns(file)) == clocks:
                return pauses
        except KinewaveError as error:
            warn(f"pauses under 5 s cannot be found, since {file.name} cannot be read: {error}")
    return [[] for _ in range(clocks)]


def contents(path: Path, request: Request) -> Contents:
    """Map the spikes. Snippets stay in raw counts, as a live rig sends them."""
    if path.suffix.lower() != ".nev":
        path = beside(path, f"{path.stem}.nev")
    if read_header(path, 8) not in (b"NEURALEV", b"BREVENTS"):
        raise KinewaveError("it is not a Blackrock NEV file")
    major, minor, flags, offset, size, clock_hz, hz, extended = struct.unpack("<8xBBHIIII304xI", read_header(path, 336))
    if not (2, 1) <= (major, minor) <= (3, 0):
        raise KinewaveError(f"it is NEV {major}.{minor}; versions 2.1 to 3.0 are supported")
    head = [("time", "<u8" if major >= 3 else "<u4"), ("id", "<u2"), ("unit", "u1"), ("spare", "u1")]
    if not np.dtype(head).itemsize <= size <= 4096:
        raise KinewaveError(f"its header is damaged: packets of {size} bytes")
    electrodes = _electrode_headers(path, extended)
    packets = map_packets(path, np.dtype([*head, ("body", "u1", (size - np.dtype(head).itemsize,))]), offset)

    ticks, ids, units = copied_fields(packets, "time", "id", "unit")
    is_stimulation = (ids >= _STIMULATION[0]) & (ids <= _STIMULATION[1]) & (major < 3)
    request.set_aside(np.count_nonzero(is_stimulation), "stimulation packet(s)")
    request.say("channels", "each packet's id")
    request.say("waveforms", "in raw counts")
    rows = np.flatnonzero((ids > 0) & (ids <= _LAST_ELECTRODE) & ~is_stimulation)
    time_ns = ticks_to_ns(ticks[rows], clock_hz)
    sound = sound_rows(time_ns, [ids[rows]], None, "event(s)", request)
    rows, time_ns = rows[sound], time_ns[sound]
    unit = units[rows].astype(np.int32)
    unit[unit == _NOISE_UNIT] = 0
    channel = ids[rows]
    used = electrodes[np.isin(electrodes["id"], np.flatnonzero(np.bincount(channel)))]
    snippets = _snippets(packets, rows, used, bool(flags & 1), hz)
    events = Events(time_ns, channel, snippets, unit=unit)

    runs = clock_runs(events.time_ns)
    pauses = _continuous_pauses(path, len(runs))
    marks = np.flatnonzero(ids == _RECORDING_EVENT)
    resumed = marks[np.isin(units[marks], (0, 3))]  # The reason: 0 start, 3 resume.
    for row, time_ns in zip(resumed, ticks_to_ns(ticks[resumed], clock_hz), strict=True):
        following = np.searchsorted(rows, row)
        pauses[sum(run.start <= following for run in runs) - 1].append(int(time_ns))
    return Contents(
        [cut_at_gaps(events[run].sorted(), within) for run, within in zip(runs, pauses, strict=True)],
        gains_uv={int(one["id"]): [int(one["nanovolts"]) / 1000] for one in used if one["nanovolts"]},
    )
