"""Turn the decoder's rows into `estimate` messages, with the gain and the speed limit applied."""

import math
import time
from typing import Any

import msgpack

from kinewave.base.arrays import Floats
from kinewave.decoding.state import REASONS
from kinewave.decoding.stream import Stream
from kinewave.protocol.wire import TOO_OLD
from kinewave.signals.levels import share_per_bin
from kinewave_service.engine.pacing import ALL_FRESH
from kinewave_service.engine.shared import LIMITED, OVERDUE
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
        self._model_limit, self._brisk_speed, self._held = plan.speed_limit, plan.brisk_speed, plan.tracker.held
        self._message: dict[str, Any] = {"type": "estimate"} | dict.fromkeys(("bin", "time_ns", "value", "covariance"))
        self._message |= {"state": "ok", "model": plan.model_id, "target": plan.target, "outputs": plan.outputs}

    def forget_bias(self) -> None:
        """Start to track the velocity's bias afresh."""
        self.bias = [0.0] * self._p

    def estimates(self, rows: Floats, running: bool, fresh_from_ns: int = ALL_FRESH) -> list[bytes]:
        """Return a message for each row. Those of bins that ended before `fresh_from_ns` carry no movement."""
        message, settings, p, frames = self._message, self.settings, self._p, []
        limit = settings.limit(self._model_limit)
        message["sent_ns"], message["real_time"] = time.time_ns(), fresh_from_ns != ALL_FRESH
        for row in rows.tolist():
            closed = int(row[0])
            end_ns = (closed + 1) * self._bin_ns
            if row[-1] or not running:
                frames.append(self.halted(REASONS[int(row[-1])] if running else None, closed, end_ns))
                continue
            value, covariance = row[1 : 1 + p], row[1 + p : -1]
            if settings.bias_s and self._is_velocity:
                value = self._unbiased(value, settings.bias_s)
            if end_ns < fresh_from_ns:
                self._counters[OVERDUE] += 1
                frames.append(self.halted(TOO_OLD, closed, end_ns))
                continue
            if settings.gain != 1.0 and self._is_velocity:
                value = [settings.gain * part for part in value]
                covariance = [settings.gain**2 * part for part in covariance]
            if limit:
                value = self._limited(value, limit)
            if not self._is_velocity:
                self.at_rest = value
            message["bin"], message["time_ns"] = closed, end_ns
            message["value"], message["covariance"] = value, covariance if self._has_covariance else None
            frames.append(self._pack(message))
        return frames

    def _unbiased(self, value: list[float], bias_s: float) -> list[float]:
        """Take the bias off a velocity, and learn from what is left.

        Slow corrections teach nothing, nor does a long movement one way, nor anything faster than is real.
        """
        value = [part - bias for part, bias in zip(value, self.bias, strict=True)]
        if self._brisk_speed < math.hypot(*value) <= self._model_limit and not self._held[0]:
            rate = share_per_bin(bias_s, self._bin_ns)
            self.bias = [bias + rate * part for part, bias in zip(value, self.bias, strict=True)]
        return value

    def halted(self, reason: str | None, closed: int | None, time_ns: int) -> bytes:
        """Return a `stalled` message or, with no reason, a `stopped` one."""
        covariance = [0.0] * self._p**2 if self._has_covariance else None
        fields = {"bin": closed, "time_ns": time_ns, "value": self.at_rest, "covariance": covariance}
        state = {"state": "stalled", "reason": reason} if reason else {"state": "stopped"}
        frame: bytes = self._pack(self._message | fields | state | {"sent_ns": time.time_ns()})
        return frame

    def _limited(self, value: list[float], speed_limit: float) -> list[float]:
        """Shorten a velocity, or a position's step, keeping its direction."""
        most = speed_limit if self._is_velocity else speed_limit * self._bin_ns / 1e9
        size = math.dist(value, self.at_rest)
        if size <= most:
            return value
        self._counters[LIMITED] += 1
        return [rest + (part - rest) * most / size for part, rest in zip(value, self.at_rest, strict=True)]
