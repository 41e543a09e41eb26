"""What a model holds. Shapes use p outputs, N equations, q observed states and d states in all."""

from dataclasses import dataclass, field
from typing import Any, Literal

from kinewave.base.arrays import Floats
from kinewave.recording.binned import BinnedLayout
from kinewave.recording.kinematics import Target
from kinewave.recording.layout import Layout
from kinewave.signals.families import Signal, is_binned
from kinewave.signals.features import feature_names
from kinewave.signals.transforms import Transform

DecoderKind = Literal["kalman", "ole", "wiener", "dkf"]
MAX_LAG = 12
MAX_REACH = 255
"""The most bins back that an equation's window may extend."""
MAX_STATES = 64
MAX_NETWORK_WIDTH = 4096


@dataclass(frozen=True)
class Equation:
    """An observation: `(transform(signal, lag bins ago) − mean) / scale`, or 0 if the signal is missing."""

    signal: int
    """An index into the model's signals."""
    lag: int
    transform: Transform
    mean: float
    scale: float
    knots: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    width: int = 0
    """If above 0, the signal is averaged over a window of this many bins, the latest of them `lag` bins ago."""


@dataclass(frozen=True)
class Inputs:
    """What a rig must send."""

    bin_ns: int
    channels: tuple[int, ...]
    """Every electrode of the training data, whether or not an equation uses it."""
    burst_limit: int
    """A bin with more events than this, over those electrodes, is an artefact."""
    features: tuple[str, ...] = ()
    """Empty for a counts model."""
    layout: Layout | None = None
    """The snippets that the features come from; None if the rig computes them, or there are none."""
    polarity: Literal[-1, 1] = 1
    gains_uv: dict[int, tuple[float, ...]] = field(default_factory=dict)
    binned: BinnedLayout | None = None
    """The binned values that it reads."""

    @property
    def family_names(self) -> tuple[str, ...]:
        """The features, and then the binned values backwards, so that a family indexes its own name."""
        return (*self.features, *(self.binned.names[::-1] if self.binned else ()))

    @property
    def components(self) -> int:
        """How many of the features are principal components of the snippets."""
        return max(len(self.features) - len(feature_names(self.layout)), 0) if self.layout else 0

    @property
    def payload(self) -> str:
        """Say in words what each event must carry."""
        return describe_payload(self.layout, len(self.features))

    def accepts(self, layout: Layout | None, feature_count: int) -> bool:
        """Tell whether events with these snippets, or this many features, can be decoded."""
        if self.layout:
            return layout is not None and self.layout.matches(layout)
        return not self.features or feature_count == len(self.features)


def describe_payload(layout: Layout | None, feature_count: int) -> str:
    """Say in words what each event carries."""
    if layout:
        return f"waveforms of {layout}"
    return f"{feature_count} features per event" if feature_count else "no waveforms or features"


@dataclass(frozen=True, eq=False)
class Matrices:
    """The decoder. States are centred: the estimate is `mean` plus the first p of them."""

    mean: Floats
    """p."""
    weights: Floats
    """q × N: B'U⁻¹, which turns observations into y. For `wiener`, y is the estimate itself."""
    information: Floats | None = None
    """q × q: J = B'U⁻¹B, less the `per_event` equations' share, which varies with each bin's counts."""
    loading: Floats | None = None
    """N × q: B."""
    noise: Floats | None = None
    """N × N: U."""
    transition: Floats | None = None
    """d × d: A."""
    process_noise: Floats | None = None
    """d × d: W."""
    prior: Floats | None = None
    """d × d: the states' covariance in training, at which the filter starts."""
    components: Floats | None = None
    """channels × k × (wires · samples): each electrode's principal components, the last k features."""
    hidden: Floats | None = None
    """For `dkf`, k·h × (m + taps + 1): k first ReLU layers, on the m rows of `weights`; biases last."""
    deep: Floats | None = None
    """k × g × (h + 1): each network's second ReLU layer."""
    readout: Floats | None = None
    """q × (k·g + 1): from those to y."""
    patterns: Floats | None = None
    """(5 + p) × signals, for `Tracking`. The rows are named by `UNIT_ROW` and those after it."""


UNIT_ROW, BOUND_ROW, COMMON_ROWS, MOVEMENT_ROWS = 0, 1, 2, 5
"""Each signal's recent mean is multiplied by the first, and seldom passes the second. From the third on, the rows
are at right angles: three for what moves all signals together, and then one for each dimension of movement."""


@dataclass(frozen=True)
class Tracking:
    """How a model follows its signals' levels. Recent means are measured by their sum of squares over the signals."""

    memory_s: float
    burst_limit: float
    """Takes the place of the inputs' own, and follows the activity of the whole array."""
    most_movement: float = 1e50
    """Recent means that look more like movement than this show a long movement, which must not be learned."""
    usual_change: float = 0.0
    most_change: float = 1e50
    """Recent means beyond this, that no movement explains, show that the array has changed."""
    sizes: tuple[float, ...] = ()
    """For each of the inputs' channels, its mean amplitude summed over the wires; empty if none is followed."""


