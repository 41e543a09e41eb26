"""Move a linear read-out towards new data, as far as the data's own folds bear out.

From day to day, an electrode mostly keeps the timing of its tuning, and changes its strength and direction. So the
change that is expected of the weights is mostly of that kind, which leaves far fewer numbers for one minute to settle.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave_trainer.algebra import inverse, solve_in_place
from kinewave_trainer.equations.candidates import Candidate

_PRIOR_SECONDS = (5000.0, 1500.0, 500.0, 150.0, 50.0, 10.0, 2.0)
"""How much new data the old weights may be worth."""
_OLD_SHARES = {1.0: 0.4, 0.8: 0.45, 0.5: 0.1, 0.0: 0.05}
"""What the old weights may be multiplied by, and how likely each is beforehand."""
_USUAL_SECONDS, _LOG_SPREAD, _UNCHANGED = 700.0, 0.7, 0.1
"""A short block's folds ask for a weaker prior than serves the rest of the day, so they must be clear about it."""
_HALF_CHANGE_S = 0.3
"""An equation that looks this far back is expected to change half as much as the latest."""
_COMMON_SHARE = 0.04
_INDEPENDENT_S = 2.0
"""About one movement: errors within it are far from independent."""


@dataclass(frozen=True)
class Rows:
    """The new data."""

    equations: Sequence[Candidate]
    columns: Array
    """N × R, centred."""
    blocks: Sequence[slice]
    bin_s: float
    is_intention: bool
    """The labels are where the user aimed, so the old decoder may be right but for a turn."""


def _unit(matrix: Floats) -> Floats:
    return np.asarray(matrix / (np.diag(matrix).mean() or 1.0))


def _expected_change(rows: Rows, main: Floats, covariance: Floats) -> Floats:
    """Return the prior covariance of the change in a column of weights. `main` holds the columns that matter most."""
    electrodes = np.array([one.electrode for one in rows.equations])
    tuning, precision = covariance @ main, inverse(covariance)
    retuned = precision @ (tuning @ tuning.T * (electrodes[:, None] == electrodes)) @ precision
    anything = np.diag([1 / (1 + one.lag * rows.bin_s / _HALF_CHANGE_S) for one in rows.equations])
    return _unit(_unit(retuned) + _unit(anything) + _COMMON_SHARE * _unit(main @ main.T))


def moved(
    rows: Rows, old: Floats, targets: Floats, main: int, covariance: Floats, threads: Executor
) -> tuple[Floats, Floats]:
    """Return new weights (N × m) for centred targets (R × m), and each row's estimate from a fit without its fold.

    Every prior strength is tried, and no change at all; they are averaged by how well each predicts the folds.
    """
    penalty = inverse(_expected_change(rows, old[:, :main], covariance))
    parts = [rows.columns[:, block] for block in rows.blocks]
    products = list(threads.map(lambda part: (part @ part.T).astype(np.float64), parts))
    crossed = [part @ targets[block].astype(part.dtype) for part, block in zip(parts, rows.blocks, strict=True)]
    whole, whole_crossed = np.sum(products, axis=0), np.sum(crossed, axis=0, dtype=np.float64)

    def candidates(left_out: int | None) -> Floats:
        gram, wanted = (
            (whole, whole_crossed)
            if left_out is None
            else (whole - products[left_out], whole_crossed - crossed[left_out])
        )
        found = [old]
        for seconds in _PRIOR_SECONDS:
            solved = solve_in_place(gram + penalty * seconds / rows.bin_s, np.hstack([wanted, gram @ old]))
            fresh, forgotten = np.split(solved, 2, axis=1)
            found += [fresh + share * (old - forgotten) for share in _OLD_SHARES]
        return np.stack(found, axis=1)

    def held_out(block: int) -> Array:
        weights = candidates(block)
        return np.asarray(parts[block].T @ weights.reshape(len(old), -1).astype(parts[block].dtype)).reshape(
            -1, *weights.shape[1:]
        )

    estimates = np.concatenate(list(threads.map(held_out, range(len(parts)))))
    errors = np.array([((estimates[:, one] - targets) ** 2).mean(axis=0) for one in range(estimates.shape[1])])
    evidence = -np.log(errors + 1e-300) * len(targets) * rows.bin_s / _INDEPENDENT_S / 2
    evidence[:, :main] = evidence[:, :main].sum(axis=1, keepdims=True)
    likely = np.exp(-0.5 * (np.log(np.array(_PRIOR_SECONDS) / _USUAL_SECONDS) / _LOG_SPREAD) ** 2)
    evidence += np.log(np.r_[_UNCHANGED, np.outer(likely / likely.sum(), list(_OLD_SHARES.values())).ravel()])[:, None]
    shares = np.exp(evidence - evidence.max(axis=0))
    shares /= shares.sum(axis=0)
    return np.einsum("nkm,km->nm", candidates(None), shares), np.einsum("rkm,km->rm", estimates, shares)
