from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import kinewave
from kinewave_clients import simulate
from kinewave_trainer import Settings, train
from kinewave_trainer.data.channel_statistics import by_session, channel_statistics
from kinewave_trainer.data.levelling import levelled
from kinewave_trainer.equations.candidates import Candidate
from kinewave_trainer.equations.columns import columns
from kinewave_trainer.fitting.dynamics import StateModel, observed_states
from kinewave_trainer.fitting.models import fit_model, shrinkage_of, stored_order
from kinewave_trainer.methods.layered import layers
from kinewave_trainer.risk.cross_validation import make_validation
from kinewave_trainer.risk.pruning import Sweep
from kinewave_trainer.risk.selection import Selection
from kinewave_trainer.training import run_training
from tests.support.reference import observations
from tests.support.refit import least_squares
from tests.support.synthetic import as_recording, tuned_counts
from tests.support.training import prepared_for

RICH = StateModel(2, ("change", "position"), 0.5, 3.0, 0.15, 0.1, 1.0)


@pytest.fixture(scope="module")
def prepared(recording):
    return prepared_for(recording, Settings())


@pytest.fixture(scope="module")
def equations(prepared):
    windows = layers.count_windows(prepared.data.inputs.bin_ns, 2000, 5)
    ranks = [Candidate(1, (feature,), 2, width=5, rank=rank) for feature in (0, 4, 6) for rank in (1, 2)]
    return [
        *layers.counts([(one, ()) for one in range(3)], windows),
        *layers.squares([(0, ())], prepared.data.inputs.bin_ns, 30),
        *ranks,
    ]


def filtered(transition, process_noise, prior, loading, noise, observed):
    peer = KalmanFilter(len(prior), len(loading))
    peer.F, peer.Q, peer.P, peer.R = transition, process_noise, prior.copy(), noise
    peer.H = np.pad(loading, ((0, 0), (0, len(prior) - loading.shape[1])))
    states = []
    for row in observed:
        peer.predict()
        peer.update(row)
        states.append(peer.x[:, 0].copy())
    return np.array(states)


def test_training_and_decoding_form_the_same_windows_and_ranks(recording, prepared, equations):
    model = fit_model(prepared.data, equations, prepared.split.rows, RICH)
    ordered = sorted(equations, key=lambda one: (one.electrode, len(one.family), one.family, one.rank, one.lag))
    observed = observations(model, recording)
    trained_on = columns(prepared.data, ordered, prepared.split.rows)[0]
    np.testing.assert_allclose(trained_on.T, observed[prepared.split.rows], atol=1e-4)  # Components are float32.
    m = model.matrices
    expected = filtered(m.transition, m.process_noise, m.prior, m.loading, m.noise, observed)[:, :3] + m.mean
    np.testing.assert_allclose(kinewave.decode(model, recording).values, expected, atol=1e-4)


def test_without_components_the_decoder_equals_filterpy_to_1e_9(recording, prepared, equations):
    model = fit_model(prepared.data, equations[:-4], prepared.split.rows, RICH)
    m = model.matrices
    expected = filtered(m.transition, m.process_noise, m.prior, m.loading, m.noise, observations(model, recording))
    np.testing.assert_allclose(kinewave.decode(model, recording).values, expected[:, :3] + m.mean, rtol=0, atol=1e-9)


def test_training_and_decoding_follow_the_same_levels_and_sizes(recording, prepared, equations):
    data = levelled(prepared.data)
    model = fit_model(data, equations, prepared.split.rows, RICH)
    model = replace(
        model, header=replace(model.header, provenance={"channels": channel_statistics(prepared, by_session(prepared))})
    )
    observed, m = observations(model, recording), model.matrices
    trained_on = columns(data, sorted(equations, key=stored_order), prepared.split.rows)[0]
    np.testing.assert_allclose(trained_on.T, observed[prepared.split.rows], atol=1e-3)
    expected = filtered(m.transition, m.process_noise, m.prior, m.loading, m.noise, observed)[:, :3] + m.mean
    np.testing.assert_allclose(kinewave.decode(model, recording).values, expected, atol=1e-4)


def test_a_batch_of_removals_scores_as_a_fresh_start_does(prepared, equations):
    validation = make_validation(prepared.data, prepared.split, RICH)
    sweep = Sweep(Selection(validation, equations), range(len(equations)))
    for batch in ([3, len(equations) - 2, 0], [5, 1]):
        sweep.remove_together(np.array(batch))
    fresh = Selection(validation, [equations[slot] for slot in sweep.slots])
    np.testing.assert_allclose(sweep.risks(), Sweep(fresh, fresh.filled).risks(), rtol=1e-8)
    np.testing.assert_allclose(sweep.risk(validation.folds), fresh.risk(), rtol=1e-8)


