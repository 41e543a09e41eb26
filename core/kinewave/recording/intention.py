"""What a subject who steers a cursor is taken to intend: straight at the target, slowing near it, a little late."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats, Ints
from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Kinematics

REACTION_NS = 200_000_000
SLOWING_SHARE = 0.5
"""Of the usual distance at which targets appear: nearer than this, the intended speed falls in proportion."""
_HOLD_SHARE = 0.05


def carried(values: Floats) -> Floats:
    """Carry each known row forward, for a rig that sends a target only when it changes."""
    return np.asarray(
        values[np.maximum.accumulate(np.where(np.isfinite(values).all(axis=1), np.arange(len(values)), 0))]
    )


def latest_at(time_ns: Ints, values: Floats, at_ns: Ints) -> Floats:
    """Return the last row at or before each moment; before the first, the first."""
    return np.asarray(values[np.maximum(time_ns.searchsorted(at_ns, "right") - 1, 0)])


def push(away: Floats, slowing: float) -> Floats:
    """Return the intended velocity, as a share of full speed, for these vectors from the cursor to the target."""
    return np.asarray(away / np.maximum(np.linalg.norm(away, axis=-1, keepdims=True), max(slowing, 1e-300)))


def slope_size(values: Floats, pushes: Floats) -> float:
    """Return how much of `values` follows a unit of push, in whatever direction it does."""
    known = np.isfinite(values).all(axis=1) & np.isfinite(pushes).all(axis=1)
    centred = pushes[known] - pushes[known].mean(axis=0) if known.any() else pushes[known]
    followed = centred @ np.linalg.lstsq(centred, values[known])[0]
    return float(np.sqrt((followed**2).sum() / ((centred**2).sum() or 1.0)))


def has_targets(recording: Recording) -> bool:
    """Tell whether it holds what intention is inferred from."""
    known = [segment.kinematics for segment in recording.segments if segment.kinematics]
    return bool(known) and all(one.target is not None and one.position is not None for one in known)


def _steered(recording: Recording) -> list[tuple[Kinematics, Floats, Floats] | None]:
    """Return each segment's samples, with the cursor and the target in every one."""
    if not has_targets(recording):
        raise KinewaveError(f"--intention needs both position and target, and {recording.name} lacks one")
    found: list[tuple[Kinematics, Floats, Floats] | None] = []
    for segment in recording.segments:
        movement = segment.kinematics.merged() if segment.kinematics else None
        if movement is None or movement.position is None or movement.target is None or len(movement) < 2:
            found.append(None)
        elif movement.target.shape != movement.position.shape:
            raise KinewaveError(f"the target and the position in {recording.name} differ in their dimensions")
        else:
            found.append((movement, movement.position, carried(movement.target)))
    return found


def _pushes(movement: Kinematics, position: Floats, target: Floats, reach: float, hold_radius: float) -> Floats:
    away = latest_at(movement.time_ns, target, movement.time_ns - REACTION_NS) - position
    return np.where(np.linalg.norm(away, axis=1, keepdims=True) <= hold_radius, 0.0, push(away, SLOWING_SHARE * reach))


def measure_intention(recordings: Sequence[Recording], hold_radius: float | None) -> dict[str, float]:
    """Return the usual distance at which targets appear, the radius of a hold, and the full speed.

    That speed is how fast the cursor answered a full push, so that labels from a decoder's output do not shrink.
    """
    steered = [
        (one, float(recording.acquisition.get("decoder_gain") or 1.0))
        for recording in recordings
        for one in _steered(recording)
        if one
    ]
    if not steered:
        raise KinewaveError("--intention needs both position and target in the part that is trained on")
    distances = [np.linalg.norm(target - position, axis=1) for (_, position, target), _ in steered]
    appearing = [
        far[1:][(np.abs(np.diff(one[2], axis=0)) > 0).any(axis=1)]
        for far, (one, _) in zip(distances, steered, strict=True)
    ]
    # A segment's first sample may lie in mid-reach, so it stands in only if the target never changes.
    reaches = np.concatenate(appearing if sum(map(len, appearing)) else distances)
    reach = float(np.median(reaches[np.isfinite(reaches)])) if np.isfinite(reaches).any() else 0.0
    radius = _HOLD_SHARE * reach if hold_radius is None else hold_radius
    velocity = np.concatenate([one[0].velocity_or_slope() / gain for one, gain in steered])
    speed = slope_size(velocity, np.concatenate([_pushes(*one, reach, radius) for one, _ in steered]))
    return {"reach": reach, "hold_radius": radius, "speed": speed or reach}


def with_intention(recording: Recording, reach: float, hold_radius: float, speed: float) -> Recording:
    """Put the intended velocity in the place of the recorded one."""
    segments = []
    for segment, steered in zip(recording.segments, _steered(recording), strict=True):
        intended = steered and replace(steered[0], velocity=speed * _pushes(*steered, reach, hold_radius))
        segments.append(replace(segment, kinematics=intended))
    return replace(recording, segments=tuple(segments))
