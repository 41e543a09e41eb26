import pytest

from kinewave import KinewaveError
from kinewave_clients import Subscriber
from tests.support.service import wait_until


def join(service, subscriber):
    wait_until(lambda: service.control.stop() or subscriber.receive(0.05))
    service.control.start()


def test_every_estimate_comes_in_order(service, rig, spikes):
    with Subscriber(service.publish) as subscriber:
        join(service, subscriber)
        echoed = [one for one in rig.play(spikes.messages()) if one["state"] == "ok"]
        while (first := subscriber.receive(60)).state != "ok":
            pass
        received = [first, *(subscriber.receive(60) for _ in echoed[1:])]
        assert [(one.bin, one.value) for one in received] == [(one["bin"], one["value"]) for one in echoed]
        assert subscriber.receive(0.05) is None


def test_newest_only_skips_what_a_slow_reader_missed(service, rig, spikes):
    with Subscriber(service.publish, newest_only=True) as subscriber:
        join(service, subscriber)
        last, read = rig.play(spikes.messages())[-1], []
        wait_until(lambda: read.append(subscriber.receive(60)) or read[-1].bin == last["bin"])
        assert len(read) < 100
        assert read[-1].value == last["value"]
        assert subscriber.receive(0.05) is None


def test_a_bad_address_is_named():
    with pytest.raises(KinewaveError, match="not an address"):
        Subscriber("nonsense")
