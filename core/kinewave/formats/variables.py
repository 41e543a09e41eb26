"""A file's variables under Kinewave's names. Each is loaded only when it is used."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kinewave.base.errors import KinewaveError
from kinewave.formats.request import Request

NAMES = (
    *(
        "event_time",
        "event_channel",
        "event_unit",
        "event_trial",
        "event_segment",
        "waveform",
        "waveform_hz",
        "features",
    ),
    *(
        "counts",
        "binned",
        "binned_names",
        "binned_segment",
        "bin_ms",
        "start_time",
        "channels",
        "gain_channel",
        "gain_uv",
        "acquisition",
    ),
    *("kinematics_time", "velocity", "position", "target", "trials", "velocity_unit", "position_unit", "target_unit"),
)
Loaders = Mapping[str, Callable[[], Any]]


def check_names(request: Request) -> None:
    """Refuse a `--variable` that is for nothing."""
    request.used.add("variables")
    for name in request.variables:
        if name not in NAMES:
            raise KinewaveError(f"--variable cannot set {name!r}; it can set: {', '.join(NAMES)}")


def _constant(text: str) -> Callable[[], float] | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return lambda: number


class Variables(Mapping[str, Any]):
    """`usual` maps Kinewave's names to those that a well-known layout has; the user's `--variable` comes first."""

    def __init__(self, loaders: Loaders, request: Request, usual: Mapping[str, str] | None = None) -> None:
        check_names(request)
        self._loaders, self._loaded = dict(loaders), dict[str, Any]()
        self._own_names: dict[str, str] = {}
        for name, own in {**(usual or {}), **request.variables}.items():
            if loader := loaders.get(own) or _constant(own):
                self._loaders[name], self._own_names[name] = loader, own
        self._missing = {name: own for name, own in request.variables.items() if name not in self._own_names}

    def require(self, *names: str) -> None:
        """Refuse if the user has named, for any of these, a variable that is not there."""
        for name in self._missing.keys() & names:
            raise KinewaveError(f"it has no variable {self._missing[name]!r} for {name}, only: {', '.join(self)}")

    def own_name(self, name: str) -> str:
        """Return what the file calls a variable."""
        return self._own_names.get(name, name)

    def others(self) -> list[str]:
        """List the variables that have no fixed part in a recording, and so could be kinematics."""
        fixed = set(NAMES) - {"velocity", "position", "target"}
        return [name for name in self if name not in fixed and name not in map(self.own_name, fixed)]

    def __contains__(self, name: object) -> bool:
        return name in self._loaders and (
            name not in NAMES or np.prod(np.shape(self[str(name)])) > 0 or name == "event_time"
        )

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            self._loaded[name] = self._loaders[name]()
        return self._loaded[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)
