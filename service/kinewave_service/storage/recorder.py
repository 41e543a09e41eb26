"""The flight recorder. A thread of its own writes to disk, so that a slow disk holds nothing else up."""

import json
import logging
import os
import queue
import re
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from io import FileIO
from pathlib import Path
from typing import Any

import msgpack

from kinewave.base.errors import KinewaveError
from kinewave.protocol.journal import FIRST_LINE, SUFFIX, Kind, Record, pack_record
from kinewave_service.errors import ConflictError, NotFoundError, StorageError

log = logging.getLogger("kinewave")

_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
_MOST_QUEUED_BYTES = 256 * 2**20
_SYNC_S = 1.0
_CLOSE_TIMEOUT_S = 30.0


def _write_all(file: FileIO, content: bytes) -> None:
    view = memoryview(content)
    while view:
        view = view[file.write(view) :]


class _Take:
    """One recording while it is being written."""

    def __init__(self, path: Path, read_model: Callable[[str], bytes]) -> None:
        self.id = path.stem
        self.error: str | None = None
        self.begun = False
        self.closed = threading.Event()
        self._read_model = read_model
        self._models: set[str] = set()
        self._queue: queue.SimpleQueue[list[Record] | None] = queue.SimpleQueue()
        self._queued_bytes = self._written_bytes = 0
        self._file = FileIO(path, "x")
        try:
            _write_all(self._file, FIRST_LINE)
        except OSError:
            self._file.close()
            raise
        threading.Thread(target=self._write, daemon=True).start()

    def offer(self, records: list[Record]) -> None:
        if self._queued_bytes - self._written_bytes > _MOST_QUEUED_BYTES and not self.error:
            self._fail("the disk cannot keep up")
            self.finish()
        if records and not self.error:
            self._queued_bytes += sum(len(body) for _, _, body in records)
            self._queue.put(records)

    def finish(self) -> None:
        self._queue.put(None)

    def _fail(self, cause: str) -> None:
        self.error = f"recording {self.id} ended early: {cause}"
        log.error("%s. What was written is kept, and decoding goes on", self.error.capitalize())

    def _packed(self, record: Record) -> bytes:
        """Return a record's bytes, after those of any model that it is the first to name."""
        kind, time_ns, body = record
        change = msgpack.unpackb(body) if kind == Kind.CONTROL else {}
        named = {change[key] for key in ("model", "shadow") if change.get(key)} - self._models
        self._models |= named
        models = [pack_record(Kind.MODEL, time_ns, self._read_model(model_id)) for model_id in sorted(named)]
        return b"".join([*models, pack_record(*record)])

    def _write(self) -> None:
        synced = time.monotonic()
        try:
            with self._file:
                while (records := self._queue.get()) is not None:
                    _write_all(self._file, b"".join(map(self._packed, records)))
                    self._written_bytes += sum(len(body) for _, _, body in records)
                    if time.monotonic() > synced + _SYNC_S:
                        os.fsync(self._file.fileno())
                        synced = time.monotonic()
                os.fsync(self._file.fileno())
        except (OSError, KinewaveError) as error:
            self._fail(getattr(error, "strerror", None) or str(error))
        self.closed.set()


class Recorder:
    """The recordings in the data folder. Files are named by the time; a user's label is only stored."""

    def __init__(self, folder: Path, read_model: Callable[[str], bytes]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._read_model = folder, read_model
        self._take: _Take | None = None

    @property
    def active(self) -> str | None:
        """The id of the recording that is being written."""
        take = self._take
        return take.id if take and not (take.closed.is_set() or take.error) else None

    @property
    def error(self) -> str | None:
        """Why the latest recording ended early, if it did."""
        return self._take.error if self._take else None

    def open(self, name: str) -> str:
        """Create a recording, which begins at the journal's `recording_started` mark. Return its id."""
        if self.active:
            raise ConflictError(f"recording {self.active} is still running")
        started = datetime.now(UTC)
        path = self._folder / f"{started:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}{SUFFIX}"
        try:
            path.with_suffix(".json").write_text(json.dumps({"name": name, "started": started.isoformat()}))
            self._take = _Take(path, self._read_model)
        except OSError as error:
            self._discard(path)
            raise StorageError(f"cannot start a recording: {error.strerror}") from error
        return path.stem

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
        for file in (path, path.with_suffix(".json")):
            with suppress(OSError):
                file.unlink()

    def path(self, recording_id: str) -> Path:
        """Return a recording's file."""
        path = self._folder / f"{recording_id}{SUFFIX}"
        if not (_ID.fullmatch(recording_id) and path.is_file()):
            raise NotFoundError(f"there is no recording {recording_id[:40]!r}")
        return path

    def describe(self, recording_id: str) -> dict[str, Any]:
        """Return a recording's label, start, size and state."""
        path, take = self.path(recording_id), self._take
        label = {"name": "", "started": datetime.strptime(recording_id[:15], "%Y%m%d-%H%M%S").replace(tzinfo=UTC)}
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(path.with_suffix(".json").read_text())
            label = {"name": str(stored["name"]), "started": datetime.fromisoformat(stored["started"])}
        error = take.error if take and take.id == recording_id else None
        state = {"bytes": path.stat().st_size, "active": recording_id == self.active, "error": error}
        return {"id": recording_id, **label, **state}

    def describe_all(self) -> list[dict[str, Any]]:
        """Describe every recording, newest first."""
        ids = [path.stem for path in self._folder.glob(f"*{SUFFIX}") if _ID.fullmatch(path.stem)]
        return sorted(map(self.describe, ids), key=lambda recording: recording["started"], reverse=True)