@dataclass(frozen=True)
class Header:
    """Everything in a model but its matrices."""

    decoder: DecoderKind
    target: Target
    outputs: tuple[str, ...]
    inputs: Inputs
    signals: tuple[Signal, ...]
    equations: tuple[Equation, ...]
    provenance: dict[str, Any]
    """Where it came from: the data's hash, the settings, the scores, the channels set aside."""
    baseline_s: float | None = None
    """The time constant of a running mean that is taken off every observation."""
    taps: tuple[tuple[int, int], ...] = ()
    """For `dkf`, more inputs of the networks: each is a row of `weights`, and how many bins ago its value is from."""
    tracking: Tracking | None = None

    @property
    def format_version(self) -> int:
        """The earliest file format that can hold it."""
        return 2 if self.tracking or self.inputs.binned else 1


@dataclass(frozen=True, eq=False)
class Model:
    """A frozen decoder. `id`, `outputs`, `bin_ns` and `describe` are public; the rest is internal."""

    header: Header
    matrices: Matrices
    id: str = ""
    """A hash of the content."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The name of each dimension of an estimate."""
        return self.header.outputs

    @property
    def bin_ns(self) -> int:
        """The width of a bin."""
        return self.header.inputs.bin_ns

    @property
    def needs_units(self) -> bool:
        """Whether it reads sort labels, which no live stream has."""
        return any(signal.unit is not None for signal in self.header.signals)

    @property
    def reads_events(self) -> bool:
        """False if it reads binned values alone."""
        return not all(is_binned(signal.family) for signal in self.header.signals)

    @property
    def used_channels(self) -> set[int]:
        """The electrodes that have equations."""
        return {signal.channel for signal in self.header.signals}

    @property
    def trained_channels(self) -> dict[int, dict[str, float | None]]:
        """Each electrode's `rate_hz` and snippet `size` in training, as far as they are known."""
        stored = self.header.provenance.get("channels", {})
        return {channel: stored.get(str(channel), {}) for channel in self.header.inputs.channels}

    @property
    def acquisition(self) -> dict[str, Any]:
        """What its training data said of how the signal was made."""
        stored = self.header.provenance.get("acquisition")
        return stored if isinstance(stored, dict) else {}

    @property
    def detector(self) -> str | None:
        """The settings and thresholds, as JSON, with which its training data was made from voltage."""
        stored = self.acquisition.get("detector")
        return stored if isinstance(stored, str) else None

    @property
    def held_out_r2(self) -> float | None:
        """Its score on the data that training held out, if it has one."""
        scores = self.header.provenance.get("test")
        r2 = scores.get("r2") if isinstance(scores, dict) else None
        return r2 if isinstance(r2, float) else None

    @property
    def push_speed(self) -> float | None:
        """The speed that it was given for a full push, if it was trained on intention."""
        provenance = self.header.provenance
        speed = provenance.get("push_speed") or (provenance.get("intention") or {}).get("speed")
        return speed if isinstance(speed, float) else None

    def describe(self) -> dict[str, Any]:
        """Return a summary that can be written as JSON."""
        header, inputs = self.header, self.header.inputs
        equations = [
            {
                "channel": (signal := header.signals[equation.signal]).channel,
                "family": signal.family_name(inputs.family_names),
                "lag": equation.lag,
                "transform": equation.transform,
                **({"width": equation.width} if equation.width else {}),
                **({} if signal.unit is None else {"unit": signal.unit}),
            }
            for equation in header.equations
        ]
        return {
            "id": self.id,
            "decoder": header.decoder,
            "target": header.target,
            "outputs": list(header.outputs),
            "bin_ms": inputs.bin_ns / 1e6,
            "channels": list(inputs.channels),
            "features": list(inputs.features),
            "waveform": inputs.layout and dict(vars(inputs.layout)),
            "binned": list(inputs.binned.names) if inputs.binned else [],
            "equations": equations,
            "baseline_s": header.baseline_s,
            "format_version": header.format_version,
            "level_memory_s": header.tracking and header.tracking.memory_s,
            "provenance": header.provenance,
        }


def output_names(target: Target, dimensions: int) -> tuple[str, ...]:
    """Return vx, vy, vz or x, y, z; beyond three dimensions, v1... or p1..."""
    if dimensions <= 3:
        return tuple(("v" if target == "velocity" else "") + axis for axis in "xyz"[:dimensions])
    return tuple(f"{target[0]}{axis + 1}" for axis in range(dimensions))
