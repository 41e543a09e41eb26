"""How well a cursor was steered, and whether it was a decoder that moved it. Both come of position and target alone."""

import itertools
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.recording.kinematics import Kinematics, resample

NEAR_SHARE = 0.25
"""A reach has succeeded if the target moves on while the cursor is within this share of the usual distance."""
_LEAST_BINS, _BINS_A_LOOK, _LONGEST_DELAY_BINS = 30, 300, 6
_DRIVEN_CORRELATION, _DRIVEN_SHARE = 0.8, 0.2


@dataclass(frozen=True)
class Reaches:
    """Sums over some reaches. Time and efficiency count up to the start of the last stay at the target."""

    trials: int = 0
    successes: int = 0
    seconds: float = 0.0
    efficiency: float = 0.0

    def __add__(self, other: "Reaches") -> "Reaches":
        return Reaches(*(one + two for one, two in zip(vars(self).values(), vars(other).values(), strict=True)))

    def summary(self) -> dict[str, float | None]:
        """Return the means. A failure counts for its whole time, and for no efficiency."""
        return {
            "trials": self.trials,
            "success_rate": self.successes / self.trials if self.trials else None,
            "time_to_target_s": self.seconds / self.trials if self.trials else None,
            "path_efficiency": self.efficiency / self.successes if self.successes else None,
        }


def score_reach(time_ns: Ints, position: Floats, target: Floats, radius: float) -> Reaches:
    """Score the samples from one target's appearance to the next's."""
    outside = np.flatnonzero(np.linalg.norm(position - target, axis=1) > radius)
    if not len(outside):
        return Reaches()
    if (arrived := outside[-1] + 1) == len(position):
        return Reaches(1, 0, int(time_ns[-1] - time_ns[0]) / 1e9)
    length = float(np.linalg.norm(np.diff(position[: arrived + 1], axis=0), axis=1).sum())
    return Reaches(
        1, 1, int(time_ns[arrived] - time_ns[0]) / 1e9, float(np.linalg.norm(position[arrived] - position[0])) / length
    )


def pointing(values: Floats, away: Floats) -> float | None:
    """Return the mean cosine of the angle between velocities and the ways to their targets: 1 is straight at them."""
    sizes = np.linalg.norm(values, axis=1) * np.linalg.norm(away, axis=1)
    return float(((values * away).sum(axis=1)[sizes > 0] / sizes[sizes > 0]).mean()) if (sizes > 0).any() else None


def _agreement(sent: Floats, moved: Floats) -> float:
    """Return how closely a movement repeats the bin-to-bin jitter of estimates, at the best delay; NaN if unknown.

    A hand may agree well with a good decoder, but never with its noise.
    """
    best = np.nan
    for delay in range(_LONGEST_DELAY_BINS):
        then, now = np.diff(sent[: len(sent) - delay], axis=0), np.diff(moved[delay:], axis=0)
        known = np.isfinite(then + now).all(axis=1)
        if known.sum() >= _LEAST_BINS and then[known].any() and now[known].any():
            repeated = then[known] @ np.linalg.lstsq(then[known], now[known])[0]
            best = np.fmax(best, np.linalg.norm(repeated) / np.linalg.norm(now[known]))
    return float(best)


def is_driven(ends_ns: Ints, sent: Floats, movement: Kinematics, is_position: bool = False) -> bool | None:
    """Tell whether the estimates of the bins that end at these times moved the cursor; None if that cannot be told."""
    quantity = movement.position if is_position or movement.velocity is None else movement.velocity
    if quantity is None or len(movement) < 2 or len(ends_ns) < _LEAST_BINS or quantity.shape[1] != sent.shape[1]:
        return None
    own = quantity if is_position else movement.velocity_or_slope()
    bin_ns = int(np.median(np.diff(ends_ns)))
    edges = np.linspace(0, len(sent), len(sent) // _BINS_A_LOOK + 2).astype(int).tolist()
    moved = [resample(movement.time_ns, own, ends_ns - back) for back in (bin_ns, bin_ns // 2)]
    looks = np.fmax.reduce([[_agreement(sent[a:b], one[a:b]) for a, b in itertools.pairwise(edges)] for one in moved])
    known = looks[np.isfinite(looks)]
    return bool(np.mean(known > _DRIVEN_CORRELATION) > _DRIVEN_SHARE) if len(known) else None
