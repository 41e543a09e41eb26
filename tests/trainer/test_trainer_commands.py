import base64
import json
import re
import shutil
import subprocess

import numpy as np
import pytest

from kinewave_trainer import Settings, train
from tests.support.commands import KINEWAVE, as_json, error_line, succeed
from tests.support.synthetic import tuned_counts

HOSTILE = "<img src=x onerror=alert(1)>.npz"


def drawings(page):
    assert not re.search(r"https?://|<script|<link", page)
    return [base64.b64decode(found).decode() for found in re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)]


def test_train_shows_progress_then_both_scores_and_writes_a_report(tmp_path, files):
    shutil.copy(files / "recording.npz", tmp_path / HOSTILE)
    result = succeed("train", HOSTILE, "-o", "model", "--preset", "paper", "--report", "r.html", cwd=tmp_path)
    assert "swap F4^2" in result.stderr
    assert re.search(r"Held-out score +R2 .*\nBasic count model +R2 ", result.stdout)
    assert (tmp_path / "model").read_bytes() == (files / "joint.kwm").read_bytes()
    page = (tmp_path / "r.html").read_text()
    assert HOSTILE not in page
    assert "&lt;img src=x" in page
    assert len(drawings(page)) == 2
    assert page.count('title="lag ') == len(as_json("inspect", tmp_path / "model")["equations"])


def test_the_reported_score_is_that_of_evaluate_on_the_end(tmp_path):
    np.savez(tmp_path / "counts.npz", **tuned_counts())
    trained = as_json("train", "counts.npz", "-o", "m.kwm", cwd=tmp_path)
    scored = as_json("evaluate", "m.kwm", "counts.npz", "--last-fraction", 0.2, cwd=tmp_path)
    assert (scored["model"], scored["r2"]) == (trained["id"], trained["r2"])


def test_an_interrupted_run_leaves_the_old_model_and_nothing_else(tmp_path, files):
    (tmp_path / "m.kwm").write_bytes(b"old")
    command = [
        *KINEWAVE,
        "train",
        files / "recording.npz",
        "-o",
        tmp_path / "m.kwm",
        "--preset",
        "paper",
        "--moments",
        "5",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        process.stderr.readline()
        process.terminate()
        assert "Traceback" not in process.stderr.read()
    assert process.returncode
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("m.kwm", b"old")]


def test_failures_are_one_line_and_write_nothing(tmp_path):
    np.savez(tmp_path / "late.npz", **tuned_counts(), start_time=500.0)
    assert "do not overlap" in error_line("train", "late.npz", "-o", "m.kwm", cwd=tmp_path)
    assert "no folder" in error_line("train", "late.npz", "-o", "nowhere/m.kwm", cwd=tmp_path)
    assert "also an input" in error_line("train", "late.npz", "-o", "late.npz", cwd=tmp_path)
    assert "--moments" in error_line("train", "late.npz", "-o", "m.kwm", "--moments", 9, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["late.npz"]


def test_compare_has_every_model_and_its_figures_follow_from_the_trials(tmp_path, files, recording):
    summary = as_json("compare", files / "recording.npz", "-o", tmp_path / "c.html")
    models = {(one["decoder"], one["name"]): one for one in summary["models"]}
    added = [
        f"{base} + {what}{how}"
        for base in ("basic", "optimal count")
        for what in ("amplitude", "all features")
        for how in ("", ", pruned")
    ]
    names = [
        "basic",
        "optimal count",
        "optimal joint",
        "sorted",
        "shuffled control",
        "identity only",
        "sqrt only",
        "ace only",
    ]
    assert set(models) == {
        ("wiener", "LASSO"),
        ("kalman", "default"),
        ("dkf", "dkf"),
        *((decoder, name) for decoder in ("ole", "kalman") for name in names + added),
    }
    joint, basic = models["kalman", "optimal joint"], models["kalman", "basic"]
    alone = train(recording, Settings(preset="paper")).describe()
    assert (joint["equations"], joint["r2"]) == (
        len(alone["equations"]),
        pytest.approx(alone["provenance"]["test"]["r2"], abs=1e-12),
    )
    assert (basic["equations"], models["kalman", "basic + all features"]["equations"]) == (12, 60)
    ratios, reported = np.divide(basic["trial_mses"], joint["trial_mses"]), joint["efficiency"]["basic"]
    assert reported["per_trial"]["median"] == pytest.approx(np.median(ratios))
    low, high = reported["per_trial"]["interval"]
    assert ratios.min() <= low < np.median(ratios) < high <= ratios.max()
    over_ole = np.divide(models["ole", "optimal joint"]["trial_mses"], joint["trial_mses"])
    assert joint["efficiency"]["ole"]["per_trial"]["median"] == pytest.approx(np.median(over_ole))
    assert reported["continuous"] != reported["per_trial"]
    assert models["ole", "optimal joint"]["trial_mse"] < models["ole", "shuffled control"]["trial_mse"]
    assert len(drawings((tmp_path / "c.html").read_text())) == 3
    assert json.dumps(summary["notes"]) == "[]"


def test_compare_says_what_a_recording_of_counts_does_not_allow(tmp_path):
    np.savez(tmp_path / "counts.npz", **tuned_counts())
    assert "optimal count over basic" in succeed("compare", "counts.npz", "-o", "c.html", cwd=tmp_path).stdout
    page = (tmp_path / "c.html").read_text()
    assert all(f"has no {missing}" in page for missing in ("trials", "waveforms", "sort labels"))
