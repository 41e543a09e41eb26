import pytest

from kinewave.model.file import model_bytes
from kinewave_trainer import Settings, train
from tests.support.service import long_spikes, rig, service, shared_service, spikes  # noqa: F401


@pytest.fixture(scope="session")
def position_model(recording):
    return train(recording, Settings(preset="paper", search="none", equations="counts", target="position"))


@pytest.fixture
def use_model(service):  # noqa: F811
    return lambda model: service.control.activate(service.control.upload(model_bytes(model)))
