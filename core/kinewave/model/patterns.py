"""Turn how far levelled signals strayed in training into the limits by which a stream tells drift from movement."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.model.spec import COMMON_ROWS, MOVEMENT_ROWS, Tracking
from kinewave.signals.families import Signal, waveform_factors

_RARE = 0.99
_LEAST_BOUND = 6.0
_BOUND_MARGIN, _CHANGE_MARGIN = 2.5, 4.0


def _at_right_angles(rows: Floats) -> Floats:
    """Return orthonormal rows, in order. One that adds nothing to those before it becomes 0."""
    out = np.zeros_like(rows)
    for index, row in enumerate(rows):
        left = row - out.T @ (out @ row)
        out[index] = left / size if (size := np.linalg.norm(left)) > 1e-6 * np.linalg.norm(row) else 0.0
    return out


def with_limits(
    tracking: Tracking, signals: Sequence[Signal], recent: Floats, least_variance: Floats, tuning: Floats
) -> tuple[Tracking, Floats]:
    """Return the tracking with its limits filled in, and the patterns.

    `recent` holds samples of each signal's recent mean. `tuning` has its slopes on the speed, and on each dimension.
    """
    unit = np.maximum((recent**2).mean(axis=1), least_variance) ** -0.5
    recent = recent * unit[:, None]
    common = np.array([(not waveform_factors(one.family), one.level / (one.spread + one.floor)) for one in signals]).T
    directions = _at_right_angles(np.vstack([common, tuning]) * unit)
    along, total = (directions @ recent) ** 2, (recent**2).sum(axis=0)
    movement = along[MOVEMENT_ROWS - COMMON_ROWS :].sum(axis=0)
    tracking = replace(
        tracking,
        most_movement=max(float(np.quantile(movement, _RARE)), _LEAST_BOUND * len(tuning)),
        usual_change=max(float((total - along.sum(axis=0)).mean()), 0.0),
        most_change=_CHANGE_MARGIN * max(float(np.quantile(total - movement, _RARE)), len(signals) + _LEAST_BOUND),
    )
    return tracking, np.vstack([unit, np.maximum(_BOUND_MARGIN * np.abs(recent).max(axis=1), _LEAST_BOUND), directions])
