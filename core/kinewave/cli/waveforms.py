"""Draw each electrode's snippets."""

import math
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from kinewave.base.atomic import replacing
from kinewave.base.errors import KinewaveError, warn
from kinewave.detection.settings import parse_detection
from kinewave.recording.data import Recording

_SUFFIXES = (".png", ".svg", ".pdf")
_SNIPPETS = 60
_MOST_PANELS = 256


def draw_waveforms(recording: Recording, path: Path) -> None:
    """Write a panel for each electrode, with an even sample of its snippets and their mean; wires lie side by side."""
    if path.suffix.lower() not in _SUFFIXES:
        raise KinewaveError(f"cannot write {path}: its name must end in {', '.join(_SUFFIXES)}")
    if not recording.layout:
        raise KinewaveError(f"{recording.name} has no waveforms to draw")
    channels = list(recording.events_by_channel())
    if len(channels) > _MOST_PANELS:
        warn(f"only the first {_MOST_PANELS} electrodes are drawn")
    channels, wires, samples = channels[:_MOST_PANELS], recording.layout.wires, recording.layout.samples
    across = min(len(channels), max(12 // wires, 2))
    down = math.ceil(len(channels) / across)
    figure = Figure(
        figsize=(max(1.3 * across * wires, 4), 0.5 + (1.2 if down > 2 else 2.2) * down), layout="constrained"
    )
    detection = parse_detection(text) if (text := recording.acquisition.get("detector")) else None
    for place, channel in enumerate(channels):
        events = max((one.events[one.events.channel == channel] for one in recording.segments), key=len)
        snippets = events[:: 1 + len(events) // _SNIPPETS].snippets
        assert snippets
        gains = recording.gains_uv.get(channel, ())
        waves = snippets.load() * (np.array(gains)[:, None] if len(gains) in (1, wires) else 1.0)
        at = np.arange(samples) + 1.1 * samples * np.arange(wires)[:, None]
        axes = figure.add_subplot(down, across, place + 1)
        lines = np.stack([np.broadcast_to(at, waves.shape), waves], axis=-1).reshape(-1, samples, 2)
        axes.add_collection(LineCollection(list(lines), colors="#1f6fb2", linewidths=0.4, alpha=0.35))
        axes.plot(at.T, waves.mean(axis=0).T, color="black", linewidth=1)
        if detection and channel in detection.channels:
            rms, threshold = (
                one[detection.channels.index(channel)] or 0.0 for one in (detection.rms_uv, detection.thresholds_uv)
            )
            axes.axhspan(-rms, rms, color="#999999", alpha=0.3, linewidth=0)
            axes.axhline(threshold, color="#d1495b", linewidth=0.9)
        axes.set_title(f"{channel} ({'µV' if gains else 'raw'})", fontsize=8, pad=2)
        axes.set_xticks([])
        axes.tick_params(labelsize=6)
    figure.suptitle(
        f"Snippets of {recording.layout}" + "; threshold in red, RMS in grey" * bool(detection), fontsize=10
    )
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=100)
