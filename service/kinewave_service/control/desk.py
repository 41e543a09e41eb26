"""A service's own corner of the data folder, where its orders outlive it.

Each service holds the lock of one folder in `state/`. Several may share a data folder, so a new one takes on only a
desk that is free, and plainly its own.
"""

import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import msgpack
from filelock import BaseFileLock, FileLock, Timeout
from pydantic import FiniteFloat, TypeAdapter

from kinewave.base.atomic import replacing
from kinewave.base.errors import KinewaveError
from kinewave_service.control.orders import Orders

_CLAIM_TIMEOUT_S = 10
_LEVELS = "levels.msgpack"


@dataclass(frozen=True, kw_only=True)
class Saved:
    """The content of `state.json`."""

    version: Literal[1] = 1
    ingest: str
    """As the command line gave it, like `given`."""
    given: Orders
    orders: Orders
    position: tuple[FiniteFloat, ...] = ()
    """Where a position model last was."""


_SAVED = TypeAdapter(Saved)


def _read(folder: Path) -> Saved | None:
    try:
        return _SAVED.validate_json((folder / "state.json").read_bytes())
    except (OSError, ValueError, KinewaveError):
        return None


def _lock(folder: Path) -> BaseFileLock | None:
    """Take a desk's lock, unless a service has it. The operating system frees it when that one dies."""
    lock = FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def _saved_ns(folder: Path) -> int:
    return max((one.stat().st_mtime_ns for one in folder.iterdir() if one.name != "lock"), default=0)


def _has_ended(folder: Path) -> bool:
    return (folder / "ended").exists()


class Desk:
    """Claims a desk, and works out the orders to begin with."""

    def __init__(self, folder: Path, ingest: str, given: Orders, resume: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._root, self._claiming = folder, FileLock(folder / "lock", _CLAIM_TIMEOUT_S)
        self.notice: str | None = None
        """What the user should know of the last service."""
        with self._claiming:
            free = sorted((one for one in self._desks() if self._is_free(one)), key=_saved_ns, reverse=True)
            own = self._own(free, ingest, given, resume)
            self._folder = own or folder / secrets.token_hex(4)
            self._folder.mkdir(exist_ok=True)
            self._held = _lock(self._folder)
            last, unclean = (
                _read(own) if own else None,
                any(not _has_ended(one) for one in ([own] if own else free[:1])),
            )
            (self._folder / "ended").unlink(missing_ok=True)  # A mark that is taken away needs no room on the disk.
        self.saved = Saved(ingest=ingest, given=given, orders=replace(given, running=not (resume or unclean)))
        cause = "The last service on this data folder did not end cleanly. " * unclean
        if last and (resume or unclean):
            self.saved = replace(self.saved, orders=last.orders.resumed(last.given, given), position=last.position)
            self.notice = f"{cause}The model, settings and electrodes are restored. Decoding is stopped: press Start"
        elif resume or unclean:
            self.notice = f"{cause}There is no saved state that can be restored. Decoding is stopped: press Start"
        elif last and (left := last.orders.differences(given)):
            self.notice = f"Left behind by the last service, and not restored without --resume: {'; '.join(left)}"

    def _desks(self) -> Iterator[Path]:
        return (one for one in self._root.iterdir() if one.is_dir())

    @staticmethod
    def _is_free(folder: Path) -> bool:
        if lock := _lock(folder):
            lock.release()
        return lock is not None

    def _own(self, free: list[Path], ingest: str, given: Orders, resume: bool) -> Path | None:
        """Pick the desk that was started most like this service; of equals, one that crashed, and the latest."""

        def likeness(folder: Path) -> tuple[int, bool]:
            last = _read(folder)
            same = (last.ingest == ingest) * 2 + (last.given == given and bool(given.model)) if last else 0
            return same, bool(same) and not _has_ended(folder)

        best = max(free, key=likeness, default=None)
        return best if best and (likeness(best)[0] or resume or len(list(self._desks())) == 1) else None

    @property
    def name(self) -> str:
        """What marks this service's recordings as its own."""
        return self._folder.name

    def is_shared(self) -> bool:
        """Tell whether two services have ever used the data folder at once."""
        return len(list(self._desks())) > 1

    def neighbours(self) -> dict[str, Saved | None]:
        """Return, by name, what the other services that are running on the data folder have saved."""
        with self._claiming:
            return {one.name: _read(one) for one in self._desks() if one != self._folder and not self._is_free(one)}

    def save(self, orders: Orders, position: tuple[float, ...]) -> None:
        """Write the state, whole or not at all."""
        saved = replace(self.saved, orders=orders, position=position)
        with replacing(self._folder / "state.json") as scratch:
            scratch.write_bytes(_SAVED.dump_json(saved))
        self.saved = saved

    def load_levels(self) -> dict[str, object] | None:
        """Return what the last service here had learned about the electrodes, if that can be read."""
        try:
            saved = msgpack.unpackb((self._folder / _LEVELS).read_bytes())
        except (OSError, ValueError):
            return None
        return saved if type(saved) is dict and saved.get("version") == 1 else None

    def save_levels(self, learned: dict[str, object]) -> None:
        """Write that, whole or not at all."""
        with replacing(self._folder / _LEVELS) as scratch:
            scratch.write_bytes(msgpack.packb({"version": 1, **learned}))

    def leave(self, cleanly: bool) -> None:
        """Free the desk."""
        with suppress(OSError):
            if cleanly:
                (self._folder / "ended").touch()
        if self._held:
            self._held.release()
