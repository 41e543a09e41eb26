"""What the service sends."""

from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Welcome:
    """The answer to a hello. With no model yet, `model`, `bin_ns` and `target` are None."""

    model: str | None
    bin_ns: int | None
    channels: list[int]
    features: list[str]
    outputs: list[str]
    target: Literal["velocity", "position"] | None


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


def welcome_of(message: dict[str, Any]) -> Welcome:
    """Read a `welcome` map."""
    return Welcome(*(message[key] for key in ("model", "bin_ns", "channels", "features", "outputs", "target")))


def estimate_of(message: dict[str, Any]) -> Estimate:
    """Read an `estimate` map."""
    return Estimate(
        message["bin"], message["time_ns"], message["value"], message["covariance"], message["state"], message["model"]
    )
