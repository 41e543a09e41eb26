"""All the lags and transforms of one signal, among which the paper's search swaps."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.compiled import bare_kernel
from kinewave.model.spec import MAX_LAG
from kinewave.signals.families import Family
from kinewave.signals.transforms import Transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised
from kinewave_trainer.equations import ace
from kinewave_trainer.equations.candidates import LAGS, Candidate
from kinewave_trainer.equations.columns import transformed


@bare_kernel
def _spread_lags(series: Array, rows: Ints, first: int, out: Array) -> None:
    for i in range(len(rows)):
        lagged, target = series[rows[i] - MAX_LAG : rows[i] + 1], out[i, first:]
        for lag in range(LAGS):
            target[lag] = lagged[lag]


@bare_kernel
def _climb_knots(signal: Floats, knots: Floats, out: Floats) -> None:
    """Add the signal in units of knots. NaN stays NaN."""
    for knot in range(len(knots) - 1):
        low, width = knots[knot], knots[knot + 1] - knots[knot]
        for row in range(len(signal)):
            share = (signal[row] - low) / width
            out[row] += 0.0 if share < 0.0 else 1.0 if share > 1.0 else share


@bare_kernel
def _spread_tables(low: Array, share: Array, steps: Array, rows: Ints, first: int, out: Array) -> None:
    """`steps` is lags × knots × 2, the longest lag first: a table's value, and its rise to the next."""
    for i in range(len(rows)):
        lows, shares, target = low[rows[i] - MAX_LAG :], share[rows[i] - MAX_LAG :], out[i, first:]
        for lag in range(LAGS):
            target[lag] = steps[lag, lows[lag], 0] + shares[lag] * steps[lag, lows[lag], 1]


class CandidatePool:
    """The 13 lags × transforms of one signal. Their columns are built on demand, and never kept."""

    def __init__(
        self,
        data: Dataset,
        electrode: int,
        family: Family,
        transforms: Sequence[Transform],
        fit_rows: Ints,
        whitened: Floats,
    ) -> None:
        self._data, self._electrode, self._family, self._transforms = data, electrode, family, transforms
        signal = data.signal(electrode, family)
        self._scaling = {
            kind: centre_and_scale(transformed(signal[fit_rows], kind)) for kind in transforms if kind != "ace"
        }
        self.equations: list[Candidate] = []
        for kind in transforms:
            knots, tables = (), [()] * LAGS
            if kind == "ace":
                self._knots = ace.choose_knots(signal[fit_rows])
                fitted = ace.fit_tables(self._in_knots(signal), self._knots, fit_rows, whitened, LAGS)
                steps = np.stack([fitted[::-1, :-1], np.diff(fitted[::-1])], axis=2)
                self._steps = np.pad(steps, ((0, 0), (0, 1), (0, 0)))  # The last is for missing values.
                knots, tables = tuple(self._knots.tolist()), list(map(tuple, fitted.tolist()))
            self.equations += [Candidate(electrode, family, lag, kind, knots, tables[lag]) for lag in range(LAGS)[::-1]]

    def _in_knots(self, signal: Floats) -> Floats:
        _climb_knots(signal, self._knots, in_knots := np.zeros_like(signal))
        return in_knots

    def fill(self, rows: Ints, out: Array) -> None:
        """Write the candidates' columns (rows × candidates), each of about unit variance."""
        signal = self._data.signal(self._electrode, self._family)
        for index, kind in enumerate(self._transforms):
            if kind == "ace":
                in_knots, last = self._in_knots(signal), len(self._knots) - 1
                in_knots[missing := np.isnan(in_knots)] = last
                low = np.minimum(in_knots, last - 1).astype(np.uint8) + missing
                _spread_tables(low, in_knots - low, self._steps, rows, index * LAGS, out)
            else:
                series = standardised(transformed(signal, kind), *self._scaling[kind])
                _spread_lags(series.astype(out.dtype, copy=False), rows, index * LAGS, out)
