"""Exact rules over polyhedral sets: the search for the worst scenario, and its proof."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import model
from rocvx.solving.two_stage import generation, polytopes, proofs
from tests.recourse.models import Supply, lot_sizing

UP, DOWN = np.array([1.5, 0.7, 2, 1.1]), np.array([0.5, 0, 1.8, 1])


def budget_vertices(gamma):
    shares = [0, 1, -1, gamma % 1, -(gamma % 1)]
    z = np.unique(list(itertools.product(shares, repeat=4)), axis=0)
    spends = np.isclose(np.abs(z).sum(axis=1), gamma)
    return np.unique(np.where(z > 0, UP * z, DOWN * z)[spends], axis=0)


@pytest.mark.parametrize("gamma, shortage", [(2, False), (1.5, True)])
def test_each_argument_alone_finds_and_proves_the_worst_vertex(gamma, shortage, only_proof):
    supply = Supply(2, 4, shortage)
    wanted = supply.written_out(budget_vertices(gamma), lambda costs: (cp.max(costs), []))
    problem = supply.ruled(rx.Budget(np.zeros(4), UP, DOWN, gamma=gamma))
    for argument in tuple(proofs.ARGUMENTS):
        only_proof(argument)
        assert rx.solve(problem) == pytest.approx(wanted, rel=1e-6), argument.__name__


@pytest.mark.parametrize(
    "case, optimum",
    [
        (("commitment", 6, 2), 355_231.63),
        (("commitment", 6, 6), 366_658.83),
        (("recourse", 32, 4), 2012.947),
    ],
)
def test_large_budgets_have_their_known_optima(case, optimum):
    assert rx.solve(model(*case)) == pytest.approx(optimum, rel=1e-6)


def test_a_box_with_one_row_is_searched_as_a_budget_set(only_proof):
    budget = lot_sizing("exact", 20, rx.Budget(np.zeros(6), 20, 0, gamma=2))
    only_proof(proofs.by_convexity)
    spelled = rx.Box(np.zeros(6), 20) & rx.Polyhedron(np.ones((1, 6)), [40])
    assert rx.solve(budget, over=spelled) == pytest.approx(1014.2615, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 15, 1e5])
@pytest.mark.parametrize("kind", [rx.Box, lambda *ends: rx.Scenarios(ends)], ids=["box", "listed"])
def test_a_narrow_set_far_from_zero_is_no_point(kind, unit):
    far = 1e7 * unit
    pressure, margin = rx.Uncertain(kind(far - unit, far + unit)), cp.Variable(nonneg=True)
    held = rx.Adjustable((), pressure, rule="exact")
    problem = cp.Problem(cp.Minimize(margin), [held >= pressure, held <= far + margin])
    assert rx.solve(problem, "decomposition") == pytest.approx(unit, rel=1e-5)
    with pytest.raises(rx.DataError, match="No value"):
        held.at(far + 1.01 * unit)


@pytest.mark.parametrize("argument", [proofs.by_rule, proofs.by_integers])
def test_a_polyhedron_of_one_point_beside_a_large_box(argument, monkeypatch):
    monkeypatch.setattr(proofs, "ARGUMENTS", [argument])
    box, point = (
        rx.Uncertain(rx.Box(-np.ones(17), 1)),
        rx.Uncertain(rx.Polyhedron([[1], [-1]], [2, -2])),
    )
    y = rx.Adjustable(17, [box, point], rule="exact")
    problem = cp.Problem(cp.Minimize(cp.sum(y)), [y >= box + point[0], y >= -box])
    assert rx.solve(problem) == pytest.approx(51)


@pytest.mark.parametrize("argument", [proofs.by_rule, proofs.by_integers])
def test_a_set_with_one_worst_corner_needs_no_choice(argument, only_proof):
    only_proof(argument)
    z = rx.Uncertain(rx.Box(np.zeros(3), 1))
    y = rx.Adjustable(3, z, rule="exact")
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(y)), [y >= z])) == pytest.approx(3)


def test_a_model_pickles_after_an_infeasible_observation():
    y = rx.Adjustable((), z := rx.Uncertain(rx.Box(0, 1)), rule="exact")
    rx.solve(problem := cp.Problem(cp.Minimize(y), [y >= z, y <= 1]))
    assert rx.evaluate(problem, [0.5, 2]).violation == 0.5
    assert rx.evaluate(pickle.loads(pickle.dumps(problem)), [0.5, 2, 3, 4]).violation == 0.75


@pytest.mark.parametrize("reserve", [False, True])
def test_without_a_proof_a_time_limit_leaves_a_safe_plan_and_both_bounds(reserve, monkeypatch):
    """The plan is one that a rule bounds, or else that of the affine rule."""

    def give_up(self, settings):
        if reserve:
            self.seek_safe_point(settings)
        raise generation.OutOfTime

    monkeypatch.setattr(polytopes, "_FEW_VERTICES", 0)
    monkeypatch.setattr(generation, "_QUIET_SHARE", 1 if reserve else 0)
    monkeypatch.setattr(generation, "_SAFETY_SHARE", 0 if reserve else 1000)
    monkeypatch.setattr(generation.Generation, "_conclude", give_up)
    own = rx.Budget(np.full(6, 10), 10, gamma=2)
    problem = lot_sizing("exact", 3, own)
    with pytest.warns(UserWarning, match="best safe solution.*No solution can beat 32[0-6]"):
        value = rx.solve(problem, time_limit=600)
    assert value == pytest.approx(360) if reserve else 326.976 < value < 360
    assert problem.status == "user_limit" and rx.evaluate(problem, own._corners(99)).violation == 0
    assert "not proved" in rx.worst_case(problem.objective).note


def test_a_worst_case_says_where_it_is_not_proved():
    z = rx.Uncertain(rx.Box(0, 10))
    y = rx.Adjustable((), z, rule="exact")
    problem = cp.Problem(cp.Minimize(y), [y >= z, y <= 12])
    rx.solve(problem)
    assert ["not proved" in note for note in rx.report(problem).note] == [False, True, False]
    assert not rx.worst_case(problem.objective).note and rx.worst_case(problem.objective)[z] == 10
    for item in problem.constraints[1], y <= 10, cp.Maximize(y):
        assert "proved" in repr(rx.worst_case(item))


def test_integer_recourse_over_a_polytope_is_refused_with_advice_that_works():
    z = rx.Uncertain(rx.Box(0.5, 2.5))
    y = rx.Adjustable((), z, rule="exact", integer=True)
    problem = cp.Problem(cp.Minimize(y), [y >= z])
    with pytest.raises(rx.UnsupportedError, match="Use rx.Scenarios, or decide .* beforehand"):
        rx.solve(problem)
    assert rx.solve(problem, over=rx.Scenarios([0.5, 2.5])) == pytest.approx(3)
    fixed = cp.Variable(integer=True)
    assert rx.solve(cp.Problem(cp.Minimize(fixed), [fixed >= z])) == pytest.approx(3)
