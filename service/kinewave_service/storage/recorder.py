"""The flight recorder, and the recordings in the data folder."""

import json
import re
import secrets
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kinewave.protocol.flight_file import SUFFIX, was_cut_short
from kinewave.protocol.journal import Record
from kinewave_service.errors import ConflictError, NotFoundError, StorageError
from kinewave_service.storage.notes import notes_path, reaches_of, read_notes
from kinewave_service.storage.take import Take

_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
_CLOSE_TIMEOUT_S = 30.0
_ROOM_FOR_ERROR = 400
"""A label is padded, so that a full disk can still be named in it."""


class Recorder:
    """The recordings in the data folder. Files are named by the time; a user's label is only stored."""

    def __init__(self, folder: Path, read_model: Callable[[str], bytes], owner: str) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._read_model, self._owner = folder, read_model, owner
        self._take: Take | None = None
        self._errors: dict[str, str] = {}

    @property
    def active(self) -> str | None:
        """The id of the recording that is being written."""
        take = self._take
        return take.id if take and not (take.closed.is_set() or take.error) else None

    @property
    def error(self) -> str | None:
        """Why the latest recording ended early, if it did."""
        return self._take.error if self._take else None

    @property
    def disk_warning(self) -> str | None:
        """A warning, if the recording that is being written may soon fill the disk."""
        return self._take.disk_warning if self._take and self.active else None

    def flush(self) -> None:
        """Wait until what has been fed is written."""
        if self._take:
            self._take.flush()

    def open(self, name: str) -> tuple[str, dict[str, str]]:
        """Create a recording, which begins at the journal's `recording_started` mark. Return its id and its label."""
        if self.active:
            raise ConflictError(f"recording {self.active} is still running")
        started = datetime.now(UTC)
        path = self._folder / f"{started:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}{SUFFIX}"
        label = {"name": name, "started": started.isoformat(), "service": self._owner}

        def note_failure(error: str) -> None:
            self._errors[path.stem] = error
            with suppress(OSError), path.with_suffix(".json").open("r+") as file:
                file.write(json.dumps(label | {"error": error}))

        try:
            path.with_suffix(".json").write_text(json.dumps(label) + " " * _ROOM_FOR_ERROR)
            self._take = Take(path, self._read_model, note_failure)
        except OSError as error:
            self._discard(path)
            raise StorageError(f"cannot start a recording: {error.strerror}") from error
        return path.stem, {key: label[key] for key in ("name", "started")}

    def feed(self, records: list[Record], mark: str | None = None) -> None:
        """Take the journal's next records, the last of which may be a change of this name."""
        take = self._take
        if take and mark == "recording_started":
            take.begun, records = True, records[-1:]
        if take and take.begun and not take.closed.is_set():
            take.offer(records)
            if mark == "recording_stopped":
                take.finish()

    def close(self, marked: bool) -> None:
        """Wait until the file is whole. If the journal has no `recording_stopped` mark, end it here."""
        if take := self._take:
            if not marked:
                take.finish()
            take.closed.wait(_CLOSE_TIMEOUT_S)
            if not take.begun:
                self._discard(self._folder / f"{take.id}{SUFFIX}")

    @staticmethod
    def _discard(path: Path) -> None:
        for file in (path, path.with_suffix(".json"), notes_path(path)):
            with suppress(OSError):
                file.unlink()

    def path(self, recording_id: str) -> Path:
        """Return a recording's file."""
        path = self._folder / f"{recording_id}{SUFFIX}"
        if not (_ID.fullmatch(recording_id) and path.is_file()):
            raise NotFoundError(f"there is no recording {recording_id[:40]!r}")
        return path

    def describe(self, recording_id: str, neighbours: Collection[str] = ()) -> dict[str, Any]:
        """Return a recording's label, start, size and state. `neighbours` names the other services that are running."""
        path, stored = self.path(recording_id), dict[str, Any]()
        label = {"name": "", "started": datetime.strptime(recording_id[:15], "%Y%m%d-%H%M%S").replace(tzinfo=UTC)}
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = dict(json.loads(path.with_suffix(".json").read_text()))
            label = {"name": str(stored["name"]), "started": datetime.fromisoformat(stored["started"]).astimezone(UTC)}
        active, owner = recording_id == self.active, str(stored.get("service", ""))
        error = self._errors.get(recording_id) or (str(stored["error"]) if stored.get("error") else None)
        unfinished = not (active or error) and was_cut_short(path)
        if unfinished and owner not in neighbours:
            error = f"recording {recording_id} ended early: its service did not close it"
        whose = {"own": owner == self._owner, "service": owner, "elsewhere": unfinished and not error}
        notes, file = read_notes(path), path.stat()
        seconds = notes.get("seconds") or max(file.st_mtime - label["started"].timestamp(), 0.0)  # type: ignore[attr-defined]
        block = {"seconds": seconds, "decoder_driven": notes.get("driven"), "performance": reaches_of(notes).summary()}
        return {"id": recording_id, **label, "bytes": file.st_size, "active": active, "error": error, **whose, **block}

    def describe_all(self, neighbours: Collection[str] = ()) -> list[dict[str, Any]]:
        """Describe every recording, newest first."""
        found = []
        for path in self._folder.glob(f"*{SUFFIX}"):
            with suppress(NotFoundError, FileNotFoundError):  # It is not ours, or has just been deleted.
                found.append(self.describe(path.stem, neighbours))
        return sorted(found, key=lambda recording: recording["started"], reverse=True)

    def delete(self, recording_id: str, neighbours: Collection[str]) -> None:
        """Remove a recording for good, unless it is being written."""
        if (described := self.describe(recording_id, neighbours))["active"] or described["elsewhere"]:
            raise ConflictError("the recording is still running; stop it first")
        try:
            (path := self.path(recording_id)).unlink()
        except OSError as error:
            raise StorageError(f"cannot delete recording {recording_id}: {error.strerror}") from error
        self._discard(path)
