import numpy as np
import pytest

from kinewave import KinewaveError
from kinewave.recording.intention import with_intention
from tests.support.synthetic import as_recording

ARRAYS = {
    "event_time": [0.0, 4.0],
    "event_channel": [1, 1],
    "kinematics_time": [0.0, 1.0, 2.0, 3.0, 4.0],
    "position": [[0, 0], [0, 0], [7, 4], [9, 0], [10, 0]],
    "velocity": [[1, 0], [0, -2], [10, 0], [3, 3], [0, 1]],
    "target": [[0, 0], [10, 0], [np.nan, np.nan], [10, 0], [0, 0]],
}


@pytest.mark.parametrize(("hold_radius", "near"), [(None, [0, 0]), (0.5, [18**0.5, 0])])
def test_velocity_turns_to_the_target_at_its_own_speed_and_is_zero_in_a_hold(tmp_path, hold_radius, near):
    intended = with_intention(as_recording(tmp_path, ARRAYS), hold_radius).segments[0].kinematics.velocity
    np.testing.assert_allclose(intended, [[0, 0], [2, 0], [6, -8], near, [-1, 0]])


def test_it_needs_a_target(tmp_path):
    with pytest.raises(KinewaveError, match="needs both position and target"):
        with_intention(as_recording(tmp_path, {name: one for name, one in ARRAYS.items() if name != "target"}), None)
