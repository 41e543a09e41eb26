"""What a model that will steer a cursor needs, and one that predicts a hand does not."""

from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.model.spec import Matrices, Model
from kinewave_trainer.algebra import inverse, pseudo_inverse
from kinewave_trainer.fitting.dynamics import StateModel
from kinewave_trainer.fitting.models import rescaled_outputs

_MOST_GAIN = 3.0


def without_hidden_states(old: Matrices, model: StateModel) -> tuple[Matrices, StateModel]:
    """Return the filter that tracks its target alone, and takes the rest for noise.

    An inferred intention jumps at each new target, and does not add up to the cursor's position. A filter that
    tracks its acceleration or its integral learns the task instead, and steers worse with every round.
    """
    assert old.loading is not None and old.noise is not None  # noqa: PT018
    assert old.transition is not None and old.prior is not None  # noqa: PT018
    p = len(old.mean)
    q, own = p * (1 + len(model.hidden)), old.prior[:p, :p]
    seen, spread, precision = old.loading[:, :q], old.prior[:q, :q], pseudo_inverse(own)
    loading, transition = seen @ spread[:, :p] @ precision, (old.transition @ old.prior)[:p, :p] @ precision
    noise = old.noise / model.noise_scale + seen @ spread @ seen.T - loading @ own @ loading.T
    weights, left = loading.T @ inverse(noise), own - transition @ own @ transition.T
    sizes, axes = np.linalg.eigh((left + left.T) / 2)
    process_noise = axes * np.maximum(sizes, 1e-3 * np.trace(own) / p) @ axes.T
    matrices = replace(old, weights=weights, information=weights @ loading, loading=loading, noise=noise, prior=own)
    return replace(matrices, transition=transition, process_noise=process_noise), replace(
        model, hidden=(), order=1, slow_noise=0.0, noise_scale=1.0
    )


def best_turn(estimates: Floats, intended: Floats) -> Floats:
    """Return the rotation, to multiply on the right, that best lines centred estimates up with what was intended."""
    left, _, right = np.linalg.svd(estimates.T @ intended)
    return np.asarray(left @ right)


def at_full_speed(model: Model) -> Model:
    """Undo the shrinking towards the mean that the folds showed. Otherwise each round of ReFIT would be slower.

    The mean of the labels is the user's push against the last decoder's bias. Levels take that out of the signals
    already, so it is not kept: it would come back as the opposite bias.
    """
    shrunk, matrices = model.header.provenance.get("fold_gain"), model.matrices
    if not shrunk or matrices.prior is None:
        return model
    gains = np.full(len(matrices.mean), np.clip(1 / shrunk, 1.0, _MOST_GAIN))
    return replace(model, matrices=replace(rescaled_outputs(matrices, gains), mean=np.zeros_like(matrices.mean)))
