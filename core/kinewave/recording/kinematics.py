"""Movement, and its value in each bin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.clock import JUMP_NS, MILLISECOND_NS, bin_centres_ns
from kinewave.base.errors import KinewaveError

Target = Literal["velocity", "position"]
QUANTITIES = ("velocity", "position", "target")


@dataclass(frozen=True)
class Kinematics:
    """m samples at any rate. Each quantity is m × p, with NaN where tracking was lost."""

    time_ns: Ints
    velocity: Floats | None = None
    position: Floats | None = None
    target: Floats | None = None

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | Array) -> "Kinematics":
        return Kinematics(self.time_ns[rows], **{name: got[rows] for name, got in self.quantities().items()})

    def quantities(self) -> dict[str, Floats]:
        """Return those that are present, by name."""
        return {name: getattr(self, name) for name in QUANTITIES if getattr(self, name) is not None}

    def merged(self) -> "Kinematics":
        """Return the samples in time order, with those of one moment made one."""
        time_ns, rows = np.unique(self.time_ns, return_inverse=True)
        merged = {}
        for name, values in self.quantities().items():
            known = ~np.isnan(values).all(axis=1)
            merged[name] = np.full((len(time_ns), values.shape[1]), np.nan)
            merged[name][rows[known]] = values[known]
        return Kinematics(time_ns, **merged)

    def velocity_or_slope(self) -> Floats:
        """Return each sample's velocity: as given, or else the change of position up to the next."""
        if self.velocity is not None and np.isfinite(self.velocity).any():
            return self.velocity
        assert self.position is not None
        steps_s = np.diff(self.time_ns, append=self.time_ns[-1:])[:, None] / 1e9
        return np.diff(self.position, axis=0, append=self.position[-1:]) / np.where(steps_s > 0, steps_s, np.nan)

    def in_bins(self, target: Target, bins: Ints, bin_ns: int) -> Floats:
        """Return the target at each bin's centre (bins × p), NaN where it is unknown.

        Without measured velocity, a bin's velocity is the change of position across it.
        """
        measured = self.velocity if target == "velocity" else self.position
        if measured is not None:
            return resample(self.time_ns, measured, bin_centres_ns(bins, bin_ns))
        if self.position is None:
            raise KinewaveError(f"the kinematics hold no {target}")
        start = resample(self.time_ns, self.position, bins * bin_ns)
        stop = resample(self.time_ns, self.position, (bins + 1) * bin_ns)
        velocity = (stop - start) * (1e9 / bin_ns)
        lost = self.time_ns[~np.isfinite(self.position).all(axis=1)] // bin_ns
        velocity[np.isin(bins, lost)] = np.nan
        return velocity


def longest_step_ns(time_ns: Ints) -> float:
    """Return the longest step between samples that is not a gap in tracking."""
    steps = np.diff(time_ns)
    steps = steps[steps > 0]
    return min(max(2.5 * float(np.median(steps)), 100.0 * MILLISECOND_NS), JUMP_NS) if len(steps) else 0.0


def resample(time_ns: Ints, values: Floats, at_ns: Ints) -> Floats:
    """Interpolate linearly, but never across lost samples or gaps, nor beyond the ends."""
    out = np.full((len(at_ns), values.shape[1]), np.nan)
    if not len(time_ns):
        return out
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
    before = np.clip(np.searchsorted(time_ns, at_ns, side="right") - 1, 0, len(time_ns) - 1)
    after = np.minimum(before + 1, len(time_ns) - 1)
    offset, step = at_ns - time_ns[before], time_ns[after] - time_ns[before]
    inside = (offset > 0) & (offset < step) & (step <= longest_step_ns(time_ns))
    share = (offset[inside] / step[inside])[:, None]
    start = values[before[inside]]
    out[inside] = start + share * (values[after[inside]] - start)  # Exact for a value that does not change.
    out[offset == 0] = values[before[offset == 0]]
    return out


def join_kinematics(parts: Sequence[Kinematics]) -> Kinematics:
    """Put samples end to end. A quantity that a part lacks is NaN there."""
    widths = {name: got.shape[1] for part in parts for name, got in part.quantities().items()}
    columns = {
        name: np.concatenate([part.quantities().get(name, np.full((len(part), width), np.nan)) for part in parts])
        for name, width in widths.items()
    }
    return Kinematics(np.concatenate([part.time_ns for part in parts]), **columns)
