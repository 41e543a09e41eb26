"""Every candidate's fast score equals a from-scratch refit's."""

import numpy as np
import pytest

from kinewave_trainer import Settings, projections
from kinewave_trainer.ace import whiten
from kinewave_trainer.design import make_design
from kinewave_trainer.dynamics import StateModel
from kinewave_trainer.paper_search import Space, swap_family
from kinewave_trainer.pruning import Sweep
from kinewave_trainer.selection import Selection
from kinewave_trainer.space import PAPER_TRANSFORMS, Candidates, Choice
from kinewave_trainer.study import prepare
from tests.support.refit import paper_risk

orders = pytest.mark.parametrize("order", [1, 2, None], ids=["kalman", "kalman AR(2)", "ole"])


@pytest.fixture(scope="module")
def study(recording):
    return prepare([recording], Settings(preset="paper"))


def design_of(study, order):
    return make_design(study.data, study.split, order and StateModel(order=order))


def pool_of(study, source, family):
    rows = study.split.fit_rows(1)
    return Candidates(study.data, source, family, PAPER_TRANSFORMS, rows, whiten(study.data.truth[rows]))


@orders
@pytest.mark.parametrize("carried", [False, True], ids=["afresh", "carried between visits"])
@pytest.mark.parametrize("between", [(), (5,), (5, 0, 9), (5, 0, 5), (0, 1, 2, 4, 5)], ids=str)
def test_every_swap_in_a_place_even_after_other_places_changed(study, order, carried, between, monkeypatch):
    monkeypatch.setattr(projections, "LEAST_PLACES", 0 if carried else 1000)
    selection = Selection(design_of(study, order), study.basic)
    new, memos = np.empty((len(study.split.rows), 39)), {}
    changes = [(place, (3,), 17 + step) for step, place in enumerate(between)]
    for place, family, taken in [(3, (0, 0), 30), *changes, (3, (0, 0), None)]:
        pool = pool_of(study, selection.places[place].source, family)
        pool.fill(study.split.rows, new)
        memos[place] = selection.recall(new, memos.get(place), place)
        found = selection.swap_risks(place, new, memos[place].sums)[0]
        if taken:
            selection.put(place, pool.choices[taken], new, memos[place].sums, taken)
    others = selection.choices[:3] + selection.choices[4:]
    expected = [paper_risk(study.data, study.split, [*others, choice], order) for choice in pool.choices]
    assert len({(choice.lag, choice.transform) for choice in pool.choices}) == 39
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@orders
def test_every_removal_even_after_other_removals(study, order):
    moments = [
        Choice(one.source, family, lag)
        for one in study.basic
        for lag, family in enumerate([(0,), (1,), (2, 3), (3, 3)])
    ]
    selection = Selection(design_of(study, order), [*study.basic, *moments])
    sweep = Sweep(selection, range(4, 60))
    selection.remove(*(sweep.remove(index) for index in (7, 54, 0)))
    kept = [[choice for choice in selection.choices if choice != selection.places[place]] for place in sweep.places]
    expected = [paper_risk(study.data, study.split, choices, order) for choices in kept]
    assert len(expected) == 53
    np.testing.assert_allclose(sweep.risks()[0], expected, rtol=1e-9)


def test_a_copy_of_an_equation_is_skipped(study):
    selection = Selection(design_of(study, 1), [*study.basic, study.basic[0]])
    assert selection.choices == study.basic
    pool = pool_of(study, study.basic[0].source, ())
    pool.fill(study.split.rows, new := np.empty((len(study.split.rows), 39)))
    found = selection.swap_risks(1, new, selection.recall(new, None, 1).sums)[0]
    assert [choice for choice, risk in zip(pool.choices, found, strict=True) if np.isinf(risk)] == [study.basic[0]]


def test_swapping_ends_where_no_single_swap_helps(study, monkeypatch):
    stage = swap_family(Space(design_of(study, 1), study.basic), (0,))
    monkeypatch.setattr(projections, "LEAST_PLACES", 0)
    assert swap_family(Space(design_of(study, 1), study.basic), (0,)).choices == stage.choices
    risk = paper_risk(study.data, study.split, stage.choices, 1)
    assert stage.risks[-1] == pytest.approx(risk, rel=1e-9)
    assert (np.diff(stage.risks) < 0).all()
    for choice in pool_of(study, stage.choices[0].source, (0,)).choices:
        assert paper_risk(study.data, study.split, [choice, *stage.choices[1:]], 1) > risk * (1 - 1e-8)
