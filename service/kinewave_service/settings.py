"""How the service is set up, and what can be changed while it runs."""

import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Literal

from kinewave.base.errors import KinewaveError
from kinewave.protocol.addresses import host_and_port, is_loopback
from kinewave.protocol.keys import TOKEN_RULE, is_token
from kinewave.protocol.wire import DEFAULT_HTTP, DEFAULT_INGEST, DEFAULT_PUBLISH

MAX_GAIN = 100.0
TRACKING_RANGE_S = (1.0, 36_000.0)
STALL_RANGE_MS = (20.0, 60_000.0)
SHAPING_RANGES = {"smoothing_ms": (0.0, 2000.0), "speed_exponent": (0.5, 3.0), "adapt_half_life_s": (10.0, 36_000.0)}


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """What can be changed while the service runs."""

    gain: float = 1.0
    """Multiplies velocity; 0 to 100."""
    speed_limit: float | None = None
    """The most speed that is sent, in the kinematics' units per second."""
    auto_limit: bool = True
    """With no speed limit given, use one drawn from the model's training."""
    stall_ms: float = 100.0
    """Send zero velocity once the rig has closed no bin for this long."""
    baseline_s: float | None = None
    """Track each observation's mean with this time constant, and take it off: for drifting rates."""
    bias_s: float | None = None
    """Track the mean of the faster third of velocities with this time constant, and take it off."""
    smoothing_ms: float = 0.0
    """Smooth the velocity with this time constant: steadier, but later."""
    speed_exponent: float = 1.0
    """Raise the speed to this power. Above 1, slow movements get slower and fast ones faster."""
    axis_gains: tuple[float, ...] = ()
    """A further gain for each axis, in order. An axis that is left out has 1."""
    adapt_half_life_s: float | None = None
    """Go on learning from the rig's position and target, forgetting with this half-life."""
    auto_drop: bool = False
    """Refit the model without failed electrodes, and without those whose waveforms have changed in size."""

    def limit(self, model_limit: float | None) -> float | None:
        """Return the speed limit that is in force for a model."""
        return self.speed_limit or (model_limit if self.auto_limit else None)

    @property
    def shapes_velocity(self) -> bool:
        """Whether any gain, smoothing or exponent is set."""
        return bool(self.gain != 1 or self.smoothing_ms or self.speed_exponent != 1 or self.axis_gains)

    def __post_init__(self) -> None:
        object.__setattr__(self, "axis_gains", tuple(self.axis_gains))
        if not all(0 <= gain <= MAX_GAIN for gain in (self.gain, *self.axis_gains)):
            raise KinewaveError(f"the gain must be from 0 to {MAX_GAIN:g}")
        for name, (low, high) in SHAPING_RANGES.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise KinewaveError(f"{name} must be from {low:g} to {high:g}")
        if self.speed_limit is not None and not 0 < self.speed_limit < math.inf:
            raise KinewaveError("the speed limit must be above 0")
        if not all(
            one is None or TRACKING_RANGE_S[0] <= one <= TRACKING_RANGE_S[1] for one in (self.baseline_s, self.bias_s)
        ):
            raise KinewaveError(f"a tracking time must be from {TRACKING_RANGE_S[0]:g} to {TRACKING_RANGE_S[1]:g} s")
        if not STALL_RANGE_MS[0] <= self.stall_ms <= STALL_RANGE_MS[1]:
            raise KinewaveError(f"the stall time must be from {STALL_RANGE_MS[0]:g} to {STALL_RANGE_MS[1]:g} ms")


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    """The options of `kinewave serve`."""

    ingest: str = DEFAULT_INGEST
    """Where rigs connect."""
    publish: str = DEFAULT_PUBLISH
    """Where estimates are published."""
    http: str = DEFAULT_HTTP
    """Where the API and the dashboard listen."""
    data_dir: Path = Path("kinewave-data")
    """Where models, recordings and reports are kept."""
    resume: bool = False
    """Restore the model, settings and switched-off electrodes that the last service here had, and begin stopped."""
    keys: Path | None = None
    """A folder from `kinewave keys`: turns on CURVE and the bearer token."""
    token: str | None = None
    """A bearer token for HTTP, in place of the one in the folder of keys."""
    insecure: bool = False
    """Bind beyond loopback with no keys or token. Only for an isolated rig network."""
    allow_origin: tuple[str, ...] = ()
    """A web origin, such as http://localhost:3000, whose pages may use the API."""
    allow_host: tuple[str, ...] = ()
    """A DNS name by which the API may be reached."""
    busy_poll: bool = False
    """Spin instead of sleeping between messages. Takes a whole core."""
    cpu: tuple[int, ...] = ()
    """Pin the engine to this core (Linux)."""
    realtime: bool = False
    """Give the engine real-time priority (Linux; needs CAP_SYS_NICE)."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """The least serious messages that are logged."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("data_dir", "keys"):  # No shell has seen a settings file.
            if path := getattr(self, name):
                object.__setattr__(self, name, Path(path).expanduser())
        if self.token is not None and not is_token(self.token):
            raise KinewaveError(f"the token must be {TOKEN_RULE}")
        for origin in self.allow_origin:
            if "://" not in origin or "*" in origin:
                raise KinewaveError(f"--allow-origin needs one origin, such as http://localhost:3000, not {origin!r}")
        remedy = "make them with `kinewave keys DIR` and pass --keys DIR, or pass --insecure on an isolated network"
        for flag, address in (("--ingest", self.ingest), ("--publish", self.publish)):
            if not address.startswith("tcp://"):
                raise KinewaveError(f"{flag} needs an address like {DEFAULT_INGEST}, not {address!r}")
            host = host_and_port(address.removeprefix("tcp://"), flag)[0]
            if not (is_loopback(host) or self.keys or self.insecure):
                raise KinewaveError(f"{flag} {address} is beyond loopback, so it needs CURVE keys: {remedy}")
        if not (is_loopback(host_and_port(self.http, "--http")[0]) or self.keys or self.token or self.insecure):
            raise KinewaveError(f"--http {self.http} is beyond loopback, so it needs a token and keys: {remedy}")

    @property
    def output(self) -> OutputSettings:
        """The part that can be changed live."""
        values = {field.name: getattr(self, field.name) for field in fields(OutputSettings)}
        return replace(OutputSettings(**values), auto_limit=self.auto_limit and self.speed_limit is None)
