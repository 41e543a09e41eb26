"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from kinewave.base.errors import KinewaveError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_TIDY = str.maketrans({"−": "-", "–": "-", **dict.fromkeys(" \t'’\u00a0\u202f\u2009\u200b\ufeff")})


def decimal_mark(rows: Iterable[tuple[int, list[str]]], points_may_group: bool) -> str:
    """Find it from a number that can be read only one way, such as 0,5. By itself, 1,234 is not one."""
    doubtful = None
    for line, row in rows:
        for cell in (cell.translate(_TIDY) for cell in row):
            marks = [character for character in cell if character in ".,"]
            if not marks or not re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", cell):
                continue
            if not _GROUPED[marks[0]].fullmatch(cell):
                if marks.count(marks[-1]) == 1:
                    return marks[-1]
            elif len(marks) > 1:
                return "." if marks[0] == "," else ","
            elif marks[0] == "," or points_may_group:
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise KinewaveError(
            f"line {doubtful[0]}: {doubtful[1]} could be decimals or thousands; "
            "save it with no thousands marks and another number of decimals"
        )
    return "."


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value: NaN if it is empty, and None if it is not a number."""
    cell = cell.translate(_TIDY)
    if cell.lower() in _MISSING:
        return math.nan
    whole, _, fraction = cell.partition(decimal)
    if _GROUPED[thousands := "," if decimal == "." else "."].fullmatch(whole):
        whole = whole.replace(thousands, "")
    try:
        value = float(f"{whole}.{fraction}" if fraction else whole)
    except ValueError:
        return None
    return value if "_" not in cell and thousands not in whole and math.isfinite(value) else None
