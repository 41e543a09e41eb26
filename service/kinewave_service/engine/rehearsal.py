"""Decode the last message again, on scratch state, just before the next is due.

A processor that has slept for most of a bin has lost the decoder from its caches, and the next bin then costs
several times as much. A rehearsal pays for that while nobody is waiting.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kinewave import wire
from kinewave.clock import MILLISECOND_NS
from kinewave.decoding.state import STARTED
from kinewave.decoding.stream import Stream
from kinewave.layout import NO_PAYLOAD
from kinewave.wire import Hello
from kinewave_service.engine.output import Output
from kinewave_service.settings import OutputSettings
from kinewave_service.shared import Shared

Part = TypeVar("Part", bound=Any)

_LEAD_NS = 3 * MILLISECOND_NS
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


class Rehearsal:
    """A stream's stand-in. Nothing that it does reaches the stream, the counters or a socket."""

    def __init__(self, stream: Stream) -> None:
        parts = {name: _scratch(getattr(stream.plan, name)) for name in ("bins", "columns", "network", "filter")}
        self._stream = Stream(replace(stream.plan, **parts))
        self._output = Output(self._stream, OutputSettings(), Shared.private().counters)
        self._cue: tuple[bytes, Hello, int] | None = None

    def cue(self, frame: bytes, hello: Hello, arrived_ns: int) -> None:
        """Note a frame with which the live stream has just closed a bin."""
        self._cue = frame, hello, arrived_ns + self._stream.plan.inputs.bin_ns - _LEAD_NS

    def run_if_due(self, now_ns: int) -> None:
        """Take that frame as far as its estimate's bytes, once, if the next is nearly due."""
        if self._cue is None or now_ns < self._cue[2]:
            return
        (frame, hello, _), self._cue, stream = self._cue, None, self._stream
        batch = wire.parse_events(wire.unpack(frame), hello)[1]
        if not stream.plan.inputs.features:
            batch = batch._replace(payload=b"", kind=NO_PAYLOAD)
        stream.plan.bins.clock[STARTED] = False
        # The compiled path alone: whatever would need the scheduler is not worth its time.
        self._output.estimates(stream.out[: max(stream.scheduler.advance(*batch), 0)], running=True)
