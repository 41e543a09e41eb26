"""Set aside the electrodes that carry nothing of their own, and rank the rest by what they say of the movement."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from kinewave.base.arrays import Ints
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import MAX_LAG
from kinewave_trainer.algebra import whiten
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.data.scaling import centre_and_scale, standardised

LEAST_RATE_HZ = 0.1
LEAST_ACTIVE_BINS = 10
DUPLICATE_CORRELATION = 0.98
_LONGEST_HOLE = 8


def _name(electrode: tuple[int, int | None]) -> str:
    return str(electrode[0]) if electrode[1] is None else f"{electrode[0]} unit {electrode[1]}"


def _dead(data: Dataset) -> list[int]:
    """List channels with no events: those that the file declares, and short holes in a dense numbering."""
    alive = sorted({channel for channel, _ in data.electrodes})
    dead = set(data.inputs.channels) - set(alive)
    if len(alive) > (alive[-1] - alive[0] + 1) * 2 / 3:
        for low, high in itertools.pairwise(alive):
            dead.update(range(low + 1, high) if high - low <= _LONGEST_HOLE else ())
    return sorted(dead)


def screen(data: Dataset, rows: Ints, excluded: Mapping[int, str]) -> tuple[list[int], dict[str, str]]:
    """Return the electrodes worth modelling, by their counts in these rows, and why each of the others is not."""
    seconds = len(rows) * data.inputs.bin_ns / 1e9
    reasons = {str(channel): "dead" for channel in _dead(data)}
    active: list[int] = []
    unit_counts = np.empty((len(data.electrodes), len(rows)), np.float32)
    for electrode, name in enumerate(map(_name, data.electrodes)):
        counts = data.signal(electrode, ())[rows]
        known = counts[np.isfinite(counts)]
        if data.electrodes[electrode][0] in excluded:
            reasons[name] = excluded[data.electrodes[electrode][0]]
        elif np.count_nonzero(known) < LEAST_ACTIVE_BINS or known.sum() < LEAST_RATE_HZ * seconds:
            reasons[name] = "nearly silent" if known.any() else "dead"
        elif not known.std():
            reasons[name] = "constant"
        else:
            centred = np.nan_to_num(counts - known.mean())
            unit_counts[len(active)] = centred / np.linalg.norm(centred)
            active.append(electrode)
    correlation = unit_counts[: len(active)] @ unit_counts[: len(active)].T
    kept: list[int] = []
    for at, electrode in enumerate(active):
        twins = np.flatnonzero(correlation[at, kept] > DUPLICATE_CORRELATION)
        if len(twins):
            reasons[_name(data.electrodes[electrode])] = (
                f"duplicate of {_name(data.electrodes[active[kept[twins[0]]]])}"
            )
        else:
            kept.append(at)
    if not kept:
        raise KinewaveError("no channel is usable: all are excluded, dead, constant or nearly silent")
    ordered = dict(sorted(reasons.items(), key=lambda item: int(item[0].split()[0])))
    return [active[at] for at in kept], ordered


def best_uniform_lag(data: Dataset, electrodes: Sequence[int], rows: Ints) -> tuple[int, list[int]]:
    """Return the lag with the best mean R², and the electrodes in order of their R² there, the best first."""
    whitened = whiten(data.truth[rows])
    explained = np.zeros((len(electrodes), MAX_LAG + 1))
    lagged_rows = rows - np.arange(MAX_LAG + 1)[:, None]
    for index, electrode in enumerate(electrodes):
        counts = data.signal(electrode, ())
        lagged = standardised(counts, *centre_and_scale(counts))[lagged_rows]
        explained[index] = ((lagged @ whitened / len(rows)) ** 2).sum(axis=1) / np.maximum(lagged.var(axis=1), 1e-12)
    lag = int(explained.mean(axis=0).argmax())
    return lag, [electrodes[index] for index in np.argsort(-explained[:, lag], kind="stable")]
