"""The paper's task: centre-out reaches to 26 targets in three dimensions."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kinewave.base.arrays import Floats

STEP_S = 0.004
_RADIUS_CM = 10.0
_TREMOR_CM = 0.08


@dataclass(frozen=True)
class Movement:
    """The hand every `STEP_S`, in cm and cm/s, and each reach's start and stop in seconds."""

    position: Floats
    velocity: Floats
    trials: Floats


def targets(dimensions: int = 3) -> Floats:
    """Return the faces, edges and corners of a cube, pushed out to a sphere; in 2D, eight points of a circle."""
    directions = np.array([point for point in product((-1.0, 0.0, 1.0), repeat=dimensions) if any(point)])
    return np.asarray(_RADIUS_CM * directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _glide(seconds: float) -> Floats:
    """Go from 0 to 1 with minimum jerk."""
    phase = np.linspace(0, 1, round(seconds / STEP_S))[:, None]
    return 10 * phase**3 - 15 * phase**4 + 6 * phase**5


def _reach(target: Floats, rng: np.random.Generator) -> Floats:
    """A curved main movement that misses a little, overlapped by a correction."""
    steps = round(rng.uniform(1.65, 2.05) / STEP_S)
    main, correction = _glide(steps * STEP_S * rng.uniform(0.6, 0.8)), _glide(steps * STEP_S * 0.5)
    main = np.pad(main, ((0, steps - len(main)), (0, 0)), mode="edge")
    correction = np.pad(correction, ((steps - len(correction), 0), (0, 0)))
    miss, bend = rng.normal(0, 1.2, (2, 3))
    return np.asarray(main * (target + miss) - correction * miss + np.sin(np.pi * main) * bend)


def perform(blocks: int, rng: np.random.Generator) -> Movement:
    """Reach to every target once a block, in random order, coming quickly back to the centre in between."""
    pieces, trials = [np.zeros((round(0.4 / STEP_S), 3))], []
    steps = len(pieces[0])
    for target in np.concatenate([rng.permutation(targets()) for _ in range(blocks)]):
        out, back = _reach(target, rng), target * (1 - _glide(rng.uniform(0.7, 0.9)))
        trials.append((steps * STEP_S, (steps + len(out)) * STEP_S))
        pieces += [out, back]
        steps += len(out) + len(back)
    position = np.concatenate([*pieces, pieces[0]])
    tremor = gaussian_filter1d(rng.normal(size=position.shape), 0.05 / STEP_S, axis=0)
    position += tremor * (_TREMOR_CM / tremor.std())
    return Movement(position, np.gradient(position, STEP_S, axis=0), np.array(trials))