def test_rank_one_scores_equal_a_refit_in_every_fold(prepared, equations):
    data, split, validation = prepared.data, prepared.split, make_validation(prepared.data, prepared.split, RICH)
    found = Sweep(Selection(validation, equations), [0, 5, len(equations) - 1]).risks()
    observed, states = (
        columns(data, equations, split.rows)[0].T,
        observed_states(data, RICH)[split.rows],
    )
    for fold, block, risks in zip(validation.folds, split.blocks, found, strict=True):
        fitted = np.delete(np.arange(len(states)), block)
        x, c = states - states[fitted].mean(axis=0), observed - observed[fitted].mean(axis=0)
        for left_out, risk in zip([0, 5, -1], risks, strict=True):
            kept, dynamics = np.delete(np.arange(len(equations)), left_out), fold.dynamics
            b, u = least_squares(x[fitted], c[fitted][:, kept])
            u = RICH.noise_scale * (u + np.diag(shrinkage_of(data, equations, RICH)[kept]))
            estimates = filtered(
                dynamics.transition, dynamics.process_noise, dynamics.prior, b @ dynamics.mixing, u, c[block][:, kept]
            )
            assert risk == pytest.approx(np.mean((estimates[:, :3] - x[block, :3]) ** 2), rel=1e-7)


@pytest.fixture(scope="module")
def larger():
    return simulate(seed=2, channels=24, blocks=4)


def test_waveforms_pay_where_they_carry_something_and_cost_little_where_not(tmp_path, larger):
    kinewave.write_recording(larger, tmp_path / "r.npz")
    arrays = dict(np.load(tmp_path / "r.npz"))
    for channel in np.unique(arrays["event_channel"]):
        own = arrays["event_channel"] == channel
        arrays["waveform"][own] = np.random.default_rng(0).permutation(arrays["waveform"][own])
    counts, joint = (
        train(larger, Settings(equations=kind)).describe()["provenance"]["test"] for kind in ("counts", "joint")
    )
    assert joint["r2"] > counts["r2"] + 0.03
    assert train(as_recording(tmp_path, arrays)).held_out_r2 > counts["r2"] - 0.01
    assert 0.90 <= joint["coverage"] <= 0.98


def test_history_bounds_every_window(recording):
    equations = train(recording, Settings(history_ms=160)).describe()["equations"]
    assert max(one["lag"] + one["width"] for one in equations) in (9, 10)


def test_elimination_takes_out_over_half_and_the_untuned_electrodes_first(tmp_path):
    arrays = tuned_counts(channels=12, bins=6000)
    arrays["counts"][:, 8:] = np.random.default_rng(0).poisson(3, (6000, 4))
    training = run_training([as_recording(tmp_path, arrays)], Settings(), None, lambda _: None)
    proposed, left = training.stages[-2:]
    assert len(training.model.header.equations) == left.sizes[-1] < len(proposed.equations) / 2
    assert sum(one.electrode >= 8 for one in left.equations) < 0.12 * len(left.equations)
    assert 0.92 < training.test.summary()["coverage"] < 0.98


def test_the_dkf_is_its_network_then_a_filter_and_learns_what_no_linear_filter_can(tmp_path):
    arrays = tuned_counts(channels=20, bins=5000)
    arrays["velocity"] = np.abs(arrays["velocity"]) * np.sign(arrays["velocity"][:, ::-1])
    recording = as_recording(tmp_path, arrays)
    model = train(recording, Settings(decoder="dkf"))
    assert model.held_out_r2 > train(recording).held_out_r2 + 0.05
    assert model.id == train(recording, Settings(decoder="dkf")).id
    never = replace(model.header.tracking, most_movement=1e50)  # The reference learns levels at one pace.
    model, m = replace(model, header=replace(model.header, tracking=never)), model.matrices
    inputs = observations(model, recording) @ m.weights.T
    tapped = [np.pad(inputs[:, row], (lag, 0))[: len(inputs)] for row, lag in model.header.taps]
    first = np.maximum(np.column_stack([inputs, *tapped]) @ m.hidden[:, :-1].T + m.hidden[:, -1], 0)
    pairs = zip(np.split(first, len(m.deep), axis=1), m.deep, strict=True)
    activity = np.maximum(np.hstack([own @ layer[:, :-1].T + layer[:, -1] for own, layer in pairs]), 0)
    noise = np.linalg.inv(m.information)
    read = (activity @ m.readout[:, :-1].T + m.readout[:, -1]) @ noise
    expected = filtered(m.transition, m.process_noise, m.prior, np.eye(2), noise, read) + m.mean
    np.testing.assert_allclose(kinewave.decode(model, recording).values, expected, atol=1e-8)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_refit_keeps_the_equations_and_follows_new_tuning(tmp_path, preset):
    earlier = train(as_recording(tmp_path, tuned_counts(seed=0)), Settings(preset=preset))
    today = as_recording(tmp_path, tuned_counts(seed=1), "today.npz")
    refitted = train(today, refit=earlier)
    assert refitted.describe()["equations"] == earlier.describe()["equations"]
    assert refitted.held_out_r2 > 0.7 > 0.3 > kinewave.evaluate(earlier, today)["r2"]
