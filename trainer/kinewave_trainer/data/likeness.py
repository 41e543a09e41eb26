"""Notice when recordings that are to be pooled were not made alike."""

from collections.abc import Sequence

import numpy as np

from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Recording
from kinewave.recording.events import snippet_sizes
from kinewave.signals.features import settle_polarity
from kinewave_trainer.data.dataset import Dataset
from kinewave_trainer.settings import Settings

_TIMES_MOVEMENT, _TIMES_SIZE = 2.2, 1.25
_SAMPLE = 2000


def _extremes(recordings: Sequence[Recording], sizes: Sequence[float]) -> tuple[float, str, str]:
    low, high = int(np.argmin(sizes)), int(np.argmax(sizes))
    return sizes[high] / max(sizes[low], 1e-300), recordings[high].name, recordings[low].name


def _movement(recordings: Sequence[Recording], data: Dataset) -> list[str]:
    units = {one.units[data.target].strip().lower(): one.name for one in recordings if one.units.get(data.target)}
    truths = [own[np.isfinite(own).all(axis=1)] for own in np.split(data.truth, data.sessions[1:-1])]
    known = [
        (one, float(truth.var(axis=0).sum()) ** 0.5)
        for one, truth in zip(recordings, truths, strict=True)
        if len(truth)
    ]
    times, larger, smaller = _extremes([one for one, _ in known], [size for _, size in known])
    if times < _TIMES_MOVEMENT:
        return []
    if len(units) > 1:
        listed = " and ".join(f"{name} in {unit}" for unit, name in units.items())
        raise KinewaveError(f"the {data.target} is in different units, {listed}: convert them to one")
    return [f"the {data.target} of {larger} is {times:.3g} times that of {smaller}: are they in the same units?"]


def _waveforms(recordings: Sequence[Recording], settings: Settings) -> list[str]:
    longest = [max((segment.events for segment in one.segments), key=len) for one in recordings]
    samples = [events[:: 1 + len(events) // _SAMPLE] for events in longest]
    waves = [one.snippets.load() for one in samples if one.snippets and len(one)]
    sizes = [float(np.median(snippet_sizes(one))) for one in waves]
    sizes = sizes or [float(np.abs(one.features).mean()) for one in samples if one.features is not None and len(one)]
    if len(sizes) < len(recordings):
        return []
    if len({settle_polarity(one) for one in waves}) > 1:
        return ["the recordings' waveforms differ in polarity: invert some, or give --equations counts"]
    times, larger, smaller = _extremes(recordings, sizes)
    if times < _TIMES_SIZE:
        return []
    levels = waves and settings.method in ("layered", "dkf")
    remedy = "each is scaled to the last one's size" if levels else "this model cannot allow for that"
    return [f"the waveforms of {larger} are {times:.3g} times the size of those of {smaller} (another gain?); {remedy}"]


def differences(recordings: Sequence[Recording], data: Dataset, settings: Settings) -> list[str]:
    """Say how the recordings' training parts differ in a way that would spoil one model of them all."""
    if len(recordings) < 2:
        return []
    return _movement(recordings, data) + (_waveforms(recordings, settings) if data.inputs.features else [])
