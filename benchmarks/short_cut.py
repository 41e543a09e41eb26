"""The baseline: a leave-one-out sweep as the paper computes it, in NumPy."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

SWEEP_BINS, TRIAL_BINS = 6000, 120


def sweep_seconds(equations: int, *, direct: bool = False, bins: int = 3) -> float:
    """Time a few bins, each with a Schur downdate or an inversion for every candidate, and scale to 6,000."""
    rng = np.random.default_rng(0)
    loading, mixing = rng.normal(size=(equations, 3)), rng.normal(size=(equations, 2 * equations))
    noise, predicted = mixing @ mixing.T, np.eye(3)
    others = [np.delete(np.arange(equations), left_out) for left_out in range(equations)]
    states, taken = np.zeros((equations, 3)), []
    with threadpool_limits(1):
        for observed in rng.normal(size=(bins, equations)):
            start = time.perf_counter()
            covariance = loading @ predicted @ loading.T + noise
            precision = np.linalg.inv(covariance)
            for left_out, kept in enumerate(others):
                if direct:
                    reduced = np.linalg.inv(covariance[np.ix_(kept, kept)])
                else:
                    border = precision[kept, left_out]
                    reduced = precision[np.ix_(kept, kept)] - np.outer(border, border / precision[left_out, left_out])
                gain = predicted @ loading[kept].T @ reduced
                states[left_out] = 0.95 * states[left_out] + gain @ (observed[kept] - loading[kept] @ states[left_out])
            taken.append(time.perf_counter() - start)
    return min(taken) * SWEEP_BINS


def shared_sweep_seconds(equations: int) -> float:
    """The fair baseline. Gains depend only on a bin's place in its trial, so all trials share them and run together."""
    trials, rng = SWEEP_BINS // TRIAL_BINS, np.random.default_rng(0)
    gains, loading = rng.normal(size=(equations * 3, equations)) / equations**2, rng.normal(size=(equations, 3))
    states, observed = np.zeros((equations, 3, trials)), rng.normal(size=(equations, trials))
    with threadpool_limits(1):
        start = time.perf_counter()
        for _ in range(TRIAL_BINS):
            feedback = (gains @ loading).reshape(equations, 3, 3)
            states = 0.95 * states - feedback @ states + (gains @ observed).reshape(equations, 3, trials)
        filtering = time.perf_counter() - start
    return sweep_seconds(equations) * TRIAL_BINS / SWEEP_BINS + filtering
