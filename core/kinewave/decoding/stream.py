"""The streaming decoder that `decode`, `evaluate` and the service share."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.arrays import Array, Bools, Floats, Ints
from kinewave.base.clock import LIMIT_NS, bin_centres_ns
from kinewave.base.errors import KinewaveError
from kinewave.decoding import filtering, tracking
from kinewave.decoding.pipeline import EVENTS_AT_ONCE, Advance, Pipeline, compile_pipeline
from kinewave.decoding.planning import lay_out
from kinewave.decoding.scheduling import Scheduler, TimeError
from kinewave.decoding.state import OPEN_BINS, USABLE, WIENER, Bins, Plan
from kinewave.model.spec import Model
from kinewave.protocol.packing import binned_column, event_columns
from kinewave.recording.binned import BinnedLayout, Rows
from kinewave.recording.events import Events
from kinewave.recording.layout import FEATURES, FLOAT32_SNIPPETS, INT16_SNIPPETS, NO_PAYLOAD
from kinewave.signals.features import extract_features
from kinewave.signals.levels import share_per_bin

_INT8, _INT16, _INT64, _FLOAT32 = map(np.dtype, ("i1", "i2", "i8", "f4"))


@dataclass(frozen=True)
class Estimates:
    """The estimates of n bins."""

    bins: Ints
    values: Floats
    """n × p."""
    covariances: Floats | None
    """n × p × p, or None for a decoder that has none."""
    bin_ns: int
    reasons: Array = field(default_factory=lambda: np.empty(0, np.int8))
    """For each bin, an index into `REASONS`."""

    @property
    def usable(self) -> Bools:
        """False where the signal as a whole was unusable. A velocity is then zero, and a position stays put."""
        return np.asarray(self.reasons == USABLE)

    @property
    def time_s(self) -> Floats:
        """Each bin's centre, which is the moment that its estimate describes."""
        return np.asarray(bin_centres_ns(self.bins, self.bin_ns) / 1e9)


