from dataclasses import replace

import pytest

from kinewave.protocol.wire import TOO_OLD
from kinewave_clients.messages import Estimate
from kinewave_clients.replay.log import EstimateLog

SENT = [Estimate(at, 16 * (at + 1), [10.0, at], [1.0, 0.0, 0.0, 1.0], "ok", "a") for at in range(3)]


def log_of(estimates):
    log = EstimateLog()
    for one in estimates:
        log.add(one)
    return log


@pytest.mark.parametrize(
    ("change", "identical", "different"),
    [
        ({"sent_ns": 5}, 3, 0),
        ({"value": [10.00001, 2.0]}, 2, 0),
        ({"covariance": [2.0, 0.0, 0.0, 1.0]}, 2, 0),
        ({"value": [0.0, 0.0], "state": "stalled", "reason": TOO_OLD}, 2, 0),
        ({"value": [10.1, 2.0]}, 2, 1),
        ({"value": [10.0, 2.0, 0.0]}, 2, 1),
        ({"state": "stopped"}, 2, 1),
        ({"model": "b"}, 2, 1),
        ({"bin": 7}, 2, 1),
        ({"bin": None}, 2, 1),
    ],
    ids=str,
)
def test_what_counts_as_a_difference(change, identical, different):
    again = log_of([*SENT[:2], replace(SENT[2], **change)])
    assert log_of(SENT).compare(again) == {"recorded": 3, "identical": identical, "different": different}


@pytest.mark.parametrize("again", [[], [replace(one, model="b") for one in SENT]])
def test_nothing_differs_from_what_another_model_made(again):
    assert log_of(SENT).compare(log_of(again)) == {"recorded": 3, "identical": 0, "different": None}
