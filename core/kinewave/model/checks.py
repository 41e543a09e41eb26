"""Refuse a model that is not coherent. The kernels index without bounds checks, and rely on this."""

import itertools
import math
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.clock import MILLISECOND_NS, SECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.model.spec import (
    MAX_LAG,
    MAX_NETWORK_WIDTH,
    MAX_REACH,
    MAX_STATES,
    MOVEMENT_ROWS,
    Equation,
    Header,
    Matrices,
    Tracking,
)
from kinewave.recording.layout import MAX_FEATURES
from kinewave.signals.families import MAX_ORDER, is_binned
from kinewave.signals.features import feature_names
from kinewave.signals.transforms import CODES, TABLE

_INTENTION = ("reach", "hold_radius", "speed")
_TINY = 1e-300
"""A divisor this small may overflow."""


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise KinewaveError(problem)


def _check_table(knots: tuple[float, ...], values: tuple[float, ...], used: bool) -> None:
    _require(len(knots) == len(values), "a look-up table's columns differ in length")
    _require(all(map(math.isfinite, (*knots, *values))), "a look-up table has impossible numbers")
    rising = all(a < b for a, b in itertools.pairwise(knots))
    _require(not used or (len(knots) > 1 and rising), "a look-up table is too short or out of order")


def _check_equation(equation: Equation, header: Header) -> None:
    _require(0 <= equation.signal < len(header.signals), "an equation names a signal that is not there")
    if equation.width:
        within = equation.lag >= 0 and 0 < equation.width <= MAX_REACH - equation.lag
        _require(within and equation.transform != "per_event", f"a window is not within the last {MAX_REACH} bins")
    else:
        _require(0 <= equation.lag <= MAX_LAG, f"an equation's lag is not from 0 to {MAX_LAG}")
    numbers = equation.mean, equation.scale
    _require(all(map(math.isfinite, numbers)) and equation.scale > _TINY, "an equation has impossible numbers")
    _check_table(equation.knots, equation.values, CODES[equation.transform] == TABLE)
    _require(equation.transform != "per_event" or header.decoder in ("kalman", "ole"), "it has no noise model")


def _check_provenance(provenance: dict[str, Any]) -> None:
    """It is free-form, but for the fields that commands read."""
    scores = provenance.get("test") or {}
    sound = (
        isinstance(scores, dict)
        and isinstance(scores.get("r2"), float | None)
        and isinstance(provenance.get("data_hashes", []), list | tuple)
        and isinstance(provenance.get("set_aside", {}), dict)
        and isinstance(provenance.get("doubts", []), list)
        and isinstance(settings := provenance.get("settings", {}), dict)
        and isinstance(settings.get("test_fraction", 0), int | float)
        and isinstance(intention := provenance.get("intention") or dict.fromkeys(_INTENTION, 0.0), dict)
        and {key: isinstance(value, int | float) for key, value in intention.items()} == dict.fromkeys(_INTENTION, True)
        and isinstance(marks := provenance.get("marks", []), list)
        and all(isinstance(one, list | tuple) and list(map(type, one)) == [int, str] for one in marks)
        and isinstance(channels := provenance.get("channels", {}), dict)
        and all(
            isinstance(one, dict) and all(isinstance(v, float | None) for v in one.values())
            for one in channels.values()
        )
    )
    _require(sound, "its provenance is damaged")


