"""Run the whole path of a message before the first real one, so that nothing is compiled or loaded late."""

from time import perf_counter_ns

import msgpack
import numpy as np

from kinewave.clock import DEFAULT_BIN_NS
from kinewave.decoding.planning import lay_out
from kinewave.features import feature_names
from kinewave.layout import INT16_SNIPPETS, Layout
from kinewave.model.spec import Equation, Header, Inputs, Matrices, Model, Signal
from kinewave.wire import Batch, Hello
from kinewave_service.engine.commands import Commands
from kinewave_service.engine.loop import Engine
from kinewave_service.engine.sockets import Sockets
from kinewave_service.shared import Shared

_LAYOUT = Layout(32, 1, 30000.0)
_BINS = 200


def _tiny_model() -> Model:
    """Every model compiles to the same code, so any will do."""
    inputs = Inputs(DEFAULT_BIN_NS, (1,), 100, feature_names(_LAYOUT), _LAYOUT)
    signals, equations = (Signal(1, (0,), 1e6),), (Equation(0, 1, "sqrt", 0.0, 1.0),)
    one = np.ones((1, 1))
    header = Header("kalman", "velocity", ("vx",), inputs, signals, equations, {})
    return Model(header, Matrices(np.zeros(1), one, one, one, one, one / 2, one, one))


def warm_up(sockets: Sockets) -> None:
    """Drive a throwaway engine, whose messages go to a socket that nobody can connect to."""
    nowhere = sockets.unconnected()
    engine = Engine(nowhere, Shared.private())
    commands = Commands(engine)
    commands.use_model(lay_out(_tiny_model()))
    hello = Hello(echo=True, layout=_LAYOUT, kind=INT16_SNIPPETS)
    engine.handle(b"rig", msgpack.packb(hello.message()), True, perf_counter_ns())
    batch = Batch(b"", b"\1\0", np.arange(32, dtype="<i2").tobytes(), INT16_SNIPPETS, 0)
    # The last steps are long, then a jump and a reset, to run the scheduler too.
    for seq, start in enumerate([*range(_BINS), _BINS + 100, _BINS + 1000, 0]):
        time_ns = start * DEFAULT_BIN_NS
        step = batch._replace(times=np.int64(time_ns).tobytes(), until_ns=time_ns + DEFAULT_BIN_NS)
        closed = engine.handle(b"rig", msgpack.packb(step.message(seq)), True, perf_counter_ns())
        assert closed
    commands.use_model(lay_out(_tiny_model()))
    nowhere.publish.close()
