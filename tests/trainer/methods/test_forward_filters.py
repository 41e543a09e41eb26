import numpy as np
import pytest
import sklearn.linear_model

import kinewave
from kinewave_trainer import Settings, train
from kinewave_trainer.methods.wiener.lasso import Lasso
from kinewave_trainer.methods.wiener.ridge import Ridge
from kinewave_trainer.methods.wiener.terms import Terms
from tests.support.reference import observations
from tests.support.synthetic import as_recording, tuned_counts
from tests.support.training import prepared_for


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return as_recording(tmp_path_factory.mktemp("counts"), tuned_counts())


@pytest.fixture(scope="module")
def problem(counts):
    prepared = prepared_for(counts, Settings(preset="paper"))
    rows = prepared.split.rows
    terms = Terms(prepared.data, range(10), [()], ("identity", "sqrt", "spline"), rows)
    return terms, rows, prepared.data.truth[rows], terms.columns(np.arange(len(terms)), rows).T.astype(float)


def test_the_lasso_on_a_working_set_is_scikit_learns_on_all_columns(problem):
    terms, rows, truth, columns = problem
    path = Lasso(terms, rows, truth)
    weights = [path.solve(penalty) for penalty in (0.2, 0.05, 0.01)][-1]
    peer = sklearn.linear_model.Lasso(0.01, tol=1e-8, max_iter=100_000, precompute=True).fit(columns, truth)

    def objective(found):
        return (truth - columns @ found).var(axis=0) / 2 + 0.01 * np.abs(found).sum(axis=0)

    np.testing.assert_allclose(objective(weights), objective(peer.coef_.T), rtol=2e-3)
    assert (columns @ (weights - peer.coef_.T)).std() < 0.02
    assert 0 < np.count_nonzero(weights) < weights.size / 2


def test_ridge_is_scikit_learns(problem):
    terms, rows, truth, columns = problem
    peer = sklearn.linear_model.Ridge(0.3 * len(rows)).fit(columns, truth)
    np.testing.assert_allclose(Ridge(terms, rows, truth).solve(0.3), peer.coef_.T, atol=5e-4)


@pytest.mark.parametrize(
    ("penalty", "transforms"), [("lasso", {"identity", "sqrt", "spline"}), ("ridge", {"identity"})]
)
def test_the_frozen_filter_is_its_weights_times_its_terms(counts, penalty, transforms):
    model = train(counts, Settings(decoder="wiener", penalty=penalty))
    estimates = kinewave.decode(model, counts)
    expected = np.vstack(observations(model, counts)) @ model.matrices.weights.T + model.matrices.mean
    np.testing.assert_allclose(estimates.values, expected, atol=1e-9)
    assert estimates.covariances is None
    assert {one["transform"] for one in model.describe()["equations"]} == transforms
    assert model.held_out_r2 > 0.85
