"""All the lags and transforms of one signal, among which the paper's search swaps."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import kernel
from kinewave.model.spec import MAX_LAG
from kinewave.signals.families import Family
from kinewave.signals.transforms import Transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised
from kinewave_trainer.equations import ace
from kinewave_trainer.equations.candidates import LAGS, Candidate
from kinewave_trainer.equations.columns import transformed


@kernel
def _spread_lags(series: Floats, rows: Ints, first: int, out: Floats) -> None:
    for i in range(len(rows)):
        lagged, target = series[rows[i] - MAX_LAG : rows[i] + 1], out[i, first:]
        for lag in range(LAGS):
            target[lag] = lagged[lag]


@kernel
def _spread_tables(in_knots: Floats, tables: Floats, rows: Ints, first: int, out: Floats) -> None:
    """`tables` has a column for each lag, longest first, and two last rows of zeros for missing values."""
    low = np.empty(len(in_knots), np.uint8)
    share = np.zeros(len(in_knots))
    for row in range(len(in_knots)):
        known = in_knots[row] >= 0.0
        low[row] = min(int(in_knots[row]), len(tables) - 4) if known else len(tables) - 2
        share[row] = in_knots[row] - low[row] if known else 0.0
    for i in range(len(rows)):
        lows, shares, target = low[rows[i] - MAX_LAG :], share[rows[i] - MAX_LAG :], out[i, first:]
        for lag in range(LAGS):
            base = tables[lows[lag], lag]
            target[lag] = base + shares[lag] * (tables[lows[lag] + 1, lag] - base)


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
                self._tables = np.vstack([fitted[::-1].T, np.zeros((2, LAGS))]).copy(order="C")
                knots, tables = tuple(self._knots.tolist()), list(map(tuple, fitted.tolist()))
            self.equations += [Candidate(electrode, family, lag, kind, knots, tables[lag]) for lag in range(LAGS)[::-1]]

    def _in_knots(self, signal: Floats) -> Floats:
        return transformed(signal, "ace", self._knots, np.arange(len(self._knots), dtype=float))

    def fill(self, rows: Ints, out: Floats) -> None:
        """Write the candidates' columns (rows × candidates), each of about unit variance."""
        signal = self._data.signal(self._electrode, self._family)
        for index, kind in enumerate(self._transforms):
            if kind == "ace":
                _spread_tables(self._in_knots(signal), self._tables, rows, index * LAGS, out)
            else:
                series = standardised(transformed(signal, kind), *self._scaling[kind])
                _spread_lags(series, rows, index * LAGS, out)
