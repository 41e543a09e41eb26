"""Threshold crossings, as columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kinewave.base.arrays import Array, Floats, Ints
from kinewave.base.mapped import gathered, moved_to_disk, release
from kinewave.recording.layout import Layout


@dataclass(frozen=True)
class Snippets:
    """Waveforms that stay where they are, often in a mapped file, until a stretch is loaded."""

    stored: Array
    """All snippets, m × wires × samples, of a type that `dtype` can hold."""
    rows: Ints
    """The row of `stored` for each event."""
    hz: float

    @classmethod
    def of(cls, stored: Array, hz: float) -> "Snippets":
        """Wrap an array that has one row for each event."""
        return cls(stored, np.arange(len(stored)), hz)

    @property
    def layout(self) -> Layout:
        """The snippets' shape and rate."""
        return Layout(samples=self.stored.shape[2], wires=self.stored.shape[1], hz=self.hz)

    @property
    def dtype(self) -> np.dtype[np.int16] | np.dtype[np.float32]:
        """The type that they are loaded, and sent, as."""
        return np.dtype(np.int16) if np.can_cast(self.stored.dtype, np.int16) else np.dtype(np.float32)

    def in_order(self) -> Array:
        """As `load`, but if all are stored in order, they stay where they are."""
        is_whole = self.stored.dtype == self.dtype and np.array_equal(self.rows, np.arange(len(self.stored)))
        return self.stored if is_whole else self.load()

    def load(self) -> Array:
        """Return them as one contiguous array, n × wires × samples."""
        return gathered(self.stored, self.rows, self.dtype)


def snippet_sizes(snippets: Array) -> Floats:
    """Return the range of each of n snippets, over all its wires: what an electrode's health is judged by."""
    flat = snippets.reshape(len(snippets), -1)
    return np.asarray(flat.max(axis=1).astype(float) - flat.min(axis=1))


@dataclass(frozen=True)
class Events:
    """n events. They carry snippets, features that the rig computed, or neither."""

    time_ns: Ints
    channel: Array
    """The rig's own electrode numbers, uint16."""
    snippets: Snippets | None = None
    features: Array | None = None
    """n × L, float32."""
    unit: Array | None = None
    """Sort labels, int32, with 0 for hash."""

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, rows: slice | Array) -> "Events":
        return Events(
            self.time_ns[rows],
            self.channel[rows],
            self.snippets and replace(self.snippets, rows=self.snippets.rows[rows]),
            None if self.features is None else self.features[rows],
            None if self.unit is None else self.unit[rows],
        )

    def on_disk(self) -> "Events":
        """Return them with every large column in a temporary file."""
        snippets = self.snippets
        if snippets:  # Segments may share what is stored, and each must not copy it all.
            is_most = 2 * len(snippets.rows) > len(snippets.stored)
            stored = moved_to_disk(snippets.stored) if is_most else snippets.stored
            snippets = Snippets(stored, moved_to_disk(snippets.rows), snippets.hz)
        features, unit = (None if one is None else moved_to_disk(one) for one in (self.features, self.unit))
        return Events(moved_to_disk(self.time_ns), moved_to_disk(self.channel), snippets, features, unit)

    def release(self) -> None:
        """Give back the memory of the columns that are in files."""
        snippets = (self.snippets.rows, self.snippets.stored) if self.snippets else ()
        for column in (self.time_ns, self.channel, self.features, self.unit, *snippets):
            if column is not None:
                release(column)

    def sorted(self) -> "Events":
        """Return them in time order; ties keep their order."""
        if (self.time_ns[1:] >= self.time_ns[:-1]).all():
            return self
        return self[np.argsort(self.time_ns, kind="stable")]

    def between(self, start_ns: int, stop_ns: int) -> "Events":
        """Return those in [start, stop). They must be in time order."""
        first, last = np.searchsorted(self.time_ns, [start_ns, stop_ns])
        return self[first:last]


def join_events(parts: Sequence[Events]) -> Events:
    """Put events of one kind end to end. Snippets of several sources are loaded into memory."""
    snippets = [part.snippets for part in parts if part.snippets]
    joined = None
    if snippets and all(other.stored is snippets[0].stored for other in snippets):
        joined = replace(snippets[0], rows=np.concatenate([other.rows for other in snippets]))
    elif snippets:
        joined = Snippets.of(np.concatenate([other.load() for other in snippets]), snippets[0].hz)
    features = [part.features for part in parts if part.features is not None]
    units = [part.unit for part in parts if part.unit is not None]
    return Events(
        np.concatenate([part.time_ns for part in parts]),
        np.concatenate([part.channel for part in parts]),
        joined,
        np.concatenate(features) if features else None,
        np.concatenate(units) if len(units) == len(parts) else None,
    )


def no_events() -> Events:
    """Return none, as a recording of binned values alone has."""
    return Events(np.empty(0, np.int64), np.empty(0, np.uint16))
