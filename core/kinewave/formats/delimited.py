"""CSV and TSV tables of events, kinematics or trials: what their columns mean."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.clock import seconds_to_ns
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import checks
from kinewave.formats.contents import Contents, Movement, Series
from kinewave.formats.named_arrays import contents_of
from kinewave.formats.text_table import Table, read_table

_PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e9),
    **dict.fromkeys(("min", "minute", "minutes"), 1 / 60),
}
_AXIS = r"([xyz]|\d+)"
_ROLES = {
    "time": r"t|(event|spike|kinematics)?time(s|stamps?)?",
    "start": r"(trial)?(start|begin|onset)(time)?",
    "stop": r"(trial)?(stop|end|offset)(time)?",
    "channel": r"(event)?(ch|chan|channel|electrode|tetrode)(id|no|number)?",
    "unit": r"(event)?(unit|cluster)(id)?",
    "waveform_hz": r"waveformhz",
    "features": r"(?:f|features?)(\d+)",
    "waveform": r"(?:w|waveform)(\d+)",
    "velocity": rf"(?:v|vel|velocity){_AXIS}|{_AXIS}(?:vel|velocity)|vel|velocity",
    "position": rf"(?:p|pos|position){_AXIS}|{_AXIS}(?:pos|position)|([xyz])|pos|position",
    "target": rf"target{_AXIS}",
}
_IN_SECONDS_BY_NAME = ("eventtime", "kinematicstime")


@dataclass(frozen=True)
class _Column:
    index: int
    name: str
    """As written, less its unit."""
    unit: str
    role: str | None
    axis: int


def _column(index: int, written: str) -> _Column:
    bracketed = re.fullmatch(r"(.*?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]", written)
    suffixed = re.fullmatch(r"(.+?)(?:[_ /]+in)?[_ /]+(\w+)", written) or re.fullmatch(
        r"(.*[a-z])([A-Z][a-z]*)", written
    )
    name, unit = written, ""
    if found := bracketed or (suffixed if suffixed and suffixed[2].casefold() in _PER_SECOND else None):
        name, unit = found[1], found[2].casefold()
    for role, pattern in _ROLES.items():
        if match := re.fullmatch(pattern, re.sub(r"[\W_]", "", name.casefold())):
            axis = next((group for group in match.groups() if group and re.fullmatch(_AXIS, group)), "0")
            return _Column(index, name, unit, role, int(axis) if axis.isdigit() else "xyz".index(axis))
    return _Column(index, name, unit, None, 0)


def _is_header(names: Sequence[str]) -> bool:
    roles = {_column(0, name).role for name in names}
    return "time" in roles or {"start", "stop"} <= roles


class _Sheet:
    def __init__(self, path: Path) -> None:
        self._name = path.name
        self.table: Table = read_table(path, _is_header, "a time column, such as time (s), or start and stop")
        self.columns = [_column(index, name) for index, name in enumerate(self.table.names) if name]

    def having(self, role: str) -> list[_Column]:
        found = sorted((one for one in self.columns if one.role == role), key=lambda one: one.axis)
        if len({one.axis for one in found}) < len(found):
            raise KinewaveError(
                f"several columns could be the {role}: {', '.join(one.name for one in found)}; rename all but one"
            )
        return found

    def values(self, role: str) -> Floats:
        return np.column_stack([self.table.column(one.index) for one in self.having(role)])

    def seconds(self, role: str) -> Floats:
        (column,) = self.having(role)
        if column.unit and column.unit not in _PER_SECOND:
            raise KinewaveError(f"the unit of {self.table.names[column.index]!r} must be s, ms, us, ns or min")
        if not column.unit and re.sub(r"[\W_]", "", column.name.casefold()) not in _IN_SECONDS_BY_NAME:
            warn(f"{self._name}: {column.name!r} has no unit, so it is taken as seconds; add (s) or (ms)")
        return self.table.column(column.index) / _PER_SECOND.get(column.unit, 1.0)

    def default_names(self, role: str) -> list[str]:
        found = self.having(role)
        if len({one.unit for one in found}) > 1:
            raise KinewaveError(
                f"the {role} columns differ in their units: {', '.join(self.table.names[one.index] for one in found)}"
            )
        return [one.name for one in found]


def contents(path: Path) -> Contents:
    """Read a row for each event."""
    sheet = _Sheet(path)
    if not (sheet.having("time") and sheet.having("channel")):
        raise KinewaveError(f"events need a time and a channel column, but it has: {', '.join(sheet.table.names)}")
    arrays: dict[str, Any] = {"event_time": sheet.seconds("time"), "event_channel": sheet.values("channel")}
    for column in sheet.having("unit"):
        arrays["event_unit"] = np.nan_to_num(sheet.table.column(column.index, may_be_empty=True))
    arrays |= {role: sheet.values(role) for role in ("features", "waveform") if sheet.having(role)}
    for column in sheet.having("waveform_hz"):
        arrays["waveform_hz"] = sheet.table.column(column.index, may_be_empty=True)[:1]
    return contents_of(arrays)


@contextmanager
def movement(path: Path) -> Iterator[Movement]:
    """Read a row for each sample, or for each trial."""
    sheet = _Sheet(path)
    if sheet.having("start") and sheet.having("stop"):
        trials = checks.trial_table(np.column_stack([sheet.seconds("start"), sheet.seconds("stop")]))
        yield Movement(trials_ns=seconds_to_ns(trials, "trials"))
        return

    @cache
    def time_ns() -> Ints:
        return seconds_to_ns(sheet.seconds("time"))

    def load(index: int) -> Series:
        return time_ns(), sheet.table.column(index, may_be_empty=True)[:, None]

    offered = [one for one in sheet.columns if one.role != "time" and not sheet.having("channel")]
    defaults = {role: sheet.default_names(role) for role in ("velocity", "position", "target")} if offered else {}
    yield Movement({one.name: partial(load, one.index) for one in offered}, defaults)
