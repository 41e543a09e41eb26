"""What is known of a model or a recording besides its file: a small JSON file beside it."""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from kinewave.base.atomic import replacing
from kinewave.base.errors import KinewaveError
from kinewave.recording.steering import Reaches

_LOCK = threading.RLock()


def notes_path(file: Path) -> Path:
    """Return where a file's notes are."""
    return file.with_suffix(".notes.json")


def read_notes(file: Path) -> dict[str, Any]:
    """Return them, or none if they are missing or damaged."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(notes_path(file).read_text(encoding="utf-8")))
    return {}


def add_notes(file: Path, **changes: Any) -> None:
    """Change some. They are only a help, so a full disk must not stop whatever they are about."""
    with _LOCK, suppress(KinewaveError), replacing(notes_path(file)) as scratch:
        scratch.write_text(json.dumps(read_notes(file) | changes), encoding="utf-8")


def reaches_of(notes: dict[str, Any]) -> Reaches:
    """Return the reaches that have been noted."""
    with suppress(KeyError, TypeError, ValueError):
        trials, successes, seconds, efficiency = notes["reaches"]
        return Reaches(int(trials), int(successes), float(seconds), float(efficiency))
    return Reaches()


def add_reaches(file: Path, reaches: Reaches, **changes: Any) -> None:
    """Add to them."""
    with _LOCK:
        add_notes(file, reaches=list(vars(reaches_of(read_notes(file)) + reaches).values()), **changes)
