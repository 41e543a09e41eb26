"""Training data, binned: each event's row and features, and the truth in each row."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from kinewave.base.arrays import Array, Bools, Floats, Ints
from kinewave.base.compiled import bare_kernel
from kinewave.base.mapped import release
from kinewave.model.spec import Inputs
from kinewave.recording.kinematics import Target
from kinewave.signals.families import Family, Signal, is_binned, rank_table, signal_sums
from kinewave.signals.features import grows_with_size
from kinewave.signals.levels import CENTRE, clip_of, floor_of, level_series, share_per_bin
from kinewave.signals.ranges import NO_LIMIT, bounds, usual_range
from kinewave_trainer.data.scaling import centre_and_scale

Key = tuple[int, Family, int]
"""What names a signal: its electrode, its family, and the power of its rank."""

LEAST_ACTIVE_BINS = 10
_RANKED_EVENTS = 10_000
_PIECE_ROWS = 40_000
_BUSY_QUANTILE, _TIMES_BUSY = 0.95, 3.0


def artefact_limit(values: Array) -> float:
    """Return three times a size that is rare but real: a few artefacts in training do not raise it."""
    if not (active := np.count_nonzero(values != 0)):
        return 1.0
    sizes, rank = np.abs(values), max(active - 5 - active // 1000, active // 2) + len(values) - active
    sizes.partition(rank)
    return 3.0 * float(sizes[rank])


@bare_kernel
def _mask(sums: Floats, bursts: Bools, least: float, most: float) -> None:
    for row in range(len(sums)):
        sums[row] = sums[row] if (sums[row] >= least) & (sums[row] <= most) & ~bursts[row] else np.nan


@dataclass(frozen=True)
class Levelling:
    """What a dataset whose signals are levelled holds besides."""

    memory_s: float
    burst_limit: float
    sizes: tuple[float, ...]
    """As in `Tracking`."""
    gains: Array
    """For each event, what brings its waveform to that size; empty if no size is followed."""
    units: Floats
    """Each dimension of the truth has been divided by this, its standard deviation."""


@dataclass(frozen=True)
class Dataset:
    """T rows: the bins of every segment, end to end. In a sorted model, each unit counts as an electrode."""

    inputs: Inputs
    target: Target
    truth: Floats
    """T × p, NaN where unknown."""
    age: Ints
    """Each row's index within its segment."""
    sessions: Ints
    """Recording i has rows `sessions[i]` up to `sessions[i + 1]`."""
    trials: Ints
    """k × 2 ranges of rows."""
    bursts: Bools
    """The rows that are artefacts as a whole."""
    electrodes: tuple[tuple[int, int | None], ...]
    """Each electrode's channel and unit."""
    first_event: Ints
    """Electrode i has events `first_event[i]` up to `first_event[i + 1]`, in time order."""
    event_row: Array
    features: Array
    position: Floats | None = None
    """T × p, if the target is velocity and position was recorded too."""
    components: Floats | None = None
    """channels × k × values, if the last k features are principal components."""
    binned: Array | None = None
    """electrodes × names × T, NaN where missing."""
    levelling: Levelling | None = None
    inherited: Mapping[Key, Signal] = field(default_factory=dict)
    """Levelled signals whose centre, and any look-up, an earlier model has settled."""
    _specs: dict[Key, Signal] = field(default_factory=dict)

    @cached_property
    def pieces(self) -> list[slice]:
        """The sessions, with long ones cut. Each piece starts from its own levels, so a worker needs no other."""
        spans = itertools.pairwise(self.sessions.tolist())
        edges = [np.linspace(start, stop, -((start - stop) // _PIECE_ROWS) + 1).astype(int) for start, stop in spans]
        return [slice(*pair) for own in edges for pair in itertools.pairwise(own.tolist())]

    @property
    def plain_families(self) -> list[Family]:
        """The count, and any binned values: what an electrode says with no waveform."""
        return [(), *((~name,) for name in range(len(self.inputs.binned.names) if self.inputs.binned else 0))]

    def events_of(self, electrode: int, rows: slice | None = None) -> slice:
        """Return where an electrode's events are, or those of them in some rows."""
        first, stop = self.first_event[electrode : electrode + 2].tolist()
        if rows is None:
            return slice(first, stop)
        edges = np.array([rows.start, rows.stop], self.event_row.dtype)
        return slice(*(first + self.event_row[first:stop].searchsorted(edges)).tolist())

    def _gains(self, events: slice) -> Array:
        return self.levelling.gains[events] if self.levelling else np.empty(0, np.float32)

    def _sums(self, electrode: int, spec: Signal) -> Floats:
        if is_binned(spec.family):
            assert self.binned is not None
            return np.array(self.binned[electrode, ~spec.family[0]], np.float64)
        own, names = self.events_of(electrode), self.inputs.features
        sums = signal_sums(spec, names, self.event_row[own], self.features[own], self._gains(own), len(self.truth))
        self.release(own)
        return sums

    def release(self, events: slice) -> None:
        """Give back the memory of these events, if they are in files."""
        for column in (self.event_row[events], self.features[events], self._gains(events)):
            release(column)

    def _unmeasured(self, electrode: int, family: Family, rank: int) -> Signal:
        (channel, unit), own = self.electrodes[electrode], self.events_of(electrode)
        spec = replace(
            self.inherited.get((electrode, family, rank), Signal(channel, family, 0, unit, mean=CENTRE)), limit=np.inf
        )
        if not rank or spec.knots:
            return spec
        sample = slice(own.start, own.stop, 1 + (own.stop - own.start) // _RANKED_EVENTS)
        gains, features = self._gains(sample), self.features[sample, family[0]]
        grows = len(gains) and grows_with_size(self.inputs.features[family[0]])
        knots, values = rank_table(features * gains if grows else features, rank)
        return replace(spec, knots=knots, values=values)

    def _measured(self, electrode: int, spec: Signal, masked: Floats) -> Signal:
        if not self.levelling:
            known = masked[np.isfinite(masked)]
            return replace(spec, mean=float(known.mean()) if len(known) else 0.0)
        alive = (one for one in self.pieces[::-1] if np.count_nonzero(np.abs(masked[one]) > 0) >= LEAST_ACTIVE_BINS)
        last = next(alive, slice(0, len(masked)))
        (level, spread), events = centre_and_scale(masked[last]), self.events_of(electrode, last)
        rate_hz = (events.stop - events.start) * 1e9 / ((last.stop - last.start) * self.inputs.bin_ns)
        return replace(spec, level=level, spread=spread, floor=floor_of(spread, 0.0 if spec.usual else rate_hz))

    def raw(self, electrode: int, family: Family, rank: int = 0) -> Floats:
        """Return a signal's sum in every row, with NaN where the decoder would mask an artefact."""
        spec = (known := self._specs.get((electrode, family, rank))) or self._unmeasured(electrode, family, rank)
        sums = self._sums(electrode, spec)
        if not known and is_binned(family):
            spec = replace(spec, limit=NO_LIMIT, usual=usual_range(sums))
        elif not known:
            spec = replace(spec, limit=min(artefact_limit(sums), 1e300) if family else max(artefact_limit(sums), 8.0))
        least, _, most = bounds(spec.usual) if spec.usual else (-spec.limit, 0.0, spec.limit)
        _mask(sums, self.bursts, float(least), float(most))
        if not known:
            self._specs[electrode, family, rank] = self._measured(electrode, spec, sums)
        return sums

    def spec(self, electrode: int, family: Family, rank: int = 0) -> Signal:
        """Describe a signal as a model stores it. With a `rank`, events add that power of their feature's rank."""
        if (electrode, family, rank) not in self._specs:
            self.raw(electrode, family, rank)
        return self._specs[electrode, family, rank]

    def signal(self, electrode: int, family: Family, rank: int = 0) -> Floats:
        """Return a signal as equations see it: `raw`, and then levelled if this dataset is."""
        values, spec = self.raw(electrode, family, rank), self.spec(electrode, family, rank)
        share = share_per_bin(self.levelling.memory_s if self.levelling else None, self.inputs.bin_ns)
        for piece in self.pieces if share else ():
            level_series(values[piece], spec.mean, spec.floor, clip_of(spec), share)
        return values

    def counts(self, electrode: int) -> Floats:
        """Return an electrode's count in every row, artefacts and all."""
        return np.bincount(self.event_row[self.events_of(electrode)], minlength=len(self.truth)).astype(np.float64)

    def only(self, piece: slice) -> "Dataset":
        """Return one piece, for forming the signals that have been measured on the whole."""
        spans = [self.events_of(electrode, piece) for electrode in range(len(self.electrodes))]
        events = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        size, levelling = piece.stop - piece.start, self.levelling
        if levelling and len(levelling.gains):
            levelling = replace(levelling, gains=levelling.gains[events])
        part = replace(
            self,
            truth=self.truth[piece],
            age=np.minimum(self.age[piece], np.arange(size)),
            sessions=np.array([0, size]),
            trials=self.trials[:0],
            bursts=self.bursts[piece],
            first_event=np.cumsum([0, *(span.stop - span.start for span in spans)]),
            event_row=self.event_row[events] - np.int32(piece.start),
            features=self.features[events],
            position=None,
            components=None,
            binned=None if self.binned is None else self.binned[:, :, piece],
            levelling=levelling,
        )
        self.release(slice(None))
        return part

    def shuffled(self, seed: int) -> "Dataset":
        """Return a control in which each electrode's features are dealt at random among its events."""
        rng = np.random.default_rng(seed)
        edges = self.first_event.tolist()
        order = [first + rng.permutation(last - first) for first, last in itertools.pairwise(edges)]
        return replace(self, features=self.features[np.concatenate(order)], _specs={})


def array_artefacts(data: Dataset) -> tuple[Bools, float]:
    """Mark each session's array-wide artefacts, even if there are many. Also return the last session's limit."""
    totals = np.zeros(len(data.truth), np.int64)
    for part in np.array_split(data.event_row, 16):
        totals += np.bincount(part, minlength=len(totals))
        release(part)
    bursts, limit = np.zeros(len(totals), bool), 0.0
    for start, stop in itertools.pairwise(data.sessions.tolist()):
        own = totals[start:stop]
        busy = float(np.quantile(own[own > 0], _BUSY_QUANTILE)) if own.any() else 0.0
        limit = min(artefact_limit(own), _TIMES_BUSY * busy) + 8
        bursts[start:stop] = own > limit
    return bursts, limit
