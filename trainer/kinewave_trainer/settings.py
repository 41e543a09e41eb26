"""What a user can choose about training."""

import re
from dataclasses import dataclass
from typing import Literal, get_args, get_type_hints

from kinewave.base.errors import KinewaveError
from kinewave.signals.families import MAX_ORDER

MAX_AR_ORDER = 12


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `kinewave train`."""

    decoder: Literal["kalman", "ole", "wiener", "dkf"] = "kalman"
    """The kind of decoder."""
    equations: Literal["auto", "joint", "counts", "sorted"] = "auto"
    """What it observes. `auto` is joint where there are waveforms, features or binned values, else counts."""
    search: Literal["stepwise", "none"] = "stepwise"
    """`none` keeps every electrode, untransformed, at the best uniform lag."""
    preset: Literal["default", "paper"] = "default"
    """`paper` is exactly the space, split, search and per-trial risk of Matano and Ventura.

    Pick it only to reproduce that paper: decoded continuously, it may do no better than the mean.
    """
    target: Literal["velocity", "position"] = "velocity"
    """What to decode."""
    bin_ms: float | None = None
    """The width of a bin: 16, unless the recording holds counts in bins of its own."""
    test_fraction: float = 0.2
    """The end of each recording, which fitting and selection never see. 0 trains on everything."""
    exclude: str = ""
    """Channels to leave out, separated by commas."""
    history_ms: float = 2000.0
    """How far back the default search may look. Less makes a closed loop livelier, and offline scores lower."""
    intention: bool = False
    """ReFIT: train on a push towards the target, not on the recorded velocity. Needs position and target."""
    hold_radius: float | None = None
    """How near the target is holding. By default, a twentieth of the usual distance at which targets appear."""
    transform: Literal["any", "identity", "sqrt", "ace"] = "any"
    """Confine the search to one transform."""
    moments: int = 2
    """The highest power of each waveform feature, 1 to 5."""
    cross_moments: bool = False
    """Also search the product of each pair of features."""
    ar_order: int | None = None
    """The autoregressive order of the Kalman state equation."""
    noise: Literal["constant", "count-dependent"] = "constant"
    """`count-dependent` makes the selected moments' variance follow each bin's count."""
    penalty: Literal["lasso", "ridge"] = "lasso"
    """The penalty of the wiener decoder."""
    seed: int = 0
    """Seeds whatever is random. The same data, settings and seed give the same model."""

    @property
    def paper_options(self) -> list[str]:
        """The options given that only the paper's search has, and which therefore choose it."""
        names = ("preset", "transform", "moments", "cross_moments", "noise")
        return [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) != getattr(Settings, name)]

    @property
    def method(self) -> str:
        """The name of the training method, which is that of its module in `methods`. It is chosen here alone."""
        if self.decoder == "wiener":
            return "wiener"
        if self.search == "none":
            return "basic"
        if self.decoder == "ole" or self.paper_options:
            return "paper"
        return "dkf" if self.decoder == "dkf" else "layered"

    def ignored(self, used: "Settings | None" = None) -> list[str]:
        """List the options given that the method has no use for; or that differ from those `used` by a refit."""
        unused = {"layered": (), "dkf": (), "paper": ("history_ms",), "wiener": ("history_ms", "search")}
        names = unused.get(self.method, ("history_ms", "transform", "moments", "cross_moments"))
        if used:
            names = tuple(name for name, value in vars(self).items() if value != getattr(used, name))
        return [f"--{name.replace('_', '-')}" for name in names if getattr(self, name) != getattr(Settings, name)]

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(Settings).items():
            choices = [choice for choice in get_args(hint) if isinstance(choice, str)]
            if choices and getattr(self, name) not in choices:
                raise KinewaveError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")
        rules = {
            "--bin-ms must be from 1 to 1000": self.bin_ms is None or 1 <= self.bin_ms <= 1000,
            "--test-fraction must be at least 0 and below 1": 0 <= self.test_fraction < 1,
            f"--moments must be from 1 to {MAX_ORDER}": 1 <= self.moments <= MAX_ORDER,
            f"--ar-order must be from 1 to {MAX_AR_ORDER}": self.ar_order in (None, *range(1, MAX_AR_ORDER + 1)),
            "--ar-order needs --decoder kalman": self.ar_order is None or self.decoder == "kalman",
            "--intention needs --target velocity": not self.intention or self.target == "velocity",
            "--hold-radius needs --intention, and must be at least 0": self.hold_radius is None
            or (self.intention and 0 <= self.hold_radius < 1e100),
            "--exclude must be channel numbers separated by commas": re.fullmatch(r"( *[0-9]+ *(,|$))*", self.exclude),
            "--history-ms must be from 1 to 2000": 1 <= self.history_ms <= 2000,
            "--decoder dkf cannot be used with options of the paper's search": self.decoder != "dkf"
            or self.method == "dkf",
            "--noise needs --decoder kalman or ole": self.noise == "constant" or self.decoder in ("kalman", "ole"),
            "--penalty needs --decoder wiener": self.penalty == "lasso" or self.decoder == "wiener",
            "--seed must be from 0 to 4294967295": 0 <= self.seed < 2**32,
        }
        for rule, holds in rules.items():
            if not holds:
                raise KinewaveError(rule)
