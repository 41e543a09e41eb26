"""Write NWB: a spike event series for each electrode, or a unit where there are no snippets."""

import json
import warnings
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.errors import import_extra
from kinewave.formats.binned_tables import binned_arrays
from kinewave.formats.flight_log import FlightLog, read_log
from kinewave.formats.nwb_file import CHANNEL_COLUMN, OWN_BINNED, OWN_MODULE, OWN_TABLE
from kinewave.recording.data import Recording
from kinewave.recording.events import Events, join_events
from kinewave.recording.fingerprint import fingerprint
from kinewave.recording.kinematics import join_kinematics

_UNITS = "as recorded"


def _add_electrodes(pynwb: Any, file: Any, recording: Recording, events: Events) -> None:
    """`events` go electrode by electrode."""
    device = file.create_device(name="rig", description="The acquisition system")
    file.add_electrode_column(CHANNEL_COLUMN, "The rig's number for the electrode that this wire belongs to")
    wires = events.snippets.layout.wires if events.snippets else 1
    channels, starts = np.unique(events.channel, return_index=True)
    for place, (channel, start, stop) in enumerate(
        zip(channels.tolist(), starts, [*starts[1:], len(events)], strict=True)
    ):
        name, own, rows = f"electrode_{channel}", events[start:stop], list(range(place * wires, (place + 1) * wires))
        group = file.create_electrode_group(name, description=f"Channel {channel}", location="unknown", device=device)
        for row in rows:
            file.add_electrode(
                id=channel if wires == 1 else row, group=group, location="unknown", **{CHANNEL_COLUMN: channel}
            )
        if own.snippets:
            gains = recording.gains_uv.get(channel)
            series = pynwb.ecephys.SpikeEventSeries(
                name=name,
                description=f"Threshold crossings, sampled at {own.snippets.hz:g} Hz",
                data=own.snippets.load(),
                timestamps=own.time_ns / 1e9,
                electrodes=file.create_electrode_table_region(rows, "Its wires"),
                conversion=1e-6 * gains[0] if gains else 1.0,
            )
            if gains and len(gains) == wires > 1:
                series.channel_conversion = [gain / gains[0] for gain in gains]
            file.add_acquisition(series)
        else:
            file.add_unit(id=channel, spike_times=own.time_ns / 1e9, electrodes=rows)


def _own_table(pynwb: Any, recording: Recording, events: Events, order: Any) -> Any:
    sizes = [len(segment.events) for segment in recording.segments]
    columns: dict[str, tuple[str, Any]] = {
        "order": ("The event's place in time order", np.arange(len(events))),
        "event_segment": (
            "The segment, between pauses and clock resets",
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
        ),
        "event_unit": ("The sort label, 0 for hash", events.unit),
        "features": ("Features that the rig computed", events.features),
    }
    facts = {
        "waveform_hz": events.snippets and events.snippets.hz,
        "counts_bin_ns": recording.counts_bin_ns,
        "electrodes": recording.electrodes,
        "gains_uv": dict(recording.gains_uv),
        "acquisition": dict(recording.acquisition),
    }
    present = {name: (meaning, values[order]) for name, (meaning, values) in columns.items() if values is not None}
    return _table(pynwb, OWN_TABLE, json.dumps(facts), present)


def _binned_table(pynwb: Any, recording: Recording) -> Any:
    arrays = {**binned_arrays(recording.segments), "acquisition": json.dumps(dict(recording.acquisition))}
    columns = {"values": ("For each channel, such as its spike-band power", arrays.pop("binned"))}
    return _table(
        pynwb, OWN_BINNED, json.dumps({name: np.asarray(one).tolist() for name, one in arrays.items()}), columns
    )


def _add_movement(pynwb: Any, file: Any, recording: Recording) -> None:
    if parts := [segment.kinematics for segment in recording.segments if segment.kinematics]:
        kinematics, module = join_kinematics(parts), file.create_processing_module("behavior", "Kinematics")
        for name, values in kinematics.quantities().items():
            common = {
                "name": name,
                "data": values,
                "timestamps": kinematics.time_ns / 1e9,
                "unit": recording.units.get(name, _UNITS),
            }
            if name == "position" and values.shape[1] <= 3:
                module.add(pynwb.behavior.Position(pynwb.behavior.SpatialSeries(**common, reference_frame=_UNITS)))
            else:
                module.add(pynwb.TimeSeries(**common))
    for segment in recording.segments:
        for start, stop in (segment.trials_ns / 1e9).tolist():
            file.add_trial(start_time=start, stop_time=stop)


def _table(pynwb: Any, name: str, meaning: str, columns: dict[str, tuple[str, Any]]) -> Any:
    data = [pynwb.core.VectorData(name=key, description=about, data=values) for key, (about, values) in columns.items()]
    ids = pynwb.core.ElementIdentifiers(name="id", data=np.arange(len(data[0].data)))
    return pynwb.core.DynamicTable(name=name, description=meaning, id=ids, columns=data)


def _add_log(pynwb: Any, file: Any, log: FlightLog) -> None:
    """These are tables, not series, so that no reader takes the decoder's output for the movement."""
    module = file.create_processing_module("decoder", "What the Kinewave service sent, and what was changed in it")
    if sent := log.estimates:
        values = np.full((len(sent), max(len(one["value"]) for one in sent)), np.nan)
        for row, one in zip(values, sent, strict=True):
            row[: len(one["value"])] = one["value"]
        columns: dict[str, tuple[str, Any]] = {
            "time": ("The bin's end, in seconds on the rig's clock", np.array([one["time_ns"] for one in sent]) / 1e9),
            "value": ("The velocity or position that was sent", values),
            "assist": ("The share of it that was assistance", [one.get("assist", 0.0) for one in sent]),
            "stream": ("The number of the rig's stream", [one["stream"] for one in sent]),
            **{
                key: (f"The estimate's {key}", [one.get(key, "") for one in sent])
                for key in ("state", "reason", "model")
            },
        }
        module.add(_table(pynwb, "estimates", "Every estimate", columns))
    if log.changes:
        streams, times_ns, names, details = map(list, zip(*log.changes, strict=True))
        columns = {
            "time": ("The latest time that the stream had reached", np.array(times_ns) / 1e9),
            "stream": ("The number of the rig's stream", streams),
            "change": ("What changed", names),
            "details": ("As JSON", details),
        }
        module.add(_table(pynwb, "control_changes", "Every change of model, settings, electrodes or running", columns))


def write(recording: Recording, path: Path) -> None:
    """Write a file that reads back as the same recording. Times stay on the rig's clock."""
    pynwb = import_extra("pynwb", "nwb", "writing NWB")
    events = join_events([segment.events for segment in recording.segments])
    order = np.argsort(events.channel, kind="stable")
    log = read_log(recording.flight) if recording.flight else None
    started, unknown = log and log.started, f"Converted from {recording.name}; the session's start time is not known"
    with warnings.catch_warnings(action="ignore"):
        file = pynwb.NWBFile(
            session_description=(log.label or f"Flight recording {recording.name}") if log and started else unknown,
            identifier=fingerprint(recording),
            session_start_time=started or datetime.fromtimestamp(0, UTC),
        )
        module = file.create_processing_module(OWN_MODULE, "More about each event, and any binned values")
        if events:
            _add_electrodes(pynwb, file, recording, events[order])
            module.add(_own_table(pynwb, recording, events, order))
        if recording.binned_layout:
            module.add(_binned_table(pynwb, recording))
        _add_movement(pynwb, file, recording)
        if log:
            _add_log(pynwb, file, log)
        with pynwb.NWBHDF5IO(path, "w") as io:
            io.write(file)