class Stream:
    """Turns batches of events into estimates. The result depends on the data, not on the batching.

    `push` and `reset` are public. One thread at a time may use a stream.
    """

    def __init__(self, model: Model | Plan) -> None:
        self.plan = plan = lay_out(model) if isinstance(model, Model) else model
        p = len(plan.outputs)
        self.has_covariance = plan.filter.kind != WIENER
        self.out = np.zeros((OPEN_BINS, 2 + p + p * p))
        self.scheduler = Scheduler(plan, self._compile(plan.bins), self.out)
        self.scheduler.abandon()
        layout = plan.inputs.layout
        each = (layout.wires, layout.samples) if layout else (1, len(plan.inputs.features))
        self._event_shapes, self._one_bin = (each, (each[0] * each[1],)), self._parts(self.out[:1])
        self._layout: BinnedLayout | None = None
        self.trained_levels = tracking.levels_of(plan.tracker)

    def _compile(self, bins: Bins) -> Advance:
        plan, layout = self.plan, self.plan.inputs.layout
        snippets = np.zeros((EVENTS_AT_ONCE, *((layout.wires, layout.samples) if layout else (0, 0))), np.float32)
        features = np.zeros((EVENTS_AT_ONCE, len(plan.inputs.features)), np.float32)
        parts = plan.guard, plan.intake, plan.tracker, plan.columns, plan.network, plan.filter, plan.extractor
        return compile_pipeline(Pipeline(bins, *parts, snippets, features, self.out))

    def count_into(self, counters: Ints) -> None:
        """From now on, add to these counters, which are in the order of `COUNTERS`."""
        self.scheduler.bins = self.plan.bins._replace(counters=counters)
        self.scheduler.advance = self._compile(self.scheduler.bins)

    def push(
        self,
        time_ns: ArrayLike,
        channel: ArrayLike,
        until_ns: int,
        *,
        waveform: ArrayLike | None = None,
        features: ArrayLike | None = None,
        binned: ArrayLike | Rows | None = None,
    ) -> Estimates:
        """Take events in any order, and return the estimates of the bins that `until_ns` closes.

        `binned` has a row for each of those bins, of the channels and names that the model was trained on.
        """
        inputs = self.plan.inputs
        times, channels = event_columns(time_ns, channel)
        if not -LIMIT_NS <= until_ns <= LIMIT_NS:
            raise TimeError("until_ns is too large to be in nanoseconds")
        kind, payload = NO_PAYLOAD, b""
        if inputs.features and times:
            kind, payload = self._payload(np.asarray(features if inputs.layout is None else waveform), len(times) >> 3)
        given = None
        if inputs.binned is not None:
            given = (
                binned
                if isinstance(binned, Rows)
                else Rows(inputs.binned, b"" if binned is None else binned_column(binned, inputs.binned))
            )
        rows = self.push_bytes(times, channels, payload, kind, int(until_ns), given)
        bins, values, covariances, reasons = (
            self._one_bin if len(rows) == 1 and rows.base is self.out else self._parts(rows)
        )
        covariances = covariances.copy() if self.has_covariance else None
        return Estimates(bins.astype(_INT64), values.copy(), covariances, inputs.bin_ns, reasons.astype(_INT8))

    def _parts(self, rows: Floats) -> tuple[Floats, Floats, Any, Floats]:
        """Return views of the bins, values, covariances and reasons."""
        p = len(self.plan.outputs)
        return rows[:, 0], rows[:, 1 : 1 + p], rows[:, 1 + p : -1].reshape(-1, p, p), rows[:, -1]

    def _payload(self, given: Array, n: int) -> tuple[int, bytes]:
        layout, shape, (each, flat) = self.plan.inputs.layout, given.shape, self._event_shapes
        # The size alone would let a transposed array through, to be decoded as nonsense.
        fits = (shape[1:] in (each, flat) and shape[0] == n) or shape == (n * flat[0],) or (n == 1 and shape == each)
        if fits and layout is not None and given.dtype == _INT16:
            return INT16_SNIPPETS, given.tobytes()
        if given.dtype.kind not in "iuf" or not fits:
            raise KinewaveError(f"the model needs {self.plan.inputs.payload}, in a row for each event")
        if given.dtype != _FLOAT32:
            with np.errstate(over="ignore"):  # What overflows is refused later, as not finite.
                given = given.astype(np.float32)
        return FLOAT32_SNIPPETS if layout else FEATURES, given.tobytes()

    def reset(self, value: ArrayLike | None = None) -> None:
        """Restart the filter: at `value`, exactly known, or else at the training mean. Lags are kept."""
        state = self.plan.filter
        if value is None:
            filtering.restart.py_func(state)  # type: ignore[attr-defined]
            return
        known = np.asarray(value, dtype=np.float64)
        if known.shape != state.mean.shape or not (np.abs(known) < 1e100).all():
            raise KinewaveError(f"value must be {len(state.mean)} finite numbers")
        spread, covariance = self.plan.known_start
        state.x[:] = spread @ (known - state.mean)
        state.covariance[:] = covariance
        state.settled[0] = False

    def track_baselines(self, baseline_s: float | None) -> None:
        """Follow each observation's mean with this time constant; with None, do as the model was trained to."""
        columns, baseline_s = self.plan.columns, baseline_s or self.plan.baseline_s
        columns.baseline_rate[0] = share_per_bin(baseline_s, self.plan.inputs.bin_ns)
        if not baseline_s:
            columns.baseline[:] = 0.0

    def reweight(self, other: Plan) -> None:
        """Take on the weights of the same model with other channels switched off. Lags and the filter are kept."""
        plan = self.plan
        plan.columns.baseline[~plan.columns.weights.any(axis=0)] = 0.0  # While off, it followed the fault.
        plan.columns.weights[:], plan.columns.information[:] = other.columns.weights, other.columns.information
        plan.columns.narrow_weights[:] = plan.columns.weights[: len(plan.columns.narrow_weights)]
        plan.bins.counted[:], plan.filter.settled[0] = other.bins.counted, False
        plan.guard.patience[:] = other.guard.patience

    def switch_off(self, channels: Collection[int]) -> None:
        """Take all weight off these channels at once, until exact weights without them can be had."""
        plan = self.plan
        plan.bins.counted[off := np.isin(plan.inputs.channels, list(channels))] = 0
        for weights in (plan.columns.weights, plan.columns.narrow_weights):
            weights[:, off[plan.guard.electrode_of_equation]] = 0.0

    def begin(self, start_ns: int) -> None:
        """Drop whatever has been pushed, and start a segment in the bin of `start_ns`."""
        self.scheduler.abandon()
        self.scheduler.begin(start_ns)

    def push_bytes(
        self, times: bytes, channels: bytes, payload: bytes, kind: int, until_ns: int, binned: Rows | None = None
    ) -> Floats:
        """As `push`, for columns that the caller has checked. Return rows in the layout of `Pipeline.out`.

        The next call may overwrite them. An error leaves the stream as it was.
        """
        scheduler, rows = self.scheduler, b""
        if self.plan.inputs.binned:
            if not binned or binned.layout is not self._layout:
                self._expect(binned.layout if binned else None)
            rows = binned.values if binned else b""
        if scheduler.held is None:
            closed = scheduler.advance(times, channels, payload, kind, until_ns, rows)
            if closed >= 0:
                return self.out[:closed]
        return scheduler.push(self._events(times, channels, payload, kind), until_ns, rows)

    def _expect(self, given: BinnedLayout | None) -> None:
        """Find the model's binned values in rows of this layout."""
        assert self.plan.inputs.binned
        places = self.plan.inputs.binned.places_in(given).ravel()
        assert given
        self.plan.intake.place[:], self._layout = [*places[self.plan.binned_at], given.size], given

    def _events(self, times: bytes, channels: bytes, payload: bytes, kind: int) -> Events:
        inputs = self.plan.inputs
        time_ns, channel = np.frombuffer(times, np.int64), np.frombuffer(channels, np.uint16)
        values = np.frombuffer(payload, np.int16 if kind == INT16_SNIPPETS else np.float32).astype(np.float32)
        if kind != INT16_SNIPPETS and not np.isfinite(values).all():
            raise KinewaveError(f"{'features' if kind == FEATURES else 'waveform'} holds a non-finite value")
        shape = (len(time_ns), len(inputs.features))
        if inputs.layout and kind != FEATURES:
            features = np.empty(shape, np.float32)
            snippets = values.reshape(len(time_ns), inputs.layout.wires, inputs.layout.samples)
            extract_features(self.plan.extractor, snippets, channel.copy(), features)
        else:
            features = values.reshape(shape)
        return Events(time_ns, channel, features=features)
