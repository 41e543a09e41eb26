"""What a reader finds in a file, before it is cut into segments."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Segment
from kinewave.recording.kinematics import Kinematics, resample

Series = tuple[Ints, Floats]
"""m times, and m × k values."""


@dataclass(frozen=True)
class Movement:
    """What a file says about behaviour."""

    series: Mapping[str, Callable[[], Series]] = field(default_factory=dict)
    """Loaders of the series that the user can pick by name."""
    defaults: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The series that hold velocity, position or target, where the file leaves no doubt."""
    trials_ns: Ints | None = None

    def pick(self, *, velocity: Sequence[str], position: Sequence[str]) -> Kinematics | None:
        """Return the named series, on the first one's clock; with no names, the file's own choice."""
        named = {"velocity": velocity, "position": position} if velocity or position else self.defaults
        if not (named.get("velocity") or named.get("position")):
            return None
        loaded = {name: self._load(name) for names in named.values() for name in names}
        time_ns = next(iter(loaded.values()))[0]
        columns = {
            name: values if np.array_equal(times, time_ns) else resample(times, values, time_ns)
            for name, (times, values) in loaded.items()
        }
        picked = {key: np.hstack([columns[name] for name in names]) for key, names in named.items() if names}
        return Kinematics(time_ns, **picked)

    def _load(self, name: str) -> Series:
        matches = [known for known in self.series if known.casefold() == name.casefold()]
        if name not in self.series and len(matches) != 1:
            raise KinewaveError(f"no series is named {name!r}; there are: {', '.join(self.series) or 'none'}")
        return self.series[name if name in self.series else matches[0]]()


def no_movement(_: Path) -> AbstractContextManager[Movement]:
    """Stand as the `movement` of a format that has none to offer."""
    return nullcontext(Movement())


@dataclass(frozen=True)
class Contents:
    """Events with what the file says about them. See `Recording` for all but the first field."""

    clocks: Sequence[Sequence[Segment]]
    """The segments of each clock, in the order in which they were recorded."""
    counts_bin_ns: int | None = None
    electrodes: tuple[int, ...] = ()
    gains_uv: Mapping[int, Sequence[float]] = field(default_factory=dict)

    switched_off: frozenset[int] = frozenset()
