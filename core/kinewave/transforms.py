"""What an equation does to its signal before the decoder sees it."""

import math
from typing import Literal

from kinewave.arrays import Floats
from kinewave.compiled import inner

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


@inner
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
    value = min(max(value, knots[start]), knots[stop - 1])
    lower = start
    for knot in range(start + 1, stop - 1):  # Counting, not searching: no branch to mispredict.
        lower += value >= knots[knot]
    share = (value - knots[lower]) / (knots[lower + 1] - knots[lower])
    return float(values[lower] + share * (values[lower + 1] - values[lower]))
