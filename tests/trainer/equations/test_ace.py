import json

import numpy as np
import pytest

from kinewave_trainer.algebra import whiten
from kinewave_trainer.equations import ace
from kinewave_trainer.equations.columns import transformed
from tests.trainer.equations.acepack_cases import EXPECTED, STORED_EVERY, cases, r_squared


def fitted(signal, kinematics, lags=1):
    rows = np.arange(lags - 1, len(signal))
    knots = ace.choose_knots(signal)
    place = transformed(signal, "ace", knots, np.arange(len(knots)))
    return knots, ace.fit_tables(place, knots, rows, whiten(kinematics[rows]), lags)


@pytest.mark.parametrize(("name", "signal", "kinematics"), list(cases()), ids=[case[0] for case in cases()])
def test_agrees_with_acepack(name, signal, kinematics):
    expected = json.loads(EXPECTED.read_text())[name]
    knots, tables = fitted(signal, kinematics)
    found = np.interp(signal, knots, tables[0])
    assert np.corrcoef(found[::STORED_EVERY], expected["g"])[0, 1] > 0.99
    assert r_squared(found, kinematics) == pytest.approx(expected["r2"], abs=0.01)


def test_each_lag_is_the_fixed_point_of_the_alternation():
    _, signal, kinematics = list(cases())[2]
    signal = np.roll(signal, -2)
    knots, tables = fitted(signal, kinematics, lags=4)
    rows = np.arange(3, len(signal))
    linear = np.column_stack([np.ones(len(rows)), kinematics[rows]])
    for lag, table in enumerate(tables):
        g = signal[rows - lag]
        basis = np.column_stack([np.interp(g, knots, unit) for unit in np.eye(len(knots))])
        onto_linear, onto_basis = np.linalg.pinv(linear), np.linalg.pinv(basis)
        for _ in range(300):
            g = basis @ (onto_basis @ (linear @ (onto_linear @ g)))
            g = (g - g.mean()) / g.std()
        found = np.interp(signal[rows - lag], knots, table)
        np.testing.assert_allclose(found, g * np.sign(g @ found), atol=1e-3)


@pytest.mark.parametrize("signal", [np.zeros(500), np.full(500, 3.0), np.arange(500) % 2.0, np.r_[np.zeros(499), 9.0]])
def test_degenerate_signals_give_finite_tables(signal):
    knots, tables = fitted(signal, np.random.default_rng(0).normal(size=(500, 2)))
    assert np.isfinite(tables).all()
    assert (np.diff(knots) > 0).all()
