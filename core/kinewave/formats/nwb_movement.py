"""Read the behaviour in an NWB file: its series, and its trials."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.formats import checks
from kinewave.formats.contents import Movement, Series, timed_series
from kinewave.formats.nwb_file import OWN_MODULE, all_of, opened
from kinewave.formats.request import Request

_VELOCITY, _POSITION = {"vel", "velocity", "velocities"}, {"pos", "position", "positions"}
_NOT_THE_MOVEMENT = {"eye", "gaze", "pupil", "target", "targets", "goal", "stimulus", "force", "emg", "angular"}
_SAYS_NOTHING = {"spatial", "series", "time", "data", "xy", "xyz"}
_NO_UNITS = {"a.u.", "as recorded", "n/a", "n.a.", "unknown", "arbitrary", "none"}


def _words(name: str) -> set[str]:
    return {word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def _series(series: Any, request: Request) -> Series:
    times = (
        series.timestamps[:]
        if series.timestamps is not None
        else series.starting_time + np.arange(len(series.data)) / series.rate
    )
    values = checks.matrix(series.data[:], series.name, len(times), "its timestamps")
    return timed_series(times, values.astype(float) * series.conversion + series.offset, series.name, request)


def _defaults(pynwb: Any, named: dict[str, Any]) -> dict[str, list[str]]:
    """Pick by declared type or whole word, and only if one thing's movement is all that could be meant."""
    velocity, position = [], []
    for name, one in named.items():
        words = _words(one.name)
        if words & _NOT_THE_MOVEMENT or isinstance(
            one.parent, pynwb.behavior.CompassDirection | pynwb.behavior.EyeTracking
        ):
            continue
        if words & _VELOCITY:
            velocity.append(name)
        elif words & _POSITION or isinstance(one, pynwb.behavior.SpatialSeries):
            position.append(name)
    things = {
        frozenset(_words(named[name].name) - _VELOCITY - _POSITION - _SAYS_NOTHING) for name in velocity + position
    }
    is_plain = max(len(velocity), len(position)) == 1 and len(things - {frozenset[str]()}) <= 1
    return {"velocity": velocity, "position": position} if is_plain else {}


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Offer every series that is not electrical."""
    with opened(path) as (pynwb, file):
        found = [one for one in all_of(file, pynwb.TimeSeries) if not isinstance(one, pynwb.ecephys.ElectricalSeries)]
        found = [one for one in found if getattr(one.data, "ndim", 0) in (1, 2) and one.data.dtype.kind in "iuf"]
        repeats = Counter(one.name for one in found)
        named = {one.name if repeats[one.name] == 1 else f"{one.parent.name}/{one.name}": one for one in found}
        defaults = _defaults(pynwb, named)
        if OWN_MODULE in file.processing and "target" in named:
            defaults["target"] = ["target"]
        trials_ns = None
        if file.trials is not None:
            edges = np.column_stack([file.trials[name].data[:] for name in ("start_time", "stop_time")])
            trials_ns = checks.trial_table(edges, request)
        yield Movement(
            {name: partial(_series, one, request) for name, one in named.items()},
            defaults,
            trials_ns,
            {name: one.unit for name, one in named.items() if one.unit.casefold() not in _NO_UNITS},
            {name: one.name for name, one in named.items()},
        )
