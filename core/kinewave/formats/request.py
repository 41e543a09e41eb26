"""What the user says about a file, and what its reader says back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, SupportsInt

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.arrays import Bools, Ints
from kinewave.base.clock import LIMIT_NS, SECOND_NS, seconds_to_ns
from kinewave.base.errors import KinewaveError, warn

PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e9),
    **dict.fromkeys(("min", "minute", "minutes"), 1 / 60),
}
Whose = Literal["events", "kinematics"]
UNIT_FLAGS = {"events": "--time-unit", "kinematics": "--kinematics-time-unit"}


def _per_second(unit: str | float, flag: str) -> float:
    try:
        if 0 < (rate := PER_SECOND.get(str(unit).casefold()) or float(unit)) < math.inf:
            return rate
    except ValueError:
        pass
    raise KinewaveError(f"{flag} must be s, ms, us, ns, min or a clock's rate in Hz, not {unit!r}")


@dataclass(frozen=True, kw_only=True)
class Request:
    """One reading of a recording. See `read_recording` for the options."""

    time_unit: str | float | None = None
    kinematics_time_unit: str | float | None = None
    kinematics_hz: float | None = None
    waveform_hz: float | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    channels_in: Literal["rows", "columns"] | None = None
    wires: int | None = None
    said: dict[str, str] = field(default_factory=dict)
    """What was taken, by topic."""
    aside: dict[str, int] = field(default_factory=dict)
    """How many of each kind of bad row were set aside."""
    used: set[str] = field(default_factory=set)
    """The options that a reader has had a use for."""

    def __post_init__(self) -> None:
        for flag, unit in zip(UNIT_FLAGS.values(), (self.time_unit, self.kinematics_time_unit), strict=True):
            _per_second("s" if unit is None else unit, flag)
        if not all(rate is None or 0 < rate <= 1e9 for rate in (self.kinematics_hz, self.waveform_hz)):
            raise KinewaveError("--kinematics-hz and --waveform-hz must be above 0")
        if self.channels_in not in (None, "rows", "columns") or self.wires not in (None, 1, 2, 4):
            raise KinewaveError("--channels-in must be rows or columns, and --wires 1, 2 or 4")

    def say(self, topic: str, text: str) -> None:
        """Note how something was read."""
        self.said[topic] = text

    def set_aside(self, count: SupportsInt, what: str) -> None:
        """Count bad rows. `what` names them, as in "event(s) with no time"."""
        if count:
            self.aside[what] = self.aside.get(what, 0) + int(count)

    def snippet_hz(self, stored: float | None, usual: float | None = None) -> float | None:
        """Return the waveforms' rate: the user's, the file's, or with a warning the usual one for its kind."""
        self.used.add("waveform_hz")
        if usual and not self.waveform_hz and stored is None:
            warn(f"the file does not give its waveforms' rate, so it is taken as {usual:.9g} Hz; see --waveform-hz")
        return self.waveform_hz or (usual if stored is None else stored)

    def unit_of(self, whose: Whose) -> str | float | None:
        """Return the unit of time that the user has given."""
        return self.time_unit if whose == "events" else self.kinematics_time_unit

    def times_ns(self, times: ArrayLike, whose: Whose, name: str, stored_unit: str = "s") -> tuple[Ints, Bools | None]:
        """Convert times. Also return which of them are real, unless all are; the others become 0."""
        unit, values = self.unit_of(whose) or stored_unit, np.asarray(times)
        per_second = _per_second(unit, UNIT_FLAGS[whose])
        self.used.add("time_unit" if whose == "events" else "kinematics_time_unit")
        self.say(f"{whose} time", f"in {unit}" if str(unit).casefold() in PER_SECOND else f"in ticks at {unit} Hz")
        most = LIMIT_NS / SECOND_NS * per_second
        real = None
        if values.size and not -most <= float(values.min()) <= float(values.max()) <= most:
            real = np.abs(values.astype(np.float64)) <= most
            if 2 * np.count_nonzero(~real) > real.size:
                if np.isfinite(values[~real]).any():
                    raise KinewaveError(f"{name} is too large to be in seconds: give {UNIT_FLAGS[whose]}, such as ns")
                raise KinewaveError(f"{name} holds values that are not finite")
            values = np.where(real, values, 0)
        if values.dtype.kind in "iu" and per_second in (1e3, 1e6, 1e9):
            return values.astype(np.int64) * round(SECOND_NS / per_second), real
        return seconds_to_ns(values if per_second == 1 else values.astype(np.float64) / per_second, name), real

    def report(self, name: str) -> None:
        """Warn of what was set aside, and of options that made no difference."""
        if self.aside:
            warn(f"{name}: set aside {', '.join(f'{count:,} {what}' for what, count in self.aside.items())}")
        options = (
            "time_unit",
            "kinematics_time_unit",
            "kinematics_hz",
            "waveform_hz",
            "variables",
            "channels_in",
            "wires",
        )
        for option in options:
            if getattr(self, option) and option not in self.used:
                warn(f"--{option.replace('_', '-').replace('variables', 'variable')} does not apply to {name}")
