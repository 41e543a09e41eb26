"""A forward filter's covariates. Only the unlagged series are held: a product with all 13 lags is one GEMM."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.signals.families import Family
from kinewave.signals.ranges import bounds
from kinewave.signals.transforms import Transform
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, floored, standardised
from kinewave_trainer.equations.candidates import LAGS, Candidate
from kinewave_trainer.equations.columns import transformed
from kinewave_trainer.fitting.models import Scaled


def _term(data: Dataset, electrode: int, family: Family, kind: Transform, rows: Ints) -> tuple[Candidate, Floats]:
    """The spline is linear, with one knot at the median of the signal's non-zero values."""
    signal = data.signal(electrode, family)
    equation = Candidate(electrode, family, 0, kind)
    if kind == "spline":
        seen = signal[rows][np.abs(signal[rows]) > 0]
        knot = float(np.median(seen)) if len(seen) else 0.0
        spec = data.spec(electrode, family)
        reach = (abs(bounds(spec.usual)[2]) or 1.0 if spec.usual else spec.limit) + abs(knot)
        equation = replace(equation, knots=(knot, knot + reach), values=(0.0, reach))
    return equation, transformed(signal, kind, equation.knots, equation.values)


class Terms:
    """Covariate `13·s + lag` is series s, standardised, at that lag. Series go by family, term, then electrode."""

    def __init__(
        self,
        data: Dataset,
        electrodes: Sequence[int],
        families: Sequence[Family],
        kinds: Sequence[Transform],
        rows: Ints,
    ) -> None:
        self._series = np.empty((len(electrodes) * len(families) * len(kinds), len(data.truth)), np.float32)
        self.electrodes = len(electrodes)
        self._scaled: list[Scaled] = []
        for family in families:
            for kind in kinds:
                terms = [_term(data, electrode, family, kind, rows) for electrode in electrodes]
                scalings = floored([centre_and_scale(values[rows]) for _, values in terms])
                for (equation, values), scaling in zip(terms, scalings, strict=True):
                    self._series[len(self._scaled)] = standardised(values, *scaling)
                    self._scaled.append((equation, scaling))

    def __len__(self) -> int:
        return LAGS * len(self._series)

    def equation(self, covariate: int) -> Scaled:
        """Return a covariate as a model stores it."""
        equation, scaling = self._scaled[covariate // LAGS]
        return replace(equation, lag=covariate % LAGS), scaling

    def columns(self, covariates: Ints, rows: Ints) -> Array:
        """Return a few covariates (k × rows)."""
        out = np.empty((len(covariates), len(rows)), np.float32)
        for at, covariate in enumerate(covariates.tolist()):
            self._series[covariate // LAGS].take(rows - covariate % LAGS, out=out[at])
        return out

    def correlate(self, rows: Ints, values: Floats) -> Floats:
        """Return every covariate's mean product with `values` (rows × p) less their mean: covariates × p."""
        shifted = np.zeros((self._series.shape[1], LAGS, values.shape[1]), np.float32)
        centred = (values - values.mean(axis=0)) / len(rows)
        for lag in range(LAGS):
            np.add.at(shifted[:, lag], rows - lag, centred.astype(np.float32))
        stop = int(rows.max()) + 1
        return np.asarray(self._series[:, :stop] @ shifted[:stop].reshape(stop, -1), np.float64).reshape(len(self), -1)

    def predict(self, rows: Ints, weights: Floats) -> Floats:
        """Return the covariates times `weights` (covariates × p) in these rows."""
        by_series = weights.reshape(len(self._series), -1).astype(np.float32)
        start, stop = int(rows.min()) - LAGS + 1, int(rows.max()) + 1
        parts = (self._series[:, start:stop].T @ by_series).reshape(stop - start, LAGS, -1)
        return np.asarray(np.sum([parts[rows - start - lag, lag] for lag in range(LAGS)], axis=0, dtype=np.float64))
