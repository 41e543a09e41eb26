"""Form equations' observations over a whole dataset, as the decoder does bin by bin."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import kernel
from kinewave.decoding.planning import baseline_rate
from kinewave.signals.transforms import CODES, Transform, transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised
from kinewave_trainer.equations.candidates import Candidate


@kernel
def _transform_all(code: int, signal: Floats, knots: Floats, values: Floats, out: Floats) -> None:
    for row in range(len(signal)):
        out[row] = transform(code, signal[row], knots, values, 0, len(knots))


def transformed(
    signal: Floats, kind: Transform, knots: Sequence[float] | Floats = (), values: Sequence[float] | Floats = ()
) -> Floats:
    """Apply the decoder's own transform to a whole signal."""
    out = np.empty_like(signal)
    _transform_all(CODES[kind], signal, np.array(knots, dtype=float), np.array(values, dtype=float), out)
    return out


@kernel
def _windows(signal: Floats, mean: float, age: Ints, lag: int, width: int, out: Floats) -> None:
    """Average as the decoder does: what is missing, or before the segment, counts as the mean."""
    running = np.empty(len(signal))
    for row in range(len(signal)):
        step = signal[row] - mean
        running[row] = (running[row - 1] if age[row] else 0.0) + (0.0 if np.isnan(step) else step)
        latest = running[row - lag] if age[row] >= lag else 0.0
        out[row] = (latest - (running[row - lag - width] if age[row] >= lag + width else 0.0)) / width + mean


@kernel
def _remove_baseline(values: Floats, age: Ints, rate: float) -> None:
    baseline = 0.0
    for row in range(len(values)):
        baseline = baseline if age[row] else 0.0
        values[row] -= baseline
        baseline += rate * values[row]


def _series(data: Dataset, equation: Candidate, signal: Floats) -> Floats:
    if equation.width:
        _windows(
            signal,
            data.spec(*equation.signal).mean,
            data.age,
            equation.lag,
            equation.width,
            lagged := np.empty_like(signal),
        )
    else:
        lagged = np.where(data.age >= equation.lag, np.roll(signal, equation.lag), np.nan)
    return transformed(lagged, equation.transform, equation.knots, equation.values)


def columns(
    data: Dataset,
    equations: Sequence[Candidate],
    rows: Ints,
    baseline_s: float | None = None,
    out: Floats | None = None,
) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the observations as the decoder forms them (N × rows), and each one's mean and scale."""
    out, scaling = np.empty((len(equations), len(rows))) if out is None else out, []
    signal_of = lru_cache(maxsize=1)(data.signal)
    for index, equation in enumerate(equations):
        series = _series(data, equation, signal_of(*equation.signal))
        scaling.append(centre_and_scale(series[rows]))
        series = standardised(series, *scaling[-1])
        if baseline_s:
            _remove_baseline(series, data.age, baseline_rate(baseline_s, data.inputs.bin_ns))
        series.take(rows, out=out[index], mode="clip")
    return out, scaling
