"""Closed-loop calibration, with a simulated user who sends only position and target."""

import csv
import json
import math
from types import SimpleNamespace

import numpy as np
import pytest
from pynwb import NWBHDF5IO

from kinewave_clients import ControlError
from tests.support.commands import as_json, succeed
from tests.support.service import NO_STALL, running_service, wait_until
from tests.support.subject import Subject


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """A service that began with no model, and has been calibrated while it recorded."""
    with running_service(folder := tmp_path_factory.mktemp("day"), *NO_STALL) as service:
        control = service.control
        assert control.calibration()["state"] == "idle"
        block = control.start_recording("=first block")
        with Subject(service) as subject:
            assert control.calibrate(60, speed=12)["state"] == "running"
            subject.play(60.1)
            ended, during = control.calibration(), list(subject.heard)
            after = subject.play(45)
        control.download_recording(control.stop_recording(), folder / "block.kwr")
        yield SimpleNamespace(**locals(), model=ended["model"])


@pytest.fixture
def control(day):
    day.control.settings(adapt_half_life_s=None, auto_limit=True)
    day.control.activate(day.model)
    day.control.start()
    return day.control


def test_a_minute_gives_control_with_a_stored_model_of_waveforms(day, control):
    assert (day.ended["state"], day.ended["reason"]) == ("done", None)
    assert day.after["success_rate"] == 1
    assert day.after["time_to_target_s"] < 1.5  # A model of 120 s of this user's true intent takes 1.35 s.
    assert {one.model for one in day.subject.heard[len(day.during) :]} == {day.model}
    assert {one["family"] for one in control.model()["equations"]} > {"count"}
    stored = next(one for one in control.models() if one["id"] == day.model)
    assert (stored["method"], stored["source"], stored["r2"]) == ("calibration", day.block, None)


def test_the_assistance_fades_and_no_bin_is_lost(day):
    bins, assist = (np.array([getattr(one, name) for one in day.subject.heard]) for name in ("bin", "assist"))
    assert (np.diff(bins) == 1).all()
    assert bins[0] <= 1
    assert assist[0] == 1
    assert (np.diff(assist) <= 0).all()
    assert not assist[3000:].any()
    assert len({one.model for one in day.during}) > 20
    assert max(math.hypot(*one.value) for one in day.during[:300]) == pytest.approx(12)


def test_the_service_scores_reaches_as_the_task_does_and_knows_who_drove(day, control):
    block = next(one for one in control.recordings() if one["id"] == day.block)
    assert block["decoder_driven"]
    assert block["seconds"] == pytest.approx(105.1, abs=0.1)
    unassisted = [one for one in day.subject.task.reaches if not day.subject.heard[round(one.start_s / 0.016)].assist]
    assert block["performance"]["trials"] == pytest.approx(len(unassisted), abs=2)
    own = next(one for one in control.models() if one["id"] == day.model)["performance"]
    assert own["success_rate"] == 1
    assert own["time_to_target_s"] == pytest.approx(day.after["time_to_target_s"], abs=0.25)


def test_the_flight_recording_replays_it_exactly(day, tmp_path):
    with running_service(tmp_path) as other:
        options = "--ingest", other.ingest, "--control", other.http, "--speed", "max"
        replayed = as_json("replay", day.folder / "block.kwr", *options)
        assert replayed["identical"] == replayed["recorded"] == len(day.subject.heard)
        assert other.control.model()["id"] == day.model


