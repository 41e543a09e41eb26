"""What holds for every preset and decoder."""

import numpy as np
import pytest

import kinewave
from kinewave import KinewaveError, KinewaveWarning
from kinewave_trainer import Settings, train
from tests.support.synthetic import as_recording, tuned_counts

KINDS = [{}, {"decoder": "dkf"}, {"preset": "paper"}, {"decoder": "ole"}, {"decoder": "wiener"}]
presets = pytest.mark.parametrize("preset", ["default", "paper"])
kinds = pytest.mark.parametrize("kind", KINDS, ids=str)


def assert_same_decoder(one, other):
    assert (one.header.inputs, one.header.signals) == (other.header.inputs, other.header.signals)
    assert one.header.equations == other.header.equations
    for name, matrix in vars(one.matrices).items():
        np.testing.assert_array_equal(matrix, getattr(other.matrices, name))


@pytest.mark.filterwarnings("ignore::kinewave.KinewaveWarning")
@kinds
def test_nothing_in_the_test_part_changes_the_model(tmp_path, files, kind):
    arrays = dict(np.load(files / "recording.npz"))
    del arrays["velocity"], arrays["trials"]
    original = as_recording(tmp_path, arrays)
    cut_s, rng = 0.8 * arrays["event_time"][-1] + 0.02, np.random.default_rng(0)
    late = arrays["event_time"] > cut_s
    arrays["event_channel"][late] = rng.integers(1, 30, late.sum())
    arrays["waveform"][late] = rng.integers(0, 3000, arrays["waveform"][late].shape)
    arrays["position"][arrays["kinematics_time"] > cut_s] *= -50
    settings = Settings(**kind, moments=1 if kind.get("preset") == "paper" or kind.get("decoder") == "wiener" else 2)
    assert_same_decoder(train(original, settings), train(as_recording(tmp_path, arrays, "other.npz"), settings))


@kinds
def test_dead_silent_and_duplicated_channels_are_set_aside_and_named(tmp_path, kind):
    arrays = tuned_counts()
    counts = arrays["counts"]
    silent = np.zeros(len(counts), int)
    silent[[100, 900]] = 1
    extra = [0 * silent, silent, counts[:, 2], 0 * silent + 2, counts[:, 0] + counts[:, 1]]
    model = train(as_recording(tmp_path, arrays | {"counts": np.column_stack([counts, *extra])}), Settings(**kind))
    summary = model.describe()
    assert summary["provenance"]["set_aside"] == {
        "11": "dead",
        "12": "nearly silent",
        "13": "duplicate of 3",
        "14": "constant",
    }
    assert not {11, 12, 13, 14} & {one["channel"] for one in summary["equations"]}
    assert model.held_out_r2 > 0.5


@presets
@pytest.mark.parametrize("dimensions", [1, 3, 5])
def test_any_number_of_dimensions(tmp_path, preset, dimensions):
    model = train(as_recording(tmp_path, tuned_counts(dimensions, channels=20)), Settings(preset=preset))
    assert len(model.outputs) == dimensions
    assert model.held_out_r2 > 0.7


@presets
def test_position_with_lost_tracking_and_a_dimension_that_never_moves(tmp_path, preset):
    arrays = tuned_counts()
    position = np.column_stack([1000 + 1e-3 * arrays.pop("velocity"), np.full(3000, 7.0)])
    position[500:700] = position[::97] = np.nan
    model = train(as_recording(tmp_path, arrays | {"position": position}), Settings(preset=preset, target="position"))
    assert model.outputs == ("x", "y", "z")
    assert model.held_out_r2 > 0.7


@presets
def test_features_from_a_rig_even_if_one_is_constant(tmp_path, files, preset):
    arrays = dict(np.load(files / "recording.npz"))
    waveform = arrays.pop("waveform")
    arrays["features"] = np.column_stack([waveform.min(axis=1), np.zeros(len(waveform)), np.ones(len(waveform))])
    summary = train(as_recording(tmp_path, arrays), Settings(preset=preset)).describe()
    assert summary["features"] == ["f1", "f2", "f3"]
    assert any("f1" in one["family"] for one in summary["equations"])


