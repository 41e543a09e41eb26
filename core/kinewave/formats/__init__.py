"""Read and write recordings. A format is a module with `contents` and `movement`, or `write`."""

import itertools
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kinewave.base.arrays import Ints
from kinewave.base.atomic import replacing
from kinewave.base.clock import seconds_to_ns
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats.contents import Contents, Movement, no_movement
from kinewave.formats.finding import find_format, format_module
from kinewave.formats.plausibility import checked
from kinewave.formats.request import Request
from kinewave.recording.data import Recording, Segment
from kinewave.recording.jumps import without_jumps
from kinewave.recording.kinematics import Kinematics, join_kinematics
from kinewave.recording.segments import attach_movement, movement_runs

_WRITERS = {".npz": "npz", ".nwb": "nwb_writing"}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn any failure to read into one line that names the file."""
    try:
        yield
    except KinewaveError as error:
        raise KinewaveError(f"{path}: {error}") from error
    except OSError as error:
        raise KinewaveError(f"{error.filename or path}: {error.strerror or error}") from error
    except MemoryError:
        raise KinewaveError(f"{path}: there is not enough memory to read it") from None
    except (EOFError, struct.error, zipfile.BadZipFile, zlib.error) as error:
        raise KinewaveError(f"{path}: it is damaged or truncated ({error})") from error
    except Exception as error:  # Parsers of unexpected bytes raise anything.
        raise KinewaveError(f"{path}: it is not laid out as expected ({type(error).__name__}: {error})") from error


@contextmanager
def _movement(path: Path, request: Request) -> Iterator[Movement]:
    with blaming(path):
        module, file = find_format(path)
        with module.movement(file, request) as movement:
            yield movement


def _contents(path: Path, request: Request) -> Contents:
    with blaming(path):
        module, file = find_format(path)
        contents: Contents = module.contents(file, request)
        if not any(contents.clocks):
            raise KinewaveError("it holds no events, and no binned values")
        for segment in itertools.chain(*contents.clocks):
            if (snippets := segment.events.snippets) and (problem := snippets.layout.problem()):
                raise KinewaveError(problem)
        return contents


def _attached(contents: Contents, kinematics: Kinematics | None, trials_ns: Ints | None) -> list[Segment]:
    clocks, samples, trials = len(contents.clocks), [], []
    if kinematics is not None and len(kinematics):
        kinematics = replace(kinematics, time_ns=kinematics.time_ns + contents.shift_ns)
        samples = [kinematics[rows] for rows in movement_runs(kinematics.time_ns, clocks)]
    if trials_ns is not None and len(trials_ns):
        order = movement_runs(trials_ns[:, 0], clocks) if clocks > 1 else [trials_ns[:, 0].argsort()]
        trials = [trials_ns[rows] + contents.shift_ns for rows in order]
    return attach_movement(contents.clocks, samples, trials)


def _without_jumps(segments: list[Segment], request: Request) -> list[Segment]:
    parts = [segment.kinematics for segment in segments if segment.kinematics]
    whole, jumps = without_jumps(parts[0] if len(parts) == 1 else join_kinematics(parts)) if parts else (None, 0)
    if whole is None or not jumps:
        return segments
    request.set_aside(jumps, "jump(s) in tracking (see --keep-jumps)")
    edges = itertools.pairwise(np.cumsum([0, *(len(segment.kinematics or ()) for segment in segments)]).tolist())
    return [
        replace(one, kinematics=whole[slice(*rows)]) if one.kinematics else one
        for one, rows in zip(segments, edges, strict=True)
    ]


def _finished(path: Path, contents: Contents, segments: list[Segment], request: Request, **more: Any) -> Recording:
    facts = {name: value for name, value in vars(contents).items() if name not in ("clocks", "shift_ns")}
    request.report(name := path.resolve().name)
    return checked(
        Recording(name, tuple(segments), **facts, **more, read_as=request.said, set_aside=request.aside), request
    )


def read_events(path: str | PathLike[str], **options: Any) -> Recording:
    """Read a recording without looking at its kinematics or trials. `options` are those of a `Request`."""
    contents = _contents(Path(path), request := Request(**options))
    request.used.update(("kinematics_time_unit", "kinematics_hz"))
    recording = _finished(Path(path), contents, _attached(contents, None, None), request)
    if recording.objection:
        warn(f"{recording.name}: {recording.objection}")
    return recording


def read_recording(
    path: str | PathLike[str],
    *,
    kinematics: str | PathLike[str] | None = None,
    trials: str | PathLike[str] | None = None,
    velocity: Sequence[str] = (),
    position: Sequence[str] = (),
    clock_offset_s: float = 0.0,
    time_unit: str | float | None = None,
    kinematics_time_unit: str | float | None = None,
    kinematics_hz: float | None = None,
    waveform_hz: float | None = None,
    variables: Mapping[str, str] | None = None,
    channels_in: Literal["rows", "columns"] | None = None,
    wires: int | None = None,
    keep_jumps: bool = False,
) -> Recording:
    """Read a recording in any supported format.

    `kinematics` and `trials` name files to take those from instead. `velocity` and `position` pick
    series by name. `clock_offset_s` is added to the kinematics' times, and to those of any trials in
    the same separate file, to put them on the events' clock. The rest correct what a file gets wrong
    or leaves out, as the command's options of the same names do.
    """
    path = Path(path)
    request = Request(
        time_unit=time_unit,
        kinematics_time_unit=kinematics_time_unit,
        kinematics_hz=kinematics_hz,
        waveform_hz=waveform_hz,
        variables=variables or {},
        channels_in=channels_in,
        wires=wires,
    )
    given = kinematics, trials, velocity, position, clock_offset_s, keep_jumps
    return with_movement(path, _contents(path, request), request, *given)


def check_movement(path: Path, request: Request, velocity: Sequence[str], position: Sequence[str]) -> None:
    """Fail before a long job, not after it, if a file's movement cannot be read."""
    with warnings.catch_warnings(action="ignore"), _movement(path, request) as found:
        found.pick(velocity, position, request, clocks=2)  # With several, it asks less of the times.


