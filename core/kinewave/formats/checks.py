"""Check the columns of a recording, whichever file they came from."""

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError
from kinewave.recording.events import Snippets
from kinewave.recording.layout import MAX_FEATURES


def numbers(value: object, name: str) -> Array:
    """Return an array of real numbers."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise KinewaveError(f"{name} must hold numbers, not {array.dtype}")
    return array


def scalar(value: object, name: str) -> float:
    """Return one finite number."""
    array = numbers(value, name)
    if array.size != 1 or not np.isfinite(array).all():
        raise KinewaveError(f"{name} must be one finite number")
    return float(array.reshape(()))


def vector(value: object, name: str, length: int | None = None) -> Array:
    """Return a row or column as a flat array."""
    array = numbers(value, name)
    if sum(extent > 1 for extent in array.shape) > 1 and array.size:
        raise KinewaveError(f"{name} must be a vector, but its shape is {array.shape}")
    if length is not None and array.size != length:
        raise KinewaveError(f"{name} has {array.size:,} values, but {length:,} are needed")
    return array.reshape(-1)


def matrix(value: object, name: str, rows: int, of: str) -> Array:
    """Return a table with a row for each item of `of`, turning it if only that makes it fit."""
    array = numbers(value, name)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    if array.ndim == 2 and len(array) != rows and array.shape[1] == rows:
        array = array.T
    if array.ndim != 2 or len(array) != rows or not array.shape[1]:
        raise KinewaveError(f"{name} has shape {array.shape}, but {of} has {rows:,} values")
    return array


def whole_numbers(array: Array, name: str, low: int, high: int) -> Array:
    """Return the array if it holds whole numbers in a range, even as floats."""
    bad = (array < np.float64(low)) | (array > np.float64(high))  # A narrower float cannot hold the bounds.
    if array.dtype.kind == "f":
        bad |= array != np.rint(array)
    if bad.any():
        raise KinewaveError(f"{name} must be whole numbers from {low} to {high}, but holds {array[bad][0]}")
    return array


def channel_ids(array: Array, name: str) -> Array:
    """Return electrode numbers as uint16."""
    return whole_numbers(array, name, 0, 65535).astype(np.uint16)


def unit_labels(array: Array, name: str) -> Array:
    """Return sort labels as int32."""
    return whole_numbers(array, name, -(2**31), 2**31 - 1).astype(np.int32)


def _finite_float32(array: Array, name: str) -> Array:
    with np.errstate(over="ignore"):
        array = array.astype(np.float32, copy=False)
    if array.size and not np.isfinite([array.min(), array.max()]).all():
        raise KinewaveError(f"{name} holds values that are not finite")
    return array


def snippet_column(value: object, hz: float, events: int) -> Snippets:
    """Check waveforms of any numeric type, n × samples or n × wires × samples."""
    array = numbers(value, "waveform")
    if array.ndim != 3:
        array = matrix(array, "waveform", events, "event_time")[:, None, :]
    if len(array) != events:
        raise KinewaveError(f"waveform has shape {array.shape}, but event_time has {events:,} values")
    if array.dtype.kind == "f":
        array = _finite_float32(array, "waveform")
    return Snippets.of(array, hz)


def feature_column(value: object, events: int) -> Array:
    """Check features that a rig computed, n × L."""
    array = matrix(value, "features", events, "event_time")
    if array.shape[1] > MAX_FEATURES:
        raise KinewaveError(f"features has {array.shape[1]} columns; the limit is {MAX_FEATURES}")
    return np.ascontiguousarray(_finite_float32(array, "features"))


def trial_table(value: object) -> Floats:
    """Check trials, k × 2, in seconds."""
    array = numbers(value, "trials").astype(np.float64)
    if array.size in (0, 2):
        array = array.reshape(-1, 2)
    if array.ndim == 2 and array.shape[1] != 2 and len(array) == 2:
        array = array.T
    if array.ndim != 2 or array.shape[1] != 2:
        raise KinewaveError(f"trials must be k x 2 (start, stop), but its shape is {array.shape}")
    backwards = np.flatnonzero(array[:, 1] < array[:, 0])
    if len(backwards):
        raise KinewaveError(f"trial {backwards[0] + 1} stops before it starts")
    return array