def _check_tracking(tracking: Tracking, header: Header) -> None:
    numbers = tracking.burst_limit, tracking.most_movement, tracking.most_change, *tracking.sizes
    sound = 1 <= tracking.memory_s < 1e9 and tracking.usual_change >= 0 and all(1e-100 < one < 1e100 for one in numbers)
    sized = len(header.inputs.channels) if header.inputs.layout and header.signals[0].unit is None else 0
    _require(sound and len(tracking.sizes) in (0, sized), "its tracking of levels is impossible")
    _require(
        all(
            abs(one.level) < 1e100 and min(one.spread, one.floor) > 1e-100 and one.spread + one.floor < 1e100
            for one in header.signals
        ),
        "a level is impossible",
    )
    _require(all(one.transform != "per_event" for one in header.equations), "it has no noise model for levels")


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
        _require(
            inputs.features == feature_names(inputs.layout, inputs.components), "its features do not fit its snippets"
        )
    binned_channels = set(inputs.binned.channels if inputs.binned else ())
    if inputs.binned:
        _require(not inputs.binned.problem(), inputs.binned.problem() or "")
        _require(inputs.binned.bin_ns == inputs.bin_ns, "its binned values have bins of another width")
    _require(1 <= len(header.outputs) <= MAX_STATES, f"it does not have 1 to {MAX_STATES} outputs")
    _require(len({signal.unit is None for signal in header.signals}) <= 1, "it is only partly sorted")
    for signal in header.signals:
        _require(signal.channel in channels, "a signal's channel is not listed")
        known = all(0 <= feature < len(inputs.features) for feature in signal.family)
        if inputs.binned and is_binned(signal.family):
            known = len(signal.family) == 1 and ~signal.family[0] < len(inputs.binned.names) and not signal.knots
            known = known and signal.unit is None and signal.channel in binned_channels
            _require(len(signal.usual) == 3 and all(abs(one) < 1e100 for one in signal.usual), "a range is impossible")
        _require(known and len(signal.family) <= MAX_ORDER, "a signal uses a feature that is not there")
        _require(0 < signal.limit < math.inf, "a signal's limit is impossible")
        _require(signal.unit is None or abs(signal.unit) < 2**31, "a signal's unit is impossible")
        _require(math.isfinite(signal.mean), "a signal's mean is impossible")
        _check_table(signal.knots, signal.values, bool(signal.knots))
    _require(header.baseline_s is None or 1 <= header.baseline_s < math.inf, "its baseline's time is impossible")
    _require(header.equations, "it has no equations")
    for equation in header.equations:
        _check_equation(equation, header)
    if header.tracking:
        _check_tracking(header.tracking, header)


def _is_covariance(matrix: Floats) -> bool:
    size = np.abs(matrix).max()
    return bool(np.abs(matrix - matrix.T).max() <= 1e-8 * size and np.linalg.eigvalsh(matrix)[0] >= -1e-8 * size)


def _rows(matrix: Floats | None, otherwise: int) -> int:
    return len(matrix) if matrix is not None and matrix.ndim else otherwise


def _shapes(header: Header, matrices: Matrices) -> dict[str, tuple[int, ...]]:
    """Return the shape of each matrix that this kind of model has."""
    inputs, n, p = header.inputs, len(header.equations), len(header.outputs)
    filters = header.decoder in ("kalman", "dkf")
    q = _rows(matrices.information, p) if filters else p
    d = _rows(matrices.prior, q)
    _require(p <= q <= d <= MAX_STATES, "its state's size is impossible")
    shapes: dict[str, tuple[int, ...]] = {"mean": (p,), "weights": (q, n)}
    if header.decoder in ("kalman", "ole"):
        shapes |= {"information": (q, q), "loading": (n, q), "noise": (n, n)}
    if filters:
        shapes |= {"transition": (d, d), "process_noise": (d, d), "prior": (d, d)}
    if header.decoder == "dkf":
        m, h, k = _rows(matrices.weights, 0), _rows(matrices.hidden, 0), _rows(matrices.deep, 0)
        g = matrices.deep.shape[1] if matrices.deep is not None and matrices.deep.ndim > 1 else 0
        sound = min(m, h, k, g) > 0 and max(m, h, k * g, len(header.taps)) <= MAX_NETWORK_WIDTH and not h % k
        _require(sound, "its network's size is impossible")
        _require(all(0 <= row < m and 0 < lag <= MAX_REACH for row, lag in header.taps), "a tap is out of range")
        shapes |= {"weights": (m, n), "hidden": (h, m + len(header.taps) + 1), "deep": (k, g, h // k + 1)}
        shapes |= {"readout": (q, k * g + 1), "information": (q, q)}
    _require(header.decoder == "dkf" or not header.taps, "only a network has taps")
    if header.tracking:
        shapes["patterns"] = (MOVEMENT_ROWS + p, len(header.signals))
    if inputs.layout and inputs.components:
        shapes["components"] = (len(inputs.channels), inputs.components, inputs.layout.wires * inputs.layout.samples)
    return shapes


def check_model(header: Header, matrices: Matrices) -> None:
    """Raise a `KinewaveError` that says what is wrong, if anything is."""
    _check_header(header)
    _check_provenance(header.provenance)
    shapes, p = _shapes(header, matrices), len(header.outputs)
    for name, matrix in vars(matrices).items():
        _require(getattr(matrix, "shape", None) == shapes.get(name), f"its {name} matrix has the wrong shape")
        if matrix is not None:
            _require(
                np.abs(matrix).max() < (1e30 if name == "components" else 1e100), f"its {name} matrix is not finite"
            )
            _require(name != "prior" or not 0 < np.abs(matrix[:p, :p]).max() < 1e-200, "its prior is impossibly small")
            if name in ("information", "process_noise", "prior"):
                _require(_is_covariance(matrix), f"its {name} matrix is not positive semi-definite")