def with_movement(
    path: Path,
    contents: Contents,
    request: Request,
    kinematics: str | PathLike[str] | None,
    trials: str | PathLike[str] | None,
    velocity: Sequence[str],
    position: Sequence[str],
    clock_offset_s: float,
    keep_jumps: bool,
    has_movement: bool = True,
) -> Recording:
    """Join what was read from a file to its movement, as `read_recording` says. Not every file can hold any."""
    own = partial(_movement, path, request) if has_movement else partial(no_movement, path, request)
    with _movement(Path(kinematics), request) if kinematics else own() as found:
        movement, units = found.pick(velocity, position, request, len(contents.clocks))
        trials_ns, series = found.trials_ns, tuple(found.series)
    offset_ns = seconds_to_ns(clock_offset_s, "the clock offset")
    if movement is not None:
        movement = replace(movement, time_ns=movement.time_ns + offset_ns)
    elif kinematics and not series:
        raise KinewaveError(f"{kinematics}: it holds no kinematics")
    if trials:
        with _movement(Path(trials), request) as found:
            trials_ns = found.trials_ns
        if trials_ns is None:
            raise KinewaveError(f"{trials}: it holds no trials")
    elif kinematics and trials_ns is not None:
        trials_ns = trials_ns + offset_ns
    elif kinematics:
        with own() as found:
            trials_ns = found.trials_ns
    with blaming(path):
        segments = _attached(contents, movement, trials_ns)
    segments = segments if keep_jumps else _without_jumps(segments, request)
    return _finished(path, contents, segments, request, series=series, units=units)


def write_recording(recording: Recording, path: str | PathLike[str]) -> None:
    """Write a recording as `.npz` or `.nwb`, whole or not at all."""
    path = Path(path)
    if path.suffix.lower() not in _WRITERS:
        raise KinewaveError(f"cannot write {path}: its name must end in .npz or .nwb")
    with replacing(path) as scratch:
        format_module(_WRITERS[path.suffix.lower()]).write(recording, scratch)
