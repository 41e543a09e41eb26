"""One recording while it is being written. A thread of its own does that, so that a slow disk holds nothing up."""

import logging
import os
import queue
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from io import FileIO
from itertools import count
from pathlib import Path

import msgpack

from kinewave.base.errors import KinewaveError
from kinewave.protocol import wire
from kinewave.protocol.flight_file import FIRST_LINE, pack_record
from kinewave.protocol.journal import Kind, Record

log = logging.getLogger("kinewave")

_MOST_QUEUED_BYTES = 256 * 2**20
_SYNC_S = 0.5
_LOW_BYTES, _LOW_S = 10**9, 3600


def _write_all(file: FileIO, content: bytes) -> None:
    view = memoryview(content)
    while view:
        view = view[file.write(view) :]


class Take:
    """`on_failure` is called with the cause if it ends early."""

    def __init__(self, path: Path, read_model: Callable[[str], bytes], on_failure: Callable[[str], None]) -> None:
        self.id, self._path = path.stem, path
        self.error: str | None = None
        self.disk_warning: str | None = None
        self.begun = False
        self.closed = threading.Event()
        self._read_model, self._on_failure = read_model, on_failure
        self._models: set[str] = set()
        self._queue: queue.SimpleQueue[list[Record] | None] = queue.SimpleQueue()
        self._queued_bytes = self._written_bytes = 0
        self._numbers, self._context = count(), dict[str, object]()
        self._began = time.monotonic()
        self._file = FileIO(path, "x")
        try:
            _write_all(self._file, FIRST_LINE)
            self._check_disk()
        except OSError:
            self._file.close()
            raise
        threading.Thread(target=self._write, daemon=True).start()

    def offer(self, records: list[Record]) -> None:
        """Queue records."""
        if self._queued_bytes - self._written_bytes > _MOST_QUEUED_BYTES and not self.error:
            self._fail("the disk cannot keep up")
            self.finish()
        if records and not self.error:
            self._queued_bytes += sum(len(body) for _, _, body in records)
            self._queue.put(records)

    def flush(self) -> None:
        """Wait until what has been offered is written."""
        wanted = self._queued_bytes
        while self._written_bytes < wanted and not self.closed.wait(0.01):
            pass

    def finish(self) -> None:
        """Have the file closed, once what is queued has been written."""
        self._queue.put(None)

    def _fail(self, cause: str) -> None:
        self.error = f"recording {self.id} ended early: {cause}"
        self._on_failure(self.error)
        log.error("%s. What was written is kept, and decoding goes on", self.error.capitalize())

    def _check_disk(self) -> None:
        free, seconds = shutil.disk_usage(self._path).free, time.monotonic() - self._began
        left_s = free * seconds / self._written_bytes if self._written_bytes and seconds > 10 else None
        if free < _LOW_BYTES or (left_s is not None and left_s < _LOW_S):
            lasts = "" if left_s is None else f", about {left_s / 60:.0f} minutes of recording"
            warning = f"The disk is nearly full: {free / 1e6:,.0f} MB are left{lasts}. Delete or move old recordings"
            if not self.disk_warning:
                log.warning("%s", warning)
            self.disk_warning = warning
        else:
            self.disk_warning = None

    def _pack(self, kind: int, time_ns: int, body: bytes) -> bytes:
        return pack_record(next(self._numbers), kind, time_ns, body)

    def _pack_context(self) -> bytes:
        return self._pack(Kind.CONTEXT, time.perf_counter_ns(), msgpack.packb(self._context))

    def _packed(self, record: Record) -> bytes:
        """Return a record's bytes, after any model that it is the first to name, and any context that it ends."""
        kind, time_ns, body = record
        before, hello = [], None
        if kind == Kind.ACCEPTED and b"hello" in body and (message := wire.unpack(body)).get("type") == "hello":
            before, hello = [self._pack_context()], message
        elif kind == Kind.CONTROL:
            change = msgpack.unpackb(body)
            named = {change[key] for key in ("model", "shadow") if change.get(key)} - self._models
            self._models |= named
            before = [self._pack(Kind.MODEL, time_ns, self._read_model(model_id)) for model_id in sorted(named)]
            self._context["bin_ns"], hello = change.get("bin_ns", self._context.get("bin_ns")), change.get("hello")
        if hello:
            self._context["hello"] = wire.parse_hello(hello).message()
        return b"".join([*before, self._pack(*record)])

    def _write(self) -> None:
        sync_at = None
        try:
            with self._file:
                while True:
                    with suppress(queue.Empty):
                        wait_s = None if sync_at is None else max(sync_at - time.monotonic(), 0)
                        if (records := self._queue.get(timeout=wait_s)) is None:
                            break
                        _write_all(self._file, b"".join(map(self._packed, records)))
                        self._written_bytes += sum(len(body) for _, _, body in records)
                        sync_at = sync_at or time.monotonic() + _SYNC_S
                    if sync_at and time.monotonic() >= sync_at:
                        _write_all(self._file, self._pack_context())
                        os.fsync(self._file.fileno())
                        self._check_disk()
                        sync_at = None
                if not self.error:
                    _write_all(self._file, self._pack_context() + self._pack(Kind.END, time.perf_counter_ns(), b""))
                os.fsync(self._file.fileno())
        except (OSError, KinewaveError) as error:
            self._fail(getattr(error, "strerror", None) or str(error))
        self.closed.set()
