"""Open Ephys spikes: `.spikes` files (formats 0.4 and 0.6) and the binary format's arrays.

Snippets are turned into microvolts, and times come from sample numbers, because that is what the live
plugins send.
"""

import itertools
import json
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import ticks_to_ns
from kinewave.base.errors import KinewaveError, warn
from kinewave.base.text import read_text
from kinewave.formats.contents import Contents, no_movement
from kinewave.formats.electrodes import Electrode, channel_of, merge
from kinewave.formats.packets import map_packets, read_header
from kinewave.formats.request import Request
from kinewave.recording.events import Snippets

ARRAYS = "waveforms.npy"
_HEADER_BYTES = 1024
_REMEDY = "keep its .continuous files beside it"
_INTAN_UV = 0.195
_DEEPEST = 6
"""Session, record node, experiment, recording, spikes, detector, electrode."""

movement = no_movement


def _microvolts_a_count(path: Path, per_mv: float, request: Request) -> float:
    """The writer rounds counts a microvolt down to a whole number. The files beside it have the true figure."""
    whole, found = round(per_mv / 1000), set[float]()
    for file in path.parent.iterdir():
        if file.suffix.lower() in (".continuous", ".openephys", ".xml"):
            with file.open("rb") as opened:
                text = opened.read(_HEADER_BYTES if file.suffix.lower() == ".continuous" else 2**22)
            found |= {
                float(f"{float(one):.6g}") for one in re.findall(rb'(?i)bit_?volts *= *"?(\d+\.?\d*(?:e-?\d+)?)', text)
            }
    fitting = [one for one in found if one > 0 and int(1 / one + 1e-4) == whole]
    if len(fitting) == 1 and per_mv % 1000 == 0:
        return fitting[0]
    if not per_mv:
        warn(f"the gain of {path.name} is uncertain: it is stored as 0, so raw counts are read; {_REMEDY}")
        return 1.0
    gain = _INTAN_UV if per_mv == 5000 else 1000 / per_mv
    if whole < 20 and per_mv % 1000 == 0:
        warn(f"the gain of {path.name} is uncertain: it is taken as {gain:.3g} uV a count; {_REMEDY}")
    request.say("gain", f"{gain:.3g} uV a count, from a figure that the writer rounds")
    return gain


def _spikes_file(path: Path, request: Request) -> Electrode:
    text = read_header(path, _HEADER_BYTES).decode("latin-1")
    header = {key: value.strip("' ") for key, value in re.findall(r"header\.(\w+) *= *(.*?);", text)}
    if header.get("format") != "Open Ephys Data Format":
        raise KinewaveError(f"{path.name} is not an Open Ephys spikes file")
    if float(header["version"]) < 0.4:
        raise KinewaveError(f"{path.name} is in format {header['version']}; formats 0.4 and 0.6 are supported")
    name, hz = header.get("electrode", path.stem), float(header["sampleRate"])
    if path.stat().st_size == _HEADER_BYTES:
        return Electrode(name, channel_of(name), np.empty(0, np.int64), None)
    wires, samples = struct.unpack("<19xHH", read_header(path, 23, _HEADER_BYTES))
    fields = [("kind", "u1"), ("sample", "<i8"), ("", "V14"), ("unit", "<u2"), ("", "V17")]
    tail = [("wave", "<u2", (wires, samples)), ("per_mv", "<f4", (wires,)), ("", f"V{2 * wires + 2}")]
    records = map_packets(path, np.dtype([*fields, *tail]), _HEADER_BYTES)
    stored, which = np.unique(records["per_mv"], return_inverse=True)
    if not (0 <= stored[0] <= stored[-1] < np.inf and len(stored) <= 100):
        raise KinewaveError(f"{path.name} is damaged: its gains are impossible")
    gains = np.array([_microvolts_a_count(path, float(one), request) for one in stored], np.float32)
    microvolts = (records["wave"].astype(np.float32) - 32768) * gains[which].reshape(-1, wires, 1)
    time_ns = ticks_to_ns(records["sample"], hz)
    return Electrode(name, channel_of(name), time_ns, Snippets.of(microvolts, hz), records["unit"], [1.0] * wires)


