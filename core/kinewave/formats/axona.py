"""Axona dacqUSB: numbered tetrode files, `.pos` tracking, `.set` gains and Tint's `.cut` labels."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.clock import ticks_to_ns
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.electrodes import Electrode, merge
from kinewave.formats.packets import beside, map_packets
from kinewave.formats.request import Request
from kinewave.recording.events import Snippets

_LOST = 1023
_FASTEST_CM_S = 400.0
"""No rodent runs faster: a position that jumps more quickly is a reflection."""


def _sibling(path: Path, ending: str) -> Path:
    return beside(path, (path.stem if path.exists() else path.name) + ending)


def tetrode_files(path: Path) -> dict[int, Path]:
    """Return the session's tetrode files by number. `path` is any file of it, or their shared stem."""
    pattern = re.compile(re.escape(_sibling(path, ".").name) + r"(\d{1,3})", re.IGNORECASE)
    files = path.parent.iterdir() if path.parent.is_dir() else ()
    found = {int(match[1]): file for file in files if (match := pattern.fullmatch(file.name))}
    return dict(sorted(found.items()))


def _settings(text: bytes) -> dict[str, str]:
    pairs = (line.strip().partition(" ") for line in text.decode("latin-1").splitlines())
    return {key: value.strip() for key, _, value in pairs}


def _header(path: Path) -> tuple[dict[str, str], int]:
    with path.open("rb") as file:
        text, marker, _ = file.read(65536).partition(b"data_start")
    if not marker:
        raise KinewaveError(f"{path.name} is truncated within its header, or is not an Axona file")
    return _settings(text), len(text) + len(marker)


def _number(header: dict[str, str], key: str) -> float:
    if not header.get(key):
        raise KinewaveError(f"an Axona header lacks {key}")
    return float(header[key].split()[0])


def _sort_labels(cut: Path, declared: int) -> Array | None:
    if not cut.exists():
        return None
    listing = cut.read_text("latin-1").partition("Exact_cut_for")[2].partition("\n")[2].split()
    if len(listing) != declared or not all(label.isdigit() for label in listing):
        warn(f"{cut.name} does not label its tetrode's {declared:,} spikes, so it is ignored")
        return None
    return np.array(listing, dtype=np.int32)


def _tetrode(path: Path, number: int) -> Electrode:
    header, offset = _header(path)
    samples, declared = int(_number(header, "samples_per_spike")), int(_number(header, "num_spikes"))
    wire = np.dtype([("time", ">u4"), ("wave", "i1", (samples,))])
    wires = map_packets(path, np.dtype([("wires", wire, (4,))]), offset, declared)["wires"]
    labels = _sort_labels(_sibling(path, f"_{number}.cut"), declared)
    return Electrode(
        path.name,
        number,
        ticks_to_ns(wires["time"][:, 0], _number(header, "timebase")),
        Snippets.of(wires["wave"], _number(header, "sample_rate")),
        unit=None if labels is None else labels[: len(wires)],
    )


def _gains(path: Path, tetrodes: list[int]) -> dict[int, list[float]]:
    settings = _settings(path.read_bytes()) if path.exists() else {}
    keys = {number: [f"gain_ch_{4 * (number - 1) + wire}" for wire in range(4)] for number in tetrodes}
    return {
        number: [1000 * _number(settings, "ADC_fullscale_mv") / 128 / _number(settings, key) for key in wires]
        for number, wires in keys.items()
        if all(settings.get(key, "0") != "0" for key in [*wires, "ADC_fullscale_mv"])
    }


def contents(path: Path, request: Request) -> Contents:
    """Read every tetrode of the session. Each is one channel, under its file's number."""
    files = tetrode_files(path)
    if not files:
        raise KinewaveError("there are no tetrode files (.1, .2, ...) beside it")
    gains = _gains(_sibling(path, ".set"), list(files))
    request.say("channels", "each tetrode file's number")
    request.say("waveforms", "in raw counts")
    return merge(
        [replace(_tetrode(file, number), gains_uv=gains.get(number, ())) for number, file in files.items()], request
    )


def _track(pixels: Array, cm_per_pixel: float, hz: float) -> Floats:
    position = np.where((pixels == _LOST).any(axis=1, keepdims=True), np.nan, pixels * cm_per_pixel)
    jumped = np.hypot(*np.diff(position, axis=0).T) * hz > _FASTEST_CM_S
    position[np.r_[jumped, False] | np.r_[False, jumped]] = np.nan
    return position


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Read the tracked lights, in cm. The first is the position unless another is picked."""
    file = path if path.suffix.lower() == ".pos" else _sibling(path, ".pos")
    if not file.exists():
        yield Movement()
        return
    header, offset = _header(file)
    hz = _number(header, "sample_rate")
    dtype = np.dtype([("frame", ">u4"), ("words", ">u2", (8,))])
    rows = map_packets(file, dtype, offset, int(_number(header, "num_pos_samples")))
    # The recorder fills its last second by repeating one frame.
    advancing = np.flatnonzero(np.diff(rows["frame"]))
    padded = len(advancing) and advancing[-1] + 2 < len(rows)
    words = rows["words"][: advancing[-1] + 1] if padded else rows["words"]
    # The frame counter is irregular, so the row number gives the time.
    time_ns = ticks_to_ns(np.arange(len(words)), hz)
    first, second = (_track(words[:, at : at + 2], 100 / _number(header, "pixels_per_metre"), hz) for at in (0, 2))
    yield Movement(
        {"led1": lambda: (time_ns, first), "led2": lambda: (time_ns, second)},
        {"position": ["led1"]},
        units={"led1": "cm", "led2": "cm"},
    )
