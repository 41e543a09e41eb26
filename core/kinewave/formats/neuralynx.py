"""Neuralynx spike files: `.nse`, `.nst` and `.ntt`, one or a folder of them."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from kinewave.base.clock import ticks_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.base.mapped import copied_fields
from kinewave.formats.contents import Contents, no_movement
from kinewave.formats.electrodes import Electrode, channel_of, merge
from kinewave.formats.packets import map_packets, read_header
from kinewave.formats.request import Request
from kinewave.recording.events import Snippets

WIRES = {".nse": 1, ".nst": 2, ".ntt": 4}
_HEADER_BYTES = 16384

movement = no_movement


def _electrode(path: Path) -> tuple[Electrode, bool]:
    """Also return whether the amplifier's input was inverted."""
    text = read_header(path, _HEADER_BYTES).decode("latin-1")
    header = {key: value.split() for key, value in re.findall(r"^[ \t]*-(\S+)[ \t]+([^\r\n\0]*)", text, re.MULTILINE)}
    if "Neuralynx" not in text or not header.get("SamplingFrequency"):
        raise KinewaveError(f"{path.name} has no Neuralynx header with a sampling rate")
    shape = int(header.get("WaveformLength", ["32"])[0]), WIRES[path.suffix.lower()]
    fields = [("time_us", "<u8"), ("entity", "<u4"), ("cell", "<u4"), ("features", "<i4", (8,)), ("wave", "<i2", shape)]
    records = map_packets(path, np.dtype(fields), _HEADER_BYTES)
    time_us, cells = copied_fields(records, "time_us", "cell")
    name = re.sub(r"_\d{4}$", "", path.stem)  # Cheetah goes on in TT1_0001 when TT1 is full.
    return Electrode(
        name + path.suffix.lower(),
        channel_of(name if re.search(r"\d", name) else " ".join(header.get("AcqEntName", [name]))),
        ticks_to_ns(time_us, 1e6),
        Snippets.of(records["wave"].transpose(0, 2, 1), float(header["SamplingFrequency"][0])),
        cells,
        [float(volts) * 1e6 for volts in header.get("ADBitVolts", [])],
    ), [word.lower() for word in header.get("InputInverted", [])] == ["true"]


def contents(path: Path, request: Request) -> Contents:
    """Read each file as the channel with its name's number. Snippets stay in raw counts."""
    files = [file for file in sorted(path.iterdir()) if file.suffix.lower() in WIRES] if path.is_dir() else [path]
    read = [_electrode(file) for file in files]
    inverted = sorted({one.channel for one, is_inverted in read if is_inverted})
    request.say("channels", "the last number in each file's name")
    request.say("waveforms", f"in raw counts, inverted on {len(inverted)} channel(s)")
    return replace(merge([one for one, _ in read], request), acquisition={"inverted_channels": inverted})
