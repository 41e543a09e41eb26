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
from kinewave.formats.contents import Contents, no_movement
from kinewave.formats.electrodes import Electrode, channel_of, merge
from kinewave.formats.packets import map_packets, read_header
from kinewave.recording.events import Snippets

ARRAYS = "waveforms.npy"
_HEADER_BYTES = 1024
_DEEPEST = 6
"""Session, record node, experiment, recording, spikes, detector, electrode."""

movement = no_movement


def _spikes_file(path: Path) -> Electrode:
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
    if not (records["per_mv"] > 0).all():
        raise KinewaveError(f"{path.name} is damaged: a gain is not above 0")
    microvolts = (records["wave"].astype(np.float32) - 32768) * (1000 / records["per_mv"])[:, :, None]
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


def spike_files(folder: Path) -> list[Path]:
    """List the `.spikes` files below a folder or, if there are none, the binary format's waveform arrays."""
    for pattern in ("*.spikes", f"*{ARRAYS}"):
        for depth in range(_DEEPEST + 1):
            if found := sorted(folder.glob("*/" * depth + pattern)):
                return found
    return []


def contents(path: Path) -> Contents:
    """Read one electrode's file, or all below a folder or a `structure.oebin`."""
    if path.suffix.lower() == ".npy":
        path = path.with_name(
            re.sub(r"(waveforms|sample_numbers|timestamps|clusters|electrode_indices)\.npy$", ARRAYS, path.name)
        )
    files = spike_files(path if path.is_dir() else path.parent) if path.is_dir() or path.suffix == ".oebin" else [path]
    electrodes = [_binary_electrode(file) if file.suffix == ".npy" else _spikes_file(file) for file in files]
    spans = sorted((one.name, one.time_ns[0], one.time_ns[-1]) for one in electrodes if len(one.time_ns))
    for (name, _, stop), (other, start, _) in itertools.pairwise(spans):
        if name == other and start <= stop:
            raise KinewaveError(f"{name} is there twice over the same times: name one experiment, stream or file")
    return merge(electrodes)
