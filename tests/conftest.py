import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import kinewave
from kinewave_clients import simulate
from kinewave_trainer import Settings, train

pytest.register_assert_rewrite("tests.support")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings."""
    if not os.environ.get("KINEWAVE_TEST_DATA"):
        pytest.skip("KINEWAVE_TEST_DATA does not name a folder of real recordings")
    return Path(os.environ["KINEWAVE_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def motor_data(real_data, tmp_path_factory):
    """A folder with jango.npz, nick.npz and nick-hybrid.npz."""
    converter = real_data.parent / "make_recordings.py"
    if not converter.exists():
        pytest.skip("make_recordings.py is not beside the folder that KINEWAVE_TEST_DATA names")
    folder = tmp_path_factory.mktemp("motor")
    subprocess.run([sys.executable, converter, folder], check=True, capture_output=True)
    return folder


@pytest.fixture(scope="session")
def recording():
    """Two blocks (140 s, 52 trials) on 12 electrodes, with waveforms and sort labels."""
    return simulate(seed=1, channels=12, blocks=2)


@pytest.fixture(scope="session")
def joint_model(recording):
    """The paper's search, so it has every transform."""
    return train(recording, Settings(preset="paper"))


@pytest.fixture(scope="session")
def counts_model(recording):
    return train(recording, Settings(preset="paper", equations="counts"))


@pytest.fixture(scope="session")
def files(tmp_path_factory, recording, joint_model, counts_model):
    """A folder with those three as recording.npz, joint.kwm and counts.kwm."""
    folder = tmp_path_factory.mktemp("files")
    kinewave.write_recording(recording, folder / "recording.npz")
    kinewave.save_model(joint_model, folder / "joint.kwm")
    kinewave.save_model(counts_model, folder / "counts.kwm")
    return folder
