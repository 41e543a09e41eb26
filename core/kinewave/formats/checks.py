"""Check the columns of a recording, whichever file they came from."""

import numpy as np

from kinewave.base.arrays import Array, Bools, Ints
from kinewave.base.errors import KinewaveError
from kinewave.formats.request import Request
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


def _float32(array: Array) -> Array:
    with np.errstate(over="ignore"):
        return array.astype(np.float32, copy=False)


def finite_rows(array: Array, name: str) -> Bools | None:
    """Mark the events whose waveform or features are all finite. Return None if all are."""
    if array.dtype.kind != "f" or not array.size or np.isfinite([array.min(), array.max()]).all():
        return None
    finite = np.asarray(np.isfinite(array).reshape(len(array), -1).all(axis=1))
    if 2 * np.count_nonzero(finite) < len(finite):
        raise KinewaveError(f"{name} holds values that are not finite")
    return finite


def snippet_column(value: object, hz: float, events: int, request: Request) -> Snippets:
    """Check waveforms of any numeric type. The axis as long as the events is theirs, and the shorter other is wires."""
    array = numbers(value, "waveform")
    stored = " x ".join(map(str, array.shape))
    if array.ndim != 3:
        array = matrix(array, "waveform", events, "event_time")[:, None, :]
    if len(array) != events and array.shape.count(events) == 1:
        array = np.moveaxis(array, array.shape.index(events), 0)
    if len(array) != events:
        raise KinewaveError(f"waveform has shape {array.shape}, but event_time has {events:,} values")
    if array.shape[1] > max(array.shape[2], 4):
        array = array.transpose(0, 2, 1)
    request.say("waveforms", f"{stored}, as {array.shape[1]} wire(s) of {array.shape[2]} samples for each event")
    return Snippets.of(_float32(array) if array.dtype.kind == "f" else array, hz)


def feature_column(value: object, events: int) -> Array:
    """Check features that a rig computed, n × L."""
    array = matrix(value, "features", events, "event_time")
    if array.shape[1] > MAX_FEATURES:
        raise KinewaveError(f"features has {array.shape[1]} columns; the limit is {MAX_FEATURES}")
    return np.ascontiguousarray(_float32(array))


def trial_table(value: object, request: Request, unit: str = "s") -> Ints:
    """Return trials as k × 2 nanoseconds, without those that are unfinished or stop before they start."""
    array = numbers(value, "trials")
    if array.size in (0, 2):
        array = array.reshape(-1, 2)
    if array.ndim == 2 and array.shape[1] != 2 and len(array) == 2:
        array = array.T
    if array.ndim != 2 or array.shape[1] != 2:
        raise KinewaveError(f"trials must be k x 2 (start, stop), but its shape is {array.shape}")
    finished = np.isfinite(array).all(axis=1)
    backwards = finished & (array[:, 1] < array[:, 0])
    if 2 * np.count_nonzero(backwards) > len(array):
        raise KinewaveError(f"trial {backwards.argmax() + 1} stops before it starts, as most do: is that a duration?")
    said = dict(request.said)
    trials_ns, real = request.times_ns(array[finished & ~backwards], "kinematics", "trials", unit)
    request.said.update(said)  # The samples' unit is the one to show.
    trials_ns = trials_ns if real is None else trials_ns[real.all(axis=1)]
    request.set_aside(len(array) - len(trials_ns), "unfinished trial(s)")
    return trials_ns
