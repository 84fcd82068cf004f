"""A copy of a problem carries its solution, and is independent of it from then on."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx

DATA = np.random.default_rng(0).normal(10, 2, (150, 2))
CLONES = {"deep copy": copy.deepcopy, "pickle": lambda item: pickle.loads(pickle.dumps(item))}


@pytest.fixture(params=CLONES)
def clone(request):
    return CLONES[request.param]


def ordering(rule="affine"):
    demand, price = rx.Uncertain(rx.Box([6, 7], 14)), cp.Parameter(nonneg=True, value=1.5)
    order, extra = cp.Variable(2), rx.Adjustable(2, demand, rule=rule)
    rows = [order + extra >= demand, extra >= 0, cp.sum(extra) <= 3 * price, cp.sum(order) >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum(order) + 0.5 * cp.sum(extra)), rows)
    return problem, price, order, extra


def reading(problem, extra):
    """All that a user can read of a solution, as numbers."""
    tables = rx.report(problem), rx.evaluate(problem, DATA[:9]).table
    numbers = [table.select_dtypes("number").to_numpy(float).ravel() for table in tables]
    worst = rx.worst_case(problem.constraints[0], 0).values()
    return np.concatenate([[problem.value], extra.at([10, 10]), *numbers, *worst])


HISTORIES = {
    "solve": rx.solve,
    "over": lambda problem: rx.solve(problem, over=rx.Box([8, 8], 13)),
    "tune": lambda problem: rx.tune(problem, DATA, 0.2, norm="inf", axes="identity"),
}


@pytest.mark.parametrize(
    ("rule", "history"),
    [
        ("affine", "solve"),
        ("affine", "tune"),
        ("split", "over"),
        ("exact", "solve"),
        ("exact", "over"),
    ],
)
def test_a_copy_reads_as_its_original_until_one_is_solved_again(history, rule):
    problem, _, _, extra = original = ordering(rule)
    HISTORIES[history](problem)
    before = reading(problem, extra)
    for clone in CLONES.values():
        other, price, _, other_extra = clone(original)
        assert reading(other, other_extra) == pytest.approx(before, nan_ok=True, abs=1e-6)
        price.value = 0.5
        assert rx.solve(other) != pytest.approx(before[0])
    assert reading(problem, extra) == pytest.approx(before, nan_ok=True, abs=1e-6)


@pytest.mark.parametrize("changed", [1, 2], ids=["parameter", "variable"])
def test_a_copy_knows_when_its_duals_are_out_of_date(changed, clone):
    rx.solve((original := ordering())[0])
    problem, *_ = other = clone(original)
    assert pd.notna(rx.report(problem).dual[0])
    other[changed].value = other[changed].value + 1
    assert rx.report(problem).dual.isna().all()


@pytest.mark.parametrize("rule", ["affine", "split", "exact"])
def test_a_counterpart_can_be_copied(rule, clone):
    problem, _, _, extra = ordering(rule)
    over = rx.Scenarios(DATA[:5]) if rule == "exact" else None
    other, other_extra = clone((rx.robust(problem, over), extra))
    assert other.solve(cp.CLARABEL) == pytest.approx(rx.solve(problem, over=over), rel=1e-6)
    assert other_extra.at(DATA[0]).sum() <= 4.5 + 1e-6


def test_a_single_constraint_keeps_the_sets_that_it_was_solved_over(clone):
    demand, stock = rx.Uncertain(rx.Box(4, 6)), cp.Variable()
    rx.solve(cp.Problem(cp.Minimize(stock), [row := stock >= demand]), over=rx.Box(0, 9))
    assert list(rx.worst_case(clone(row)).values()) == [9]
