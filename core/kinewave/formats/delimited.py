"""CSV and TSV tables of events, counts, kinematics or trials."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.errors import KinewaveError, warn
from kinewave.formats import checks
from kinewave.formats.column_names import Column, column
from kinewave.formats.contents import Contents, Movement, Series, timed_series
from kinewave.formats.counts import bin_width_ns, counted
from kinewave.formats.electrodes import channel_of
from kinewave.formats.named_arrays import event_contents
from kinewave.formats.request import PER_SECOND, UNIT_FLAGS, Request, Whose
from kinewave.formats.text_table import read_table
from kinewave.formats.variables import check_names
from kinewave.recording.kinematics import QUANTITIES

_IN_SECONDS_BY_NAME = ("eventtime", "kinematicstime")
_ROLE_OF = {"kinematics_time": "time", "counts": "count"} | {
    f"event_{one}": one for one in ("time", "channel", "unit", "trial")
}
_LEAST_UNNAMED_SAMPLES = 3


class _Sheet:
    def __init__(self, path: Path, request: Request) -> None:
        check_names(request)
        self._request, self._name = request, path.name
        self._told = {own: _ROLE_OF[name] for name, own in request.variables.items() if name in _ROLE_OF}
        self.table = table = read_table(path, self._is_header, "a time column, such as time (s), or start and stop")
        columns = self._columns(table.names)
        is_index = table.names[0] in ("X", "Unnamed: 0") and table.counts_rows()
        self.columns = [one for one in columns[is_index:] if one.written]

    def _columns(self, names: Sequence[str]) -> list[Column]:
        told = {role for name, role in self._told.items() if name in names}
        found = [column(index, name, self._told.get(name)) for index, name in enumerate(names)]
        return [replace(one, role=None) if one.role in told and one.written not in self._told else one for one in found]

    def _is_header(self, names: Sequence[str]) -> bool:
        roles = {one.role for one in self._columns([name for name in names if name])}
        return "time" in roles or {"start", "stop"} <= roles

    def having(self, role: str) -> list[Column]:
        """Beside vx and vy, a bare "velocity" is no axis."""
        found = [one for one in self.columns if one.role == role]
        found = sorted([one for one in found if one.axis is not None] or found, key=lambda one: one.axis or 0)
        if len({one.axis for one in found}) < len(found):
            remedy = (
                "" if role in QUANTITIES else f"; say which, as in --variable event_{role}=NAME, or rename the others"
            )
            raise KinewaveError(
                f"several columns could be the {role}: {', '.join(one.written for one in found)}{remedy}"
            )
        return found

    def read(self, columns: Sequence[Column], needed: Sequence[Column] = ()) -> Floats:
        labelled = [one.index for one in columns if one.role in ("channel", "unit", "trial") and self._has_labels(one)]
        return self.table.columns(
            [one.index for one in columns], [one.index for one in needed], labelled, self._request
        )

    def _has_labels(self, one: Column) -> bool:
        cells = [row[one.index] for row in self.table.sample if one.index < len(row)]
        return one.role != "channel" or any(re.search(r"[^\W\d_].*\d", cell) for cell in cells[:1])

    def unit(self, one: Column, whose: Whose) -> str:
        if self._request.unit_of(whose):
            return "s"
        if one.unit and one.unit.casefold() not in PER_SECOND:
            raise KinewaveError(
                f"the unit of {one.written!r} must be s, ms, us, ns or min; or give {UNIT_FLAGS[whose]}"
            )
        if not one.unit and re.sub(r"[\W_]", "", one.name.casefold()) not in _IN_SECONDS_BY_NAME:
            warn(f"{self._name}: {one.name!r} has no unit, so it is taken as seconds; add (s) or (ms)")
        return one.unit.casefold() or "s"

    def name_unnamed_samples(self) -> None:
        """Offline Sorter names three columns, and lets each waveform follow them."""
        table = self.table
        extra = {len(row) - len(table.names) for row in table.sample}
        has_points = any("." in cell for row in table.sample for cell in row)
        if (
            len(extra) == 1
            and (count := extra.pop()) >= _LEAST_UNNAMED_SAMPLES
            and (has_points or count > len(table.names))
        ):
            self.columns += [column(len(table.names) + at, f"w{at}") for at in range(count)]
            table.names += [f"w{at}" for at in range(count)]


def _channels(sheet: _Sheet, values: Floats, request: Request) -> Floats:
    """Turn labels such as elec12 into their numbers."""
    names: dict[int, str] = {}
    for label, code in sheet.table.labels.items():
        if (rows := values == code).any():
            if names.setdefault(channel := channel_of(label), label) != label:
                raise KinewaveError(f"{names[channel]!r} and {label!r} would both be channel {channel}: number them")
            values[rows] = channel
            request.say("channels", "the last number in each label")
    return values


def _counts(found: dict[str, Floats], unit: str, request: Request) -> Contents:
    """Read a row for each bin and channel. A time is a bin's start, unless all lie at the centres of the grid."""
    time_ns, _ = request.times_ns(found["time"][:, 0], "events", "time", unit)
    steps, told = np.diff(np.unique(time_ns)), request.variables.get("bin_ms")
    if not (told or len(steps)):
        raise KinewaveError("its counts are all at one time: give their width, as in --variable bin_ms=50")
    bin_ns = bin_width_ns(float(told) if told else round(float(steps.min()) / 1e6, 3))
    rows = np.rint((time_ns - (start_ns := int(time_ns.min()))) / bin_ns).astype(np.int64)
    if np.abs(time_ns - start_ns - rows * bin_ns).max() > bin_ns / 4:
        raise KinewaveError(
            "it has a column of counts, but its times are not evenly spaced bins; see --variable bin_ms"
        )
    centred = abs(start_ns % bin_ns - bin_ns // 2) < 1000
    request.say(
        "events", f"counts in {bin_ns / 1e6:g} ms bins, each time being a bin's {'centre' if centred else 'start'}"
    )
    order, channel = np.argsort(rows, kind="stable"), checks.channel_ids(found["channel"][:, 0], "channel")
    read = counted(
        rows[order], channel[order], found["count"][order, 0], start_ns - centred * (bin_ns // 2), bin_ns, request
    )
    return replace(read, electrodes=tuple(np.unique(channel).tolist()))


def contents(path: Path, request: Request) -> Contents:
    """Read a row for each event, or for each count."""
    sheet = _Sheet(path, request)
    if not (sheet.having("time") and sheet.having("channel")):
        raise KinewaveError(
            f"events need a time and a channel column, but it has: {', '.join(one.written for one in sheet.columns)}"
        )
    sheet.name_unnamed_samples()
    roles = {
        role: own
        for role in ("time", "channel", "count", "unit", "trial", "features", "waveform", "waveform_hz")
        if (own := sheet.having(role))
    }
    if "waveform" in roles and "waveform_hz" not in roles and not request.waveform_hz:
        warn(f"{path.name} does not give its waveforms' rate, so they are left out; give --waveform-hz to read them")
        del roles["waveform"]
    columns = [one for own in roles.values() for one in own]
    values = sheet.read(columns, [one for one in columns if one.role not in ("unit", "trial", "waveform_hz", "count")])
    found = dict(
        zip(roles, np.split(values, np.cumsum([len(own) for own in roles.values()])[:-1], axis=1), strict=True)
    )
    request.say("events", roles["time"][0].written)
    request.say("channels", roles["channel"][0].written)
    found["channel"], unit = _channels(sheet, found["channel"], request), sheet.unit(roles["time"][0], "events")
    if "count" in found:
        return _counts(found, unit, request)
    arrays: dict[str, Any] = {
        f"event_{role}" if f"event_{role}" in _ROLE_OF else role: own for role, own in found.items()
    }
    if "unit" in found:
        hashes = [code for label, code in sheet.table.labels.items() if label.casefold() in ("unsorted", "hash", "u")]
        arrays["event_unit"] = np.where(np.isin(found["unit"], hashes), 0, found["unit"])
    if "waveform_hz" in found:
        arrays["waveform_hz"] = found["waveform_hz"][:1]
    return event_contents(arrays, request, unit)


def _trials(sheet: _Sheet, request: Request) -> Ints | None:
    """A table of samples may give its trial's start and stop in every row."""
    columns = [*sheet.having("start"), *sheet.having("stop")]
    if len(columns) < 2:
        return None
    edges = sheet.read(columns) / [PER_SECOND[sheet.unit(one, "kinematics")] for one in columns]
    if sheet.having("time"):
        edges = edges[np.isfinite(edges).any(axis=1)]
        edges = edges[np.r_[True, (np.diff(np.nan_to_num(edges), axis=0) != 0).any(axis=1)][: len(edges)]]
    return checks.trial_table(edges, request)


@contextmanager
def movement(path: Path, request: Request) -> Iterator[Movement]:
    """Read a row for each sample, or for each trial."""
    sheet = _Sheet(path, request)
    trials_ns = _trials(sheet, request)
    if sheet.having("channel") or not sheet.having("time"):
        yield Movement(trials_ns=trials_ns)
        return
    (time,), offered = sheet.having("time"), [one for one in sheet.columns if one.role not in ("time", "start", "stop")]
    unit = cache(partial(sheet.unit, time, "kinematics"))

    def load(one: Column) -> Series:
        values = sheet.read([time, one], [time])
        return timed_series(values[:, 0], values[:, 1:], time.written, request, unit())

    repeats = Counter(one.name for one in offered)
    key = {one: one.name if repeats[one.name] == 1 else one.written for one in offered}
    defaults, doubt = {}, None
    try:
        for role in QUANTITIES:
            defaults[role] = [key[one] for one in sheet.having(role)]
            if len({one.unit for one in sheet.having(role)}) > 1:
                raise KinewaveError(
                    f"the {role} columns differ in their units: {', '.join(one.written for one in sheet.having(role))}"
                )
    except KinewaveError as error:
        doubt = str(error)
    if twice := [name for name, count in Counter(one.written for one in offered).items() if count > 1]:
        key = {one: f"{name} #{one.index + 1}" if one.written in twice else name for one, name in key.items()}
    yield Movement(
        {name: partial(load, one) for one, name in key.items()},
        defaults,
        trials_ns,
        {name: one.unit for one, name in key.items()},
        {name: one.written if name == one.name else one.name for one, name in key.items()},
        doubt,
    )
