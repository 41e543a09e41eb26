"""What a table's column holds, and in what unit, judged by its whole name."""

import re
from dataclasses import dataclass

from kinewave.formats.request import PER_SECOND

_AXIS = r"([xyz]|\d+)"
_ROLES = {
    "time": r"t|(event|spike|kinematics|bin)?time(s|stamps?)?",
    "start": r"(trial)?(start|begin|onset)(time)?",
    "stop": r"(trial)?(stop|end|offset)(time)?",
    "channel": r"(event)?(ch|chan|channel|elec|electrode|tetrode)(id|no|number|name|label)?",
    "unit": r"(event)?(unit|cluster)(id)?",
    "trial": r"(event)?trial(id|no|num|number|index)?",
    "count": r"(spike)?counts?|(n|num)spikes",
    "waveform_hz": r"waveformhz",
    "features": r"(?:f|features?)(\d+)",
    "waveform": r"(?:w|waveform)(\d+)",
    "velocity": rf"(?:v|vel|velocity){_AXIS}|{_AXIS}(?:vel|velocity)|vel|velocity",
    "position": rf"(?:p|pos|position){_AXIS}|{_AXIS}(?:pos|position)|([xyz])|pos|position",
    "target": rf"target{_AXIS}",
}


@dataclass(frozen=True)
class Column:
    """A column of a table."""

    index: int
    written: str
    name: str
    """As written, less its unit."""
    unit: str
    role: str | None
    axis: int | None


def _name_and_unit(written: str) -> tuple[str, str]:
    """R turns "time (ms)" into "time..ms."."""
    if found := re.fullmatch(r"(.*?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", written) or re.fullmatch(
        r"(.+?)\.+(\w+)\.", written
    ):
        return (written, "") if re.fullmatch(_AXIS, found[2].casefold()) else (found[1], found[2])
    found = re.fullmatch(r"(.+?)(?:[_ /.]+in)?[_ /.]+([^\W_]+)", written) or re.fullmatch(
        r"(.*[a-z])([A-Z][a-z]*)", written
    )
    return (found[1], found[2]) if found and found[2].casefold() in PER_SECOND else (written, "")


def column(index: int, written: str, role: str | None = None) -> Column:
    """Read a name. `role` is what the user says that it holds."""
    name, unit = _name_and_unit(written)
    for known, pattern in () if role else _ROLES.items():
        if match := re.fullmatch(pattern, re.sub(r"[\W_]", "", name.casefold())):
            axis = next((group for group in match.groups() if group and re.fullmatch(_AXIS, group)), None)
            order = None if axis is None else int(axis) if axis.isdigit() else "xyz".index(axis)
            return Column(index, written, name, unit, known, order)
    return Column(index, written, name, unit, role, None)
