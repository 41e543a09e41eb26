"""Figures of accuracy by day, and of the electrodes that changed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from kinewave.base.arrays import Floats
from kinewave_trainer.reports.page import BLUE, GREY, ORANGE
from kinewave_trainer.training import Training

_QUIET_HZ = 1.0
"""Added to both rates, so that a nearly silent electrode's few events are not called a change."""
_CHANGED = {"rate": 2.0, "waveform size": 1.25}
_MOST_TICKS = 32


def _plain(text: str) -> str:
    return text.replace("$", r"\$")[-32:]


def accuracy_by_day(training: Training, names: Sequence[str]) -> Figure:
    """Plot each recording's held-out R², with its interval, beside the models that this one is set against."""
    drawing = Figure(figsize=(11, 3.2), layout="constrained")
    axes = drawing.subplots()
    for index, ((label, days), colour) in enumerate(zip(training.days.items(), (BLUE, GREY, ORANGE), strict=False)):
        scores, at = [day.summary() for day in days], np.arange(len(days)) + 0.1 * (index - 0.5)
        axes.plot(at, [np.nan if one["r2"] is None else one["r2"] for one in scores], "o", color=colour, label=label)
        axes.vlines(at, *np.array([one["r2_interval"] or [np.nan] * 2 for one in scores]).T, color=colour)
    axes.set_xticks(range(len(names)), list(map(_plain, names)), rotation=20 * (len(names) > 4))
    axes.set(ylabel="held-out R²", xlim=(-0.5, len(names) - 0.5), ylim=(max(min(axes.get_ylim()[0], 0), -1), 1))
    drawing.legend(loc="outside upper right", ncols=3, frameon=False)
    return drawing


def electrode_ratios(training: Training) -> dict[str, Floats]:
    """Return rates and sizes (days × channels) as multiples of the first day's, or of the refitted model's."""
    days = training.electrodes_by_day
    if training.earlier:
        then = [training.earlier.trained_channels.get(one, {}) for one in training.model.header.inputs.channels]
        days = np.concatenate([[[[one.get(key) or 0.0 for one in then] for key in ("rate_hz", "size")]], days])
    rates, sizes = days[:, 0] + _QUIET_HZ, np.where(days[:, 1] > 0, days[:, 1], np.nan)
    ratios = {"rate": rates[1:] / rates[0], "waveform size": sizes[1:] / sizes[0]}
    return {name: own for name, own in ratios.items() if np.isfinite(own).any()}


def changed_electrodes(ratios: dict[str, Floats], channels: Sequence[int]) -> dict[str, list[int]]:
    """List, under a phrase that says how, the channels that changed much on any day."""
    return {
        f"The {name} changed over {_CHANGED[name]:g} times": [
            channels[at] for at in np.flatnonzero((np.abs(np.log(own)) > np.log(_CHANGED[name])).any(axis=0)).tolist()
        ]
        for name, own in ratios.items()
    }


def electrode_changes(ratios: dict[str, Floats], channels: Sequence[int], names: Sequence[str]) -> Figure:
    """Draw those ratios as a map of days by electrodes."""
    days = len(next(iter(ratios.values())))
    drawing = Figure(figsize=(11, len(ratios) * (1.2 + 0.22 * days)), layout="constrained")
    for axes, (name, own) in zip(drawing.subplots(len(ratios), squeeze=False)[:, 0], ratios.items(), strict=True):
        most, step = 2 * np.log2(_CHANGED[name]), 1 + len(channels) // _MOST_TICKS
        image = axes.imshow(np.log2(own), cmap="RdBu_r", vmin=-most, vmax=most, aspect="auto", interpolation="nearest")
        axes.set_xticks(range(0, len(channels), step), list(map(str, channels[::step])))
        axes.set_yticks(range(days), list(map(_plain, names[-days:])))
        axes.set(title=name, xlabel="electrode")
        bar = drawing.colorbar(image, aspect=6, pad=0.01)
        bar.set_ticks([-most, 0, most], labels=[f"× {2**power:.2g}" for power in (-most, 0, most)])
    return drawing
