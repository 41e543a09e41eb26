"""What the service sends."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from kinewave.recording.binned import BinnedLayout
from kinewave.recording.layout import Layout

STATE_CODES = {"ok": 0, "stopped": 1, "stalled": 2}
"""For receivers that take only numbers."""


@dataclass(frozen=True)
class Welcome:
    """The answer to a hello. With no model yet, `model`, `bin_ns` and `target` are None."""

    model: str | None
    bin_ns: int | None
    channels: list[int]
    features: list[str]
    outputs: list[str]
    target: Literal["velocity", "position"] | None
    waveform: Layout | None
    """The snippets that the model needs."""
    binned: BinnedLayout | None = None
    """The binned values that it needs."""
    detector: str | None = field(default=None, repr=False)
    """If its training data came from Kinewave's detector, that detector's settings and thresholds."""


@dataclass(frozen=True, slots=True)
class Estimate:
    """One bin's estimate, or a zero sent outside any bin."""

    bin: int | None
    time_ns: int
    """The bin's end."""
    value: list[float]
    covariance: list[float] | None
    """Flat, row by row."""
    state: Literal["ok", "stopped", "stalled"]
    model: str
    target: Literal["velocity", "position"] = "velocity"
    outputs: list[str] = field(default_factory=list, compare=False)
    """The name of each value."""
    reason: str | None = field(default=None, compare=False)
    """Why it is `stalled`."""
    sent_ns: int | None = field(default=None, compare=False)
    """Unix time on the service's machine."""
    assist: float = 0.0
    """The share of the value that is a calibration's assistance, not the user's own."""


def welcome_of(message: dict[str, Any]) -> Welcome:
    """Read a `welcome` map."""
    layout = message["waveform"] and Layout(**message["waveform"])
    model, bin_ns, channels, target = message["model"], message["bin_ns"], message["channels"], message["target"]
    binned = (own := message.get("binned")) and BinnedLayout(tuple(own["channels"]), tuple(own["names"]), own["bin_ns"])
    return Welcome(
        model,
        bin_ns,
        channels,
        message["features"],
        message["outputs"],
        target,
        layout,
        binned,
        message.get("detector"),
    )


def estimate_of(message: dict[str, Any]) -> Estimate:
    """Read an `estimate` map."""
    content = message["bin"], message["time_ns"], message["value"], message["covariance"]
    later = message.get("outputs", []), message.get("reason"), message.get("sent_ns"), message.get("assist", 0.0)
    return Estimate(*content, message["state"], message["model"], message.get("target", "velocity"), *later)


def halted(estimate: Estimate, reason: str) -> Estimate:
    """Return an estimate of no movement, to follow this one."""
    value = [0.0] * len(estimate.value) if estimate.target == "velocity" else estimate.value
    return replace(estimate, bin=None, value=value, state="stalled", reason=reason)
