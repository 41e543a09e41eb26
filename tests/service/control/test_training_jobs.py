"""A day that starts with no model, and uses only the simulated rig and the API."""

import os

import httpx
import psutil
import pytest

import kinewave
from kinewave_clients import ControlError
from tests.support.commands import as_json
from tests.support.service import RawRig, has_ended, running_service, wait_until


def block(service, seconds, *more):
    return as_json("rig", "--ingest", service.ingest, "--channels", 24, "--speed", "max", "--seconds", seconds, *more)


def finished(service, **options):
    return service.control.job(service.control.start_job(**options), wait=True)


def job_files(service):
    return sorted((service.data_dir / "jobs").iterdir())


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("day")) as service:
        yield service


@pytest.fixture(scope="module")
def calibration(day):
    day.control.start_recording()
    assert block(day, 90)["control"] == "hand"
    return finished(day, activate=True)


@pytest.fixture(scope="module")
def brain_block(day, calibration):
    day.control.activate(calibration["model"])
    day.control.start_recording()
    return block(day, 60, "--block", 1), day.control.stop_recording()


def test_calibration_reaches_good_control(calibration, brain_block):
    assert (calibration["state"], calibration["activated"], calibration["error"]) == ("done", True, None)
    assert brain_block[0]["control"] == "brain"
    assert brain_block[0]["success_rate"] >= 0.9


def test_a_job_has_progress_and_a_report(day, calibration):
    assert calibration["progress"]
    report = httpx.get(f"{day.http}/v1/jobs/{calibration['id']}/report", trust_env=False, timeout=60)
    assert report.headers["content-type"].startswith("text/html")
    assert calibration["model"] in report.text


def test_one_job_runs_at_low_priority_and_a_cancel_leaves_nothing(day, calibration):
    control, parent = day.control, psutil.Process(day.process.pid)
    before, others = (job_files(day), control.models()), parent.children()
    job_id = control.start_job(activate=True)
    (trainer,) = set(parent.children()) - set(others)
    assert trainer.nice() == 19
    if hasattr(os, "SCHED_IDLE"):
        assert os.sched_getscheduler(trainer.pid) == os.SCHED_IDLE
    with pytest.raises(ControlError, match="another job"):
        control.start_job()
    wait_until(lambda: control.job(job_id)["progress"], 600)
    family = [trainer, *trainer.children(recursive=True)]
    control.cancel_job(job_id)
    assert control.job(job_id)["state"] == "cancelled"
    assert all(has_ended(one.pid) for one in family)
    assert (job_files(day), control.models()) == before
    with pytest.raises(ControlError, match="already cancelled"):
        control.cancel_job(job_id)


def test_a_failing_job_names_the_cause_and_changes_nothing(day, calibration, spikes):
    control = day.control
    before = job_files(day), control.models(), control.status()["model"]
    control.start_recording()
    with RawRig(day.ingest) as rig:
        rig.hello(takeover=True, **spikes.greeting)
        rig.play(spikes.messages())
    job = finished(day, activate=True)
    assert (job["state"], job["model"]) == ("failed", None)
    assert "kinematics" in job["error"]
    assert (job_files(day), control.models(), control.status()["model"]) == before


@pytest.mark.parametrize(
    ("seconds", "options", "doubt"), [(9, {}, "too little data"), (70, {"test_fraction": 0}, "no score")]
)
def test_a_doubtful_model_is_activated_only_by_force(day, calibration, seconds, options, doubt):
    control = day.control
    control.start_recording()
    block(day, seconds, "--hand")
    job = finished(day, activate=True, search="none", **options)
    assert (job["state"], job["activated"], control.status()["model"]) == ("done", False, calibration["model"])
    assert doubt in job["warnings"][-1].partition("not activated")[2]
    assert finished(day, activate=True, force=True, search="none", **options)["activated"]
    control.roll_back()


def test_electrodes_that_are_off_now_or_were_then_are_not_trained_on(day, calibration):
    control = day.control
    control.disable_only([3])
    control.start_recording()
    block(day, 20, "--hand")
    recording = control.stop_recording()
    control.disable_only([5])
    job = finished(day, recording=recording, search="none", exclude=[7])
    control.disable_only([])
    model = kinewave.load_model(day.data_dir / "models" / f"{job['model']}.kwm")
    assert set(range(1, 25)) - model.used_channels == {3, 5, 7}


@pytest.mark.parametrize("refit", [True, False])
def test_refit_and_rollback(day, calibration, brain_block, refit):
    control, equations = day.control, day.control.model()["equations"]
    job = finished(day, recording=brain_block[1], intention=True, refit=refit, activate=True)
    assert (job["error"], job["activated"]) == (None, True), job["warnings"]
    assert control.status()["model"] == job["model"] != calibration["model"]
    assert (control.model()["equations"] == equations) == refit
    assert block(day, 25, "--block", 2)["success_rate"] >= 0.9
    control.roll_back()
    assert control.status()["model"] == calibration["model"]
