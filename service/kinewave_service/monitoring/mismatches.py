"""Notice a stream that is healthy in itself, but is not wired or scaled as the model's training data was."""

import numpy as np

from kinewave.model.spec import Model
from kinewave.signals.features import INVERTED_SHARE
from kinewave_service.monitoring.health import Reading

_LEAST_ELECTRODES = 8
_LEAST_CORRELATION, _LEAST_LEAD = 0.7, 0.3
_LEAST_SNIPPETS = 100


def _likeness(readings: dict[int, Reading], model: Model, shift: int) -> float:
    """Correlate training's rates with the stream's, `shift` channels further up."""
    pairs = [
        (rate_hz, readings.get(channel + shift, Reading()).lasting_hz or 0.0)
        for channel, trained in model.trained_channels.items()
        if (rate_hz := trained.get("rate_hz")) is not None and rate_hz >= 0
    ]
    roots = np.sqrt(np.array(pairs).reshape(-1, 2).T)
    return float(np.corrcoef(roots)[0, 1]) if len(pairs) >= _LEAST_ELECTRODES and roots.std(axis=1).all() else 0.0


def mismatches(readings: dict[int, Reading], model: Model) -> list[str]:
    """Return a warning for each."""
    found, inputs = [], model.header.inputs
    likeness = {shift: _likeness(readings, model, shift) for shift in (-1, 0, 1)}
    best = max(likeness, key=likeness.__getitem__)
    if likeness[best] > max(_LEAST_CORRELATION, likeness[0] + _LEAST_LEAD):
        way = "higher" if best > 0 else "lower"
        found.append(f"The electrodes look shifted by one: each is numbered one {way} than it was in training")
    snippets, upward = (sum(getattr(one, name) for one in readings.values()) for name in ("snippets", "upward"))
    contrary = upward if inputs.polarity > 0 else snippets - upward
    if inputs.layout and snippets >= _LEAST_SNIPPETS and contrary > INVERTED_SHARE * snippets:
        found.append("The waveforms look inverted: they are upside down compared with those in training")
    return found
