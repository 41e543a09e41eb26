"""Signal families. A signal is one electrode's sum over a bin, and its family says what each event adds to it.

Training and the live path both sum with `event_share`, so a family that is defined here is the same in both.
A binned family has no events: the rig gives its value for each bin, and from there on it is a signal like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import bare_kernel, inlined, summing_inlined
from kinewave.signals.features import grows_with_size

Family = tuple[int, ...]
"""The features that are multiplied for each event: () counts, (0,) sums F1, (0, 0) sums F1².

(~k,), which is negative, is the electrode's kth binned value."""


MAX_ORDER = 5

_ONE = np.uint64(1)
"""An unsigned index is not checked for counting from the end."""
_RAMPS_AT_ONCE = 8
_QUANTILES = np.linspace(0.02, 0.98, _RAMPS_AT_ONCE + 1)


def is_binned(family: Family) -> bool:
    """Tell whether the rig gives it for each bin."""
    return bool(family) and family[0] < 0


def waveform_factors(family: Family) -> Family:
    """Return the waveform features that it reads: none for a count or a binned value."""
    return () if is_binned(family) else family


@dataclass(frozen=True)
class Signal:
    """One electrode's sum, over each bin's events, of a family's product of features."""

    channel: int
    family: Family
    limit: float
    """A sum beyond ± this is an artefact, and is treated as missing."""
    unit: int | None = None
    """In a sorted model, the one unit whose events count."""
    knots: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    """A look-up that each event's product goes through first, such as to its centred rank on this electrode."""
    mean: float = 0.0
    """Within a window, this stands for a missing bin. A levelled signal is centred on it."""
    level: float = 0.0
    spread: float = 0.0
    """If the model follows levels: the sum's mean and standard deviation on the last day of training."""
    floor: float = 0.0
    usual: tuple[float, ...] = ()
    """For a binned value, its `usual_range` in training."""

    @property
    def rank(self) -> int:
        """0 with no look-up, 1 with a rising one, which is a rank, and 2 for the rank's square."""
        return 0 if not self.knots else 1 if list(self.values) == sorted(self.values) else 2

    def family_name(self, features: tuple[str, ...]) -> str:
        """Return "F1", "rank F1" or "rank F1, squared"."""
        return ("{}", "rank {}", "rank {}, squared")[self.rank].format(family_name(self.family, features))


def family_name(family: Family, names: tuple[str, ...]) -> str:
    """Return "count", "F1", "F1^2", "F1*F3" and so on, given a model's `family_names`."""
    powers = {names[feature]: family.count(feature) for feature in family}
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items()) or "count"


def waveform_families(features: int, moments: int, cross_moments: bool) -> list[Family]:
    """List the powers of each feature, then perhaps the product of each pair."""
    powers: list[Family] = [(feature,) * power for feature in range(features) for power in range(1, moments + 1)]
    return [*powers, *(combinations(range(features), 2) if cross_moments else ())]


def rank_table(values: Array, power: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the look-up from a feature to its rank among these, or the rank's square, with a mean of 0.

    A raw moment is mostly a copy of the count. A centred one says only which neurons fired.
    """
    sample = np.sort(values).astype(np.float64)  # Quantiles and look-ups are far quicker in order.
    places = _QUANTILES * (len(sample) - 1)
    below, above = sample[np.floor(places).astype(int)], sample[np.ceil(places).astype(int)]
    knots, which = np.unique(below + places % 1 * (above - below), return_inverse=True)
    if len(knots) < 2:
        return (0.0, 1.0), (0.0, 0.0)
    table = (np.bincount(which, _QUANTILES) / np.bincount(which) - 0.5) ** power
    return tuple(knots.tolist()), tuple((table - np.interp(sample, knots, table).mean()).tolist())


class Shares(NamedTuple):
    """Signals laid out for `event_share`."""

    factors: Array
    """For each signal, the features that it multiplies, padded with the index of `own` that holds 1."""
    own: Floats
    """Scratch for one event's features, followed by a 1."""
    first_block: Array
    """A signal's look-up is blocks `first_block[signal]` up to `first_block[signal + 1]` of `ramps`."""
    ramps: Floats
    """blocks × 3 × 8: starts, widths and slopes. A look-up is a sum of ramps, which needs no search or division."""
    lowest: Floats
    """Each look-up's value at its first knot."""
    grows: Array
    """For each feature, whether it grows with the waveform's size."""


def _ramps(signal: Signal) -> Floats:
    steps = pairwise(zip(signal.knots, signal.values, strict=True))
    ramps = [(start, stop - start, (high - low) / (stop - start)) for (start, low), (stop, high) in steps]
    ramps += [(0.0, 0.0, 0.0)] * (-len(ramps) % _RAMPS_AT_ONCE)
    return np.array(ramps, np.float64).reshape(-1, _RAMPS_AT_ONCE, 3).swapaxes(1, 2)


def lay_out_shares(signals: Sequence[Signal], features: Sequence[str]) -> Shares:
    """Prepare signals of events that have these features."""
    families, ramps = [waveform_factors(signal.family) for signal in signals], list(map(_ramps, signals))
    order = max(*map(len, families), 1)
    padded = [[*family, *[len(features)] * (order - len(family))] for family in families]
    return Shares(
        factors=np.array(padded, dtype=np.uint8),
        own=np.ones(len(features) + 1),
        first_block=np.cumsum([0, *map(len, ramps)]).astype(np.uint32),
        ramps=np.concatenate(ramps).copy(order="C"),
        lowest=np.array([signal.values[0] if signal.values else 0.0 for signal in signals], np.float64),
        grows=np.array(list(map(grows_with_size, features)), bool),
    )


@inlined
def load_event(shares: Shares, features: Array, event: int, gain: float) -> None:
    """Make this the event whose shares are asked for, with its waveform multiplied by a gain."""
    for feature in range(len(shares.grows)):
        shares.own[feature] = features[event, feature] * (gain if shares.grows[feature] else 1.0)


@summing_inlined
def _climb(ramps: Floats, block: np.uint64, value: float) -> float:
    """Return what one block of ramps adds to a look-up."""
    total = 0.0
    for ramp in range(_RAMPS_AT_ONCE):
        along, width = value - ramps[block, 0, ramp], ramps[block, 1, ramp]
        along = along if along > 0.0 else 0.0
        total += ramps[block, 2, ramp] * (along if along < width else width)
    return total


@inlined
def event_share(shares: Shares, signal: np.uint64) -> float:
    """Return what the loaded event adds to a signal: the product of its family's features, through any look-up."""
    product: float = shares.own[shares.factors[signal, 0]]
    factor = 1
    while factor < shares.factors.shape[1]:
        product *= shares.own[shares.factors[signal, factor]]
        factor += 1
    block, stop = np.uint64(shares.first_block[signal]), shares.first_block[signal + _ONE]
    total = shares.lowest[signal] if block < stop else product
    while block < stop:
        total += _climb(shares.ramps, block, product)
        block += _ONE
    return total


@bare_kernel
def _add_events(shares: Shares, rows: Array, features: Array, gains: Array, out: Floats) -> None:
    for event in range(len(rows)):
        load_event(shares, features, event, gains[event] if len(gains) else 1.0)
        out[rows[event]] += event_share(shares, np.uint64(0))


def signal_sums(signal: Signal, names: Sequence[str], rows: Array, features: Array, gains: Array, bins: int) -> Floats:
    """Return a signal in every bin, given the bin, the features and any gain of each of its electrode's events."""
    _add_events(lay_out_shares([signal], names), rows, features, gains, sums := np.zeros(bins))
    return sums
