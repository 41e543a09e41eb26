"""Read a table of numbers from CSV or TSV, as people and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError, warn

MAX_BYTES = 2**31
_TITLE_LINES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
"""Not #N/A or #DIV/0!, which are a spreadsheet's errors."""
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \t'’\u00a0\u202f\u2009\u200b\ufeff")})


def _decoded(raw: bytes) -> str:
    """Only names and titles can depend on the code page, and a garbled unit is refused, so Windows-1252 is safe."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _names(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.lstrip("#% \ufeff")], delimiter=delimiter, skipinitialspace=True), [])
    return [unicodedata.normalize("NFKC", cell).strip(" \t'\u200b") for cell in cells]


@dataclass
class Table:
    """Column names as written, and cells that become numbers when a column is asked for."""

    names: list[str]
    body: str
    delimiter: str
    first_line: int

    @cached_property
    def _plain(self) -> Floats | None:
        """All the numbers at C speed, if the file is that simple and its points cannot be thousands marks."""
        if self.delimiter == ";" or not self.body.strip():
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                numbers = np.loadtxt(io.StringIO(self.body), delimiter=self.delimiter, ndmin=2, comments=None)
        except ValueError:
            return None
        return numbers if numbers.shape[1] == len(self.names) and np.isfinite(numbers).all() else None

    @cached_property
    def _rows(self) -> tuple[list[int], list[list[str]]]:
        reader = csv.reader(io.StringIO(self.body), delimiter=self.delimiter, skipinitialspace=True)
        lines, rows, width = [], [], len(self.names)
        for row in reader:
            line = self.first_line + reader.line_num - 1
            if not "".join(row).strip() or _COMMENT.match(row[0]) or [c.strip() for c in row] == self.names:
                continue
            if "".join(row[width:]).strip():
                raise KinewaveError(
                    f"line {line} has {len(row)} cells, but the header has {width}: are there decimal commas?"
                )
            lines.append(line)
            rows.append(row)
        if rows and len(rows[-1]) < width <= len(rows[0]) and not self.body.endswith("\n"):
            warn(f"the table is truncated: line {lines.pop()} is left out")
            rows.pop()
        if not rows:
            raise KinewaveError("it has a header, but no rows")
        return lines, [row + [""] * (width - len(row)) for row in rows]

    @cached_property
    def _decimal_mark(self) -> str:
        """Find it from a number that can be read only one way, such as 0,5. By itself, 1,234 is not one."""
        doubtful = None
        for line, row in zip(*self._rows, strict=True):
            for cell in (cell.translate(_TIDY) for cell in row):
                marks = [character for character in cell if character in ".,"]
                if not marks or not re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell):
                    continue
                if not _GROUPED[marks[0]].fullmatch(cell):
                    if marks.count(marks[-1]) == 1:
                        return marks[-1]
                elif len(marks) > 1:
                    return "." if marks[0] == "," else ","
                elif marks[0] == "," or self.delimiter == ";":
                    doubtful = doubtful or (line, cell)
        if doubtful:
            raise KinewaveError(
                f"line {doubtful[0]}: {doubtful[1]} could be decimals or thousands; "
                "save it with no thousands marks and another number of decimals"
            )
        return "."

    def _number(self, cell: str) -> float:
        cell, decimal = cell.translate(_TIDY), self._decimal_mark
        if cell.lower() in _MISSING:
            return np.nan
        whole, _, fraction = cell.partition(decimal)
        if _GROUPED[thousands := "," if decimal == "." else "."].fullmatch(whole):
            whole = whole.replace(thousands, "")
        if (
            "_" in cell
            or thousands in whole
            or not np.isfinite(value := float(f"{whole}.{fraction}" if fraction else whole))
        ):
            raise ValueError
        return value

    def column(self, index: int, *, may_be_empty: bool = False) -> Floats:
        """Return a column, with NaN for empty cells if they are allowed."""
        if self._plain is not None:
            return self._plain[:, index]
        lines, rows = self._rows
        out = np.empty(len(rows))
        for place, row in enumerate(rows):
            try:
                out[place] = self._number(row[index])
            except ValueError:
                raise KinewaveError(
                    f"line {lines[place]}: {row[index][:40]!r} under {self.names[index]!r} is not a number"
                ) from None
        if not may_be_empty and np.isnan(out).any():
            raise KinewaveError(f"line {lines[int(np.isnan(out).argmax())]}: {self.names[index]!r} is empty")
        return out


def read_table(path: Path, is_header: Callable[[Sequence[str]], bool], wanted: str) -> Table:
    """Find the header below any title, and the delimiter from the header."""
    if path.stat().st_size > MAX_BYTES:
        raise KinewaveError(f"it is over the limit of {MAX_BYTES >> 30} GiB for a text table")
    lines = _decoded(path.read_bytes()).split("\n", _TITLE_LINES)
    for number, line in enumerate(lines[:_TITLE_LINES]):
        names, delimiter = max(
            ((_names(line[:100_000], one), one) for one in "\t;,| "),
            key=lambda found: (found[1] != " " and len(found[0]) > 1, len(found[0])),
        )
        if len(names) > 1 and is_header(names):
            return Table(names, "\n".join(lines[number + 1 :]), delimiter, number + 2)
    raise KinewaveError(f"its first {_TITLE_LINES} lines have no header with {wanted}")
