import warnings

import numpy as np
import pytest

from kinewave import KinewaveWarning, read_recording
from kinewave_trainer import Settings, train


@pytest.fixture(scope="session")
def events(recording):
    """The first 8 s."""
    return recording.segments[0].events.between(0, 8 * 10**9)


@pytest.fixture(scope="session")
def trained(recording):
    """Train once for each set of options, without a search."""
    models = {}

    def model(**options):
        settings = Settings(preset="paper", search="none", **options)
        if settings not in models:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", KinewaveWarning)
                models[settings] = train(recording, settings)
        return models[settings]

    return model


@pytest.fixture
def read(tmp_path):
    """Save arrays as .npz and read them as a recording."""

    def recording(arrays, **options):
        np.savez(tmp_path / "given.npz", **arrays)
        return read_recording(tmp_path / "given.npz", **options)

    return recording
