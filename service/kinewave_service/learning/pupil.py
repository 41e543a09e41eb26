"""One frame that is being learned: it forms its own observations of the stream, and turns evidence into a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from kinewave.base.arrays import Floats, Ints
from kinewave.decoding.planning import kernel_order
from kinewave.decoding.snapshot import restore_levels
from kinewave.decoding.stream import Stream
from kinewave.model.file import freeze
from kinewave.model.patterns import with_limits
from kinewave.model.spec import Model
from kinewave.protocol.wire import Batch
from kinewave.recording.layout import NO_PAYLOAD
from kinewave.signals.families import waveform_factors
from kinewave.signals.levels import RECENT_S, share_per_bin
from kinewave_service.learning.evidence import Evidence, Tuning

_COUNT_SHRINKAGE, _WAVEFORM_SHRINKAGE = 0.3, 0.6
_RESPONSE_S, _LEAST_SMOOTHING_S = 0.08, 0.03
"""How long the output takes to follow a push. The windows are part of it, and the filter adds the rest."""
_KEPT = 0.997
"""Of the velocity, from bin to bin: so nearly all that the filter passes a steady push whole."""
_TOP_SPEED = 1.25
_MOST_RECENT = 500


class Pupil:
    """Hears every batch, in order."""

    def __init__(self, frame: Model, levels: dict[str, bytes] | None = None) -> None:
        self.frame, self._stream, header = frame, Stream(frame), frame.header
        if levels:
            restore_levels(self._stream, levels)
        self._order = np.argsort(kernel_order(frame))
        shrinkage = [
            _WAVEFORM_SHRINKAGE if waveform_factors(header.signals[one.signal].family) else _COUNT_SHRINKAGE
            for one in header.equations
        ]
        self.evidence = Evidence(np.array(shrinkage), len(frame.outputs), frame.bin_ns / 1e9)
        self._recent: list[Floats] = []
        self._settling = max(one.lag + one.width for one in header.equations)

    def observe(self, batches: Sequence[Batch]) -> tuple[Ints, Ints, Floats]:
        """Return, for each batch that closes a usable bin, its index, that bin's end, and its observations."""
        stream, indices, ends_ns, observed = self._stream, [], [], []
        for index, batch in enumerate(batches):
            rows = stream.push_bytes(
                *(batch if stream.plan.inputs.features else batch._replace(payload=b"", kind=NO_PAYLOAD))
            )
            self._settling -= len(rows)
            if len(rows) and not rows[-1, -1] and self._settling < 0:
                indices.append(index)
                ends_ns.append((int(rows[-1, 0]) + 1) * self.frame.bin_ns)
                observed.append(stream.plan.columns.observed[self._order])
            if index % 32 == 0:
                self._recent = [*self._recent[-_MOST_RECENT:], stream.plan.tracker.recent.copy()]
        return (
            np.array(indices, int),
            np.array(ends_ns, int),
            np.array(observed).reshape(len(indices), len(self._order)),
        )

    def _with_present_levels(self, tuning: Tuning) -> Model:
        """Return the frame with the levels that have been learned, and with limits if it had none."""
        (header, matrices), tracker = (self.frame.header, self.frame.matrices), self._stream.plan.tracker
        if not header.tracking:
            return self.frame
        column = self._stream.plan.ring_columns
        spreads = np.maximum(np.sqrt(tracker.variance), 1e-3 * tracker.floor)[column].tolist()
        levels = zip(header.signals, tracker.mean[column].tolist(), spreads, strict=True)
        header = replace(
            header, signals=tuple(replace(one, level=level, spread=spread) for one, level, spread in levels)
        )
        assert header.tracking
        if header.tracking.usual_change:
            return replace(self.frame, header=header)
        slopes = np.zeros((len(header.signals), 1 + len(header.outputs)))
        for one, loading in zip(header.equations[::-1], tuning.loading[::-1], strict=True):
            slopes[one.signal, 1:] = loading * one.scale
        least = np.full(len(column), share_per_bin(RECENT_S, self.frame.bin_ns) / 2)
        tracking, patterns = with_limits(
            header.tracking, header.signals, np.array(self._recent).T[column], least, slopes.T
        )
        return Model(replace(header, tracking=tracking), replace(matrices, patterns=patterns))

    def model(self, tuning: Tuning, speed: float, provenance: dict[str, Any]) -> Model:
        """Return the Kalman filter that turns a full push into this speed, smoothly."""
        frame, p = self._with_present_levels(tuning), len(self.frame.outputs)
        header, bin_s, loading = frame.header, self.frame.bin_ns / 1e9, tuning.loading / speed
        weights = cho_solve(cho_factor(tuning.noise, check_finite=False), loading, check_finite=False).T
        information = (weights @ loading + loading.T @ weights.T) / 2
        smoothing_s = _RESPONSE_S - bin_s * float(np.median([one.width for one in header.equations])) / 2
        taken = share_per_bin(max(smoothing_s, _LEAST_SMOOTHING_S), self.frame.bin_ns)
        settled = taken * np.linalg.inv(information + 1e-3 * np.trace(information) * np.eye(p))
        spread = speed**2 * tuning.spread
        widening = np.trace(spread) * (1 / float(np.clip(tuning.explained, 0.05, 0.95)) - 1) / np.trace(settled)
        matrices = replace(
            frame.matrices,
            weights=weights / widening,
            information=information / widening,
            loading=loading,
            noise=tuning.noise * widening,
            transition=_KEPT * np.eye(p),
            process_noise=(settled + settled.T) / 2 * widening * (1 / (1 - taken) - _KEPT**2),
            prior=(spread + spread.T) / 2,
        )
        offsets = zip(header.equations, tuning.offset.tolist(), strict=True)
        known = {
            "top_speed": _TOP_SPEED * speed,
            "brisk_speed": 0.8 * speed,
            "state_model": {"noise_scale": float(widening)},
        }
        header = replace(
            header,
            equations=tuple(replace(one, mean=one.mean + offset * one.scale) for one, offset in offsets),
            provenance=header.provenance | known | provenance,
        )
        return freeze(header, matrices)
