import pytest
from numpy.random import default_rng

from kinewave import KinewaveError
from kinewave.formats.voltage import Described, open_voltage
from kinewave_clients import simulate
from kinewave_clients.simulation.voltage import Amplifier


def test_spikes_in_white_noise_show_a_wrong_channel_count(tmp_path):
    events, path = simulate(channels=24, blocks=2).segments[0].events, tmp_path / "raw.bin"
    Amplifier(24, default_rng(0)).record(events.between(0, 10**9), 30_000).tofile(path)
    with open_voltage(path, Described(channels=24, sample_rate=30_000)) as voltage:
        assert voltage.samples == 30_000
    with (
        pytest.raises(KinewaveError, match="24 channels, not 32"),
        open_voltage(path, Described(channels=32, sample_rate=30_000)),
    ):
        pass
