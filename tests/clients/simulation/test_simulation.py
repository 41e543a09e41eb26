import numpy as np
import pytest

import kinewave
from kinewave_clients import simulate
from tests.support.commands import error_line, succeed


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulation") / "s.npz"
    succeed("simulate", "-o", path, "--blocks", 2)
    return dict(np.load(path))


def test_each_block_reaches_26_targets_on_a_sphere(arrays):
    ends = arrays["position"][np.searchsorted(arrays["kinematics_time"], arrays["trials"][:, 1]) - 1]
    assert ends.shape == (52, 3)
    np.testing.assert_allclose(np.linalg.norm(ends, axis=1), 10, atol=0.5)
    for block in ends.reshape(2, 26, 3):
        assert len({tuple(np.sign(np.round(end / 5))) for end in block}) == 26


def test_a_few_electrodes_are_dead_and_the_rest_hold_hash_and_neurons(arrays):
    channel, unit = arrays["event_channel"], arrays["event_unit"]
    assert len(set(range(1, 97)) - set(channel.tolist())) == 3
    units = [set(unit[channel == one].tolist()) for one in np.unique(channel)]
    assert all({0, 1} <= own for own in units)
    assert np.mean([len(own) for own in units]) > 3


def test_the_waveforms_of_one_electrode_differ_but_overlap(arrays):
    size, channel, unit = np.ptp(arrays["waveform"], axis=1), arrays["event_channel"], arrays["event_unit"]
    pairs = [[size[(channel == one) & (unit == u)] for u in (1, 2)] for one in np.unique(channel[unit == 2])]
    separation = [abs(a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2) for a, b in pairs]
    assert np.min(separation) < 0.5 < np.median(separation) < 4


def test_the_seed_decides_the_recording():
    made = [simulate(seed=seed, channels=2, blocks=1).segments[0].events for seed in (5, 5, 6)]
    np.testing.assert_array_equal(made[0].snippets.load(), made[1].snippets.load())
    assert len(made[0]) != len(made[2])


def test_impossible_sizes_are_refused(tmp_path):
    assert "--channels" in error_line("simulate", "-o", tmp_path / "s.npz", "--channels", 0)
    with pytest.raises(kinewave.KinewaveError, match="at most"):
        simulate(blocks=10**6)
