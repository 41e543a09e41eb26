"""Kernels that turn a bin's observations into y: one product, or a small network after it."""

from kinewave.base.arrays import Floats
from kinewave.base.compiled import inner, summing_inner
from kinewave.decoding.state import Network


@summing_inner
def multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    """Write matrix · vector."""
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        out[row] = total


@inner
def read_out(network: Network, open_row: int, y: Floats) -> None:
    """Write y from `network.inputs`, all but whose taps have been filled."""
    inputs, past, taps, first, second = network.inputs, network.past, network.taps, network.first, network.second
    mask, (networks, width, _) = len(past) - 1, network.deep.shape
    for row in range(past.shape[1]):
        past[open_row & mask, row] = inputs[row]
    for tap in range(len(taps)):
        inputs[len(inputs) - 1 - len(taps) + tap] = past[(open_row - taps[tap, 1]) & mask, taps[tap, 0]]
    units = first.shape[1] - 1
    for one in range(networks):
        multiply(network.hidden[one * units : (one + 1) * units], inputs, first[one])
        for unit in range(units):
            first[one, unit] = max(first[one, unit], 0.0)
        multiply(network.deep[one], first[one], second[one * width :])
    for unit in range(len(second)):
        second[unit] = max(second[unit], 0.0)
    multiply(network.readout, second, y)
