"""Form equations' observations over a whole dataset, as the decoder does bin by bin."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.compiled import bare_kernel, summing_kernel
from kinewave.signals.transforms import CODES, Transform, transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised
from kinewave_trainer.equations.candidates import Candidate

Scaling = tuple[float, float]
"""A column's mean and scale."""


@bare_kernel
def _transform_all(code: int, signal: Floats, knots: Floats, values: Floats, out: Floats) -> None:
    for row in range(len(signal)):
        out[row] = transform(code, signal[row], knots, values, 0, len(knots))


def transformed(
    signal: Floats, kind: Transform, knots: Sequence[float] | Floats = (), values: Sequence[float] | Floats = ()
) -> Floats:
    """Apply the decoder's own transform to a whole signal."""
    if kind == "identity":
        return signal
    out = np.empty_like(signal)
    _transform_all(CODES[kind], signal, np.array(knots, dtype=float), np.array(values, dtype=float), out)
    return out


@bare_kernel
def _running_sums(signal: Floats, mean: float, age: Ints) -> None:
    """Sum in place as the decoder does: what is missing, or before the segment, counts as the mean."""
    total = 0.0
    for row in range(len(signal)):
        step = signal[row] - mean
        signal[row] = total = (total if age[row] else 0.0) + (0.0 if np.isnan(step) else step)


@summing_kernel
def _window(
    running: Floats, mean: float, age: Ints, rows: Ints, lag: int, width: int, squared: bool, out: Floats
) -> Scaling:
    """Write a window's mean, or its square, in these rows. Return the column's mean and standard deviation."""
    total = squares = 0.0
    share = 1.0 / width
    for at in range(len(rows)):
        row = rows[at]
        latest = running[row - lag] if age[row] >= lag else 0.0
        value = (latest - (running[row - lag - width] if age[row] >= lag + width else 0.0)) * share + mean
        out[at] = value * value if squared else value
        total += out[at]
    for at in range(len(rows)):
        squares += (out[at] - total / len(rows)) ** 2
    return total / len(rows), np.sqrt(squares / len(rows))


def columns(
    data: Dataset,
    equations: Sequence[Candidate],
    rows: Ints,
    out: Array | None = None,
    scalings: Sequence[Scaling] = (),
) -> tuple[Array, list[Scaling]]:
    """Return the observations as the decoder forms them (N × rows), and their scalings, unless those are given."""
    out, found, scratch = np.empty((len(equations), len(rows))) if out is None else out, [], np.empty(len(rows))
    formed, signal = None, scratch
    for index, one in enumerate(equations):
        if formed != (formed := (one.signal, bool(one.width))):
            signal = data.signal(*one.signal)
            if one.width:
                _running_sums(signal, data.spec(*one.signal).mean, data.age)
        if one.width:
            assert one.transform in ("identity", "square")
            window = one.lag, one.width, one.transform == "square"
            mean, spread = _window(signal, data.spec(*one.signal).mean, data.age, rows, *window, scratch)
            found.append(
                scalings[index] if scalings else (mean, spread if 1e-12 * abs(mean) < spread < np.inf else 1.0)
            )
            scratch -= found[-1][0]
            np.multiply(scratch, 1 / found[-1][1], out=out[index], casting="same_kind")
        else:
            lagged = np.where(data.age[rows] >= one.lag, signal[rows - one.lag], np.nan)
            series = transformed(lagged, one.transform, one.knots, one.values)
            found.append(scalings[index] if scalings else centre_and_scale(series))
            out[index] = standardised(series, *found[-1])
    return out, found
