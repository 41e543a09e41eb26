"""A recording: segments of events, with whatever is known of the movement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.clock import bin_centres_ns
from kinewave.base.errors import KinewaveError
from kinewave.recording.binned import Binned, BinnedLayout
from kinewave.recording.events import Events
from kinewave.recording.kinematics import Kinematics, Target
from kinewave.recording.layout import Layout


def no_trials() -> Ints:
    """Return an empty table of trials."""
    return np.empty((0, 2), dtype=np.int64)


@dataclass(frozen=True)
class Segment:
    """A stretch on one unbroken clock. Lags and the filter restart at its beginning."""

    events: Events
    """In time order."""
    start_ns: int
    """A moment in the first bin: in a file, the first event's."""
    last_ns: int
    """A moment in the last bin: in a file, the last event's."""
    kinematics: Kinematics | None = None
    trials_ns: Ints = field(default_factory=no_trials)
    """k × 2: start and stop, ordered by start."""
    binned: Binned | None = None

    def bins(self, bin_ns: int) -> Ints:
        """Return the numbers of its bins."""
        return np.arange(self.start_ns // bin_ns, self.last_ns // bin_ns + 1)

    def trial_rows(self, bin_ns: int) -> Ints:
        """Return, for each trial, the range of `bins` whose centres lie within it (k × 2)."""
        first, last = self.start_ns // bin_ns, self.last_ns // bin_ns
        edges = -((bin_ns // 2 - self.trials_ns) // bin_ns)
        return np.asarray(np.clip(edges, first, last + 1) - first)

    def before(self, stop_ns: int) -> "Segment":
        """Return the part before a moment, with no trace of what follows."""
        movement = self.kinematics
        return Segment(
            self.events[: np.searchsorted(self.events.time_ns, stop_ns)],
            self.start_ns,
            min(self.last_ns, stop_ns - 1),
            None if movement is None else movement[: np.searchsorted(movement.time_ns, stop_ns)],
            self.trials_ns[self.trials_ns[:, 1] <= stop_ns],
            self.binned and self.binned.between(self.start_ns, stop_ns),
        )


@dataclass(frozen=True)
class Recording:
    """What `read_recording` returns. Its fields are internal."""

    name: str
    segments: tuple[Segment, ...]
    counts_bin_ns: int | None = None
    """The bin width, if the file held counts. Its events then lie at bin centres."""
    electrodes: tuple[int, ...] = ()
    """Those that the file declares, even if they have no events."""
    gains_uv: Mapping[int, Sequence[float]] = field(default_factory=dict)
    """For each electrode whose gain is known, the microvolts in one unit of each wire's snippet."""
    series: tuple[str, ...] = ()
    """The names of the series that could be picked as kinematics."""
    switched_off: frozenset[int] = frozenset()
    """The channels that a service had switched off while it recorded this."""
    acquisition: Mapping[str, Any] = field(default_factory=dict)
    """What else is known of how the signal was made, as JSON. A model keeps it, so that a change can be noticed."""
    units: Mapping[str, str] = field(default_factory=dict)
    """Of velocity and position, where the file gives them."""
    read_as: Mapping[str, str] = field(default_factory=dict)
    """What the reader took, by topic."""
    set_aside: Mapping[str, int] = field(default_factory=dict)
    flight: Path | None = None
    """The flight recording that it was read from, which also holds estimates and control changes."""
    objection: str | None = None
    """Why nothing should be fitted or scored on it as it was read."""

    @property
    def layout(self) -> Layout | None:
        """The snippets' layout, if there are snippets."""
        snippets = self.segments[0].events.snippets
        return snippets.layout if snippets else None

    @property
    def feature_count(self) -> int:
        """How many features the rig sent with each event."""
        features = self.segments[0].events.features
        return 0 if features is None else int(features.shape[1])

    @property
    def binned_layout(self) -> BinnedLayout | None:
        """That of the binned values, if there are any."""
        binned = self.segments[0].binned
        return binned.layout if binned else None

    @property
    def own_bin_ns(self) -> int | None:
        """The width of the file's own bins, if it holds counts or binned values."""
        return self.counts_bin_ns or (self.binned_layout.bin_ns if self.binned_layout else None)

    @property
    def is_decoder_driven(self) -> bool:
        """Whether a decoder moved its cursor, so that the recorded movement is that decoder's output and no truth."""
        return bool(self.acquisition.get("decoder_gain"))

    def events_by_channel(self) -> dict[int, int]:
        """Count the events of each channel that has any."""
        counts = np.zeros(65536, dtype=np.int64)
        for segment in self.segments:
            counts += np.bincount(segment.events.channel, minlength=len(counts))
        return {int(channel): int(counts[channel]) for channel in np.flatnonzero(counts)}

    def bins(self, bin_ns: int) -> Ints:
        """Return the number of every bin of every segment. A bin's place here is its row."""
        return np.concatenate([segment.bins(bin_ns) for segment in self.segments])

    def trial_rows(self, bin_ns: int) -> Ints:
        """Return each trial's range of rows (k × 2)."""
        offsets = np.cumsum([0, *(len(segment.bins(bin_ns)) for segment in self.segments)])
        return np.concatenate([one.trial_rows(bin_ns) + at for one, at in zip(self.segments, offsets, strict=False)])

    def check_bins(self, bin_ns: int) -> None:
        """Refuse bins that would cut through those in which the file was counted."""
        if self.own_bin_ns and bin_ns % self.own_bin_ns:
            raise KinewaveError(
                f"{self.name} holds {'counts' if self.counts_bin_ns else 'values'} in {self.own_bin_ns / 1e6:g} ms "
                f"bins, so a model's bins must be a multiple of that, not {bin_ns / 1e6:g} ms"
            )

    def row_at(self, fraction: float, bin_ns: int) -> int:
        """Return the row that lies this far through the bins that the kinematics span."""
        spanned = []
        for segment in self.segments:
            centres_ns = bin_centres_ns(segment.bins(bin_ns), bin_ns)
            sample_ns = segment.kinematics.time_ns if segment.kinematics else np.array([1, 0])
            spanned.append((centres_ns >= sample_ns[0]) & (centres_ns <= sample_ns[-1]))
        rows = np.flatnonzero(np.concatenate(spanned))
        place = round(fraction * len(rows))
        return int(rows[place]) if place < len(rows) else sum(map(len, spanned))

    def first_test_row(self, test_fraction: float, bin_ns: int, by_trials: bool) -> int:
        """Return the row at which the held-out end begins. The paper's preset counts trials, not time."""
        if not test_fraction:
            return len(self.bins(bin_ns))
        trials = self.trial_rows(bin_ns)
        trials = trials[trials[:, 1] > trials[:, 0]]
        trained = round(len(trials) * (1 - test_fraction))
        if by_trials and 4 <= trained < len(trials):
            return int(trials[trained, 0])
        return self.row_at(1 - test_fraction, bin_ns)

    def before_row(self, row: int, bin_ns: int) -> "Recording":
        """Return the part before a row, with no trace of what follows."""
        kept = []
        for segment in self.segments:
            bins = segment.bins(bin_ns)
            if row > 0:
                kept.append(segment if row >= len(bins) else segment.before(int(bins[row]) * bin_ns))
            row -= len(bins)
        return replace(self, segments=tuple(kept))

    def truth(self, target: Target, bin_ns: int) -> Floats:
        """Return the target in every bin of every segment (bins × p), NaN where it is unknown."""
        if self.objection:
            raise KinewaveError(f"{self.name}: {self.objection}")
        known = [segment.kinematics for segment in self.segments if segment.kinematics is not None]
        if not known and self.series:
            raise KinewaveError(
                f"{self.name}: pick the kinematics with --position NAME,NAME or --velocity NAME,NAME "
                f"from: {', '.join(self.series)}"
            )
        if not known:
            raise KinewaveError(f"{self.name} has no kinematics: give them with --kinematics FILE")
        truth = np.concatenate(
            [
                (known[0][:0] if segment.kinematics is None else segment.kinematics).in_bins(
                    target, segment.bins(bin_ns), bin_ns
                )
                for segment in self.segments
            ]
        )
        if np.isnan(truth).all():
            times = np.concatenate([movement.time_ns for movement in known])
            raise KinewaveError(f"{self.name}: {self._why_no_truth(times)}")
        return truth

    def _why_no_truth(self, sample_ns: Ints) -> str:
        if not len(sample_ns):
            return "the kinematics hold no samples"
        start, last = min(s.start_ns for s in self.segments), max(s.last_ns for s in self.segments)
        if any(((sample_ns >= s.start_ns) & (sample_ns <= s.last_ns)).any() for s in self.segments):
            return "tracking is lost (NaN) wherever the kinematics overlap the events"
        return (
            f"the kinematics ({sample_ns.min() / 1e9:.3f} to {sample_ns.max() / 1e9:.3f} s) do not overlap "
            f"the events ({start / 1e9:.3f} to {last / 1e9:.3f} s); check their units, or give --clock-offset"
        )
