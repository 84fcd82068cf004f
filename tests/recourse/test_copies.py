"""A copy of a solved model has the solution, and from then on goes its own way."""

import copy
import pickle

import cvxpy as cp
import pytest

import rocvx as rx

CLONES = copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))
EVENTS = rx.Mixture([rx.Box(0, 1), rx.Box(2, 4)], [0.5, 0.5])
RULES = {
    "affine": (rx.Box(0, 4), {}),
    "affine, flat": (rx.Box(4, 4), {}),
    "split": (rx.Box(0, 4), {"rule": "split"}),
    "two stages": (rx.Box(0, 4), {"rule": "exact"}),
    "scenarios": (rx.Scenarios([0, 1, 4]), {"rule": "exact"}),
    "by event": (EVENTS, {"by_event": True}),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("clone", CLONES)
def test_solving_either_leaves_the_other_alone(name, clone):
    own, options = RULES[name]
    z, factor = rx.Uncertain(own), cp.Parameter(value=1.0)
    y = rx.Adjustable((), z, **options)
    rx.solve(problem := cp.Problem(cp.Minimize(y), [y == factor * z]))
    other_y, other_factor, other = clone((y, factor, problem))
    assert other_y.at(4) == pytest.approx(4)
    factor.value = 3.0
    rx.solve(problem)
    assert [y.at(4), other_y.at(4)] == pytest.approx([12, 4])
    other_factor.value = 2.0
    rx.solve(other)
    assert [y.at(4), other_y.at(4)] == pytest.approx([12, 8])


@pytest.mark.parametrize("name", ["affine, flat", "split", "scenarios", "by event"])
@pytest.mark.parametrize("clone", CLONES)
def test_a_copy_of_a_counterpart_sets_its_own_rule(name, clone):
    own, options = RULES[name]
    z, factor = rx.Uncertain(own), cp.Parameter(value=1.0)
    y = rx.Adjustable((), z, **options)
    plain = rx.robust(cp.Problem(cp.Minimize(y), [y == factor * z]))
    other_y, other_factor, other = clone((y, factor, plain))
    plain.solve(solver=cp.HIGHS)
    other_factor.value = 2.0
    other.solve(solver=cp.HIGHS)
    assert [y.at(4), other_y.at(4)] == pytest.approx([4, 8])
