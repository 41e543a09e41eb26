"""Turn the decoder's rows into `estimate` messages, with the gain and the speed limit applied."""

import math
from typing import Any

import msgpack

from kinewave.base.arrays import Floats
from kinewave.decoding.planning import baseline_rate
from kinewave.decoding.stream import Stream
from kinewave_service.engine.shared import LIMITED
from kinewave_service.settings import OutputSettings


class Output:
    """One model's outgoing messages."""

    def __init__(self, stream: Stream, settings: OutputSettings, counters: memoryview) -> None:
        plan = stream.plan
        self.settings = settings
        self._counters, self._bin_ns, self._p = counters, plan.inputs.bin_ns, len(plan.outputs)
        self._is_velocity, self._has_covariance = plan.target == "velocity", stream.has_covariance
        self.at_rest: list[float] = [0.0] * self._p if self._is_velocity else plan.filter.mean.tolist()
        """What a stop or a stall sends: zero velocity, or the last position."""
        self.bias = [0.0] * self._p
        self._pack = msgpack.Packer().pack
        self._message: dict[str, Any] = dict.fromkeys(("type", "bin", "time_ns", "value", "covariance", "state"))
        self._message |= {"type": "estimate", "model": plan.model_id}
        if not self._is_velocity:  # A subscriber that loses the service must know not to fall back on zero.
            self._message["target"] = plan.target

    def forget_bias(self) -> None:
        """Start to track the velocity's bias afresh."""
        self.bias = [0.0] * self._p

    def estimates(self, rows: Floats, running: bool) -> list[bytes]:
        """Return a message for each row."""
        message, settings, p, frames = self._message, self.settings, self._p, []
        for row in rows.tolist():
            closed = int(row[0])
            if not running:
                frames.append(self.halted("stopped", closed, (closed + 1) * self._bin_ns))
                continue
            value, covariance = row[1 : 1 + p], row[1 + p :]
            if settings.bias_s and self._is_velocity:
                value, rate = (
                    [part - bias for part, bias in zip(value, self.bias, strict=True)],
                    baseline_rate(settings.bias_s, self._bin_ns),
                )
                self.bias = [bias + rate * part for part, bias in zip(value, self.bias, strict=True)]
            if settings.gain != 1.0 and self._is_velocity:
                value = [settings.gain * part for part in value]
                covariance = [settings.gain**2 * part for part in covariance]
            if settings.speed_limit:
                value = self._limited(value, settings.speed_limit)
            if not self._is_velocity:
                self.at_rest = value
            message["bin"], message["time_ns"], message["state"] = closed, (closed + 1) * self._bin_ns, "ok"
            message["value"], message["covariance"] = value, covariance if self._has_covariance else None
            frames.append(self._pack(message))
        return frames

    def halted(self, state: str, closed: int | None, time_ns: int) -> bytes:
        """Return a `stopped` or `stalled` message."""
        covariance = [0.0] * self._p**2 if self._has_covariance else None
        fields = {"bin": closed, "time_ns": time_ns, "value": self.at_rest, "covariance": covariance, "state": state}
        frame: bytes = self._pack(self._message | fields)
        return frame

    def _limited(self, value: list[float], speed_limit: float) -> list[float]:
        """Shorten a velocity, or a position's step, keeping its direction."""
        most = speed_limit if self._is_velocity else speed_limit * self._bin_ns / 1e9
        size = math.dist(value, self.at_rest)
        if size <= most:
            return value
        self._counters[LIMITED] += 1
        return [rest + (part - rest) * most / size for part, rest in zip(value, self.at_rest, strict=True)]