def test_a_flight_recording_is_exported_whole(day, tmp_path):
    for suffix in ("csv", "nwb"):
        succeed("convert", day.folder / "block.kwr", "-o", tmp_path / f"block.{suffix}")
    sent = [one.value for one in day.subject.heard]
    rows = [row for row in csv.DictReader((tmp_path / "block.csv").read_text().splitlines()) if row["bin"]]
    assert [[float(row["vx"]), float(row["vy"])] for row in rows] == sent
    changes = list(csv.DictReader((tmp_path / "block.changes.csv").read_text().splitlines()))
    assert changes[0]["details"] == "'=first block"
    states = [json.loads(row["details"])["state"] for row in changes if row["change"] == "calibration"]
    assert states == ["running", "done"]
    with NWBHDF5IO(tmp_path / "block.nwb") as file:
        nwb = file.read()
        assert f"{nwb.session_start_time:%Y%m%d}" == day.block[:8]
        assert "=first block" in nwb.session_description
        assert len(nwb.processing["decoder"]["estimates"]) >= len(sent)


def test_training_on_its_block_uses_intention_and_keeps_the_speed(day, control):
    job = control.job(control.start_job(recording=day.block, refit=True, activate=True), wait=True)
    assert (job["against"], job["activated"]) == ("intention", True), job
    with Subject(day.service, block=1) as subject:
        assert subject.play(45)["time_to_target_s"] < 1.15 * day.after["time_to_target_s"]


def test_a_shadow_is_not_scored_against_the_decoders_own_output(day, control):
    control.set_shadow(day.model)
    with Subject(day.service) as subject:
        subject.play(10)
        scores = control.shadow()
    control.set_shadow(None)
    assert (scores["decoder_driven"], scores["r2"], scores["active_r2"]) == (True, None, None)
    assert scores["pointing"] > 0.3


def test_stop_the_limit_and_the_stall_hold_and_a_cancel_goes_back(day, control):
    control.settings(speed_limit=5)
    with Subject(day.service) as subject:
        control.calibrate()
        with pytest.raises(ControlError, match="running already"):
            control.calibrate()
        subject.play(8)
        assert max(math.hypot(*one.value) for one in subject.heard) == pytest.approx(5)
        control.stop()
        subject.play(2)
        assert {(one.state, *one.value) for one in subject.heard[-125:]} == {("stopped", 0, 0)}
        control.start()
        subject.play(2, silent=True)
        assert {(one.state, *one.value) for one in subject.heard[-90:]} == {("stalled", 0, 0)}
        subject.play(2)
        assert subject.heard[-1].model != day.model
        control.cancel_calibration()
        subject.play(0.1)
    assert (subject.heard[-1].model, subject.heard[-1].assist, subject.heard[-1].state) == (day.model, 0, "ok")
    assert [control.calibration()[key] for key in ("state", "reason")] == ["failed", "it was cancelled"]


@pytest.mark.parametrize(("seconds", "reason"), [(31, "is the user trying"), (6, "the rig left")])
def test_a_user_who_is_not_trying_or_a_rig_that_leaves_keeps_the_old_model(day, control, seconds, reason):
    stored = len(control.models())
    with Subject(day.service) as subject:
        control.calibrate(30)
        subject.play(seconds, trying=False)
    wait_until(lambda: control.calibration()["state"] == "failed")
    assert reason in control.calibration()["reason"]
    with Subject(day.service) as subject:
        subject.play(0.1)
    assert (subject.heard[-1].model, control.model()["id"], len(control.models())) == (day.model, day.model, stored)


def test_it_recovers_from_a_model_of_another_array(day, control):
    with Subject(day.service, seed=3) as subject:
        control.calibrate()
        subject.play(62)
        assert control.calibration()["state"] == "done"
        assert subject.play(30)["success_rate"] == 1
    control.roll_back()
    assert control.model()["id"] == day.model


def test_adaptation_repairs_a_turned_decoder_and_is_kept(day, control):
    with Subject(day.service, block=2) as subject:
        turned = subject.play(25, turn=1.0)
        control.settings(adapt_half_life_s=15)
        subject.play(60, turn=1.0)
        adapted = subject.play(30, turn=1.0)
        control.settings(adapt_half_life_s=None)
    assert adapted["success_rate"] == 1
    assert adapted["time_to_target_s"] < 0.7 * turned["time_to_target_s"]
    assert control.model()["provenance"]["method"] == "adaptation"
