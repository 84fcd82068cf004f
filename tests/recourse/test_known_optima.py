"""Optima that were found with every vertex written out, or that are published."""

import itertools
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import model
from rocvx.solving.two_stage import proofs
from tests.recourse.models import FACTORS, lot_sizing, newsvendor, zeng_zhao

RULES = None, "affine", "split", "exact"
CASES = {
    "newsvendor": (
        partial(newsvendor, loadings=np.diag([4, 6, 8]), shortage=np.array([3, 2, 4])),
        (26.8, 26.4, 22.3, 22.3),
    ),
    "factors": (partial(newsvendor, loadings=FACTORS, shortage=3), (30, 26, 23.5, 21.25)),
    "dear stock": (
        partial(lot_sizing, price=20, demands=rx.Budget(np.zeros(6), 20, 0, gamma=2)),
        (2400, 1050.9995, 1050.9995, 1014.2615),
    ),
    "cheap stock": (
        partial(lot_sizing, price=3, demands=rx.Budget(np.full(6, 10), 10, gamma=2)),
        (360, 360, 349.8946, 326.9767),
    ),
    "Zeng and Zhao": (zeng_zhao, (35616, 33680, 33680, 33680)),
}


@pytest.mark.parametrize("solver", [None, cp.HIGHS])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("case", CASES)
def test_each_rule_has_its_known_optimum(case, rule, solver):
    build, values = CASES[case]
    assert rx.solve(build(rule), solver=solver) == pytest.approx(values[RULES.index(rule)], 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_integer_search_is_exact_without_any_help(case, only_proof):
    only_proof(proofs.by_integers)
    build, values = CASES[case]
    assert rx.solve(build("exact")) == pytest.approx(values[-1], 1e-6)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS])
def test_a_split_rule_has_a_plain_counterpart(solver):
    problem = CASES["cheap stock"][0]("split")
    parts = cp.Problem(rx.robust(problem.objective), rx.robust(problem.constraints))
    assert parts.solve(solver=solver) == pytest.approx(349.8946, 1e-6)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS])
def test_the_investment_tree_of_birge_and_louveaux(solver):
    paths = np.array(list(itertools.product([(1.25, 1.14), (1.06, 1.12)], repeat=3)))
    growth = rx.Uncertain(rx.Empirical(paths))
    held = rx.Adjustable((3, 2), growth, "past", time_axis=(0, 0), rule="exact")
    wealth = cp.sum(cp.multiply(growth, held), axis=1)
    limits = [held >= 0, cp.sum(held[0]) == 55, cp.sum(held[1:], axis=1) == wealth[:2]]
    utility = cp.minimum(wealth[2] - 80, 4 * (wealth[2] - 80))
    problem = cp.Problem(cp.Maximize(rx.expectation(utility)), limits)

    assert rx.robust(problem).solve(solver=solver) == pytest.approx(-1.51408, abs=1e-5)
    assert rx.solve(problem, solver=solver) == pytest.approx(-1.51408, abs=1e-5)
    assert held.at(paths[0])[0] == pytest.approx([41.4793, 13.5207], abs=1e-3)
    assert np.array_equal(held.at(paths[0])[:2], held.at(paths[3])[:2])
    assert rx.evaluate(problem, paths).violation == 0


def test_pareto_keeps_the_worst_case_of_the_inventory_and_lowers_its_nominal_cost():
    problem = model("inventory", 24)
    cost = problem.objective.expr
    assert rx.solve(problem, pareto=True) == pytest.approx(44272.8275, 1e-6)
    assert rx.nominal(cost).value == pytest.approx(35076.7, abs=0.1)
    assert rx.robust(problem.objective).value == pytest.approx(44272.8275, 1e-6)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS])
def test_an_order_that_sees_only_the_event(solver):
    demand = rx.Uncertain(rx.Mixture([rx.Box(0, 4), rx.Box(6, 10)], [0.3, 0.7]))
    order = rx.Adjustable((), demand, mask=False, by_event=True)
    cost = cp.maximum(order - demand, 3 * (demand - order))
    problem = cp.Problem(cp.Minimize(rx.expectation(cost)), [order >= 0])
    assert rx.solve(problem, solver=solver) == pytest.approx(3, 1e-6)
    assert order.at([1, 7]) == pytest.approx([3, 9], abs=1e-5)
