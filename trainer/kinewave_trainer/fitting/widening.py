"""Scale a model's covariance, and leave its estimates alone."""

from dataclasses import replace

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.model.spec import Matrices
from kinewave.recording.accuracy import COVERAGE


def widened(matrices: Matrices, sizes: Floats) -> Matrices:
    """Multiply every covariance by the one factor that these `region_sizes` ask for. The estimates stay as they are."""
    factor = float(np.quantile(sizes, COVERAGE))
    if not 1e-6 < factor < 1e6:
        return matrices
    into_y = "weights" if matrices.readout is None else "readout"
    powers = {"process_noise": 1, "prior": 1, "noise": 1, "information": -1, into_y: -1}
    present = {name: matrix for name in powers if (matrix := getattr(matrices, name)) is not None}
    return replace(matrices, **{name: matrix * factor ** powers[name] for name, matrix in present.items()})
