import numpy as np
import pytest
from scipy.signal import lfilter

from kinewave.model.limits import brisk_speed
from kinewave_clients import ControlError
from tests.support.service import values_of


def test_the_exponent_the_smoothing_and_the_axis_gains_apply_in_turn(service, rig, spikes, joint_model):
    service.control.settings(speed_limit=None, gain=2, axis_gains=[0.5, 3], smoothing_ms=80, speed_exponent=1.5)
    plain, keep = spikes.decoded(joint_model).values, np.exp(-16 / 80)
    bent = plain * np.sqrt(np.linalg.norm(plain, axis=1, keepdims=True) / brisk_speed(joint_model))
    expected = lfilter([1 - keep], [1, -keep], bent, axis=0) * [1, 6, 2]
    np.testing.assert_allclose(values_of(rig.play(spikes.messages())), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bias_s": 0}, "bias_s must be at least 1"),
        ({"gain": "0,8"}, "gain must be a number"),
        ({"axis_gains": [1, -1]}, "axis_gains must be at least 0"),
        ({"smoothing": 5}, "smoothing is not known here; check its spelling"),
    ],
)
def test_a_bad_setting_is_refused_in_plain_words(service, change, words):
    with pytest.raises(ControlError, match=f"^{words}$"):
        service.control.settings(**change)
