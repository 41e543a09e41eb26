"""Score the shadow model, and the active one on the same bins, against the kinematics that the rig sends."""

from collections import deque
from typing import Any

import msgpack
import numpy as np

from kinewave.model.spec import Model
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, Record
from kinewave.recording.accuracy import accuracy
from kinewave.recording.intention import carried, latest_at
from kinewave.recording.kinematics import join_kinematics
from kinewave.recording.steering import is_driven, pointing

_KEPT_BINS = 7500
_KEPT_BYTES = 4 * 2**20


class ShadowScore:
    """A listener of the monitor. It keeps frames, and reads them only when a score is asked for."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._frames = {kind: deque[bytes](maxlen=_KEPT_BINS) for kind in (Kind.ESTIMATE, Kind.SHADOW)}
        self._samples: deque[bytes] = deque()
        self._sample_bytes = 0

    def __call__(self, records: list[Record]) -> None:
        """Take in the journal's next records."""
        for kind, _, body in records:
            if kind in self._frames:
                self._frames[Kind(kind)].append(body)
            elif kind == Kind.ACCEPTED and b"kinematics" in body:
                self._samples.append(body)
                self._sample_bytes += len(body)
            elif kind == Kind.REPLY and (reply := msgpack.unpackb(body))["type"] == "welcome" and "update" not in reply:
                # A new stream has a new clock.
                for frames in (*self._frames.values(), self._samples):
                    frames.clear()
                self._sample_bytes = 0
        while self._sample_bytes > _KEPT_BYTES:
            self._sample_bytes -= len(self._samples.popleft())

    def _values(self, kind: Kind) -> dict[int, list[float]]:
        estimates = map(msgpack.unpackb, self._frames[kind].copy())
        fitting = (one for one in estimates if one["state"] == "ok" and len(one["value"]) == len(self.model.outputs))
        return {one["time_ns"]: one["value"] for one in fitting}

    def describe(self) -> dict[str, Any]:
        """Return pooled R² over the latest bins; None wherever there is nothing to compare."""
        model, shadow, active = self.model, self._values(Kind.SHADOW), self._values(Kind.ESTIMATE)
        scores: dict[str, Any] = {
            "model": model.id,
            "bins": len(shadow),
            "r2": None,
            "active_r2": None,
            "agreement": None,
        }
        if not shadow:
            return scores
        missing = [np.nan] * len(model.outputs)
        values, sent = np.array(list(shadow.values())), np.array([active.get(end_ns, missing) for end_ns in shadow])
        scores["agreement"] = accuracy(sent, values)["r2"]
        messages = (wire.unpack(frame) for frame in self._samples.copy())
        samples = [wire.parse_kinematics(message) for message in messages if message["type"] == "kinematics"]
        samples = [one for one in samples if next(iter(one.quantities().values())).shape[1] == len(missing)]
        movement = join_kinematics(samples).merged() if samples else None
        if not movement:
            return scores
        ends_ns, is_velocity = np.array(list(shadow)), model.header.target == "velocity"
        scores["decoder_driven"] = bool(is_driven(ends_ns, sent, movement, not is_velocity))
        if is_velocity and movement.position is not None and movement.target is not None:
            away = np.nan_to_num(
                latest_at(movement.time_ns, carried(movement.target) - carried(movement.position), ends_ns)
            )
            scores |= {"pointing": pointing(values, away), "active_pointing": pointing(np.nan_to_num(sent), away)}
        has_truth = movement.position is not None or getattr(movement, model.header.target) is not None
        if has_truth and not scores["decoder_driven"]:
            truth = movement.in_bins(model.header.target, np.array(list(shadow)) // model.bin_ns - 1, model.bin_ns)
            scores["r2"] = accuracy(truth, values)["r2"]
            scores["active_r2"] = accuracy(np.where(np.isfinite(sent), truth, np.nan), sent)["r2"]
        return scores
