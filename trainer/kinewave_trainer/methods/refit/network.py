"""Refit a discriminative filter: its first stage learns the new day, and its networks stay as they are."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.model.spec import Matrices
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.fitting.dynamics import Dynamics
from kinewave_trainer.fitting.network import Taps, forward, is_recent, present_summaries, summaries, with_taps
from kinewave_trainer.methods.layered.calibration import steady_filter
from kinewave_trainer.methods.refit.prior import Rows, moved

_LEAST_SLOPE = 0.15
_SHARES = (0.0, 0.5, 1.0)
_GAIN_SECONDS = 30.0
"""How much new data the old gain is worth."""


def _spread(values: Floats) -> Floats:
    return np.asarray(np.maximum(values.std(axis=0), 1e-12))


def _moved_rows(rows: Rows, old: Floats, wanted: Floats, main: int, threads: Executor) -> tuple[Floats, Floats]:
    """Move rows of the first stage (N × m) towards their summaries. Each keeps the spread that the networks know."""
    before, wanted = rows.columns.T @ old.astype(np.float32), (wanted - wanted.mean(axis=0)) / _spread(wanted)
    slope = np.maximum((before * wanted).mean(axis=0) / _spread(before), _LEAST_SLOPE) / _spread(before)
    covariance = (rows.columns @ rows.columns.T).astype(np.float64) / len(wanted) + np.eye(len(old))
    weights, estimates = moved(rows, old * slope, wanted, main, covariance, threads)
    back = _spread(before) / _spread(estimates)
    return weights * back, estimates * back


def _filtered(old: Matrices, inputs: Floats) -> tuple[Floats, Floats]:
    assert old.hidden is not None and old.deep is not None and old.readout is not None  # noqa: PT018
    assert old.transition is not None and old.process_noise is not None  # noqa: PT018
    assert old.prior is not None and old.information is not None  # noqa: PT018
    layers = zip(np.split(old.hidden, len(old.deep)), old.deep, strict=True)
    y = forward([old.readout], np.maximum(np.hstack([forward(own, inputs) for own in layers]), 0))
    return steady_filter(Dynamics(old.transition, old.process_noise, old.prior), old.information, y)


def refit_network(
    old: Matrices, taps: Taps, rows: Rows, data: Dataset, at: Ints, threads: Executor
) -> tuple[Matrices, Floats, Floats]:
    """Return the new matrices for the rows `at` of a dataset, and the folds' errors and covariance with them."""
    wanted, present, p = summaries(data)[at], present_summaries(data), len(old.mean)
    truth, weights = data.truth[at] - data.truth[at].mean(axis=0), old.weights.T.copy()
    values = (before := rows.columns.T @ weights).copy()
    recent = np.flatnonzero([is_recent(one.lag, data.inputs.bin_ns) for one in rows.equations])
    lately = replace(rows, equations=[rows.equations[one] for one in recent.tolist()], columns=rows.columns[recent])
    weights[recent, :present], values[:, :present] = _moved_rows(
        lately, weights[recent, :present], wanted[:, :present], p, threads
    )
    rest = slice(present, present + wanted.shape[1])
    weights[:, rest], values[:, rest] = _moved_rows(rows, weights[:, rest], wanted, p, threads)

    def tried(share: float) -> tuple[float, float, float, Floats, Floats]:
        found, claimed = _filtered(old, with_taps(data, at, before + share * (values - before), taps))
        steadying = _GAIN_SECONDS / rows.bin_s * np.mean((found := found[:, :p]) ** 2) * p
        gain = float(((found * truth).sum() + steadying) / ((found**2).sum() + steadying))
        errors = gain * found - truth
        return float(np.mean(errors**2)), share, gain, errors, claimed[None, :p, :p]

    _, share, gain, errors, claimed = min(map(tried, _SHARES), key=lambda one: one[0])
    assert old.readout is not None
    return (
        replace(old, weights=old.weights + share * (weights.T - old.weights), readout=old.readout * gain),
        errors,
        claimed,
    )
