"""Later days: levels that change, electrodes that come and go, and refits from a minute."""

import warnings

import numpy as np
import pytest

import kinewave
from kinewave import KinewaveWarning
from kinewave_trainer import Settings, train
from tests.support.commands import as_json, succeed
from tests.support.stored import DATA
from tests.support.synthetic import as_recording, tuned_counts

CHANNELS = 24
TUNING = np.random.default_rng(5).normal(0, 0.35, (2, CHANNELS))
pytestmark = pytest.mark.filterwarnings("ignore::kinewave.KinewaveWarning")


def day(seed, bins=4000, change=0.0, velocity=None):
    """Linear tuning, with each electrode's rate multiplied by its own factor."""
    arrays, rng = tuned_counts(bins=bins, seed=seed), np.random.default_rng([seed, 1])
    arrays["velocity"] = arrays["velocity"] if velocity is None else velocity
    rates = 2 * np.exp(rng.normal(0, change, CHANNELS)) * np.maximum(1 + arrays["velocity"] @ TUNING, 0.02)
    return arrays | {"counts": rng.poisson(rates)}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return train(as_recording(tmp_path_factory.mktemp("days"), day(0)))


def test_a_new_day_is_decoded_within_a_minute_and_through_artefacts(tmp_path, model):
    arrays = day(1, bins=2400, change=0.5)
    arrays["counts"][1300::170] *= 25
    scores = kinewave.evaluate(model, as_recording(tmp_path, arrays), last_fraction=0.5)
    assert model.describe()["format_version"] == 2
    assert scores["r2"] > 0.9 * model.held_out_r2 > 0.7


@pytest.mark.parametrize("held", [(0.0, 0.0), (1.2, -0.6)], ids=["rest", "one way"])
@pytest.mark.parametrize("start", [0, 1000])
def test_two_minutes_of_one_velocity_build_no_bias(tmp_path, model, held, start):
    velocity = tuned_counts(bins=start + 2800, seed=2)["velocity"]
    velocity[start : start + 2400], velocity[start + 2400 :] = held, 0
    values = kinewave.decode(model, as_recording(tmp_path, day(2, len(velocity), velocity=velocity))).values[start:]
    np.testing.assert_allclose(values[2000:2400].mean(axis=0), values[20:420].mean(axis=0), atol=0.1)
    np.testing.assert_allclose(values[2440:].mean(axis=0), 0, atol=0.12)


def test_waveforms_that_shrink_are_followed(tmp_path, recording):
    trained = train(recording)
    kinewave.write_recording(recording, tmp_path / "r.npz")
    arrays = dict(np.load(tmp_path / "r.npz"))
    smaller = as_recording(tmp_path, arrays | {"waveform": arrays["waveform"] * np.float32(0.7)})
    assert trained.header.tracking.sizes
    assert kinewave.evaluate(trained, smaller, last_fraction=0.2)["r2"] > trained.held_out_r2 - 0.03


def test_days_are_trained_together_though_electrodes_come_and_go(tmp_path, model):
    days = [day(seed, 1600, change=0.5) for seed in (3, 4, 5)]
    days[0]["counts"][:, :4] = days[2]["counts"][:, 4:6] = 0
    paths = [tmp_path / f"day ${index}.npz" for index in range(3)]
    for path, arrays in zip(paths, days, strict=True):
        np.savez(path, **arrays)
    printed = as_json("train", *paths, "-o", tmp_path / "m.kwm", "--report", tmp_path / "r.html")
    assert min(printed["test_by_recording"]) > model.held_out_r2 - 0.12
    assert all(title in (tmp_path / "r.html").read_text() for title in ("by day", "that changed", "elimination"))
    rows = as_json("evaluate", tmp_path / "m.kwm", *paths, "--last-fraction", 0.2)["recordings"]
    assert [row["r2"] for row in rows] == pytest.approx(printed["test_by_recording"], abs=1e-9)
    assert len(succeed("evaluate", tmp_path / "m.kwm", *paths).stdout.splitlines()) == 4


def test_a_refit_on_an_unchanged_array_does_no_harm(tmp_path, model):
    later = as_recording(tmp_path, day(7), "later.npz")
    refitted = train(as_recording(tmp_path, day(6, 1200)), refit=model)
    assert kinewave.evaluate(refitted, later)["r2"] > kinewave.evaluate(model, later)["r2"] - 0.01


