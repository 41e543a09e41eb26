"""Blackrock, Open Ephys, SpikeGLX and Intan voltage, through neo."""

import itertools
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, import_extra
from kinewave.formats.electrodes import channel_of
from kinewave.formats.voltage.source import MICROVOLTS, SPIKE_BAND_HZ, Blocks, Voltage, in_blocks

_NOT_NEURAL = re.compile(r"sync|adc|aux|supply|digital|dac|stim|dc amplifier|nidq|\.lf$", re.IGNORECASE)
_INTAN_PORT = 128


def _within(path: Path, pattern: str) -> list[Path]:
    return sorted(path.rglob(pattern)) if path.is_dir() else []


def vendor_reader(path: Path) -> tuple[str, Any] | None:
    """Return the system that wrote a file or folder, and neo's reader for it; None if it is none of these."""
    suffix, folder = path.suffix.lower(), path if path.is_dir() else path.parent
    structure = path if suffix == ".oebin" else path.parent.parent.parent / "structure.oebin"
    options: dict[str, Any] = {"dirname": str(folder)}
    if re.fullmatch(r"\.ns[1-6]", suffix):
        kind, name = "Blackrock", "Blackrock"
        options = {"filename": str(path), "nsx_to_load": int(suffix[-1]), "load_nev": False, "gap_tolerance_ms": 0.1}
    elif suffix in (".rhd", ".rhs"):
        kind, name, options = "Intan", "Intan", {"filename": str(path), "ignore_integrity_checks": True}
    elif (suffix in (".oebin", ".dat") and structure.is_file()) or _within(path, "structure.oebin"):
        kind, name = "Open Ephys binary", "OpenEphysBinary"
        options = {"dirname": str(path if path.is_dir() else structure.parent)}
    elif suffix == ".continuous" or (path.is_dir() and any(path.glob("*.continuous"))):
        kind, name = "Open Ephys", "OpenEphys"
        options["fill_gap_value"] = -32768  # So that a gap is blanked as saturation is.
    elif (suffix in (".bin", ".meta") and path.with_suffix(".meta").is_file()) or _within(path, "*.meta"):
        kind, name = "SpikeGLX", "SpikeGLX"
    else:
        return None
    return kind, getattr(import_extra("neo.rawio", "voltage", f"reading {kind} voltage"), f"{name}RawIO")(**options)


def _stream(reader: Any, path: Path, wanted: str | None) -> int:
    streams, channels = reader.header["signal_streams"], reader.header["signal_channels"]
    names = [str(one) for one in streams["name"]]
    fitting = [at for at, name in enumerate(names) if name == wanted or (not wanted and not _NOT_NEURAL.search(name))]
    if not wanted and len(fitting) > 1:
        fitting = [
            at
            for at in fitting
            if channels["sampling_rate"][channels["stream_id"] == streams["id"][at]][0] >= SPIKE_BAND_HZ
        ]
        fitting = [
            at for at in fitting if names[at].split("#")[-1] in (path.parent.name, path.stem[-len(names[at]) :])
        ] or fitting
    if len(fitting) != 1:
        raise KinewaveError(f"pick its stream of spike-band voltage with --stream, from: {', '.join(names) or 'none'}")
    return fitting[0]


def _ids(kind: str, channels: Array) -> list[int]:
    """Number channels as the system's own events are. Intan's ports each count from 0, so B-000 is 128."""
    if kind == "Blackrock":
        return [int(one) for one in channels["id"]]
    if kind == "Intan":
        return [
            max(ord(str(one)[0].upper()) - ord("A"), 0) * _INTAN_PORT + channel_of(str(one)) for one in channels["id"]
        ]
    return [channel_of(str(one)) for one in channels["name"]]


def _numbers(kind: str, reader: Any, block: int, segment: int, stream: int) -> Callable[[int, int], Array] | int:
    """Return what `in_blocks` needs. neo does not look for gaps in Open Ephys's binary format."""
    first = round(reader.get_signal_t_start(block, segment, stream) * reader.get_signal_sampling_rate(stream))
    if kind == "Intan":
        return reader.get_intan_timestamps  # type: ignore[no-any-return]
    if kind == "Open Ephys binary":
        buffer = reader.header["signal_streams"][stream]["buffer_id"]
        folder = Path(reader.get_analogsignal_buffer_description(block, segment, buffer)["file_path"]).parent
        for file in (one for one in (folder / "sample_numbers.npy", folder / "timestamps.npy") if one.is_file()):
            column = np.load(file, mmap_mode="r")
            if column.dtype.kind == "i" and len(column) >= reader.get_signal_size(block, segment, stream):
                return lambda start, stop: np.array(np.load(file, mmap_mode="r")[start:stop])
    return int(first)


def open_vendor(kind: str, reader: Any, path: Path, wanted: str | None) -> Voltage:
    """Open the stream of neural voltage, without any analog inputs that were sampled with it."""
    reader.parse_header()
    stream = _stream(reader, path, wanted)
    channels = reader.header["signal_channels"]
    channels = channels[channels["stream_id"] == reader.header["signal_streams"][stream]["id"]]
    units = np.array([MICROVOLTS.get(str(one).strip().lower(), 1.0) for one in channels["units"]])
    kept = np.flatnonzero(units == units.min())
    ids, columns = _ids(kind, channels[kept]), None if len(kept) == len(channels) else kept
    if len(set(ids)) < len(ids):
        raise KinewaveError("two of its channels have the same number")
    parts = [
        (block, segment) for block in range(reader.block_count()) for segment in range(reader.segment_count(block))
    ]
    sizes = [int(reader.get_signal_size(*part, stream)) for part in parts]

    def blocks() -> Blocks:
        return itertools.chain.from_iterable(
            in_blocks(
                partial(reader.get_analogsignal_chunk, *part, stream_index=stream, channel_indexes=columns),
                size,
                len(ids),
                _numbers(kind, reader, *part, stream),
            )
            for part, size in zip(parts, sizes, strict=True)
        )

    hz = float(reader.get_signal_sampling_rate(stream))
    return Voltage(kind, hz, tuple(ids), (channels["gain"] * units)[kept], sum(sizes), blocks)
