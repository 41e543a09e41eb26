import time

import numpy as np
import pytest

from tests.support.service import NO_STALL, RawRig, Spikes, running_service, spikes_of, wait_until

STEP_NS = 500_000_000


class Array:
    """Plays the training data half a second at a time, with faults."""

    def __init__(self, service, rig, recording):
        self.control, self.rig, self.spikes = service.control, rig, spikes_of(recording, 130)
        self.step = 0
        rig.hello(**self.spikes.greeting)
        rig.play([{"until_ns": 0}])

    def play(self, seconds, silent=(), noisy=None, shifted=None):
        spikes = self.spikes
        for _ in range(2 * seconds):
            rows = np.arange(*spikes.time_ns.searchsorted([self.step * STEP_NS, (self.step + 1) * STEP_NS]))
            rows = rows[~np.isin(spikes.channel[rows], silent)]
            rows = rows.repeat(np.where(spikes.channel[rows] == noisy, 12, 1))
            waveform = spikes.waveform[rows]
            waveform[spikes.channel[rows] == shifted] *= 2
            self.step += 1
            part = Spikes(spikes.time_ns[rows], spikes.channel[rows], waveform)
            self.rig.play([part.message(slice(None), self.step * STEP_NS)])
            self.control.channels()
            time.sleep(0.025)  # The watcher rests between checks.

    def play_until(self, off, **faults):
        while self.off() != off:
            assert self.step < 240, self.control.channels()
            self.play(1, **faults)

    def off(self):
        return {one["id"] for one in self.control.channels() if not one["enabled"]}

    def faults(self):
        return {one["id"]: one["health"] for one in self.control.channels() if one["health"] != "ok"}


@pytest.fixture
def array(service, rig, recording):
    array = Array(service, rig, recording)
    array.play(7)
    return array


@pytest.fixture
def busiest(joint_model):
    return sorted(joint_model.used_channels, key=lambda one: -joint_model.trained_channels[one]["rate_hz"])


def test_faulty_electrodes_are_flagged_and_no_others(array, busiest):
    silent, noisy, shifted = busiest[:3]
    array.play(6, silent=[silent], noisy=noisy, shifted=shifted)
    assert array.faults() == {silent: "silent", noisy: "noisy", shifted: "shifted"}
    assert not array.off()
    array.play(10)
    assert not array.faults()


def test_an_earlier_streams_electrodes_are_not_listed(service, rig, spikes):
    def listed():
        return {one["id"] for one in service.control.channels()}

    trained = listed()
    strays = Spikes(spikes.time_ns[:2], np.array([700, 65535], np.uint16), spikes.waveform[:2])
    rig.play([{"until_ns": 0}, strays.message(slice(None), STEP_NS)])
    wait_until(lambda: listed() == trained | {700, 65535})
    rig.hello(**spikes.greeting)
    wait_until(lambda: listed() == trained)


def test_rates_are_right_with_and_without_a_model(tmp_path, recording, files):
    with running_service(tmp_path, *NO_STALL) as service, RawRig(service.ingest) as rig:
        array = Array(service, rig, recording)
        for health in ("unknown", "ok"):
            array.play(4)
            age_ns = array.step * STEP_NS - array.spikes.time_ns
            counts = np.bincount(array.spikes.channel[(age_ns > 0) & (age_ns <= 2e9)], minlength=13)
            channels = service.control.channels()
            assert {one["id"]: one["rate_hz"] for one in channels if one["rate_hz"]} == {
                channel: count / 2 for channel, count in enumerate(counts) if count
            }
            assert {one["health"] for one in channels} == {health}
            service.control.activate(service.control.upload(files / "joint.kwm"))


@pytest.mark.parametrize("still_set", [True, False])
def test_auto_drop_drops_and_later_restores(array, busiest, still_set):
    array.control.settings(auto_drop=True)
    array.play_until(set(busiest[:2]), silent=busiest[:1], noisy=busiest[1])
    array.control.settings(auto_drop=still_set)
    array.play_until(set())


@pytest.mark.parametrize("singly", [True, False])
def test_auto_drop_respects_a_users_switch(array, busiest, singly):
    control, (faulty, healthy) = array.control, busiest[:2]
    control.settings(auto_drop=True)
    control.switch_channel(healthy, enabled=False)
    array.play_until({faulty, healthy}, silent=[faulty])
    if singly:
        control.switch_channel(faulty, enabled=True)
    else:
        control.disable_only([healthy])
    array.play(7, silent=[faulty])
    assert array.off() == {healthy}


def test_nothing_is_dropped_when_most_of_the_array_goes_quiet(array, busiest):
    array.control.settings(auto_drop=True)
    array.play(8, silent=busiest[:-1])
    assert len(array.faults()) > len(busiest) / 2
    assert not array.off()
