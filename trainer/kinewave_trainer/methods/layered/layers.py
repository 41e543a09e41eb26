"""The equations that the default search considers, in layers: one kind of equation on every electrode."""

from collections.abc import Sequence
from itertools import pairwise

from kinewave.base.clock import MILLISECOND_NS
from kinewave.model.spec import MAX_REACH, Inputs
from kinewave.signals.families import Family
from kinewave_trainer.equations.candidates import Candidate

Window = tuple[int, int]
"""A lag and a width, in bins."""
Plain = tuple[int, Family]
"""An electrode, and its count or one of its binned values."""

_LADDERS_MS = ((0, 50, 100, 150, 250, 400, 600, 900, 1400, 2000), (0, 100, 250, 600, 1400), (0, 150, 600), (0, 200))
_WAVEFORM_LADDER_MS = (0, 100, 250, 600)
_SQUARE_LADDER_MS = (0, 100, 250, 500, 1000)


def _windows(edges_ms: Sequence[float], bin_ns: int, reach: int) -> list[Window]:
    edges = sorted({min(round(edge * MILLISECOND_NS / bin_ns), reach, MAX_REACH) for edge in edges_ms} | {0})
    return [(start, stop - start) for start, stop in pairwise(edges)] or [(0, 1)]


def count_windows(bin_ns: int, history_ms: float, most: int) -> list[Window]:
    """Return windows that tile the past and widen with age: the finest ladder that has no more than `most`."""
    reach = round(history_ms * MILLISECOND_NS / bin_ns)
    ladders = [_windows(edges, bin_ns, reach) for edges in _LADDERS_MS]
    return next((ladder for ladder in ladders if len(ladder) <= most), ladders[-1])


def counts(signals: Sequence[Plain], windows: Sequence[Window]) -> list[Candidate]:
    """Return the mean count, or binned value, in each window."""
    return [Candidate(*signal, lag, width=width) for signal in signals for lag, width in windows]


def squares(signals: Sequence[Plain], bin_ns: int, reach: int) -> list[Candidate]:
    """Return squared rates. Beside the rates themselves, they let each electrode's tuning bend either way."""
    windows = _windows(_SQUARE_LADDER_MS, bin_ns, reach)
    return [Candidate(*signal, lag, "square", width=width) for signal in signals for lag, width in windows]


def waveform_layers(electrodes: Sequence[int], inputs: Inputs, reach: int) -> dict[str, list[Candidate]]:
    """Return, by name, the rank of each feature and its square; principal components come first."""
    first_component = len(inputs.features) - inputs.components
    features = [*range(first_component, len(inputs.features)), *range(first_component)]
    windows = _windows(_WAVEFORM_LADDER_MS, inputs.bin_ns, reach)
    return {
        f"rank {inputs.features[feature]}{suffix}": [
            Candidate(electrode, (feature,), lag, width=width, rank=rank)
            for electrode in electrodes
            for lag, width in windows
        ]
        for feature in features
        for rank, suffix in ((1, ""), (2, ", squared"))
    }
