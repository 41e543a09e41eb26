"""Refit a discriminative filter: its first stage learns the new day, and its networks stay as they are."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.model.spec import Matrices
from kinewave_trainer.algebra import pseudo_inverse
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.fitting.dynamics import Dynamics
from kinewave_trainer.fitting.network import Taps, forward, is_recent, present_summaries, rounded, summaries, with_taps
from kinewave_trainer.fitting.steering import best_turn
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


def _read_out(old: Matrices, inputs: Floats) -> Floats:
    assert old.hidden is not None and old.deep is not None and old.readout is not None  # noqa: PT018
    layers = zip(np.split(old.hidden, len(old.deep)), old.deep, strict=True)
    return forward([old.readout], np.maximum(np.hstack([forward(own, inputs) for own in layers]), 0))


def refit_network(
    old: Matrices, taps: Taps, rows: Rows, data: Dataset, at: Ints, threads: Executor
) -> tuple[Matrices, Floats, Floats]:
    """Return the new matrices for the rows `at` of a dataset, and the folds' errors and covariance with them."""
    wanted, p = summaries(data)[at], len(old.mean)
    # The position, past and future of an inferred intention only describe the task, so those rows stay.
    present = p if rows.is_intention else present_summaries(data)
    truth, weights = data.truth[at] - data.truth[at].mean(axis=0), old.weights.T.copy()
    values = (before := rows.columns.T @ weights).copy()
    recent = np.flatnonzero([is_recent(one.lag, data.inputs.bin_ns) for one in rows.equations])
    lately = replace(rows, equations=[rows.equations[one] for one in recent.tolist()], columns=rows.columns[recent])
    weights[recent, :present], values[:, :present] = _moved_rows(
        lately, weights[recent, :present], wanted[:, :present], p, threads
    )
    if not rows.is_intention:
        rest = slice(present, present + wanted.shape[1])
        weights[:, rest], values[:, rest] = _moved_rows(rows, weights[:, rest], wanted, p, threads)

    def tried(share: float) -> tuple[Matrices, Floats, Floats]:
        assert old.transition is not None and old.process_noise is not None and old.prior is not None  # noqa: PT018
        assert old.readout is not None and old.information is not None  # noqa: PT018
        y, readout = _read_out(old, with_taps(data, at, before + share * (values - before), taps)), old.readout.copy()
        if rows.is_intention:  # A cursor stays on its screen, so any mean is a bias.
            readout[:, -1] -= (mean := y.mean(axis=0))
            y -= mean
        found, claimed = steady_filter(Dynamics(old.transition, old.process_noise, old.prior), old.information, y)
        turn = best_turn(found[:, :p], truth) if rows.is_intention else np.eye(p)
        steadying = _GAIN_SECONDS / rows.bin_s * np.mean((found := found[:, :p] @ turn) ** 2) * p
        gain = float(((found * truth).sum() + steadying) / ((found**2).sum() + steadying))
        # The filter reads y as J times an estimate, and it is the estimate that is to be turned.
        readout = gain * old.information @ turn.T @ pseudo_inverse(old.information) @ readout
        matrices = replace(old, weights=rounded(old.weights + share * (weights.T - old.weights)), readout=readout)
        return matrices, gain * found - truth, claimed[None, :p, :p]

    return min(map(tried, _SHARES), key=lambda one: float(np.mean(one[1] ** 2)))
