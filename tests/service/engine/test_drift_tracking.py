import numpy as np

from kinewave_trainer import Settings, train
from tests.support.commands import as_json
from tests.support.service import NO_STALL, running_service, values_of


def less_running_mean(values, seconds):
    """Take off an exponentially weighted sum of the earlier rows."""
    keep, age = np.exp(-0.016 / seconds), np.subtract.outer(np.arange(len(values)), np.arange(len(values)))
    return values - np.where(age > 0, (1 - keep) * keep ** (age - 1.0), 0) @ values


def test_bias_tracking_starts_afresh_with_each_stream(service, rig, spikes, joint_model):
    service.control.settings(bias_s=2, gain=3)
    expected = 3 * less_running_mean(spikes.decoded(joint_model).values, 2)
    for _ in range(2):
        rig.hello(**spikes.greeting)
        np.testing.assert_allclose(values_of(rig.play(spikes.messages())), expected, rtol=0, atol=1e-9)


def test_baseline_tracking(service, rig, spikes, recording, use_model):
    # OLE is linear and has no memory, so tracking each observation is the same as tracking the centred estimate.
    model = train(recording, Settings(preset="paper", decoder="ole", equations="counts", search="none"))
    use_model(model)
    frozen, mean = spikes.decoded(model).values, model.matrices.mean
    for seconds, expected in ((2, mean + less_running_mean(frozen - mean, 2)), (None, frozen)):
        service.control.settings(baseline_s=seconds)
        rig.hello(**spikes.greeting)
        np.testing.assert_allclose(values_of(rig.play(spikes.messages())), expected, rtol=0, atol=1e-9)


def test_a_recording_of_an_adapting_service_replays_exactly(service, rig, spikes, tmp_path, joint_model, counts_model):
    control, messages, (first, second, *_) = service.control, spikes.messages(), sorted(joint_model.used_channels)
    control.settings(baseline_s=2, bias_s=3)
    control.switch_channel(first, enabled=False)
    control.set_shadow(counts_model.id)
    rig.play(messages[:50])
    control.start_recording()
    changes = [
        lambda: None,
        lambda: control.switch_channel(second, enabled=False),
        lambda: control.set_shadow(joint_model.id),
        lambda: control.settings(baseline_s=5, bias_s=None),
        lambda: control.activate(counts_model.id),
        lambda: control.disable_only([]),
        lambda: control.set_shadow(None),
        lambda: control.settings(baseline_s=None, bias_s=1),
    ]
    sent = []
    for step, change in enumerate(changes):
        change()
        sent += rig.play(messages[50 + 25 * step : 75 + 25 * step])
    control.download_recording(control.stop_recording(), path := tmp_path / "flight.kwr")
    with running_service(tmp_path, *NO_STALL) as fresh:
        report = as_json("replay", path, "--ingest", fresh.ingest, "--control", fresh.http, "--speed", "max")
    assert report["identical"] == report["recorded"] == len(sent) == 200
