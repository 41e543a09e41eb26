"""Refuse a model that is not coherent. The kernels index without bounds checks, and rely on this."""

import math
from typing import Any

import numpy as np

from kinewave.arrays import Floats
from kinewave.clock import MILLISECOND_NS, SECOND_NS
from kinewave.errors import KinewaveError
from kinewave.features import MAX_ORDER, feature_names
from kinewave.layout import MAX_FEATURES
from kinewave.model.spec import MAX_LAG, MAX_STATES, Equation, Header, Matrices
from kinewave.transforms import CODES, TABLE

_TINY = 1e-300
"""A divisor this small may overflow."""


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise KinewaveError(problem)


def _check_equation(equation: Equation, header: Header) -> None:
    _require(0 <= equation.signal < len(header.signals), "an equation names a signal that is not there")
    _require(0 <= equation.lag <= MAX_LAG, f"an equation's lag is not from 0 to {MAX_LAG}")
    numbers = (equation.mean, equation.scale, *equation.knots, *equation.values)
    _require(all(map(math.isfinite, numbers)) and equation.scale > _TINY, "an equation has impossible numbers")
    _require(len(equation.knots) == len(equation.values), "a look-up table's columns differ in length")
    if CODES[equation.transform] == TABLE:
        rising = all(a < b for a, b in zip(equation.knots, equation.knots[1:], strict=False))
        _require(len(equation.knots) > 1 and rising, "a look-up table is too short or out of order")
    _require(equation.transform != "per_event" or header.decoder != "wiener", "wiener has no noise model")


def _check_provenance(provenance: dict[str, Any]) -> None:
    """It is free-form, but for the fields that commands read."""
    scores = provenance.get("test") or {}
    sound = (
        isinstance(scores, dict)
        and isinstance(scores.get("r2"), float | None)
        and isinstance(provenance.get("data_hashes", []), list | tuple)
        and isinstance(provenance.get("set_aside", {}), dict)
    )
    _require(sound, "its provenance is damaged")


def _check_header(header: Header) -> None:
    inputs = header.inputs
    _require(MILLISECOND_NS <= inputs.bin_ns <= SECOND_NS, "its bins are not from 1 ms to 1 s wide")
    _require(0 < inputs.burst_limit < 2**62, "its burst limit is impossible")
    channels = set(inputs.channels)
    _require(channels and min(channels) >= 0 and max(channels) <= 65535, "a channel is not from 0 to 65535")
    _require(len(channels) == len(inputs.channels), "a channel is listed twice")
    _require(len(inputs.features) <= MAX_FEATURES, "it has too many features")
    _require(all(np.isfinite(gains).all() for gains in inputs.gains_uv.values()), "a gain is not finite")
    if inputs.layout:
        _require(not inputs.layout.problem(), inputs.layout.problem() or "")
        _require(inputs.features == feature_names(inputs.layout), "its features do not fit its snippets")
    _require(1 <= len(header.outputs) <= MAX_STATES, f"it does not have 1 to {MAX_STATES} outputs")
    _require(len({signal.unit is None for signal in header.signals}) <= 1, "it is only partly sorted")
    for signal in header.signals:
        _require(signal.channel in channels, "a signal's channel is not listed")
        known = all(0 <= feature < len(inputs.features) for feature in signal.family)
        _require(known and len(signal.family) <= MAX_ORDER, "a signal uses a feature that is not there")
        _require(0 < signal.limit < math.inf, "a signal's limit is impossible")
        _require(signal.unit is None or abs(signal.unit) < 2**31, "a signal's unit is impossible")
    _require(header.equations, "it has no equations")
    for equation in header.equations:
        _check_equation(equation, header)


def _is_covariance(matrix: Floats) -> bool:
    size = np.abs(matrix).max()
    return bool(np.abs(matrix - matrix.T).max() <= 1e-8 * size and np.linalg.eigvalsh(matrix)[0] >= -1e-8 * size)


def check_model(header: Header, matrices: Matrices) -> None:
    """Raise a `KinewaveError` that says what is wrong, if anything is."""
    _check_header(header)
    _check_provenance(header.provenance)
    n, p = len(header.equations), len(header.outputs)
    q = len(matrices.weights) if header.decoder == "kalman" and matrices.weights.ndim else p
    d = len(matrices.prior) if matrices.prior is not None and matrices.prior.ndim else q
    _require(p <= q <= d <= MAX_STATES, "its state's size is impossible")
    shapes: dict[str, tuple[int, ...]] = {"mean": (p,), "weights": (q, n)}
    if header.decoder != "wiener":
        shapes |= {"information": (q, q), "loading": (n, q), "noise": (n, n)}
    if header.decoder == "kalman":
        shapes |= {"transition": (d, d), "process_noise": (d, d), "prior": (d, d)}
    for name, matrix in vars(matrices).items():
        _require(getattr(matrix, "shape", None) == shapes.get(name), f"its {name} matrix has the wrong shape")
        if matrix is not None:
            _require(np.abs(matrix).max() < 1e100, f"its {name} matrix is not finite")
            _require(name != "prior" or not 0 < np.abs(matrix[:p, :p]).max() < 1e-200, "its prior is impossibly small")
            if name in ("information", "process_noise", "prior"):
                _require(_is_covariance(matrix), f"its {name} matrix is not positive semi-definite")
