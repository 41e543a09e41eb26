"""Kernels that turn a bin's observations into y: one product, or a small network after it."""

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.compiled import inlined, inner, summing_inner
from kinewave.decoding.state import Network


@summing_inner
def _multiply(matrix: Array, vector: Floats, out: Floats) -> None:
    """Three rows at a time share each load of the vector."""
    for row in range(0, len(matrix), 3):
        second, third = min(row + 1, len(matrix) - 1), min(row + 2, len(matrix) - 1)
        a = b = c = 0.0
        upper, middle, lower = matrix[row], matrix[second], matrix[third]
        for column in range(len(vector)):
            a += upper[column] * vector[column]
            b += middle[column] * vector[column]
            c += lower[column] * vector[column]
        out[third], out[second], out[row] = c, b, a


@inlined
def multiply(matrix: Floats, narrow: Array, vector: Floats, out: Floats) -> None:
    """Write matrix · vector, in float64. `narrow` is what `narrowed` gives for the matrix."""
    if len(narrow):
        _multiply(narrow, vector, out)
    else:
        _multiply(matrix, vector, out)


def narrowed(matrix: Floats) -> Array:
    """Return the matrix in float32, which is read twice as fast, if that loses nothing; or else none of its rows."""
    with np.errstate(over="ignore"):
        narrow = matrix.astype(np.float32)
    return narrow if np.array_equal(narrow, matrix) else narrow[:0]


@inner
def read_out(network: Network, open_row: int, y: Floats) -> None:
    """Write y from `network.inputs`, all but whose taps have been filled."""
    inputs, past, taps, first, second = network.inputs, network.past, network.taps, network.first, network.second
    mask, networks, width = len(past) - 1, len(first), len(network.deep) // len(first)
    for row in range(past.shape[1]):
        past[open_row & mask, row] = inputs[row]
    for tap in range(len(taps)):
        inputs[len(inputs) - 1 - len(taps) + tap] = past[(open_row - taps[tap, 1]) & mask, taps[tap, 0]]
    units = first.shape[1] - 1
    for one in range(networks):
        own = slice(one * units, (one + 1) * units)
        multiply(network.hidden[own], network.narrow_hidden[own], inputs, first[one])
        for unit in range(units):
            first[one, unit] = max(first[one, unit], 0.0)
        own = slice(one * width, (one + 1) * width)
        multiply(network.deep[own], network.narrow_deep[own], first[one], second[own])
    for unit in range(len(second)):
        second[unit] = max(second[unit], 0.0)
    _multiply(network.readout, second, y)
