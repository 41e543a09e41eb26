"""Save a stream's state and restore it exactly, so that a recording begun mid-stream can be replayed."""

from collections.abc import Mapping

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.clock import LIMIT_NS
from kinewave.base.errors import KinewaveError
from kinewave.decoding import guarding, intake, tracking
from kinewave.decoding.guarding import LEAST_SURGE, MOST_SURGE
from kinewave.decoding.scheduling import MAX_AHEAD_NS
from kinewave.decoding.state import FAILURE_NAMES, LAST_EVENT_NS, OPEN_BIN, STARTED, UNTIL_NS
from kinewave.decoding.stream import Stream
from kinewave.recording.events import Events


def _guarded(stream: Stream) -> dict[str, Array]:
    """Return the part that a format 1 recording lacks. It is all finite."""
    plan = stream.plan
    rings = {"counts": plan.bins.counts, "sizes": plan.bins.sizes, "gains": plan.bins.gains}
    return {**rings, **guarding.changing(plan.guard), **intake.changing(plan.intake), **tracking.learned(plan.tracker)}


def _changing(stream: Stream) -> dict[str, Array]:
    bins, state = stream.plan.bins, stream.plan.filter
    return {
        "ring": bins.ring,
        "running": bins.running,
        "baseline": stream.plan.columns.baseline,
        "past": stream.plan.network.past,
        "clock": bins.clock,
        "x": state.x,
        "covariance": state.covariance,
        "settled": state.settled,
        **_guarded(stream),
    }


def _are_levels(saved: Mapping[str, Array]) -> bool:
    unsigned = "variance", "share", "mean_count", "mean_size"
    return (
        all((np.abs(saved[name]) < 1e200).all() for name in ("mean", "recent", "held", "memory", *unsigned))
        and all((saved[name] >= 0).all() for name in unsigned)
        and bool((saved["share"] <= 1).all() and (saved["memory"] >= 1).all())
        and LEAST_SURGE <= saved["surge"][0] <= MOST_SURGE
    )


def restore_levels(stream: Stream, levels: Mapping[str, bytes]) -> None:
    """Give a stream of the same model what another has learned. That need not be trusted."""
    arrays = tracking.learned(stream.plan.tracker)
    try:
        saved = {name: np.frombuffer(levels[name], now.dtype).reshape(now.shape) for name, now in arrays.items()}
    except (KeyError, TypeError, ValueError):
        raise KinewaveError("the saved levels do not fit the model") from None
    if not _are_levels(saved):
        raise KinewaveError("the saved levels are impossible")
    for name, array in arrays.items():
        array[:] = saved[name]
    tracking.spread_gains(stream.plan.tracker, stream.plan.bins)


def forget_levels(stream: Stream) -> None:
    """Go back to the levels of training."""
    if stream.trained_levels:
        restore_levels(stream, stream.trained_levels)


def hand_over(old: Stream, new: Stream) -> None:
    """Let a stream carry on from one whose model differs only in its weights, without a break in its lags."""
    for name, array in _changing(new).items():
        if name not in ("x", "covariance", "settled"):
            array[:] = _changing(old)[name]
    new.scheduler.held = old.scheduler.held


def take_snapshot(stream: Stream) -> dict[str, bytes]:
    """Return everything that pushing changes."""
    snapshot = {name: array.tobytes() for name, array in _changing(stream).items()}
    if (held := stream.scheduler.held) and held.features is not None:
        snapshot |= {"time_ns": held.time_ns.tobytes(), "channel": held.channel.tobytes()}
        snapshot["features"] = held.features.tobytes()
    return snapshot


def restore_snapshot(stream: Stream, snapshot: Mapping[str, bytes]) -> None:
    """Put a stream of the same model in that state. The snapshot need not be trusted."""
    bins, arrays = stream.plan.bins, _changing(stream)
    try:
        lacking = {name: bytes(now.nbytes) for name, now in _guarded(stream).items()}
        snapshot = {**lacking, "memory": arrays["memory"].tobytes(), **snapshot}
        saved = {name: np.frombuffer(snapshot[name], now.dtype).reshape(now.shape) for name, now in arrays.items()}
        time_ns = np.frombuffer(snapshot.get("time_ns", b""), np.int64)
        channel = np.frombuffer(snapshot.get("channel", b""), np.uint16).reshape(len(time_ns))
        features = np.frombuffer(snapshot.get("features", b""), np.float32)
        held = Events(time_ns, channel, features=features.reshape(len(time_ns), len(stream.plan.inputs.features)))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise KinewaveError("the saved state does not fit the model") from None
    clock = saved["clock"].tolist()
    until_ns = clock[UNTIL_NS]
    in_step = abs(until_ns) <= LIMIT_NS and clock[OPEN_BIN] == until_ns // bins.bin_ns
    in_step = in_step and -LIMIT_NS <= clock[LAST_EVENT_NS] <= until_ns + bins.horizon_ns
    in_step = in_step and ((time_ns >= until_ns - MAX_AHEAD_NS) & (time_ns <= until_ns + MAX_AHEAD_NS)).all()
    judged = all(
        np.isin(saved[name], range(len(FAILURE_NAMES))).all() for name in ("failure", "binned_failure", "fault")
    )
    judged = judged and _are_levels(saved) and all(np.isfinite(saved[name]).all() for name in _guarded(stream))
    if (
        not judged
        or (clock[STARTED] and not in_step)
        or not (np.isfinite(features).all() and np.isfinite(saved["covariance"]).all())
    ):
        raise KinewaveError("the saved state is impossible")
    for name, array in arrays.items():
        array[:] = saved[name]
    stream.scheduler.held = held.sorted() or None
