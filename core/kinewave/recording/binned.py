"""Real values for each channel in each bin, such as spike-band power."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kinewave.base.arrays import Array, Ints
from kinewave.base.clock import MILLISECOND_NS, SECOND_NS, bin_centres_ns
from kinewave.base.errors import KinewaveError

MAX_NAMES = 16
_LONGEST_NAME = 40


def plain_names(count: int) -> tuple[str, ...]:
    """Return what values are called where nobody has named them."""
    return ("binned",) if count == 1 else tuple(f"binned {at + 1}" for at in range(count))


@dataclass(frozen=True)
class BinnedLayout:
    """A row of binned values has, for each of `channels` in turn, a value for each of `names`."""

    channels: tuple[int, ...]
    names: tuple[str, ...] = ("binned",)
    bin_ns: int | None = None
    """The time that a row covers. A rig may leave it out, and then it is the model's."""

    def __str__(self) -> str:
        width = f" in {self.bin_ns / 1e6:g} ms bins" if self.bin_ns else ""
        return f"{', '.join(self.names)} on {len(self.channels)} channels{width}"

    @property
    def size(self) -> int:
        """How many values a row has."""
        return len(self.channels) * len(self.names)

    def problem(self) -> str | None:
        """Say why this layout is not usable, if it is not."""
        channels, names = self.channels, self.names
        if not channels or len(set(channels)) < len(channels) or not 0 <= min(channels) <= max(channels) <= 65535:
            return "binned values need channels from 0 to 65535, each named once"
        if not 1 <= len(set(names)) == len(names) <= MAX_NAMES:
            return f"a channel must have 1 to {MAX_NAMES} binned values, with different names"
        if not all(0 < len(name) <= _LONGEST_NAME and name.isprintable() for name in names):
            return f"the name of a binned value must have 1 to {_LONGEST_NAME} printable characters"
        if self.bin_ns is not None and not MILLISECOND_NS <= self.bin_ns <= SECOND_NS:
            return "the bins of binned values must be from 1 ms to 1 s wide"
        return None

    def places_in(self, given: "BinnedLayout | None") -> Ints:
        """Return where each value lies in a row of another layout, or -1: channels × names.

        Values are matched by name; or by their order, if one side has left them unnamed.
        """
        if given is None:
            raise KinewaveError(f"the model needs binned values ({self}), and there are none")
        if set(self.names) <= set(given.names):
            order = [given.names.index(name) for name in self.names]
        elif len(self.names) == len(given.names) and plain_names(len(self.names)) in (self.names, given.names):
            order = list(range(len(self.names)))
        else:
            raise KinewaveError(
                f"the model needs the binned values {', '.join(self.names)}, not {', '.join(given.names)}"
            )
        place = {channel: at * len(given.names) for at, channel in enumerate(given.channels)}
        firsts = np.array([place.get(channel, -1) for channel in self.channels])[:, None]
        if firsts.max() < 0:
            raise KinewaveError("the binned values are on none of the model's channels: check how they are numbered")
        return np.where(firsts < 0, -1, firsts + np.array(order))


class Rows(NamedTuple):
    """What one message carries: float32 rows, the last of them for the last bin that it closes."""

    layout: BinnedLayout
    values: bytes

    @property
    def bins(self) -> int:
        """How many rows there are."""
        return len(self.values) // (4 * self.layout.size)

    def table(self) -> Array:
        """Return them as rows × channels × names."""
        return np.frombuffer(self.values, "<f4").reshape(-1, len(self.layout.channels), len(self.layout.names))


def averaged(values: Array, rows_a_bin: int) -> Array:
    """Join rows into wider bins. A bin that lacks any of its rows is missing."""
    if rows_a_bin == 1:
        return values
    with np.errstate(invalid="ignore"):
        return np.asarray(values.reshape(-1, rows_a_bin, *values.shape[1:]).mean(axis=1, dtype=np.float64), np.float32)


@dataclass(frozen=True)
class Binned:
    """A table of successive bins. A value that is not finite is missing."""

    layout: BinnedLayout
    first: int
    """The number of the first row's bin."""
    values: Array
    """rows × channels × names, float32."""

    @property
    def bin_ns(self) -> int:
        """The time that a row covers."""
        assert self.layout.bin_ns
        return self.layout.bin_ns

    def known_ns(self) -> Ints:
        """Return the centre of each bin that has any value."""
        return bin_centres_ns(self.first + np.flatnonzero(np.isfinite(self.values).any(axis=(1, 2))), self.bin_ns)

    def between(self, start_ns: int, stop_ns: int) -> "Binned":
        """Return the bins that overlap [start, stop)."""
        first, stop = max(start_ns // self.bin_ns - self.first, 0), max(-(-stop_ns // self.bin_ns) - self.first, 0)
        return replace(self, first=self.first + first, values=self.values[first:stop])

    def in_bins(self, first_bin: int, stop_bin: int, bin_ns: int) -> Array:
        """Return a row for each of these bins, whose width must be a multiple of its own."""
        own, each = self.between(first_bin * bin_ns, stop_bin * bin_ns), bin_ns // self.bin_ns
        values = np.full(((stop_bin - first_bin) * each, *self.values.shape[1:]), np.nan, np.float32)
        values[own.first - first_bin * each :][: len(own.values)] = own.values
        return averaged(values, each)
