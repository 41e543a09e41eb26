"""What a reader finds in a file, before it is cut into segments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.errors import KinewaveError
from kinewave.recording.data import Segment
from kinewave.recording.kinematics import Kinematics, resample

Series = tuple[Ints, Floats]
"""m times, and m × k values."""


@dataclass(frozen=True)
class Movement:
    """What a file says about behaviour."""

    kinematics: Kinematics | None = None
    """Present if the file leaves no doubt which series to use."""
    series: Mapping[str, Callable[[], Series]] = field(default_factory=dict)
    """Loaders of the series that the user can pick by name."""
    trials_ns: Ints | None = None

    def pick(self, *, velocity: Sequence[str], position: Sequence[str]) -> Kinematics | None:
        """Return the named series, on the first one's clock; with no names, the file's own choice."""
        named = {"velocity": velocity, "position": position}
        loaded = {name: self._load(name) for names in named.values() for name in names}
        if not loaded:
            return self.kinematics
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


@dataclass(frozen=True)
class Contents:
    """Events with what the file says about them. See `Recording` for the last three fields."""

    clocks: Sequence[Sequence[Segment]]
    """The segments of each clock, in the order in which they were recorded."""
    counts_bin_ns: int | None = None
    electrodes: tuple[int, ...] = ()
    gains_uv: Mapping[int, Sequence[float]] = field(default_factory=dict)
