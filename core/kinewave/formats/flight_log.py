"""What a flight recording holds besides the rig's data: its label, the estimates, and the control changes."""

import csv
import json
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgpack

from kinewave.base.atomic import replacing
from kinewave.base.errors import KinewaveError
from kinewave.formats.estimates_csv import as_seconds, as_text
from kinewave.protocol.flight_file import read_records
from kinewave.protocol.journal import Kind
from kinewave.recording.data import Recording

_BULKY = ("change", "hello", "learned")


@dataclass(frozen=True)
class FlightLog:
    """Times are nanoseconds on the rig's clock."""

    label: str
    started: datetime | None
    estimates: list[dict[str, Any]]
    """As they were sent. Each has the number of its `stream` too."""
    changes: list[tuple[int, int, str, str]]
    """The stream, the latest time that it had reached, the name of the change, and its details as JSON."""


def _label(path: Path, first: dict[str, Any]) -> tuple[str, datetime | None]:
    """A file of the first release has its label beside it, and its start in its id."""
    with suppress(OSError, ValueError, TypeError):
        first = first if "started" in first else first | json.loads(path.with_suffix(".json").read_text())
    with suppress(KeyError, ValueError, TypeError):
        if "started" in first:
            return str(first.get("name", "")), datetime.fromisoformat(first["started"])
        return "", datetime.strptime(first["recording"][:15], "%Y%m%d-%H%M%S").replace(tzinfo=UTC)
    return "", None


def read_log(path: Path) -> FlightLog:
    """Read it all."""
    first, estimates, changes, stream, reached_ns = dict[str, Any](), [], [], 0, 0
    for kind, _, body in read_records(path, quiet=True):
        if kind in (Kind.ACCEPTED, Kind.ESTIMATE, Kind.CONTROL):
            message = msgpack.unpackb(body, strict_map_key=False)
            if kind == Kind.ACCEPTED:
                stream += message["type"] == "hello"
                reached_ns = message["until_ns"] if message["type"] == "events" else reached_ns
            elif kind == Kind.ESTIMATE:
                estimates.append(message | {"stream": stream})
            elif message["change"] != "levels":
                first, details = first or message, {key: message[key] for key in message if key not in _BULKY}
                changes.append((stream, reached_ns, message["change"], json.dumps(details)))
    return FlightLog(*_label(path, first), estimates, changes)


def write_tables(recording: Recording, path: Path) -> list[Path]:
    """Write the estimates to a CSV file, and the label, the start and the changes to a second one beside it."""
    if not recording.flight:
        raise KinewaveError(
            f"only a flight recording has estimates to write as CSV; convert {recording.name} to .npz or .nwb"
        )
    log, beside = read_log(recording.flight), path.with_suffix(".changes.csv")
    names = max(
        (one.get("outputs") or [f"v{at + 1}" for at in range(len(one["value"]))] for one in log.estimates),
        key=len,
        default=[],
    )
    tables: dict[Path, list[list[object]]] = {
        path: [["time_s", *map(as_text, names), "state", "assist", "model", "stream", "bin", "reason"]]
    }
    for one in log.estimates:
        values = [*one["value"], *[""] * (len(names) - len(one["value"]))]
        rest = (
            one["state"],
            one.get("assist", 0.0),
            as_text(one["model"]),
            one["stream"],
            one["bin"],
            as_text(one.get("reason", "")),
        )
        tables[path].append([as_seconds(one["time_ns"]), *values, *rest])
    facts = [["", "", "label", as_text(log.label)], ["", "", "started", log.started.isoformat() if log.started else ""]]
    changes = [[as_seconds(time_ns), stream, as_text(name), details] for stream, time_ns, name, details in log.changes]
    tables[beside] = [["time_s", "stream", "change", "details"], *map(list[object], facts + changes)]
    for own, rows in tables.items():
        with replacing(own) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)
    return list(tables)
