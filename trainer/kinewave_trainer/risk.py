"""Score many candidates, each of which changes J and y by rank one, in one pass over the validation bins.

Candidates are the innermost axis of every array, so each loop over them compiles to SIMD. The filter's
gains depend only on the time since a run began, so all runs share them.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.compiled import summing_inner, summing_kernel
from kinewave_trainer.dynamics import Dynamics

LANES = 48
_SETTLED = 1e-14


@dataclass(frozen=True)
class Runs:
    """The stretches of validation bins that are decoded, longest first."""

    starts: Ints
    lengths: Ints
    initial: Floats
    """runs × d: the state before each one's first bin."""
    covariance: Floats
    """The covariance of that state."""
    truth: Floats
    """bins × p, centred."""


@dataclass(frozen=True)
class RankOne:
    """For each candidate c: J += sign·g·g'/s and y_t += sign·g·e_t/s, with e_t = `data[t, c] − offset[c]`."""

    sign: float
    g: Floats
    """q × candidates."""
    s: Floats
    data: Floats
    offset: Floats


@summing_inner
def _observe(covariance: Floats, direction: Floats, sign: float, work: Floats) -> None:
    """Turn each lane's P into (P⁻¹ + sign·l·l')⁻¹, for its vector l in `direction` (q × lanes)."""
    d, _, lanes = covariance.shape
    for a in range(d + 1):
        for c in range(lanes):
            work[a, c] = 0.0
    for k in range(len(direction)):
        for a in range(d):
            for c in range(lanes):
                work[a, c] += covariance[a, k, c] * direction[k, c]
    for k in range(len(direction)):
        for c in range(lanes):
            work[d, c] += direction[k, c] * work[k, c]
    for c in range(lanes):
        work[d, c] = 1.0 / (sign + work[d, c])
    for a in range(d):
        for b in range(d):
            for c in range(lanes):
                covariance[a, b, c] -= work[a, c] * work[b, c] * work[d, c]


@summing_inner
def _predict(covariance: Floats, transition: Floats, process_noise: Floats, product: Floats, out: Floats) -> None:
    """Write each lane's APA' + W, exactly symmetric."""
    d, _, lanes = covariance.shape
    for a in range(d):
        for b in range(d):
            for c in range(lanes):
                product[a, b, c] = 0.0
            for k in range(d):
                weight = transition[a, k]
                for c in range(lanes):
                    product[a, b, c] += weight * covariance[k, b, c]
    for a in range(d):
        for b in range(a + 1):
            for c in range(lanes):
                out[a, b, c] = process_noise[a, b]
            for k in range(d):
                weight = transition[b, k]
                for c in range(lanes):
                    out[a, b, c] += weight * product[a, k, c]
            for c in range(lanes):
                out[b, a, c] = out[a, b, c]


@summing_inner
def _gains(covariance: Floats, transition: Floats, pulled: Floats, g: Floats, sign: float, out: Floats) -> None:
    """Write the d × (d + q + 1) matrix that maps (x, y, e) to the next x. `pulled` is each lane's JA."""
    d, _, lanes = covariance.shape
    q = len(g)
    for a in range(d):
        for b in range(d):
            for c in range(lanes):
                out[a, b, c] = transition[a, b]
            for k in range(q):
                for c in range(lanes):
                    out[a, b, c] -= covariance[a, k, c] * pulled[k, b, c]
        for c in range(lanes):
            out[a, d + q, c] = 0.0
        for k in range(q):
            for c in range(lanes):
                out[a, d + k, c] = covariance[a, k, c]
                out[a, d + q, c] += sign * covariance[a, k, c] * g[k, c]


@summing_inner
def _step(gains: Floats, state: Floats, y: Floats, e: Floats, truth: Floats, new: Floats, error: Floats) -> None:
    """Advance one run by one bin, and add its squared error."""
    d, lanes = state.shape
    q = len(y)
    for a in range(d):
        for c in range(lanes):
            new[a, c] = gains[a, d + q, c] * e[c]
        for k in range(q):
            observed = y[k]
            for c in range(lanes):
                new[a, c] += gains[a, k, c] * state[k, c] + gains[a, d + k, c] * observed
        for k in range(q, d):
            for c in range(lanes):
                new[a, c] += gains[a, k, c] * state[k, c]
    for a in range(len(truth)):
        true = truth[a]
        for c in range(lanes):
            error[c] += (new[a, c] - true) ** 2


