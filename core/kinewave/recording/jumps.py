"""Find jumps in tracking: glitches, wraps and re-centring. A jump is not a movement, so it becomes lost tracking."""

import itertools
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Bools, Floats, Ints
from kinewave.base.clock import MILLISECOND_NS
from kinewave.recording.kinematics import Kinematics

_LEAST_SAMPLES = 50
_STRIDE_NS = 50 * MILLISECOND_NS
_TIMES_BRISK, _TIMES_NEIGHBOURS, _TIMES_FASTEST = 4.0, 5.0, 3.5
_RARE_SHARE = 0.003
_SHORTEST_STAY = 5


def _size(vectors: Floats) -> Floats:
    """Return each row's length. An infinite one is lost tracking, like NaN, and so no jump."""
    sizes = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    return np.where(np.isfinite(vectors).all(axis=1), sizes, np.nan) if np.isinf(sizes).any() else np.asarray(sizes)


def _sudden(sizes: Floats, usual: Floats) -> Bools:
    """Mark sizes that are well beyond brisk, and either dwarf their neighbours or are far beyond the fastest."""
    usual = usual[(usual > 0) & (usual < np.inf)]
    if len(usual) < _LEAST_SAMPLES:
        return np.zeros(len(sizes), bool)
    brisk, fastest = np.quantile(usual[:: 1 + len(usual) // 200_000], [0.9, 0.99])
    sudden = sizes > _TIMES_BRISK * brisk
    rows = np.flatnonzero(sudden)
    around = np.nan_to_num(sizes[np.clip(rows[:, None] + [-2, -1, 1, 2], 0, len(sizes) - 1)])
    extreme = sizes[rows] > _TIMES_FASTEST * fastest
    sudden[rows] = sizes[rows] > _TIMES_NEIGHBOURS * np.sort(around, axis=1)[:, -2]
    sudden[rows[extreme]] |= np.count_nonzero(extreme) <= _RARE_SHARE * len(sizes)
    return np.asarray(sudden)


def _stays(position: Floats, landings: Ints) -> list[slice]:
    """Return the stretches between jumps that are no real position: brief, frozen, or far outside the workspace."""
    low, high = np.nanquantile(position[:: 1 + len(position) // 200_000], [0.1, 0.9], axis=0)
    edges, stays = [0, *landings.tolist(), len(position)], []
    for first, stop in itertools.pairwise(edges):
        part, spread = position[first:stop], 3 * float(np.max(high - low))
        outside = 10 * len(part) < len(position) and ((part < low - spread) | (part > high + spread)).any(axis=1).all()
        if outside or len(part) <= _SHORTEST_STAY or (part == part[0]).all():
            stays.append(slice(first, stop))
    return stays


def without_jumps(movement: Kinematics) -> tuple[Kinematics, int]:
    """Return the samples with NaN wherever tracking jumped, and how many jumps there were."""
    steps_ns = np.diff(movement.time_ns)
    if np.count_nonzero(steps_ns > 0) < _LEAST_SAMPLES:
        return movement, 0
    usual_ns = float(np.median(steps_ns[steps_ns > 0]))
    position, velocity, jumps = movement.position, movement.velocity, 0
    with np.errstate(over="ignore", invalid="ignore"):
        spoiled = np.zeros(len(movement), bool) if velocity is None else _sudden(speed := _size(velocity), speed)
        if position is not None:
            stride = max(round(_STRIDE_NS / usual_ns), 1)
            steps = _size(np.diff(position, axis=0)) * (steps_ns > 0) * usual_ns / np.maximum(steps_ns, usual_ns)
            landings = np.flatnonzero(_sudden(steps, _size(position[stride:] - position[:-stride]))) + 1
            if jumps := len(landings):
                position = position.copy()
                for stay in _stays(position, landings):
                    position[stay] = np.nan
                position[landings] = np.nan
            for offset in range(-2, 2) if velocity is not None else ():  # A velocity that was derived from it.
                near = np.clip(landings + offset, 0, len(movement) - 1)
                spoiled[near] |= speed[near] * usual_ns / 1e9 > 0.2 * steps[landings - 1]
    if velocity is not None and spoiled.any():
        velocity = np.where(spoiled[:, None], np.nan, velocity)
    return replace(movement, position=position, velocity=velocity), jumps or int(np.count_nonzero(spoiled))
