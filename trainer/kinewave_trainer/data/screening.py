"""Set aside the electrodes that carry nothing of their own, and rank the rest by what they say of the movement."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from kinewave.base.arrays import Bools, Floats, Ints
from kinewave.base.errors import KinewaveError, warn
from kinewave.model.spec import MAX_LAG
from kinewave.signals.families import Family
from kinewave_trainer.algebra import whiten
from kinewave_trainer.data.dataset import LEAST_ACTIVE_BINS, Dataset, array_artefacts
from kinewave_trainer.data.scaling import centre_and_scale, standardised

LEAST_RATE_HZ = 0.1
DUPLICATE_CORRELATION = 0.98
_SAME_VALUES = 0.9999
"""Noise that all electrodes share can make their power correlate almost fully, and they still differ."""
_LONGEST_HOLE = 8
_WIDEST_LAG_S, _USUAL_LEADS_S, _TYPICAL_LEAD_S = 2.0, (-0.1, 0.25), 0.1
_CLOCK_ELECTRODES = 24


def _name(electrode: tuple[int, int | None]) -> str:
    return str(electrode[0]) if electrode[1] is None else f"{electrode[0]} unit {electrode[1]}"


def _dead(data: Dataset) -> list[int]:
    """List channels with no events: those that the file declares, and short holes in a dense numbering."""
    alive = sorted({channel for channel, _ in data.electrodes})
    dead = set(data.inputs.channels) - set(alive)
    if not data.inputs.binned and len(alive) > (alive[-1] - alive[0] + 1) * 2 / 3:
        for low, high in itertools.pairwise(alive):
            dead.update(range(low + 1, high) if high - low <= _LONGEST_HOLE else ())
    return sorted(dead)


def _flaw(values: Floats, family: Family, seconds: float) -> str | None:
    known = values[np.isfinite(values)]
    if np.count_nonzero(known) < LEAST_ACTIVE_BINS or (not family and known.sum() < LEAST_RATE_HZ * seconds):
        return "nearly silent" if known.any() else "dead"
    return None if np.ptp(known) else "constant"


def _screen_family(
    data: Dataset, family: Family, rows: Ints, calm: Bools, excluded: Mapping[int, str]
) -> dict[int, str | None]:
    """Return, for each electrode, why this signal of it is not worth modelling, if it is not."""
    seconds = len(rows) * data.inputs.bin_ns / 1e9
    reasons: dict[int, str | None] = {}
    active: list[int] = []
    units = np.empty((len(data.electrodes), len(rows)), np.float32)
    for electrode, (channel, _) in enumerate(data.electrodes):
        values = data.signal(electrode, family)[rows]
        reasons[electrode] = excluded.get(channel) or _flaw(values, family, seconds)
        if not reasons[electrode]:
            centred = np.nan_to_num(values - np.nanmean(values)) * calm  # An artefact makes all electrodes look alike.
            units[len(active)] = centred / (np.linalg.norm(centred) or 1.0)
            active.append(electrode)
    correlation = units[: len(active)] @ units[: len(active)].T
    kept: list[int] = []
    for at, electrode in enumerate(active):
        if len(twins := np.flatnonzero(correlation[at, kept] > (_SAME_VALUES if family else DUPLICATE_CORRELATION))):
            reasons[electrode] = f"duplicate of {_name(data.electrodes[active[kept[twins[0]]]])}"
        else:
            kept.append(at)
    return reasons


def screen(data: Dataset, rows: Ints, excluded: Mapping[int, str]) -> tuple[dict[int, list[Family]], dict[str, str]]:
    """Return the electrodes worth modelling, each with its sound plain families, and why each of the others is not."""
    reasons = {str(channel): "dead" for channel in _dead(data)}
    calm = ~array_artefacts(data)[0][rows]
    flaws = {family: _screen_family(data, family, rows, calm, excluded) for family in data.plain_families}
    usable = {}
    for electrode, name in enumerate(map(_name, data.electrodes)):
        if sound := [family for family, own in flaws.items() if not own[electrode]]:
            usable[electrode] = sound
        else:
            reasons[name] = max((str(own[electrode]) for own in flaws.values()), key=lambda flaw: flaw != "dead")
    if not usable:
        raise KinewaveError("no channel is usable: all are excluded, dead, constant or nearly silent")
    return usable, dict(sorted(reasons.items(), key=lambda item: int(item[0].split()[0])))


def best_uniform_lag(data: Dataset, plain: Mapping[int, list[Family]], rows: Ints) -> tuple[int, list[int]]:
    """Return the lag with the best mean R², and the electrodes in order of their R² there, the best first."""
    whitened, electrodes = whiten(data.truth[rows]), list(plain)
    explained = np.zeros((len(electrodes), MAX_LAG + 1))
    lagged_rows = rows - np.arange(MAX_LAG + 1)[:, None]
    for index, electrode in enumerate(electrodes):
        counts = data.signal(electrode, plain[electrode][0])
        lagged = standardised(counts, *centre_and_scale(counts))[lagged_rows]
        explained[index] = ((lagged @ whitened / len(rows)) ** 2).sum(axis=1) / np.maximum(lagged.var(axis=1), 1e-12)
    lag = int(explained.mean(axis=0).argmax())
    return lag, [electrodes[index] for index in np.argsort(-explained[:, lag], kind="stable")]


def check_clock(data: Dataset, signals: Sequence[tuple[int, Family]], rows: Ints) -> None:
    """Warn if the counts explain the velocity far better at a lag that no brain has: a clock is then off."""
    bin_s = data.inputs.bin_ns / 1e9
    reach, size = int(_WIDEST_LAG_S / bin_s), next_fast_len(len(data.truth) + int(_WIDEST_LAG_S / bin_s), real=True)
    if data.target != "velocity" or len(rows) < 20 * reach or reach < 3:
        return
    movement = np.zeros_like(data.truth, np.float32)
    movement[rows] = whiten(data.truth[rows])
    spectrum, explained = rfft(movement.T, size), np.zeros(2 * reach + 1)
    for key in signals[:_CLOCK_ELECTRODES]:
        signal = data.signal(*key)
        counts = standardised(signal, *centre_and_scale(signal)).astype(np.float32)
        products = irfft(spectrum * rfft(counts, size).conj(), size)[:, np.arange(-reach, reach + 1)]
        explained += (products.astype(np.float64) ** 2).sum(axis=0) / len(rows)
    lead_s = np.arange(-reach, reach + 1) * bin_s
    best = int(explained.argmax())
    usual = explained[(lead_s >= _USUAL_LEADS_S[0]) & (lead_s <= _USUAL_LEADS_S[1])].max()
    if explained[best] > max(1.03 * usual, 3 * np.median(explained), 10 * len(signals[:_CLOCK_ELECTRODES])):
        how = (
            f"lead the movement by {lead_s[best]:.2f} s"
            if lead_s[best] > 0
            else f"follow the movement by {-lead_s[best]:.2f} s"
        )
        warn(
            f"the spikes {how}, which is beyond the lags that a brain has; the kinematics' clock is probably off, "
            f"so try --clock-offset {_TYPICAL_LEAD_S - lead_s[best]:.2f}"
        )
