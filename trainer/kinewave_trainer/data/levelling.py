"""Make days comparable: level each signal, follow waveform sizes, and put every dimension on one scale."""

from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Array, Bools, Floats
from kinewave.base.mapped import on_disk, release
from kinewave.signals.levels import MEMORY_S, event_gains, share_per_bin
from kinewave_trainer.data.dataset import LEAST_ACTIVE_BINS, Dataset, Levelling, array_artefacts


def _sizes_and_gains(data: Dataset, bursts: Bools, share: float) -> tuple[tuple[float, ...], Array]:
    """Return each channel's waveform size on the last day that it had any, and each event's gain towards that."""
    if not data.inputs.layout:
        return (), np.empty(0, np.float32)
    sizes, wires = dict.fromkeys(data.inputs.channels, 1.0), data.inputs.layout.wires
    gains = on_disk(data.event_row.shape, np.float32)
    for electrode, (channel, _) in enumerate(data.electrodes):
        spans = [data.events_of(electrode, piece) for piece in data.pieces]
        last = next(
            (one for one in spans[::-1] if one.stop - one.start >= LEAST_ACTIVE_BINS), data.events_of(electrode)
        )
        own = data.features[last, :wires].sum(axis=1, dtype=np.float64)
        if len(own):
            sizes[channel] = min(float(np.minimum(own, 4 * np.median(own)).mean()), 1e90) or 1.0
        for piece, span in zip(data.pieces, spans, strict=True):
            rows = data.event_row[span] - np.int32(piece.start)
            event_gains(rows, data.features[span], wires, sizes[channel], share, bursts[piece], gains[span])
        data.release(data.events_of(electrode))
        release(gains)
    return tuple(sizes.values()), gains


def _units(values: Floats) -> Floats:
    known = values[np.isfinite(values).all(axis=1)]
    spread = known.std(axis=0) if len(known) else np.ones(values.shape[1])
    return np.where(spread > 1e-12 * np.abs(known).max(axis=0, initial=0.0), spread, spread.max() or 1.0)


def _centred_position(data: Dataset) -> Floats | None:
    """Levelled signals tell only how far a position is from its own day's mean."""
    if data.position is None:
        return None
    position = data.position.copy()
    for own in np.split(position, data.sessions[1:-1]):
        known = own[np.isfinite(own).all(axis=1)]
        own -= known.mean(axis=0) if len(known) else 0.0
    return position / _units(position)


def levelled(data: Dataset, memory_s: float | None = None, units: Floats | None = None) -> Dataset:
    """Return the dataset as a model that follows levels sees it. `units` are an earlier model's."""
    memory_s, (bursts, burst_limit) = memory_s or MEMORY_S[data.target], array_artefacts(data)
    sizes, gains = _sizes_and_gains(data, bursts, share_per_bin(memory_s, data.inputs.bin_ns))
    units = _units(data.truth) if units is None else units
    return replace(
        data,
        truth=data.truth / units,
        position=_centred_position(data),
        bursts=bursts,
        levelling=Levelling(memory_s, burst_limit, sizes, gains, units),
        _specs={},
    )