@summing_kernel
def _squared_errors(
    matrices: tuple[Floats, Floats, Floats, Floats],
    runs: tuple[Ints, Ints, Floats, Floats, Floats],
    y: Floats,
    change: tuple[float, Floats, Floats, Floats, Floats, int],
    work: tuple[Floats, Floats, Floats, Floats],
    error: Floats,
) -> None:
    transition, process_noise, factor, pulled = matrices
    starts, lengths, states, covariance, truth = runs
    sign, g, data, offset, scale, first = change
    previous, product, gains, vectors = work
    d, _, lanes = covariance.shape
    e = vectors[d + 1]
    settled = False
    for step in range(lengths[0]):
        if not settled:
            previous, covariance = covariance, previous
            _predict(previous, transition, process_noise, product, covariance)
            for k in range(len(factor)):
                _observe(covariance, factor[k], 1.0, vectors)
            _observe(covariance, g, sign, vectors)
            _gains(covariance, transition, pulled, g, sign, gains)
            moving = False
            for a in range(d):
                for b in range(a + 1):
                    for c in range(lanes):
                        bound = _SETTLED**2 * abs(covariance[a, a, c] * covariance[b, b, c])
                        moving |= (covariance[a, b, c] - previous[a, b, c]) ** 2 > bound
            settled = not moving
        for run in range(len(starts)):
            if lengths[run] <= step:
                break
            t = starts[run] + step
            raw = data[t, first:]
            for c in range(min(lanes, len(raw))):
                e[c] = (raw[c] - offset[c]) * scale[c]
            _step(gains, states[step & 1, run], y[t], e, truth[t], states[1 - (step & 1), run], error)


def _lanes(array: Floats, width: int) -> Floats:
    """Copy an array into every lane."""
    return np.repeat(array[..., None], width, axis=-1)


def _tile(dynamics: Dynamics, factor: Floats, j: Floats, y: Floats, runs: Runs, change: RankOne, tile: slice) -> Floats:
    count = len(change.s[tile])
    width = -(-count // 16) * 16  # Whole SIMD iterations; the spare lanes change nothing.
    d, q = len(dynamics.transition), len(j)
    scale, offset, g = np.zeros(width), np.zeros(width), np.zeros((q, width))
    scale[:count], offset[:count] = change.s[tile] ** -0.5, change.offset[tile]
    g[:, :count] = change.g[:, tile] * scale[:count]
    observed = dynamics.transition[:q]
    pulled = (j @ observed)[:, :, None] + change.sign * g[:, None] * (observed.T @ g)
    error = np.zeros(width)
    _squared_errors(
        (dynamics.transition, dynamics.process_noise, _lanes(factor, width), np.ascontiguousarray(pulled)),
        (
            runs.starts,
            runs.lengths,
            _lanes(np.stack([runs.initial] * 2), width),
            _lanes(runs.covariance, width),
            runs.truth,
        ),
        y,
        (change.sign, g, change.data, offset, scale, tile.start),
        (np.zeros((d, d, width)), np.zeros((d, d, width)), np.zeros((d, d + q + 1, width)), np.zeros((d + 2, width))),
        error,
    )
    return error[:count]


def risks(
    dynamics: Dynamics | None, j: Floats, y: Floats, runs: Runs, change: RankOne, threads: Executor | None = None
) -> Floats:
    """Return each candidate's mean squared error under a Kalman filter, or with no dynamics, under OLE."""
    q = len(j)
    if dynamics is None:
        # OLE is a filter with no memory, whose P is already J⁻¹. The jitter makes a singular J merely bad.
        inverse = np.linalg.inv(j + np.diag(1e-13 * np.diag(j) + 1e-100)).astype(np.float64)
        dynamics, factor = Dynamics(np.zeros((q, q)), inverse, inverse), np.empty((0, q))
    else:
        strength, directions = np.linalg.eigh(j)
        factor = (directions * np.sqrt(np.maximum(strength, 0.0))).T
    tiles = [slice(first, first + LANES) for first in range(0, len(change.s), LANES)]
    each = threads.map if threads and len(tiles) > 1 else map
    errors = np.concatenate(list(each(lambda tile: _tile(dynamics, factor, j, y, runs, change, tile), tiles)))
    return np.where(np.isfinite(errors), errors / (runs.lengths.sum() * runs.truth.shape[1]), np.inf)