@pytest.mark.parametrize("name", ["default", "dkf"])
def test_a_format_1_model_is_refitted_into_format_2(recording, name):
    earlier = kinewave.load_model(DATA / f"model-v1-{name}.kwm")
    refitted = train(recording, refit=earlier)
    assert refitted.describe()["format_version"] == 2
    assert refitted.held_out_r2 > kinewave.evaluate(earlier, recording, last_fraction=0.2)["r2"] - 0.02


@pytest.mark.parametrize(("decoder", "unlabelled", "labelled"), [("kalman", 0.39, 0.46), ("dkf", 0.45, 0.5)])
def test_real_days(real_data, decoder, unlabelled, labelled):
    days = [kinewave.read_recording(path) for path in sorted((real_data / "motor-days").glob("*.npz"))]
    three = chained = train(days[:3], Settings(decoder=decoder))
    scores = []
    for later in days[3:]:
        chained = train(later.before_row(1200, 50_000_000), refit=chained)
        scores.append([kinewave.evaluate(one, later, last_fraction=0.2)["r2"] for one in (three, chained)])
    assert (np.mean(scores, axis=0) > [unlabelled, labelled]).all()


@pytest.mark.parametrize("decoder", ["kalman", "dkf"])
def test_a_dimension_in_smaller_units_is_learned(tmp_path, decoder):
    arrays = tuned_counts(dimensions=3, channels=20)
    small = as_recording(tmp_path, arrays | {"velocity": arrays["velocity"] * [100, 100, 0.001]})
    scores = train(small, Settings(decoder=decoder)).describe()["provenance"]["test"]
    assert min(scores["r2_per_dimension"]) > 0.7
    assert scores["r2_interval"][0] < scores["r2"] < scores["r2_interval"][1]
    assert scores["coverage"] > 0.9


def warnings_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return " | ".join(str(one.message) for one in caught if one.category is KinewaveWarning)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda one: one | {"velocity": one["velocity"] * 10}, "same units"),
        (lambda one: one | {"waveform": one["waveform"] * 4}, "gain"),
        (lambda one: one | {"waveform": -one["waveform"]}, "polarity"),
        (lambda one: {key: one[key] for key in one if "waveform" not in key}, "no waveforms"),
    ],
)
def test_unlike_files_are_not_pooled_silently(tmp_path, files, recording, change, said):
    other = as_recording(tmp_path, change(dict(np.load(files / "recording.npz"))))
    assert said in warnings_of(lambda: train([recording, other], Settings(search="none")))


def test_training_data_is_known_in_any_file_and_any_part(tmp_path, model):
    arrays = day(0)
    cropped = as_recording(
        tmp_path, arrays | {"counts": arrays["counts"][:1000], "velocity": -arrays["velocity"]}, "c.npz"
    )
    assert "trained on" in warnings_of(lambda: kinewave.evaluate(model, cropped))
    assert "trained on" in warnings_of(
        lambda: kinewave.evaluate(model, as_recording(tmp_path, arrays), last_fraction=0.22)
    )
    assert not warnings_of(lambda: kinewave.evaluate(model, as_recording(tmp_path, arrays), last_fraction=0.2))
    assert not warnings_of(lambda: kinewave.evaluate(model, as_recording(tmp_path, day(1))))


@pytest.mark.parametrize(
    "options",
    [
        {"decoder": "wiener", "history_ms": 500},
        {"preset": "paper", "history_ms": 500},
        {"search": "none", "transform": "sqrt"},
    ],
)
def test_an_option_with_no_effect_is_named(tmp_path, options):
    said = warnings_of(lambda: train(as_recording(tmp_path, tuned_counts(channels=4)), Settings(**options)))
    assert f"--{list(options)[1].replace('_', '-')} has no effect" in said


def test_a_refit_names_the_options_that_it_ignores(tmp_path, model):
    said = warnings_of(lambda: train(as_recording(tmp_path, day(1)), Settings(decoder="dkf", bin_ms=100), refit=model))
    assert "--decoder, --bin-ms has no effect" in said


def test_train_and_evaluate_agree_under_the_paper_preset(recording):
    trained = train(recording, Settings(preset="paper", search="none"))
    assert kinewave.evaluate(trained, recording, last_fraction=0.2)["r2"] == trained.held_out_r2


def test_dkf_says_when_the_default_does_better(recording):
    said = warnings_of(lambda: train(recording, Settings(decoder="dkf")))
    loses = train(recording, Settings(decoder="dkf")).held_out_r2 < train(recording).held_out_r2 - 0.02
    assert loses
    assert "the default decoder" in said
