import numpy as np
import pytest

from kinewave import KinewaveError
from kinewave.recording.intention import measure_intention, with_intention
from kinewave.recording.kinematics import Kinematics
from kinewave.recording.steering import is_driven, pointing, score_reach
from tests.support.synthetic import as_recording

ARRAYS = {
    "event_time": [0.0, 4.0],
    "event_channel": [1, 1],
    "kinematics_time": [0.0, 1.0, 2.0, 3.0, 4.0],
    "position": [[0, 0], [0, 0], [4, 8], [9, 0], [10, 0]],
    "velocity": [[1, 0], [0, -2], [10, 0], [3, 3], [0, 1]],
    "target": [[0, 0], [10, 0], [np.nan, np.nan], [10, 0], [0, 0]],
}


@pytest.mark.parametrize(("hold_radius", "near"), [(1.5, [0, 0]), (0.5, [4, 0])])
def test_the_push_is_late_and_at_full_speed_until_the_target_is_near(tmp_path, hold_radius, near):
    intended = with_intention(as_recording(tmp_path, ARRAYS), 10, hold_radius, 20).segments[0].kinematics.velocity
    np.testing.assert_allclose(intended, [[0, 0], [0, 0], [12, -16], near, [0, 0]])


def test_the_reach_is_the_distance_at_which_targets_appear(tmp_path):
    measured = measure_intention([as_recording(tmp_path, ARRAYS)], None)
    assert (measured["reach"], measured["hold_radius"]) == (10, 0.5)


def test_it_needs_a_target(tmp_path):
    recording = as_recording(tmp_path, {name: one for name, one in ARRAYS.items() if name != "target"})
    with pytest.raises(KinewaveError, match="needs both position and target"):
        measure_intention([recording], None)


def test_a_reach_counts_up_to_its_last_arrival():
    path, time_ns = np.array([[0, 0], [3, 4], [6, 0], [6, 0.0]]), np.arange(4) * 10**9
    scores = score_reach(time_ns, path, np.array([6, 0]), 1) + score_reach(time_ns, path, np.array([9, 9]), 1)
    assert scores.summary() == {"trials": 2, "success_rate": 0.5, "time_to_target_s": 2.5, "path_efficiency": 0.6}
    assert pointing(np.array([[2, 0], [0, 1.0], [0, 0]]), np.array([[5, 0], [3, 0.0], [1, 1]])) == 0.5


@pytest.mark.parametrize("only_position", [False, True])
def test_a_hand_that_a_good_decoder_agrees_with_is_not_driven(only_position):
    ends_ns, rng = (np.arange(900) + 1) * 16_000_000, np.random.default_rng(0)
    hand = np.sin(np.arange(900)[:, None] / [20, 31])
    sent = hand + rng.normal(0, 0.05, hand.shape)
    for moved, expected in ((hand, False), (0.7 * sent, True)):
        movement = Kinematics(ends_ns, None if only_position else moved, np.cumsum(moved, axis=0) * 0.016)
        assert is_driven(ends_ns, sent, movement) is expected
