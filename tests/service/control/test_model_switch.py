import threading
from dataclasses import replace

import numpy as np
import pytest

from kinewave.model.file import model_bytes
from kinewave_clients import ControlError, Layout, Rig
from kinewave_trainer import Settings, train
from tests.support.service import BIN_NS, assert_decoded, values_of, wait_until
from tests.support.synthetic import as_recording


def test_a_switch_in_the_middle_of_a_bin_keeps_its_events_and_the_lags(rig, spikes, recording, use_model):
    # With no filter to settle, a decoder that has its lags is exact from its first bin.
    model = train(recording, Settings(preset="paper", decoder="ole", equations="counts", search="none"))
    assert max(equation["lag"] for equation in model.describe()["equations"]) > 0
    messages, expected = spikes.messages(np.arange(2, 501) * BIN_NS // 2), spikes.decoded(model)
    before = rig.play(messages[:200])
    use_model(model)
    after = rig.play(messages[200:])
    assert_decoded(after, expected, slice(len(before), None))
    assert {one["model"] for one in after} == {model.id}


def test_switching_under_a_running_stream_loses_no_bin(service, rig, spikes, joint_model, counts_model):
    def switch():
        for model in (counts_model, joint_model, counts_model):
            service.control.activate(model.id)

    switching, estimates = threading.Thread(target=switch), rig.play([{"until_ns": 0}])
    switching.start()
    while switching.is_alive() or estimates[-1]["model"] != counts_model.id:
        estimates += rig.play([{"until_ns": rig.seq * BIN_NS}])
    assert [one["bin"] for one in estimates] == list(range(rig.seq - 1))
    assert service.control.status()["model"] == counts_model.id


def test_a_kalman_model_takes_over_with_a_head_start(service, rig, spikes, counts_model):
    messages, expected = spikes.messages(), spikes.decoded(counts_model).values
    rig.play(messages[:150])
    service.control.activate(counts_model.id)
    primed = values_of(rig.play(messages[150:]))
    rig.hello(**spikes.greeting)
    cold = values_of(rig.play(messages[150:]))
    assert np.linalg.norm(primed - expected[150:]) < np.linalg.norm(cold - expected[150:])


def test_a_model_that_cannot_decode_the_live_stream_is_refused(service, rig, spikes, joint_model, counts_model):
    bare = replace(spikes, waveform=None)
    service.control.activate(counts_model.id)
    rig.hello()
    before = rig.play(bare.messages()[:100])
    with pytest.raises(ControlError, match="waveforms") as refusal:
        service.control.activate(joint_model.id)
    assert refusal.value.status == 409
    assert_decoded(before + rig.play(bare.messages()[100:]), bare.decoded(counts_model))

    service.control.settings(stall_ms=20)
    wait_until(lambda: service.control.status()["state"] == "stalled")
    service.control.activate(joint_model.id)
    rig.events({"until_ns": 0})
    assert rig.until(lambda message: message["type"] == "error")[-1]["code"] == "no_stream"


def test_bad_models_are_refused_and_the_old_one_goes_on(service, rig, spikes, recording, joint_model, files):
    messages, good, stored = spikes.messages(), model_bytes(joint_model), service.control.models()
    before = rig.play(messages[:100])
    sorted_model = model_bytes(train(recording, Settings(preset="paper", equations="sorted", search="none")))
    flipped = good[:200] + bytes([good[200] ^ 1]) + good[201:]
    for content in (b"", good[:-30], flipped, sorted_model, (files / "recording.npz").read_bytes()):
        with pytest.raises(ControlError, match="model") as refusal:
            service.control.upload(content)
        assert refusal.value.status == 422
    assert service.control.models() == stored
    assert_decoded(before + rig.play(messages[100:]), spikes.decoded(joint_model))


def test_a_stored_model_that_was_damaged_is_refused_until_uploaded_again(service, joint_model, counts_model):
    (service.data_dir / "models" / f"{counts_model.id}.kwm").write_bytes(b"damaged")
    with pytest.raises(ControlError, match="not a usable"):
        service.control.activate(counts_model.id)
    assert service.control.status()["model"] == joint_model.id
    service.control.activate(service.control.upload(model_bytes(counts_model)))
    assert service.control.status()["model"] == counts_model.id


@pytest.mark.parametrize("change", ["dimensions", "target", "electrodes"])
def test_a_switch_that_changes_the_meaning_needs_a_stop_or_force(service, spikes, files, tmp_path, joint_model, change):
    arrays, control = dict(np.load(files / "recording.npz")), service.control
    if change == "dimensions":
        arrays |= {name: arrays[name][:, :2] for name in ("velocity", "position")}
    arrays["event_channel"] = arrays["event_channel"] + 100 * (change == "electrodes")
    settings = Settings(search="none", equations="counts", target="position" if change == "target" else "velocity")
    other = train(as_recording(tmp_path, arrays), settings)
    control.upload(model_bytes(other))
    with Rig(service.ingest, waveform=Layout(32, 1, 30000)) as rig:
        rig.send(spikes.time_ns, spikes.channel, 250 * BIN_NS, waveform=spikes.waveform)
        rig.flush()
        with pytest.raises(ControlError, match="a rig is moving") as refusal:
            control.activate(other.id)
        assert (refusal.value.status, control.status()["model"]) == (409, joint_model.id)
        control.activate(other.id, force=True)
        rig.send([], [], 251 * BIN_NS)
        told = rig.latest(60)
        assert (
            (told.target, told.outputs)
            == (rig.welcome.target, rig.welcome.outputs)
            == (settings.target, list(other.outputs))
        )
        control.stop()
        control.roll_back()
