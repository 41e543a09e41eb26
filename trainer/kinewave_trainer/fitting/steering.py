"""Give a model that will steer a cursor the speed that fitting takes from it."""

from dataclasses import replace

import numpy as np

from kinewave.model.spec import Model
from kinewave_trainer.fitting.models import rescaled_outputs

_MOST_GAIN = 3.0


def at_full_speed(model: Model) -> Model:
    """Undo the shrinking towards the mean that the folds showed. Otherwise each round of ReFIT would be slower."""
    shrunk, matrices = model.header.provenance.get("fold_gain"), model.matrices
    if not shrunk or matrices.prior is None:
        return model
    gain = float(np.clip(1 / shrunk, 1.0, _MOST_GAIN))
    return replace(
        model, matrices=replace(rescaled_outputs(matrices, np.full(len(matrices.mean), gain)), mean=matrices.mean)
    )
