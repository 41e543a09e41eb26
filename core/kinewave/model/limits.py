"""What a model's training says of the movement and the counts that are to be expected."""

import math

import numpy as np

from kinewave.model.spec import Model
from kinewave.signals.rates import Allowance, allowance

_TIMES_TOP_SPEED = 2.0
_TIMES_SPREAD = 7.0
_ARRAY_WAIT_S = 0.3
_BUSY_ARRAY_HZ = 300.0


def _spread(model: Model) -> float:
    """Return the root mean square size of the movement about its mean, or of the estimates if they are larger."""
    matrices, p, scores = model.matrices, len(model.outputs), model.header.provenance.get("test") or {}
    variances = [0.0]
    if isinstance(mse := scores.get("mse"), float) and (r2 := model.held_out_r2) is not None and r2 < 1:
        variances.append(p * mse / min(1 - r2, 1.0))
    if matrices.prior is not None:
        variances.append(float(np.trace(matrices.prior[:p, :p])))
    else:  # Each observation has a variance of 1, and these decoders have no memory.
        gain = np.eye(p) if matrices.information is None else np.linalg.pinv(matrices.information)
        variances.append(4 * float(((gain @ matrices.weights) ** 2).sum()))
    return math.sqrt(max(variances))


def speed_limit(model: Model) -> float:
    """Return a speed well above any in training. A decoded position jitters, so it may cross its range in a bin."""
    top_speed = model.header.provenance.get("top_speed")
    with np.errstate(over="ignore", invalid="ignore"):
        if model.header.target == "position":
            limit = _TIMES_SPREAD * _spread(model) * 1e9 / model.bin_ns
        elif isinstance(top_speed, float) and top_speed > 0:
            limit = _TIMES_TOP_SPEED * top_speed
        else:
            limit = math.hypot(*model.matrices.mean) + _TIMES_SPREAD * _spread(model)
    return limit if 0 < limit < 1e12 else 1e12


def brisk_speed(model: Model) -> float:
    """Return the speed that a third of the estimates passed in training; if that is unknown, what a Gaussian would."""
    stored = model.header.provenance.get("brisk_speed")
    with np.errstate(over="ignore", invalid="ignore"):
        return stored if isinstance(stored, float) else _spread(model) * max(model.held_out_r2 or 0.5, 0.1) ** 0.5


def allowances(model: Model) -> list[Allowance]:
    """Return what each of the model's channels may do."""
    limits = {signal.channel: signal.limit for signal in model.header.signals if not signal.family}
    if not model.reads_events:
        return [allowance({}, None, model.bin_ns / 1e9)] * len(model.header.inputs.channels)
    return [allowance(one, limits.get(channel), model.bin_ns / 1e9) for channel, one in model.trained_channels.items()]


def patience_s(model: Model, rate_hz: float) -> tuple[float, float]:
    """Return how long electrodes with this rate in all may be silent, and how long noisy or late.

    A sparse array that fires in bursts, as in the hippocampus, rests for seconds when nothing is wrong.
    """
    whole_hz = sum(one.rate_hz for one in allowances(model))
    if not (0 < rate_hz < _BUSY_ARRAY_HZ and whole_hz):
        return _ARRAY_WAIT_S, _ARRAY_WAIT_S
    highest_hz = max(max(model.header.inputs.burst_limit - 8, 0) ** 0.5 / 3**0.5 - 1.5, 0.0) ** 2 * 1e9 / model.bin_ns
    return max(25 * max(min(highest_hz / whole_hz, 1e6), 1.0) ** 2 / rate_hz, _ARRAY_WAIT_S), _ARRAY_WAIT_S
