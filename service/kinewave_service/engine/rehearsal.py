"""Decode the last message again, on scratch state, just before the next is due.

A processor that has slept for most of a bin has lost the decoder from its caches, and the next bin then costs
several times as much. A rehearsal pays for that while nobody is waiting.
"""

from dataclasses import replace
from typing import Any, TypeVar

import msgpack
import numpy as np

from kinewave import wire
from kinewave.clock import MILLISECOND_NS
from kinewave.decoding.state import STARTED
from kinewave.decoding.stream import Stream
from kinewave.layout import FEATURES, INT16_SNIPPETS, NO_PAYLOAD
from kinewave.model.spec import Inputs
from kinewave.wire import Batch, Hello
from kinewave_service.engine.output import Output
from kinewave_service.settings import OutputSettings
from kinewave_service.shared import Shared

Part = TypeVar("Part", bound=Any)

_LEAD_NS = 3 * MILLISECOND_NS
_LONGEST_NS = MILLISECOND_NS
"""A frame that took longer is not rehearsed: that could still be running when the next one comes."""
_MADE_UP_EVENTS = 96
_ONLY_READ = frozenset(
    {"first_signal", "factors", "table_start", "knots", "values", "limit", "mean", "signal", "inverse_scale"}
    | {"weights", "loading", "hidden", "deep", "readout"}
)
"""These are shared with the live stream, to be brought into the caches. Every other array is its own."""


def _scratch(part: Part) -> Part:
    fields = part._asdict().items()
    own = {
        # Copying the running sums of a large array would hold up a model switch, and any will do.
        name: np.zeros(one.shape) if name == "running" else one.copy()
        for name, one in fields
        if isinstance(one, np.ndarray) and name not in _ONLY_READ
    }
    copied: Part = part._replace(**own)
    return copied


def _made_up(inputs: Inputs) -> tuple[bytes, Hello]:
    """Return a bin with an empty event on each of some electrodes, and the `hello` that it needs."""
    channel, layout = np.array(inputs.channels[:_MADE_UP_EVENTS], "<u2"), inputs.layout
    size = 2 * layout.wires * layout.samples if layout else 4 * len(inputs.features)
    kind = INT16_SNIPPETS if layout else FEATURES
    batch = Batch(bytes(8 * len(channel)), channel.tobytes(), bytes(size * len(channel)), kind, inputs.bin_ns)
    return msgpack.packb(batch.message(0)), Hello(layout=layout, kind=INT16_SNIPPETS, snippet_bytes=size)


class Rehearsal:
    """A stream's stand-in. Nothing that it does reaches the stream, the counters or a socket."""

    def __init__(self, stream: Stream) -> None:
        parts = {name: _scratch(getattr(stream.plan, name)) for name in ("bins", "columns", "network", "filter")}
        self._stream = Stream(replace(stream.plan, **parts))
        self._output = Output(self._stream, OutputSettings(), Shared.private().counters)
        self._frame, self._hello = self._made_up = _made_up(stream.plan.inputs)
        self._due_ns: int | None = 0

    def await_first_bin(self) -> None:
        """Nothing says when a stream's first bin will close, so rehearse a made-up one at every chance until then."""
        (self._frame, self._hello), self._due_ns = self._made_up, 0

    def cue(self, frame: bytes, hello: Hello, arrived_ns: int, took_ns: int) -> None:
        """Note a frame with which the live stream has just closed a bin."""
        due_ns = arrived_ns + self._stream.plan.inputs.bin_ns - _LEAD_NS
        self._frame, self._hello, self._due_ns = frame, hello, due_ns if took_ns < _LONGEST_NS else None

    def run_if_due(self, now_ns: int) -> None:
        """Take that frame as far as its estimate's bytes, once, if the next is nearly due."""
        if self._due_ns is None or now_ns < self._due_ns:
            return
        stream, self._due_ns = self._stream, 0 if self._frame is self._made_up[0] else None
        batch = wire.parse_events(wire.unpack(self._frame), self._hello)[1]
        if not stream.plan.inputs.features:
            batch = batch._replace(payload=b"", kind=NO_PAYLOAD)
        stream.plan.bins.clock[STARTED] = False
        # The compiled path alone: whatever would need the scheduler is not worth its time.
        self._output.estimates(stream.out[: max(stream.scheduler.advance(*batch), 0)], running=True)
