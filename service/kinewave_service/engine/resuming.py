"""A model's share of the `resume` map, with which a recording that began mid-stream is replayed."""

import numpy as np

from kinewave.decoding.snapshot import restore_snapshot, take_snapshot
from kinewave.decoding.stream import Stream
from kinewave.protocol import wire
from kinewave.protocol.wire import Message, RefusalError
from kinewave_service.engine.output import Output


def save_state(stream: Stream, output: Output) -> Message:
    """Return everything that decoding has changed."""
    state = take_snapshot(stream)
    return {
        "model": stream.plan.model_id,
        "state": state,
        "at_rest": output.at_rest,
        "bias": output.bias,
        "smoothed": output.smoothed,
    }


def _vector(resume: Message, key: str, size: int) -> list[float]:
    vector = wire.parse_reset({"value": resume.get(key)})
    if vector is None or len(vector) != size or np.abs(vector).max() > 1e100:
        raise RefusalError("malformed", f"resume.{key} does not fit the model")
    return list(vector.tolist())


def restore_state(stream: Stream, output: Output, resume: Message) -> None:
    """Take on a saved state whole, or not at all. It need not be trusted."""
    at_rest, bias = (_vector(resume, key, len(output.at_rest)) for key in ("at_rest", "bias"))
    smoothed = _vector(resume, "smoothed", len(bias)) if resume.get("smoothed") else []
    restore_snapshot(stream, resume.get("state", {}))
    output.bias, output.smoothed = bias, smoothed
    if stream.plan.target == "position":
        output.at_rest = at_rest
