"""Run the whole path of a message on a stand-in engine, so that a real one finds it compiled, loaded and cached.

A processor that has slept for most of a bin has lost that path from its caches, and the next bin then costs several
times as much. A rehearsal just before it pays for that while nobody is waiting.
"""

from time import perf_counter_ns

import msgpack
import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.decoding.planning import lay_out
from kinewave.decoding.warming import TINY_LAYOUT, tiny_model
from kinewave.protocol.wire import Batch, Hello
from kinewave.recording.layout import INT16_SNIPPETS
from kinewave_service.engine.commands import Commands
from kinewave_service.engine.loop import Engine
from kinewave_service.engine.screening import check_items
from kinewave_service.engine.shared import Shared
from kinewave_service.engine.sockets import Sockets

_BINS = 200
_WAVEFORM = np.arange(32, dtype="<i2").tobytes()


class Rehearsal:
    """An engine with a model, counters and sockets of its own, so that nothing it does can reach a real stream."""

    def __init__(self, sockets: Sockets) -> None:
        """Compile and load everything, the scheduler and a model switch included."""
        self._shared = Shared.private()
        self._engine = Engine(sockets.unconnected(), self._shared)
        self._seq = self._time_ns = 0
        check_items(b"")
        commands = Commands(self._engine)
        commands.use_model(lay_out(tiny_model()))
        hello = Hello(echo=True, layout=TINY_LAYOUT, kind=INT16_SNIPPETS)
        self._engine.handle(b"rig", msgpack.packb(hello.message()), True, perf_counter_ns())
        for step in [*[0] * _BINS, 100, 1000, -1000]:  # At the end, a long span, a jump and a reset.
            self._time_ns += step * DEFAULT_BIN_NS
            closed = self.run()
            assert closed
        commands.use_model(lay_out(tiny_model()))

    def run(self) -> bool:
        """Take a made-up bin from its frame to its estimate. Return whether it closed."""
        times, self._time_ns = self._time_ns.to_bytes(8, "little", signed=True), self._time_ns + DEFAULT_BIN_NS
        frame = msgpack.packb(Batch(times, b"\1\0", _WAVEFORM, INT16_SNIPPETS, self._time_ns).message(self._seq))
        self._seq += 1
        self._shared.look()
        self._shared.read()  # Or its journal would fill, and writing would go unrehearsed.
        return self._engine.handle(b"rig", frame, True, perf_counter_ns())
