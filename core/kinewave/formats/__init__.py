"""Read and write recordings. A format is a module with `contents`, `movement` and perhaps `write`."""

import importlib
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import ModuleType

from kinewave.arrays import Ints
from kinewave.atomic import replacing
from kinewave.clock import seconds_to_ns
from kinewave.errors import KinewaveError
from kinewave.formats import axona, nsx
from kinewave.formats.contents import Contents, Movement
from kinewave.journal import is_journal
from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Kinematics
from kinewave.recording.segments import attach_movement, movement_runs

_FORMATS = {
    ".npz": "npz",
    ".kwr": "flight",
    ".nev": "nev",
    ".set": "axona",
    ".pos": "axona",
    **dict.fromkeys(nsx.SUFFIXES, "nev"),
}


def _format_of(path: Path) -> ModuleType:
    if path.is_file() and is_journal(path):
        return importlib.import_module(f"{__name__}.flight")
    if path.is_file() and path.suffix.lower() in _FORMATS:
        return importlib.import_module(f"{__name__}.{_FORMATS[path.suffix.lower()]}")
    if path.suffix[1:].isdigit() if path.is_file() else axona.tetrode_files(path):
        return axona
    if not path.exists():
        raise KinewaveError("no such file")
    known = ", ".join(suffix for suffix in _FORMATS if suffix not in nsx.SUFFIXES)
    raise KinewaveError(f"it is not a kind of recording that Kinewave reads ({known})")


def _main_file(path: Path) -> Path:
    """Let a folder that holds one session, or a session's stem, stand for its main file."""
    if path.is_file():
        return path
    files = sorted(path.iterdir()) if path.is_dir() else [Path(f"{path}{end}") for end in (".nev", ".set")]
    sessions = [file for file in files if file.suffix.lower() in (".nev", ".set") and file.exists()]
    if len(sessions) > 1:
        raise KinewaveError(f"it holds several recordings; name one of {', '.join(f.name for f in sessions)}")
    return sessions[0] if sessions else path


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn any failure to read into one line that names the file."""
    try:
        yield
    except KinewaveError as error:
        raise KinewaveError(f"{path}: {error}") from error
    except OSError as error:
        raise KinewaveError(f"{error.filename or path}: {error.strerror or error}") from error
    except Exception as error:  # Parsers of damaged bytes raise anything.
        raise KinewaveError(f"{path}: it is damaged or truncated ({type(error).__name__}: {error})") from error


def _behaviour(
    path: Path, velocity: Sequence[str], position: Sequence[str]
) -> tuple[Kinematics | None, Ints | None, tuple[str, ...]]:
    with _blaming(path):
        file = _main_file(path)
        with _format_of(file).movement(file) as found:
            movement: Movement = found
            kinematics = movement.pick(velocity=velocity, position=position)
            return kinematics, movement.trials_ns, tuple(movement.series)


def read_events(path: str | PathLike[str]) -> Recording:
    """Read a recording without looking at its kinematics or trials."""
    return _assemble(Path(path), _contents(Path(path)), None, None)


def _contents(path: Path) -> Contents:
    with _blaming(path):
        file = _main_file(path)
        contents: Contents = _format_of(file).contents(file)
        if not any(contents.clocks):
            raise KinewaveError("it holds no events")
        for segment in itertools.chain(*contents.clocks):
            if (snippets := segment.events.snippets) and (problem := snippets.layout.problem()):
                raise KinewaveError(problem)
        return contents


def _assemble(path: Path, contents: Contents, kinematics: Kinematics | None, trials_ns: Ints | None) -> Recording:
    clocks = len(contents.clocks)
    samples, trials = [], []
    if kinematics is not None and len(kinematics):
        samples = [kinematics[rows] for rows in movement_runs(kinematics.time_ns, clocks)]
    if trials_ns is not None and len(trials_ns):
        order = movement_runs(trials_ns[:, 0], clocks) if clocks > 1 else [trials_ns[:, 0].argsort()]
        trials = [trials_ns[rows] for rows in order]
    with _blaming(path):
        segments = attach_movement(contents.clocks, samples, trials)
    return Recording(
        path.resolve().name, tuple(segments), contents.counts_bin_ns, contents.electrodes, contents.gains_uv
    )


def read_recording(
    path: str | PathLike[str],
    *,
    kinematics: str | PathLike[str] | None = None,
    trials: str | PathLike[str] | None = None,
    velocity: Sequence[str] = (),
    position: Sequence[str] = (),
    clock_offset_s: float = 0.0,
) -> Recording:
    """Read a recording in any supported format.

    `kinematics` and `trials` name files to take those from instead. `velocity` and `position` pick
    series by name. `clock_offset_s` is added to the kinematics' times, and to those of any trials in
    the same separate file, to put them on the events' clock.
    """
    path = Path(path)
    contents = _contents(path)
    movement, trials_ns, series = _behaviour(Path(kinematics or path), velocity, position)
    offset_ns = seconds_to_ns(clock_offset_s, "the clock offset")
    if movement is not None:
        movement = replace(movement, time_ns=movement.time_ns + offset_ns)
    elif kinematics and not series:
        raise KinewaveError(f"{kinematics}: it holds no kinematics")
    if trials:
        trials_ns = _behaviour(Path(trials), (), ())[1]
        if trials_ns is None:
            raise KinewaveError(f"{trials}: it holds no trials")
    elif kinematics:
        trials_ns = _behaviour(path, (), ())[1] if trials_ns is None else trials_ns + offset_ns
    return replace(_assemble(path, contents, movement, trials_ns), series=series)


def write_recording(recording: Recording, path: str | PathLike[str]) -> None:
    """Write a recording as `.npz`, whole or not at all."""
    path = Path(path)
    if path.suffix.lower() != ".npz":
        raise KinewaveError(f"cannot write {path}: its name must end in .npz")
    with replacing(path) as scratch:
        importlib.import_module(f"{__name__}.{_FORMATS[path.suffix.lower()]}").write(recording, scratch)
