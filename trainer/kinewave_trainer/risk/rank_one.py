"""Score many candidates, each of which changes J and y by rank one, in one pass over the validation bins.

Each candidate has a SIMD lane, and runs a whole filter of its own in it. The filter's
gains depend only on the time since a run began, so all runs share them.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.compiled import bare_kernel, inlined, inner
from kinewave_trainer.fitting.dynamics import Dynamics
from kinewave_trainer.risk.simd import WIDTH, each, lane_array, load, prefetch, store

_AT_ONCE = 4 * WIDTH
_BINS_AHEAD = 4
_SETTLED = 1e-13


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


@inner
def _predict(covariance: Floats, transition: Floats, process_noise: Floats, product: Floats, out: Floats) -> None:
    """Write APA' + W, exactly symmetric."""
    d = len(covariance)
    for a in range(d):
        for b in range(d):
            total = each(0.0)
            for k in range(d):
                total = total + each(transition[a, k]) * load(covariance, (k, b))
            store(product, (a, b), total)
    for a in range(d):
        for b in range(a + 1):
            total = each(process_noise[a, b])
            for k in range(d):
                total = total + each(transition[b, k]) * load(product, (a, k))
            store(out, (a, b), total)
            store(out, (b, a), total)


@inner
def _observe(covariance: Floats, direction: Floats, sign: float, work: Floats) -> None:
    """Turn P into (P⁻¹ + sign·l·l')⁻¹, for the q values of l in `direction`."""
    d, q = len(covariance), len(direction)
    for a in range(d):
        total = each(0.0)
        for k in range(q):
            total = total + load(covariance, (a, k)) * load(direction, (k,))
        store(work, (a,), total)
    total = each(sign)
    for k in range(q):
        total = total + load(direction, (k,)) * load(work, (k,))
    scale = each(1.0) / total
    for a in range(d):
        scaled = load(work, (a,)) * scale
        for b in range(d):
            store(covariance, (a, b), load(covariance, (a, b)) - scaled * load(work, (b,)))


@inner
def _gains(covariance: Floats, transition: Floats, pulled: Floats, g: Floats, sign: float, out: Floats) -> None:
    """Write the d × (d + q + 1) matrix that maps (x, y, e) to the next x. `pulled` is JA."""
    d, q = len(covariance), len(g)
    for a in range(d):
        for b in range(d):
            total = each(transition[a, b])
            for k in range(q):
                total = total - load(covariance, (a, k)) * load(pulled, (k, b))
            store(out, (a, b), total)
        total = each(0.0)
        for k in range(q):
            store(out, (a, d + k), load(covariance, (a, k)))
            total = total + load(covariance, (a, k)) * load(g, (k,))
        store(out, (a, d + q), each(sign) * total)


@inner
def _has_settled(covariance: Floats, previous: Floats) -> bool:
    for a in range(len(covariance)):
        for b in range(a + 1):
            for c in range(WIDTH):
                bound = _SETTLED**2 * abs(covariance[a, a, c] * covariance[b, b, c])
                if (covariance[a, b, c] - previous[a, b, c]) ** 2 > bound:
                    return False
    return True


@inlined
def _decode_bins(
    bins: tuple[int, Ints, Ints, Floats, Floats],
    lanes: tuple[Floats, int, Floats, Floats, Floats, Floats, Floats, Floats],
    d: Any,
    q: Any,
) -> None:
    """Take every run one bin on, and add its squared errors."""
    step, starts, lengths, y, truth = bins
    data, first, offset, scale, padded, gains, states, error = lanes
    now, then = step & 1, 1 - (step & 1)
    for run in range(len(starts)):
        if lengths[run] <= step:
            break
        t = np.uint64(starts[run] + step)
        for tile in range(len(error)):
            column = first + tile * WIDTH
            prefetch(data, (starts[run] + step + _BINS_AHEAD, column))
            if column + WIDTH <= data.shape[1]:
                e = load(data, (t, column))
            else:
                for c in range(data.shape[1] - column):
                    padded[c] = data[t, np.uint64(column + c)]
                e = load(padded, (0,))
            e = (e - load(offset, (tile,))) * load(scale, (tile,))
            squares = load(error, (tile,))
            for a in range(d):
                row = a * (d + q + 1)
                x = load(gains, (tile, 0, row + d + q)) * e
                for k in range(q):
                    x = x + load(gains, (tile, 0, row + d + k)) * each(y[t, k])
                for k in range(d):
                    x = x + load(gains, (tile, 0, row + k)) * load(states, (now, run, tile, k))
                store(states, (then, run, tile, a), x)
                if a < truth.shape[1]:
                    x = x - each(truth[t, a])
                    squares = squares + x * x
            store(error, (tile,), squares)


