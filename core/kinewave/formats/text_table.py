"""Read some columns of a CSV or TSV table, a stretch at a time, so that memory follows what is used."""

import csv
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError, warn
from kinewave.base.text import open_text
from kinewave.formats.request import Request
from kinewave.formats.text_numbers import decimal_mark, number

MAX_BYTES = 2**31
_LONGEST_LINE = 2**20
_TITLE_LINES, _SAMPLE_ROWS = 100, 20
_STRETCH_CHARACTERS = 2**18
_LEAST_ROWS_TO_SPARE_ONE = 10
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
"""Not #N/A or #DIV/0!, which are a spreadsheet's errors."""


def _split(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's cells, less empty ones at its end, after the index of its last line."""
    tidy = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(
        (line.replace("\0", "").replace("\x1a", "") for line in tidy), delimiter=delimiter, skipinitialspace=True
    )
    for row in reader:
        while row and not row[-1].strip():
            row.pop()
        yield reader.line_num - 1, row


def _names(line: str, delimiter: str) -> list[str]:
    line = line[:100_000].lstrip("#% \ufeff")
    if delimiter == " ":  # A unit in brackets belongs to the name before it.
        line = re.sub(r"\s+([(\[][^)\]]*[)\]])", lambda found: "\u00a0" + found[1].replace(" ", "\u00a0"), line)
    cells = next(_split([line], delimiter))[1]
    return [unicodedata.normalize("NFKC", cell).strip(" \t'\u200b") for cell in cells]


def _is_number(cell: str) -> bool:
    return any(value is not None and not math.isnan(value) for value in (number(cell, mark) for mark in ".,"))


@dataclass
class Table:
    """Column names as written, and where the rows are."""

    path: Path
    names: list[str]
    delimiter: str
    header_line: int
    sample: list[list[str]] = field(default_factory=list)
    """The first rows."""
    labels: dict[str, float] = field(default_factory=dict)
    """The number, below 0, that stands for each text in a column of labels."""

    def _stretches(self) -> Iterator[tuple[int, list[str]]]:
        """Yield lines, after the number of the first. A quoted cell is not cut."""
        with open_text(self.path) as file:
            line = sum(1 for _ in itertools.islice(file, self.header_line)) + 1
            while lines := file.readlines(_STRETCH_CHARACTERS):
                for _ in range(_TITLE_LINES if "".join(lines).count('"') % 2 else 0):
                    lines.append(file.readline())
                    if lines[-1].count('"') % 2:
                        break
                yield line, lines
                line += len(lines)

    def _rows(self, first: int, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        for index, row in _split(lines, self.delimiter):
            if (
                row
                and not _COMMENT.match(row[0])
                and not (len(row) == len(self.names) and [cell.strip() for cell in row] == self.names)
            ):
                yield first + index, row

    @cached_property
    def _decimal(self) -> str:
        sign = '"' if self.delimiter == "," else ","
        if self.delimiter != ";" and not any(sign in "".join(lines) for _, lines in self._stretches()):
            return "."
        return decimal_mark((row for part in self._stretches() for row in self._rows(*part)), self.delimiter == ";")

    def _plain(self, lines: list[str]) -> Floats | None:
        """Return all the numbers at C speed, if these lines are that simple."""
        try:
            with warnings.catch_warnings(action="ignore"):
                delimiter = None if self.delimiter == " " else self.delimiter
                numbers = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None, quotechar='"')
        except ValueError:
            return None
        return numbers if numbers.shape[1] == len(self.names) and np.isfinite(numbers).all() else None

    def _cell(self, row: list[str], index: int, needed: Collection[int], labelled: Collection[int]) -> float | str:
        """Return a value, or what is wrong with it."""
        cell = row[index] if index < len(row) else ""
        value = number(cell, self._decimal)
        if value is None and index in labelled and not cell.startswith("#"):
            return self.labels.setdefault(cell.strip(), -1.0 - len(self.labels))
        if value is None:
            return f"{cell[:40]!r} under {self.names[index]!r} is not a number"
        return f"{self.names[index]!r} is empty" if math.isnan(value) and index in needed else value

    def columns(
        self, wanted: Sequence[int], needed: Collection[int], labelled: Collection[int], request: Request
    ) -> Floats:
        """Return these columns, with NaN for an empty cell unless it is `needed`. A few bad rows are set aside."""
        parts, bad, first_fault, width = [], 0, "", len(self.names)
        for first, lines in self._stretches():
            if self._decimal == "." and (plain := self._plain(lines)) is not None:
                parts.append(plain[:, wanted])
                continue
            kept: list[list[float | str]] = []
            for line, row in self._rows(first, lines):
                values = [self._cell(row, index, needed, labelled) for index in wanted]
                fault = next((value for value in values if isinstance(value, str)), None)
                is_last = line == first + len(lines) - 1 and not lines[-1].endswith("\n")
                if is_last and (parts or kept) and len(lines[-1].split(self.delimiter)) < len(self.sample[0]):
                    warn(f"the table is truncated: line {line} is left out")
                elif len(row) > width:
                    first_fault = (
                        first_fault
                        or f"line {line} has {len(row)} cells, but the header has {width}: are there decimal commas?"
                    )
                    bad += 1
                elif fault:
                    first_fault, bad = first_fault or f"line {line}: {fault}", bad + 1
                else:
                    kept.append(values)
            parts.append(np.array(kept, dtype=np.float64).reshape(-1, len(wanted)))
        rows = sum(map(len, parts))
        if bad and (rows < _LEAST_ROWS_TO_SPARE_ONE or bad > 1 + rows // 50):
            raise KinewaveError(first_fault)
        if not rows:
            raise KinewaveError("it has a header, but no rows")
        if bad:
            request.aside[f"bad row(s) of {self.path.name} ({first_fault})"] = bad
        return np.concatenate(parts)

    def counts_rows(self) -> bool:
        """Tell whether the first cells only number the rows, as R and pandas write."""
        firsts = [row[0].strip() for row in self.sample]
        return (
            len(firsts) > 1
            and firsts[0] in "01"
            and firsts == [str(int(firsts[0] or 9) + at) for at in range(len(firsts))]
        )


def _header(lines: list[str], is_header: Callable[[Sequence[str]], bool]) -> tuple[int, list[str], str] | None:
    """Return the last line that could be the header before the rows begin: a title may well have "time" in it."""
    found = None
    for index, line in enumerate(lines[:_TITLE_LINES]):
        if found and sum(map(_is_number, _names(line, found[2]))) > 1:
            break
        names, delimiter = max(
            ((_names(line, one), one) for one in "\t;,| "),
            key=lambda both: (both[1] != " " and len(both[0]) > 1, len(both[0])),
        )
        if len(names) > 1 and is_header(names) and not (found and found[2] != " " and delimiter == " "):
            found = index, names, delimiter
    return found


def read_table(path: Path, is_header: Callable[[Sequence[str]], bool], wanted: str) -> Table:
    """Find the header below any title, and the delimiter from the header."""
    if path.stat().st_size > MAX_BYTES:
        raise KinewaveError(f"it is over the limit of {MAX_BYTES >> 30} GiB for a text table")
    with open_text(path) as file:
        lines = list(itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _TITLE_LINES + _SAMPLE_ROWS))
    if not (found := _header(lines, is_header)):
        raise KinewaveError(f"its first {_TITLE_LINES} lines have no header with {wanted}")
    index, names, delimiter = found
    table = Table(path, names, delimiter, index + 1)
    table.sample = [row for _, row in table._rows(0, lines[index + 1 :])][:_SAMPLE_ROWS]
    if table.sample and {len(row) for row in table.sample} == {len(names) + 1}:
        is_quoted = all(re.match(r'"[^"]*"', line) for line in lines[index + 1 :][:2])
        table.names = ["", *names] if is_quoted or table.counts_rows() else names  # R leaves its row names unnamed.
    return table
