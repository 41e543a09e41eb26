"""The equations that a search can choose from, and their columns of data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.compiled import kernel
from kinewave.decoding.planning import baseline_rate
from kinewave.features import Family
from kinewave.model.spec import MAX_LAG
from kinewave.transforms import CODES, Transform, transform
from kinewave_trainer import ace
from kinewave_trainer.dataset import Dataset

LAGS = MAX_LAG + 1
PAPER_TRANSFORMS: tuple[Transform, ...] = ("identity", "sqrt", "ace")


@dataclass(frozen=True)
class Choice:
    """One equation, before it is fitted."""

    source: int
    family: Family
    lag: int
    transform: Transform = "identity"
    knots: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    width: int = 0
    rank: int = 0
    """The power of the feature's rank that events add, or 0 for the feature itself."""

    @property
    def signal(self) -> tuple[int, Family, int]:
        """What names its signal to a `Dataset`."""
        return self.source, self.family, self.rank


def waveform_families(features: int, moments: int, cross_moments: bool) -> list[Family]:
    """List the powers of each feature, then perhaps the product of each pair."""
    powers: list[Family] = [(feature,) * power for feature in range(features) for power in range(1, moments + 1)]
    return [*powers, *(combinations(range(features), 2) if cross_moments else ())]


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


def centre_and_scale(values: Floats) -> tuple[float, float]:
    """Return the mean and the standard deviation, or 1 if there is none, of the values not missing."""
    known = values[np.isfinite(values)]
    if not len(known):
        return 0.0, 1.0
    mean, spread = float(known.mean()), float(known.std())
    return mean, spread if 1e-12 * abs(mean) < spread < np.inf else 1.0


def floored(scalings: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """Raise the smallest scales of like columns, so that a penalty does not favour nearly silent channels."""
    floor = 0.5 * float(np.median([scale for _, scale in scalings]))
    return [(mean, max(scale, floor)) for mean, scale in scalings]


def standardised(values: Floats, mean: float, scale: float) -> Floats:
    """Centre and scale; a missing value becomes 0, as it does in the decoder."""
    out = (values - mean) / scale
    out[np.isnan(out)] = 0.0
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


def _series(data: Dataset, choice: Choice, signal: Floats) -> Floats:
    if choice.width:
        _windows(
            signal, data.spec(*choice.signal).mean, data.age, choice.lag, choice.width, lagged := np.empty_like(signal)
        )
    else:
        lagged = np.where(data.age >= choice.lag, np.roll(signal, choice.lag), np.nan)
    return transformed(lagged, choice.transform, choice.knots, choice.values)


def columns(
    data: Dataset, choices: Sequence[Choice], rows: Ints, baseline_s: float | None = None, out: Floats | None = None
) -> tuple[Floats, list[tuple[float, float]]]:
    """Return the observations as the decoder forms them (N × rows), and each one's mean and scale."""
    out, scaling = np.empty((len(choices), len(rows))) if out is None else out, []
    signal_of = lru_cache(maxsize=1)(data.signal)
    for index, choice in enumerate(choices):
        series = _series(data, choice, signal_of(*choice.signal))
        scaling.append(centre_and_scale(series[rows]))
        series = standardised(series, *scaling[-1])
        if baseline_s:
            _remove_baseline(series, data.age, baseline_rate(baseline_s, data.inputs.bin_ns))
        series.take(rows, out=out[index], mode="clip")
    return out, scaling


@kernel
def _spread_lags(series: Floats, rows: Ints, first: int, out: Floats) -> None:
    for i in range(len(rows)):
        source, target = series[rows[i] - MAX_LAG : rows[i] + 1], out[i, first:]
        for place in range(LAGS):
            target[place] = source[place]


@kernel
def _spread_tables(place: Floats, tables: Floats, rows: Ints, first: int, out: Floats) -> None:
    """`tables` has a column for each lag, longest first, and two last rows of zeros for missing values."""
    low = np.empty(len(place), np.uint8)
    share = np.zeros(len(place))
    for row in range(len(place)):
        known = place[row] >= 0.0
        low[row] = min(int(place[row]), len(tables) - 4) if known else len(tables) - 2
        share[row] = place[row] - low[row] if known else 0.0
    for i in range(len(rows)):
        lows, shares, target = low[rows[i] - MAX_LAG :], share[rows[i] - MAX_LAG :], out[i, first:]
        for lag in range(LAGS):
            base = tables[lows[lag], lag]
            target[lag] = base + shares[lag] * (tables[lows[lag] + 1, lag] - base)


class Candidates:
    """The 13 lags × transforms of one signal. Their columns are built on demand, and never kept."""

    def __init__(
        self,
        data: Dataset,
        source: int,
        family: Family,
        transforms: Sequence[Transform],
        fit_rows: Ints,
        whitened: Floats,
    ) -> None:
        self._data, self._source, self._family, self._transforms = data, source, family, transforms
        signal = data.signal(source, family)
        self._scaling = {
            kind: centre_and_scale(transformed(signal[fit_rows], kind)) for kind in transforms if kind != "ace"
        }
        self.choices: list[Choice] = []
        for kind in transforms:
            knots, tables = (), [()] * LAGS
            if kind == "ace":
                self._knots = ace.choose_knots(signal[fit_rows])
                fitted = ace.fit_tables(self._place(signal), self._knots, fit_rows, whitened, LAGS)
                self._tables = np.vstack([fitted[::-1].T, np.zeros((2, LAGS))]).copy(order="C")
                knots, tables = tuple(self._knots.tolist()), list(map(tuple, fitted.tolist()))
            self.choices += [Choice(source, family, lag, kind, knots, tables[lag]) for lag in range(LAGS)[::-1]]

    def _place(self, signal: Floats) -> Floats:
        return transformed(signal, "ace", self._knots, np.arange(len(self._knots), dtype=float))

    def fill(self, rows: Ints, out: Floats) -> None:
        """Write the candidates' columns (rows × candidates), each of about unit variance."""
        signal = self._data.signal(self._source, self._family)
        for index, kind in enumerate(self._transforms):
            if kind == "ace":
                _spread_tables(self._place(signal), self._tables, rows, index * LAGS, out)
            else:
                series = standardised(transformed(signal, kind), *self._scaling[kind])
                _spread_lags(series, rows, index * LAGS, out)