@pytest.mark.filterwarnings("ignore::kinewave.KinewaveWarning")
@pytest.mark.parametrize("kind", [{}, {"decoder": "dkf"}, {"preset": "paper", "moments": 1}], ids=str)
def test_upside_down_waveforms_give_the_same_estimates(tmp_path, files, recording, kind):
    arrays = dict(np.load(files / "recording.npz"))
    flipped = as_recording(tmp_path, arrays | {"waveform": -arrays["waveform"]})
    found = [kinewave.decode(train(one, Settings(**kind)), one).values for one in (recording, flipped)]
    np.testing.assert_allclose(*found, atol=1e-4)


def test_several_recordings_are_pooled_and_each_keeps_its_end_back(tmp_path):
    arrays = tuned_counts(bins=4000)
    halves = [
        {key: value[part] if np.ndim(value) else value for key, value in arrays.items()}
        for part in (slice(2000), slice(2000, None))
    ]
    halves[1]["start_time"] = 100.0
    provenance = train([as_recording(tmp_path, half, f"{i}.npz") for i, half in enumerate(halves)]).describe()[
        "provenance"
    ]
    assert len(set(provenance["data_hashes"])) == 2
    assert provenance["test"]["bins"] == 800
    assert provenance["test"]["r2"] > 0.7


def test_a_model_worse_than_the_mean_is_reported(tmp_path):
    arrays = tuned_counts()
    arrays["velocity"][2400:] *= -1
    with pytest.warns(KinewaveWarning, match="worse than predicting the mean"):
        assert train(as_recording(tmp_path, arrays)).held_out_r2 < 0


@kinds
def test_the_same_seed_gives_the_same_model(tmp_path, kind):
    recording = as_recording(tmp_path, tuned_counts())
    assert train(recording, Settings(**kind, seed=3)).id == train(recording, Settings(**kind, seed=3)).id


def test_a_test_fraction_of_zero_trains_on_everything(tmp_path):
    provenance = train(as_recording(tmp_path, tuned_counts()), Settings(test_fraction=0)).describe()["provenance"]
    assert (provenance["training_bins"], provenance["test"]) == (3000 - 12, None)


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        ({"velocity": np.ones((3000, 2))}, {}, "never changes"),
        ({"velocity": np.full((3000, 2), np.nan)}, {}, "tracking is lost"),
        ({"start_time": 1000.0}, {}, "do not overlap"),
        ({"counts": np.ones((3000, 3))}, {}, "no channel is usable"),
        ({"counts": np.arange(120).reshape(40, 3)}, {}, "at least 60"),
        ({}, {"equations": "joint"}, "needs waveforms, features or binned values"),
        ({}, {"equations": "sorted"}, "needs sort labels"),
        ({}, {"target": "position"}, "no position"),
        ({}, {"bin_ms": 16}, "multiple of that"),
        ({}, {"test_fraction": 1}, "below 1"),
        ({}, {"moments": 6}, "from 1 to 5"),
        ({}, {"decoder": "magic"}, "must be one of"),
    ],
)
def test_what_cannot_be_trained_names_the_cause(tmp_path, change, settings, cause):
    with pytest.raises(KinewaveError, match=cause):
        train(as_recording(tmp_path, tuned_counts() | change), Settings(**settings))


@pytest.mark.parametrize(
    ("options", "method"),
    [({}, "layered"), ({"moments": 1}, "paper"), ({"search": "none"}, "basic"), ({"decoder": "wiener"}, "wiener")],
)
def test_the_method_is_printed_and_stored(recording, options, method):
    lines = []
    model = train(recording, Settings(equations="counts", **options), progress=lines.append)
    assert model.describe()["provenance"]["method"] == method
    assert lines[0].startswith(f"method {method}{', chosen by --moments' * ('moments' in options)}:")
