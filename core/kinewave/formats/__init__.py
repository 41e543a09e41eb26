"""Read and write recordings. A format is a module with `contents` and `movement`, or `write`."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from kinewave.base.arrays import Ints
from kinewave.base.atomic import replacing
from kinewave.base.clock import seconds_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.formats.contents import Contents, Movement
from kinewave.formats.finding import find_format, format_module
from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Kinematics
from kinewave.recording.segments import attach_movement, movement_runs

_WRITERS = {".npz": "npz", ".nwb": "nwb_writing"}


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


@contextmanager
def _movement(path: Path) -> Iterator[Movement]:
    with _blaming(path):
        module, file = find_format(path)
        with module.movement(file) as movement:
            yield movement


def read_events(path: str | PathLike[str]) -> Recording:
    """Read a recording without looking at its kinematics or trials."""
    return _assemble(Path(path), _contents(Path(path)), None, None)


def _contents(path: Path) -> Contents:
    with _blaming(path):
        module, file = find_format(path)
        contents: Contents = module.contents(file)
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
    facts = {name: value for name, value in vars(contents).items() if name != "clocks"}
    return Recording(path.resolve().name, tuple(segments), **facts)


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
    with _movement(Path(kinematics or path)) as found:
        movement, trials_ns, series = (
            found.pick(velocity=velocity, position=position),
            found.trials_ns,
            tuple(found.series),
        )
    offset_ns = seconds_to_ns(clock_offset_s, "the clock offset")
    if movement is not None:
        movement = replace(movement, time_ns=movement.time_ns + offset_ns)
    elif kinematics and not series:
        raise KinewaveError(f"{kinematics}: it holds no kinematics")
    if trials:
        with _movement(Path(trials)) as found:
            trials_ns = found.trials_ns
        if trials_ns is None:
            raise KinewaveError(f"{trials}: it holds no trials")
    elif kinematics and trials_ns is not None:
        trials_ns = trials_ns + offset_ns
    elif kinematics:
        with _movement(path) as found:
            trials_ns = found.trials_ns
    return replace(_assemble(path, contents, movement, trials_ns), series=series)


def write_recording(recording: Recording, path: str | PathLike[str]) -> None:
    """Write a recording as `.npz` or `.nwb`, whole or not at all."""
    path = Path(path)
    if path.suffix.lower() not in _WRITERS:
        raise KinewaveError(f"cannot write {path}: its name must end in .npz or .nwb")
    with replacing(path) as scratch:
        format_module(_WRITERS[path.suffix.lower()]).write(recording, scratch)
