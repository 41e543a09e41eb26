"""What an equation does to its signal before the decoder sees it."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import inlined

Transform = Literal["identity", "sqrt", "square", "ace", "spline", "per_event"]
"""`ace` and `spline` are look-up tables. `per_event` marks the count-dependent noise model."""

IDENTITY, SQRT, SQUARE, TABLE, PER_EVENT = range(5)
CODES: dict[Transform, int] = {
    "identity": IDENTITY,
    "sqrt": SQRT,
    "square": SQUARE,
    "ace": TABLE,
    "spline": TABLE,
    "per_event": PER_EVENT,
}


class Tables(NamedTuple):
    """Look-up tables, end to end. Table i is `knots` and `values` from `start[i]` up to `start[i + 1]`."""

    start: Array
    knots: Floats
    values: Floats


def lay_out_tables(tables: Sequence[tuple[Sequence[float], Sequence[float]]]) -> Tables:
    """Join pairs of knots and values, of which any may be empty."""
    return Tables(
        np.cumsum([0, *(len(knots) for knots, _ in tables)]).astype(np.uint32),
        np.array([knot for knots, _ in tables for knot in knots], dtype=np.float64),
        np.array([value for _, values in tables for value in values], dtype=np.float64),
    )


@inlined
def transform(code: int, value: float, knots: Floats, values: Floats, start: int, stop: int) -> float:
    """Transform one value; a table is `knots[start:stop]` to `values[start:stop]`.

    The square root keeps its argument's sign. A table is linear between knots and flat beyond them, so
    it is defined, and bounded, for values never seen. NaN stays NaN.
    """
    if code == SQRT:
        return math.copysign(math.sqrt(abs(value)), value)
    if code == SQUARE:
        return value * value
    if code != TABLE or math.isnan(value):
        return value
    one = np.uint64(1)  # An unsigned index is not checked for counting from the end.
    lower, span = np.uint64(start), np.uint64(stop - start - 1)
    value = min(max(value, knots[lower]), knots[lower + span])
    while span > one:  # The steps do not depend on the value, so there is no branch to mispredict.
        half = span >> one
        lower, span = lower + half * np.uint64(value >= knots[lower + half]), span - half
    share = (value - knots[lower]) / (knots[lower + one] - knots[lower])
    return float(values[lower] + share * (values[lower + one] - values[lower]))
