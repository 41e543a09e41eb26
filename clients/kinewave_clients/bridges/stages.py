"""What turns a source's regular samples into the bins of a stream: the detector, or plain averaging."""

import math
import sys
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import DEFAULT_BIN_NS, JUMP_NS, SECOND_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.detection.detector import Detected, Detector
from kinewave.detection.settings import Detection, Recipe, parse_detection
from kinewave.detection.thresholds import MEASURED_S, NoiseMeter
from kinewave.recording.binned import BinnedLayout, averaged
from kinewave.recording.events import no_events
from kinewave_clients.messages import Welcome

MOST_BINNED_HZ = 1000.0
"""A faster source is voltage."""


@dataclass(frozen=True)
class Source:
    """What an acquisition system says of its samples."""

    hz: float
    channels: tuple[int, ...]
    gain_uv: float = 1.0

    @property
    def gains_uv(self) -> Array:
        """For each channel."""
        return np.full(len(self.channels), self.gain_uv)


class Averager:
    """Joins rows of values into the model's bins. It follows one unbroken run of them, as a `Detector` does."""

    def __init__(self, source: Source, welcome: Welcome, first_sample: int) -> None:
        row_ns = SECOND_NS / source.hz
        self._bin_ns = welcome.bin_ns or round(max(round(DEFAULT_BIN_NS / row_ns), 1) * row_ns)
        self._each, self._next, self._most_skipped = round(self._bin_ns / row_ns), first_sample, JUMP_NS / row_ns
        if not math.isclose(self._each * row_ns, self._bin_ns, rel_tol=1e-3):
            raise KinewaveError(
                f"the source has a row every {row_ns / 1e6:g} ms, and the model's {self._bin_ns / 1e6:g} ms bins are "
                "no multiple of that: check its rate, or train with --bin-ms"
            )
        self.binned, wanted = BinnedLayout(source.channels, bin_ns=self._bin_ns), welcome.binned
        if wanted and len(wanted.names) > 1:
            if wanted.size != len(source.channels):
                raise KinewaveError(f"the source has {len(source.channels)} columns, but the model needs {wanted}")
            self.binned = wanted
        self._waiting = np.full((first_sample % self._each, len(source.channels)), np.nan, np.float32)
        self.dropped, self.clipped = 0, np.zeros(1, np.int64)

    def follows_on(self, first_sample: int) -> bool:
        """Tell whether a block is part of this run."""
        return 0 <= first_sample - self._next <= self._most_skipped

    def push(self, block: Array, first_sample: int) -> Detected:
        """Take rows × columns. Rows that were skipped are missing."""
        skipped = np.full((first_sample - self._next, block.shape[1]), np.nan, np.float32)
        rows = np.concatenate([self._waiting, skipped, block], dtype=np.float32)
        whole, self._next = len(rows) - len(rows) % self._each, first_sample + len(block)
        self._waiting, self.dropped = rows[whole:], self.dropped + len(skipped)
        return Detected(no_events(), averaged(rows[:whole], self._each), self._next // self._each * self._bin_ns)


class Thresholds:
    """Finds the detection that a source must be run with: the model's, or else one that is measured once and kept."""

    def __init__(self, source: Source, recipe: Recipe) -> None:
        self._source, self._recipe = source, recipe
        self._meter: NoiseMeter | None = None
        self._measured: Detection | None = None

    def detection(self, welcome: Welcome, block: Array) -> Detection | None:
        """Return None while it is still measuring."""
        source = self._source
        if welcome.detector:
            stored = parse_detection(welcome.detector)
            if self._recipe not in (Recipe(), stored.recipe):
                raise KinewaveError("the model was trained with other settings of detection: give none, to use its own")
            stored.check_source(source.hz, source.channels)
            return stored
        if not self._meter:
            self._meter = NoiseMeter(self._recipe, source.hz, source.channels, source.gains_uv)
            print(f"Setting thresholds on the next {MEASURED_S:g} s of voltage", file=sys.stderr, flush=True)
            if welcome.model:
                warn("the model was not trained on this detector's output, so its events and power may not fit")
        if not self._measured:
            self._meter.take(block)
            self._measured = self._meter.detection() if self._meter.has_enough else None
            return None
        return self._measured


def detector_for(source: Source, detection: Detection, welcome: Welcome, first_sample: int) -> Detector:
    """Return one whose power is in the model's bins."""
    return Detector(detection, source.gains_uv, welcome.bin_ns or DEFAULT_BIN_NS, first_sample, source.hz)