@bare_kernel
def _squared_errors(
    shared: tuple[Floats, Floats, Floats, Floats, float],
    runs: tuple[Ints, Ints, Floats, Floats],
    candidates: tuple[Floats, Floats, Floats, Floats, Floats, int],
    work: tuple[Floats, Floats, Floats, Floats],
    error: Floats,
) -> None:
    """Add up each candidate's squared error. Arrays of candidates are tiles × ... × lanes."""
    transition, process_noise, factor, y, sign = shared
    starts, lengths, states, truth = runs
    g, pulled, offset, scale, data, first = candidates
    covariance, scratch, gains, padded = work
    tiles, d, q = len(error), len(transition), y.shape[1]
    settled = False
    for step in range(lengths[0]):
        now, then = step & 1, 1 - (step & 1)
        if not settled:
            settled = True
            for tile in range(tiles):
                previous, present = covariance[now, tile], covariance[then, tile]
                _predict(previous, transition, process_noise, scratch, present)
                for k in range(len(factor)):
                    _observe(present, factor[k], 1.0, scratch[0])
                _observe(present, g[tile], sign, scratch[0])
                _gains(present, transition, pulled[tile], g[tile], sign, gains[tile])
                settled = settled and _has_settled(present, previous)
        bins, lanes = (step, starts, lengths, y, truth), (data, first, offset, scale, padded, gains, states, error)
        # With sizes that are constants, the short loops unroll, which saves about a third of the time.
        if d == q == 2:
            _decode_bins(bins, lanes, np.int64(2), np.int64(2))
        elif d == q == 3:
            _decode_bins(bins, lanes, np.int64(3), np.int64(3))
        elif d == q == 4:
            _decode_bins(bins, lanes, np.int64(4), np.int64(4))
        elif d == q == 6:
            _decode_bins(bins, lanes, np.int64(6), np.int64(6))
        else:
            _decode_bins(bins, lanes, np.int64(d), np.int64(q))


def _in_tiles(array: Floats, tiles: int) -> Floats:
    """Turn (..., candidates) into (tiles, ..., lanes). The spare lanes are 0, and change nothing."""
    padded = np.zeros((*array.shape[:-1], tiles * WIDTH))
    padded[..., : array.shape[-1]] = array
    out = lane_array(tiles, *array.shape[:-1])
    out[:] = np.moveaxis(padded.reshape(*array.shape[:-1], tiles, WIDTH), -2, 0)
    return out


def _spread(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Copy an array into every lane of one of this shape."""
    out = lane_array(*shape)
    out[:] = array[..., None]
    return out


def _errors(
    dynamics: Dynamics, factor: Floats, j: Floats, y: Floats, runs: Runs, change: RankOne, part: slice
) -> Floats:
    scale = change.s[part] ** -0.5
    g, observed = change.g[:, part] * scale, dynamics.transition[: len(j)]
    pulled = (j @ observed)[:, :, None] + change.sign * g[:, None] * (observed.T @ g)
    tiles, (q, d) = -(-len(scale) // WIDTH), observed.shape
    tiled_g, tiled_pulled, offset, tiled_scale = (
        _in_tiles(one, tiles) for one in (g, pulled, change.offset[part], scale)
    )
    tiled_pulled[-1, :, :, len(scale) - (tiles - 1) * WIDTH :] = (j @ observed)[:, :, None]
    states = _spread(runs.initial[:, None], (2, len(runs.starts), tiles, d))
    covariance = _spread(runs.covariance, (2, tiles, d, d))
    error = lane_array(tiles)
    _squared_errors(
        (dynamics.transition, dynamics.process_noise, _spread(factor, factor.shape), y, change.sign),
        (runs.starts, runs.lengths, states, runs.truth),
        (tiled_g, tiled_pulled, offset, tiled_scale, np.ascontiguousarray(change.data), part.start),
        (covariance, lane_array(d, d), lane_array(tiles, d, d + q + 1), lane_array()),
        error,
    )
    return error.ravel()[: len(scale)]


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
        j, y, change = (
            j / dynamics.noise_scale,
            y / dynamics.noise_scale,
            replace(change, s=change.s * dynamics.noise_scale),
        )
        if (mixing := dynamics.mixing) is not None:
            j, y, change = mixing.T @ j @ mixing, y @ mixing, replace(change, g=mixing.T @ change.g)
        strength, directions = np.linalg.eigh(j)
        factor = (directions * np.sqrt(np.maximum(strength, 0.0))).T
    parts = [slice(first, first + _AT_ONCE) for first in range(0, len(change.s), _AT_ONCE)]
    run = threads.map if threads and len(parts) > 1 else map
    errors = np.concatenate(list(run(lambda part: _errors(dynamics, factor, j, y, runs, change, part), parts)))
    return np.where(np.isfinite(errors), errors / (runs.lengths.sum() * runs.truth.shape[1]), np.inf)


def unchanged_risk(dynamics: Dynamics | None, j: Floats, y: Floats, runs: Runs) -> float:
    """Return the mean squared error of the model as it is."""
    return float(risks(dynamics, j, y, runs, RankOne(1.0, np.zeros((len(j), 1)), np.ones(1), y, np.zeros(1)))[0])
