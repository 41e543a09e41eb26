"""One step of each decoder, from a bin's y = B'U⁻¹c and J = B'U⁻¹B."""

from kinewave.base.arrays import Floats
from kinewave.base.compiled import inner
from kinewave.decoding.state import KALMAN, WIENER, Filter

_SETTLED = 1e-15


@inner
def _solve(matrix: Floats, right: Floats) -> None:
    """Overwrite `right` with matrix⁻¹·right by Gauss-Jordan elimination; both are square."""
    size = len(matrix)
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            if abs(matrix[row, column]) > abs(matrix[pivot, column]):
                pivot = row
        scale = 1.0 / matrix[pivot, column]
        for k in range(size):
            left_value, right_value = matrix[pivot, k] * scale, right[pivot, k] * scale
            matrix[pivot, k], right[pivot, k] = matrix[column, k], right[column, k]
            matrix[column, k], right[column, k] = left_value, right_value
        for row in range(size):
            if row != column:
                factor = matrix[row, column]
                for k in range(size):
                    matrix[row, k] -= factor * matrix[column, k]
                    right[row, k] -= factor * right[column, k]


@inner
def update_covariance(state: Filter) -> None:
    """Kalman: P = (I + P⁻J)⁻¹P⁻ with P⁻ = APA' + W. OLE: P = J⁻¹."""
    if state.kind == WIENER:
        return
    covariance, transition, j = state.covariance, state.transition, state.j
    left, right, product = state.scratch[0], state.scratch[1], state.scratch[2]
    d, q = len(covariance), len(j)
    for a in range(d):
        for b in range(d):
            total = 0.0
            for k in range(d):
                total += transition[a, k] * covariance[k, b]
            product[a, b] = total
    for a in range(d):
        for b in range(d):
            total = state.process_noise[a, b]
            for k in range(d):
                total += product[a, k] * transition[b, k]
            right[a, b] = total if state.kind == KALMAN else (1.0 if a == b else 0.0)
    for a in range(d):
        for b in range(d):
            total = 1.0 if a == b and state.kind == KALMAN else 0.0
            for k in range(q if b < q else 0):
                total += right[a, k] * j[k, b]
            left[a, b] = total
    _solve(left, right)
    settled = not state.varying
    for a in range(d):
        for b in range(d):
            value = 0.5 * (right[a, b] + right[b, a])
            settled &= (value - covariance[a, b]) ** 2 <= _SETTLED**2 * right[a, a] * right[b, b]
            covariance[a, b] = value
    state.settled[0] = settled


@inner
def update_state(state: Filter) -> bool:
    """Take in `state.y`: x = x⁻ + P(y − Jx⁻), where x⁻ = Ax is 0 for OLE. Return False if it overflows."""
    x, y, predicted = state.x, state.y, state.scratch[3, 0]
    d, q = len(x), len(y)
    for a in range(d):
        total = 0.0
        for b in range(d):
            total += state.transition[a, b] * x[b]
        predicted[a] = total
    for a in range(q):
        for b in range(q):
            y[a] -= state.j[a, b] * predicted[b]
    size = 0.0
    for a in range(d):
        total = predicted[a]
        for b in range(q):
            total += state.covariance[a, b] * y[b]
        x[a] = y[a] if state.kind == WIENER else total
        size += abs(x[a]) + abs(state.covariance[a, a])
    return size < 1e200


@inner
def restart(state: Filter) -> None:
    """Forget everything: the state is at its training mean, with its training covariance."""
    for a in range(len(state.x)):
        state.x[a] = 0.0
        for b in range(len(state.x)):
            state.covariance[a, b] = state.prior[a, b]
    state.settled[0] = False
