"""ReFIT: take the subject to have meant to move straight at the target, and to keep still once on it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError
from kinewave.recording.data import Recording
from kinewave.recording.kinematics import Kinematics

_HOLD_SHARE = 0.2


def _held(target: Floats) -> Floats:
    """Carry each target forward, for a rig that sends one only when it changes."""
    latest = np.maximum.accumulate(np.where(np.isfinite(target).all(axis=1), np.arange(len(target)), 0))
    return np.asarray(target[latest])


def _steered(recording: Recording) -> list[Kinematics | None]:
    """Return each segment's samples, with a target in every one."""
    found = []
    for segment in recording.segments:
        movement = segment.kinematics.merged() if segment.kinematics else None
        if movement and (movement.target is None or movement.position is None):
            raise KinewaveError(f"--intention needs both position and target, and {recording.name} lacks one")
        if movement and np.shape(movement.target) != np.shape(movement.position):  # type: ignore[arg-type]
            raise KinewaveError(f"the target and the position in {recording.name} differ in their dimensions")
        usable = movement and movement.target is not None and len(movement) > 1
        found.append(replace(movement, target=_held(movement.target)) if usable else None)  # type: ignore[arg-type, type-var, union-attr]
    return found


def usual_hold_radius(recordings: Sequence[Recording]) -> float:
    """Return a fifth of the usual distance at which targets appear."""
    appearing, anywhere = [np.empty(0)], [np.empty(0)]
    for movement in filter(None, (one for recording in recordings for one in _steered(recording))):
        assert movement.target is not None
        assert movement.position is not None
        anywhere.append(np.linalg.norm(movement.target - movement.position, axis=1))
        appearing.append(anywhere[-1][1:][(np.abs(np.diff(movement.target, axis=0)) > 0).any(axis=1)])
    # A segment's first sample may lie in mid-reach, so it stands in only if the target never changes.
    reaches = np.concatenate(appearing if sum(map(len, appearing)) else anywhere)
    return _HOLD_SHARE * float(np.median(reaches[np.isfinite(reaches)])) if np.isfinite(reaches).any() else 0.0


def _intended(movement: Kinematics, hold_radius: float) -> Kinematics:
    assert movement.target is not None
    assert movement.position is not None
    target = movement.target
    distance = np.linalg.norm(target - movement.position, axis=1, keepdims=True)
    velocity = movement.velocity
    if velocity is None:
        velocity = np.gradient(movement.position, (movement.time_ns - movement.time_ns[0]) / 1e9, axis=0)
    towards = (
        (target - movement.position) / np.maximum(distance, 1e-300) * np.linalg.norm(velocity, axis=1, keepdims=True)
    )
    return Kinematics(movement.time_ns, np.where(distance <= hold_radius, 0.0, towards), movement.position, target)


def with_intention(recording: Recording, hold_radius: float | None) -> Recording:
    """Turn each velocity towards the target, keeping its speed, and zero it within the radius of a hold."""
    radius = usual_hold_radius([recording]) if hold_radius is None else hold_radius
    pairs = zip(recording.segments, _steered(recording), strict=True)
    return replace(
        recording, segments=tuple(replace(one, kinematics=own and _intended(own, radius)) for one, own in pairs)
    )
