"""What a reader finds in a file, before it is cut into segments."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Array, Bools, Floats, Ints
from kinewave.base.clock import SECOND_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats.request import Request
from kinewave.recording.data import Segment
from kinewave.recording.events import Events
from kinewave.recording.kinematics import Kinematics, resample
from kinewave.recording.strays import repeated_rows, stray_rows

Series = tuple[Ints, Floats]
"""m times, and m × k values."""


def sound_rows(
    time_ns: Ints, columns: Sequence[Array], real: Bools | None, what: str, request: Request, whole_clocks: bool = False
) -> Ints | slice:
    """Return the rows that are left without those that have no time, a stray one, or were written twice."""
    kept: Ints | slice = slice(None)
    finders: dict[str, Callable[[], Bools | None]] = {
        "with no time": lambda: None if real is None else ~real,
        "with a stray time": lambda: stray_rows(time_ns[kept]),
        "written twice": lambda: repeated_rows(time_ns[kept], [one[kept] for one in columns], whole_clocks),
    }
    for fault, find in finders.items():
        if (bad := find()) is not None:
            request.set_aside(np.count_nonzero(bad), f"{what} {fault}")
            kept = np.arange(len(time_ns))[kept][~bad]
    return kept


def sound_events(events: Events, request: Request, real: Bools | None = None) -> Events:
    """Return the events, in file order, without the bad ones."""
    return events[sound_rows(events.time_ns, [events.channel], real, "event(s)", request)]


def timed_series(times: Array, values: Floats, name: str, request: Request, unit: str = "s") -> Series:
    """Return a series whose times are numbers in some unit, without the samples that have none."""
    time_ns, real = request.times_ns(times, "kinematics", name, unit)
    if real is None:
        return time_ns, values
    request.aside["sample(s) with no time"] = int(np.count_nonzero(~real))  # Series may share their times.
    return time_ns[real], values[real]


def _check_one_marker(movement: Kinematics) -> None:
    order = np.argsort(movement.time_ns, kind="stable")
    tied = np.diff(movement.time_ns[order]) == 0
    if len(tied) > 2 and 3 * np.count_nonzero(tied) > len(tied):
        each = round(len(order) / (len(order) - np.count_nonzero(tied)))
        for values in (one[order] for one in movement.quantities().values()):
            among, along = (
                np.abs(np.diff(values, axis=0)[tied]).sum(axis=1),
                np.abs(values[each:] - values[:-each]).sum(axis=1),
            )
            among, along = among[np.isfinite(among)], along[np.isfinite(along)]
            if len(among) and np.median(among) > (3 * np.median(along) if len(along) else 0):
                raise KinewaveError(
                    f"each time has {each} rows that differ, as for several markers; keep one marker's rows, "
                    "or give each marker columns of its own"
                )


@dataclass(frozen=True)
class Movement:
    """What a file says about behaviour."""

    series: Mapping[str, Callable[[], Series]] = field(default_factory=dict)
    """Loaders of the series that the user can pick by name."""
    defaults: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The series that hold velocity, position or target, where the file leaves no doubt."""
    trials_ns: Ints | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    other_names: Mapping[str, str] = field(default_factory=dict)
    """For a series, another name by which it may be picked if no other has that name too."""
    doubt: str | None = None
    """Why the user must pick."""

    def pick(
        self, velocity: Sequence[str], position: Sequence[str], request: Request, clocks: int
    ) -> tuple[Kinematics | None, dict[str, str]]:
        """Return the named series, on the first one's clock, and their units; with no names, the file's own choice."""
        chosen = bool(velocity or position)
        if self.doubt and not chosen:
            raise KinewaveError(f"{self.doubt}; pick with --position or --velocity")
        asked = {"velocity": velocity, "position": position} if chosen else self.defaults
        named = {key: [self._find(name) for name in names] for key, names in asked.items() if names}
        if not named.keys() & {"velocity", "position"}:
            return None, {}
        loaded = {name: self._load(name, request) for names in named.values() for name in names}
        widths = {key: sum(loaded[name][1].shape[1] for name in names) for key, names in named.items()}
        if not chosen and widths.get("velocity") == 1 < widths.get("position", 0):
            warn(f"{named.pop('velocity')[0]!r} has one dimension and the position more, so it is taken for a speed")
        time_ns = loaded[next(iter(named.values()))[0]][0]
        columns = {name: self._on(time_ns, *series) for name, series in loaded.items()}
        movement = Kinematics(
            time_ns, **{key: np.hstack([columns[name] for name in names]) for key, names in named.items()}
        )
        movement = movement[
            sound_rows(time_ns, [*movement.quantities().values()], None, "sample(s)", request, clocks == 1)
        ]
        if clocks == 1:
            _check_one_marker(movement)
        units = {key: unit for key, names in named.items() if (unit := self.units.get(names[0]))}
        for key, names in named.items():
            request.say(key, ", ".join(names) + (f", in {units[key]}" if key in units else ""))
        return movement, units

    @staticmethod
    def _on(wanted_ns: Ints, time_ns: Ints, values: Floats) -> Floats:
        if np.array_equal(time_ns, wanted_ns):
            return values
        order = np.argsort(time_ns, kind="stable")
        return resample(time_ns[order], values[order], wanted_ns)

    def _find(self, name: str) -> str:
        for names in ({key: key for key in self.series}, self.other_names):
            for same in (str.__eq__, lambda one, other: one.casefold() == other.casefold()):
                if len(found := [key for key, known in names.items() if same(known, name)]) == 1:
                    return found[0]
                if found:
                    raise KinewaveError(f"{name!r} could be {' or '.join(map(repr, found))}; give one as it is written")
        raise KinewaveError(f"no series is named {name!r}; there are: {', '.join(self.series) or 'none'}")

    def _load(self, name: str, request: Request) -> Series:
        time_ns, values = self.series[name]()
        if request.kinematics_hz and len(time_ns):
            request.used.add("kinematics_hz")
            request.say("kinematics time", f"evenly spaced at {request.kinematics_hz:g} Hz")
            time_ns = time_ns[0] + np.rint(np.arange(len(time_ns)) * (SECOND_NS / request.kinematics_hz)).astype(
                np.int64
            )
        return time_ns, values


def no_movement(_: Path, __: Request) -> AbstractContextManager[Movement]:
    """Stand as the `movement` of a format that has none to offer."""
    return nullcontext(Movement())


@dataclass(frozen=True)
class Contents:
    """Events with what the file says about them. See `Recording` for all but the first two fields."""

    clocks: Sequence[Sequence[Segment]]
    """The segments of each clock, in the order in which they were recorded."""
    shift_ns: int = 0
    """What has been added to the events' times, and so must be to the movement's."""
    counts_bin_ns: int | None = None
    electrodes: tuple[int, ...] = ()
    gains_uv: Mapping[int, Sequence[float]] = field(default_factory=dict)
    switched_off: frozenset[int] = frozenset()
    acquisition: Mapping[str, Any] = field(default_factory=dict)
    flight: Path | None = None
