"""How voltage is turned into events. A recording keeps this, and then a model, so that a bridge can do the same."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from kinewave.base.errors import KinewaveError
from kinewave.recording.layout import Layout

GROUP = 64
"""With `regression`, each channel is referenced to the others in its group of this many."""
MAX_CHANNELS = 8192
LEAST_HZ, MOST_HZ = 5000.0, 200_000.0
_USUAL_THRESHOLD = 4.5


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What a user can choose about detection."""

    band: str = "250,5000"
    """The edges of the Butterworth filter, in Hz."""
    order: int = 4
    """Its order, as SciPy counts it."""
    reference: Literal["none", "median", "regression"] = "none"
    """Take off each channel the median of all, or its least-squares fit on the others in its group of 64."""
    threshold: float | None = None
    """Below zero, in multiples of each channel's RMS in the first 5 s. By default 4.5."""
    threshold_uv: float | None = None
    """Instead, one threshold for all, in microvolts below zero."""

    @property
    def edges_hz(self) -> tuple[float, float]:
        """The band, as numbers."""
        try:
            low, high = map(float, self.band.split(","))
        except ValueError:
            raise KinewaveError(f"--band must be two frequencies, as in 250,5000, not {self.band!r}") from None
        return low, high

    @property
    def times_rms(self) -> float:
        """The threshold, if it is not in microvolts. Either sign means below zero."""
        return abs(self.threshold or _USUAL_THRESHOLD)

    def __post_init__(self) -> None:
        if not 10 <= self.edges_hz[0] < self.edges_hz[1] < math.inf or not 1 <= self.order <= 8:
            raise KinewaveError("--band must rise from at least 10 Hz, and --order be from 1 to 8")
        given = [one for one in (self.threshold, self.threshold_uv) if one is not None]
        if len(given) > 1 or not all(0 < abs(one) < 1e9 for one in given):
            raise KinewaveError("give --threshold or --threshold-uv, not both, and not zero")

    def check_rate(self, hz: float) -> None:
        """Refuse a sampling rate that cannot be right, or cannot carry the band."""
        if not LEAST_HZ <= hz <= MOST_HZ:
            raise KinewaveError(f"the sampling rate is {hz:g} Hz, but spikes need {LEAST_HZ:g} to {MOST_HZ:g} Hz")
        if self.edges_hz[1] >= hz / 2:
            raise KinewaveError(f"--band {self.band} must end below half the sampling rate of {hz:g} Hz")


@dataclass(frozen=True)
class Detection:
    """A recipe, with all that was measured for it."""

    recipe: Recipe
    hz: float
    channels: tuple[int, ...]
    rms_uv: tuple[float, ...]
    thresholds_uv: tuple[float | None, ...]
    """None for a dead channel, which gives no events."""
    weights: tuple[tuple[float, ...], ...] = ()
    """With `regression`, for each channel, its share in each referenced channel of its group."""

    @property
    def layout(self) -> Layout:
        """Snippets last about a millisecond: 32 samples at 30 kHz."""
        return Layout(max(round(self.hz * 32 / 30_000), 8), 1, self.hz)

    def json(self) -> str:
        """Return the form in which it is stored and sent. Equal ones give equal text."""
        return _DETECTION.dump_json(self).decode()

    def check_source(self, hz: float, channels: tuple[int, ...]) -> None:
        """Refuse voltage that is unlike that on which it was measured."""
        if not math.isclose(hz, self.hz, rel_tol=1e-3):
            raise KinewaveError(f"the sampling rate is {hz:g} Hz, but the model's detector was set at {self.hz:g} Hz")
        if len(channels) != len(self.channels):
            raise KinewaveError(
                f"there are {len(channels)} channels, but the model's detector has {len(self.channels)}"
            )
        if channels != self.channels:
            raise KinewaveError("the channels are not numbered as they were when the model's detector was set")


_DETECTION = TypeAdapter(Detection)


def parse_detection(text: str) -> Detection:
    """Read what `json` wrote, which need not be trusted."""
    try:
        found = _DETECTION.validate_json(text)
    except ValidationError:
        raise KinewaveError("the stored detector settings are damaged") from None
    found.recipe.check_rate(found.hz)
    size = len(found.channels)
    sizes = [min(GROUP, size - at // GROUP * GROUP) for at in range(size) if found.recipe.reference == "regression"]
    if not 0 < size == len(found.thresholds_uv) == len(found.rms_uv) or list(map(len, found.weights)) != sizes:
        raise KinewaveError("the stored detector settings are damaged")
    return found
