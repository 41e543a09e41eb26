"""Options and output that several commands share."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import check_movement, read_events, read_recording, with_movement
from kinewave.formats.contents import Contents
from kinewave.formats.request import Request
from kinewave.recording.data import Recording

Output = Annotated[Path, Parameter(name=["--output", "-o"], help="The file to write.")]
Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """Where a recording's movement comes from, and what its file gets wrong or leaves out."""

    kinematics: Path | None = None
    """Take the kinematics from this file."""
    trials: Path | None = None
    """Take the trials from this file."""
    position: str = ""
    """The series that hold position, separated by commas, such as HandXcm,HandYcm."""
    velocity: str = ""
    """The series that hold velocity, separated by commas."""
    clock_offset: float = 0.0
    """Seconds to add to the kinematics' times to put them on the events' clock."""

    time_unit: str | None = None
    """Of the events' times: s, ms, us, ns, min, or a clock's rate in Hz."""
    kinematics_time_unit: str | None = None
    """The same, for the times of kinematics and trials."""
    kinematics_hz: float | None = None
    """Take the kinematics as evenly sampled at this rate, from their first time."""
    waveform_hz: float | None = None
    """The waveforms' sampling rate."""
    variable: tuple[str, ...] = ()
    """Say which variable or column holds what, as in event_time=spk.t, or give a number, as in bin_ms=50."""
    channels_in: Literal["rows", "columns"] | None = None
    """Which way up a table of counts, or a cell array of spike times, is."""
    wires: int | None = None
    """Join each 2 or 4 Plexon channels into a stereotrode or tetrode."""
    keep_jumps: bool = False
    """Believe jumps in position, rather than take them for lost tracking."""

    def _corrections(self) -> dict[str, Any]:
        if unpaired := [one for one in self.variable if "=" not in one]:
            raise KinewaveError(f"--variable needs a pair, as in event_time=NAME, not {unpaired[0]!r}")
        names = "time_unit", "kinematics_time_unit", "kinematics_hz", "waveform_hz", "channels_in", "wires"
        variables = {name.strip(): own.strip() for name, _, own in (one.partition("=") for one in self.variable)}
        return {name: getattr(self, name) for name in names} | {"variables": variables}

    def read_events(self, path: Path) -> Recording:
        """Read a recording's events alone."""
        return read_events(path, **self._corrections())

    def _movement(self) -> dict[str, Any]:
        return {
            "kinematics": self.kinematics,
            "trials": self.trials,
            "velocity": [name.strip() for name in self.velocity.split(",") if name.strip()],
            "position": [name.strip() for name in self.position.split(",") if name.strip()],
            "clock_offset_s": self.clock_offset,
            "keep_jumps": self.keep_jumps,
        }

    def read(self, path: Path) -> Recording:
        """Read a recording with these options."""
        return read_recording(path, **self._movement(), **self._corrections())

    def join(self, path: Path, make: Callable[[Request], Contents], has_movement: bool) -> Recording:
        """Make a recording's contents in some other way, and give them their movement."""
        request, picks = Request(**self._corrections()), self._movement()
        if source := self.kinematics or (path if has_movement else None):
            check_movement(source, Request(**self._corrections()), picks["velocity"], picks["position"])
        return with_movement(path, make(request), request, **picks, has_movement=has_movement)

    def read_what_can_be(self, path: Path) -> Recording:
        """Read a recording. If its own movement cannot be read, say why and go on without it."""
        try:
            recording = self.read(path)
        except KinewaveError as error:
            if self.kinematics or self.trials or self.position or self.velocity:
                raise
            recording = self.read_events(path)
            warn(f"its movement cannot be read: {error}")
        else:
            if recording.objection:
                warn(f"{recording.name}: {recording.objection}")
        return recording


AS_RECORDED = Reading()


def print_json(document: dict[str, Any]) -> None:
    """Print the one object that `--json` promises."""
    print(json.dumps(document, allow_nan=False))


def print_fields(fields: dict[str, object]) -> None:
    """Print names and values in two columns, leaving out empty values and any control characters."""
    width = max(map(len, fields))
    for name, value in fields.items():
        if value not in (None, ""):
            print(f"{name:<{width}}  {''.join(c if c.isprintable() else '?' for c in str(value))}")
