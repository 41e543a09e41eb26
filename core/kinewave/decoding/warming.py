"""Compile the decoder before it is needed. Run as a program, this fills the cache for other processes."""

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.decoding.stream import Stream
from kinewave.model.spec import Equation, Header, Inputs, Matrices, Model
from kinewave.recording.layout import Layout
from kinewave.signals.families import Signal
from kinewave.signals.features import feature_names

TINY_LAYOUT = Layout(32, 1, 30000.0)


def tiny_model() -> Model:
    """Every model compiles to the same code, so any will do."""
    inputs = Inputs(DEFAULT_BIN_NS, (1,), 100, feature_names(TINY_LAYOUT), TINY_LAYOUT)
    signals, equations = (Signal(1, (0,), 1e6),), (Equation(0, 1, "sqrt", 0.0, 1.0),)
    one = np.ones((1, 1))
    header = Header("kalman", "velocity", ("vx",), inputs, signals, equations, {})
    return Model(header, Matrices(np.zeros(1), one, one, one, one, one / 2, one, one))


if __name__ == "__main__":
    Stream(tiny_model())
