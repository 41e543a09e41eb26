"""What the engine has said of its calibration, and the models that it has learned."""

from collections.abc import Callable
from typing import Any

import msgpack

from kinewave.base.errors import KinewaveError
from kinewave.model.file import parse_model
from kinewave.model.spec import Model
from kinewave.protocol.journal import Kind, Record

_IDLE: dict[str, Any] = {"state": "idle", "elapsed_s": 0.0, "assist": 0.0}


class Calibration:
    """A listener of the monitor. `adopt` stores a model that the engine has made active, and notes that it is."""

    def __init__(self, adopt: Callable[[Model], None]) -> None:
        self._adopt, self.status = adopt, _IDLE

    @property
    def is_running(self) -> bool:
        """Whether one has been asked for, and has not ended."""
        return bool(self.status["state"] == "running")

    def __call__(self, records: list[Record]) -> None:
        """Take in the journal's next records."""
        for kind, _, body in records:
            if kind == Kind.MODEL:
                self._store(body)
            elif kind == Kind.CONTROL:
                self._changed(msgpack.unpackb(body))

    def _store(self, content: bytes) -> None:
        try:
            self._adopt(parse_model(content))
        except KinewaveError as error:
            self.status = self.status | {"reason": f"the new model is decoding, but a restart would lose it: {error}"}

    def _changed(self, change: dict[str, Any]) -> None:
        if change["change"] == "calibration" and change["state"] == "running":
            self.status = _IDLE | {"state": "running", "assist": 1.0, **change["goal"]}
        elif change["change"] == "calibration":
            ended = {"state": change["state"], "assist": 0.0, "model": change.get("made")}
            self.status = self.status | ended | {"reason": change.get("reason", self.status.get("reason"))}
        elif change["change"] == "calibrating":
            self.status = self.status | {key: change[key] for key in ("elapsed_s", "assist", "explained")}
        elif change["change"] == "engine_restarted" and self.is_running:
            self.status = self.status | {"state": "failed", "assist": 0.0, "reason": "the engine was restarted"}
