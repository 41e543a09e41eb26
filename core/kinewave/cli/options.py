"""Options and output that several commands share."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from kinewave.formats import read_recording
from kinewave.recording.data import Recording

Output = Annotated[Path, Parameter(name=["--output", "-o"], help="The file to write.")]
Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object and nothing else.")]


@Parameter(name="*", group="Kinematics")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """Where a recording's movement comes from."""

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

    def read(self, path: Path) -> Recording:
        """Read a recording with these options."""
        return read_recording(
            path,
            kinematics=self.kinematics,
            trials=self.trials,
            velocity=[name.strip() for name in self.velocity.split(",") if name.strip()],
            position=[name.strip() for name in self.position.split(",") if name.strip()],
            clock_offset_s=self.clock_offset,
        )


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