def _growing_array(path: Path) -> Array:
    """Map an `.npy` by its size: its header's length is written only now and then, so a crash leaves it short."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        rows = map_packets(path, np.dtype([("row", dtype, shape[1:])]), file.tell())["row"]
    return np.asarray(rows)


def _description(path: Path) -> dict[str, Any] | None:
    for folder in list(path.resolve().parents)[:4]:
        if (structure := folder / "structure.oebin").exists():
            listed = json.loads(structure.read_text("utf-8"))["spikes"]
            return next(
                (one for one in listed if (folder / "spikes" / one.get("folder", "")) == path.resolve().parent), None
            )
    return None


def _binary_electrode(path: Path) -> Electrode:
    prefix = path.name.removesuffix(ARRAYS)
    waves, numbers = _growing_array(path), _growing_array(path.with_name(f"{prefix}sample_numbers.npy"))
    labels = path.with_name(f"{prefix}clusters.npy")
    unit = _growing_array(labels) if labels.exists() else np.zeros(len(numbers), np.uint16)
    count = min(len(waves), len(numbers), len(unit))
    if count < max(len(waves), len(numbers), len(unit)):
        warn(f"the arrays in {path.parent.name} are truncated: reading their {count:,} whole events")
    waves = waves[:count] if waves.ndim == 3 else waves[:count, None]
    gains: list[float] = []
    if described := _description(path):
        name, hz = described["name"], float(described["sample_rate"])
        waves, gains = waves * np.float32(described["source_channels"][0]["bit_volts"]), [1.0] * waves.shape[1]
    else:
        name, seconds = (
            prefix.strip("_") or path.resolve().parent.name,
            _growing_array(path.with_name(f"{prefix}timestamps.npy")),
        )
        if count and not (last := min(count, len(seconds)) - 1):
            raise KinewaveError("without structure.oebin, one spike does not show the sampling rate")
        hz = round((numbers[last] - numbers[0]) / (seconds[last] - seconds[0])) if count else 1
        warn(f"{name} has no structure.oebin, so its gain is unknown, and a model of it will not fit a live stream")
    return Electrode(
        name, channel_of(name), ticks_to_ns(numbers[:count], hz), Snippets.of(waves, hz), unit[:count], gains
    )


def _older_group(path: Path) -> list[Electrode]:
    """Before GUI 0.6, one set of arrays holds a group of electrodes, which it numbers from 1."""
    waves, numbers, indices, labels = (
        _growing_array(path.with_name(f"spike_{name}.npy"))
        for name in ("waveforms", "times", "electrode_indices", "clusters")
    )
    folder = next((one for one in list(path.resolve().parents)[:4] if (one / "structure.oebin").exists()), None)
    if folder is None:
        raise KinewaveError("its rate and gain are in structure.oebin, which is not in the folders above it")
    structure = json.loads(read_text(folder / "structure.oebin"))
    group = next(one for one in structure["spikes"] if folder / "spikes" / one["folder_name"] == path.resolve().parent)
    wires = [one for stream in structure["continuous"] for one in stream["channels"] if one.get("units") == "uV"]
    if not wires:
        warn(f"{path.parent.name} has no continuous channel to give its gain, so raw counts are read")
    gain, hz = np.float32(wires[0]["bit_volts"] if wires else 1), float(group["sample_rate"])
    count, found = min(map(len, (waves, numbers, indices, labels))), []
    for index, name in enumerate((one["channel_name"] for one in group["channels"]), 1):
        rows = np.flatnonzero(indices[:count] == index)
        snippets = Snippets.of(
            waves[rows].reshape(len(rows), waves[0].size // waves.shape[-1], waves.shape[-1]) * gain, hz
        )
        found.append(
            Electrode(
                name,
                channel_of(name),
                ticks_to_ns(numbers[rows], hz),
                snippets,
                labels[rows],
                [1.0] * snippets.layout.wires,
            )
        )
    return found


def _electrodes(path: Path, request: Request) -> list[Electrode]:
    if path.suffix.lower() != ".npy":
        return [_spikes_file(path, request)]
    return _older_group(path) if path.with_name("spike_times.npy").exists() else [_binary_electrode(path)]


def spike_files(folder: Path) -> list[Path]:
    """List the `.spikes` files below a folder or, if there are none, the binary format's waveform arrays."""
    for pattern in ("*.[sS][pP][iI][kK][eE][sS]", f"*{ARRAYS}"):
        for depth in range(_DEEPEST + 1):
            if found := sorted(folder.glob("*/" * depth + pattern)):
                return found
    return []


def contents(path: Path, request: Request) -> Contents:
    """Read one electrode's file, or all below a folder or a `structure.oebin`."""
    if path.suffix.lower() == ".npy":
        path = path.with_name(
            re.sub(r"(waveforms|sample_numbers|timestamps|times|clusters|electrode_indices)\.npy$", ARRAYS, path.name)
        )
    files = (
        spike_files(path if path.is_dir() else path.parent)
        if path.is_dir() or path.suffix.lower() == ".oebin"
        else [path]
    )
    electrodes = [one for file in files for one in _electrodes(file, request)]
    spans = sorted((one.name, one.time_ns[0], one.time_ns[-1]) for one in electrodes if len(one.time_ns))
    for (name, _, stop), (other, start, _) in itertools.pairwise(spans):
        if name == other and start <= stop:
            raise KinewaveError(f"{name} is there twice over the same times: name one experiment, stream or file")
    request.say("channels", "the last number in each electrode's name")
    request.say("waveforms", "in uV")
    return merge(electrodes, request)
