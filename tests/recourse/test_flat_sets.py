"""A column that is constant, or follows from the others, tells a rule nothing: not by rounding."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx

DATA = np.random.default_rng(3).uniform(5, 10, (5, 2))
COLUMNS = {
    "constant": lambda level: np.full(5, level),
    "rounded": lambda level: level + np.spacing(level) * np.array([0, 1, -1, 1, 0]),
    "tied": lambda level: DATA @ [0.7, 1.9] + level,
}
SETS = {
    "sample": rx.Empirical,
    "scenarios": rx.Scenarios,
    "ellipsoid": lambda data: rx.Ellipsoid(data.mean(axis=0), np.cov(data.T)),
    "no transport": lambda data: rx.Wasserstein(data, 0, support=rx.Scenarios(data)),
    "events": lambda data: rx.Mixture([rx.Empirical(data[:2]), rx.Empirical(data[2:])], [0.4, 0.6]),
}


def tracking(data, name, far=0.0, over=False, **rule):
    """The rule would gain from telling the observations apart."""
    own = SETS[name](data)
    z = rx.Uncertain(rx.Box(data.min(axis=0) - 1.3, data.max(axis=0) + 1) if over else own)
    y = rx.Adjustable((), z, by_event=name == "events", **rule)
    miss = cp.maximum(1.3 * (y / 0.7) - (z[0] - far), 5 * (z[0] - far - 7) - y, 3 - y / 0.3)
    cost = miss if name in ("scenarios", "ellipsoid") else rx.expectation(miss)
    problem = cp.Problem(cp.Minimize(cost), [y >= 0, y / 1.3 <= 2.1])
    solver = None if name == "ellipsoid" else cp.HIGHS
    return rx.solve(problem, over=own if over else None, solver=solver), y


@cache
def plain_optimum(name):
    return tracking(DATA, name)[0]


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize(("far", "over"), [(0.0, False), (7.3e6, False), (7.3e6, True)])
def test_a_flat_column_changes_no_optimum(name, column, far, over):
    wider = np.column_stack([DATA + far, COLUMNS[column](far + 0.1)])
    assert tracking(wider, name, far, over)[0] == pytest.approx(plain_optimum(name), rel=1e-5)


@pytest.mark.parametrize("column", ["constant", "rounded"])
@pytest.mark.parametrize(("name", "over"), [("sample", True), ("ellipsoid", False)])
def test_nor_under_a_split_rule(name, over, column):
    wider = np.column_stack([DATA, COLUMNS[column](0.1)])
    found, expected = (tracking(data, name, 0, over, rule="split")[0] for data in (wider, DATA))
    assert found == pytest.approx(expected, rel=1e-5)


def test_the_slope_on_a_constant_column_is_zero_until_the_column_moves():
    z = rx.Uncertain(rx.Box([0, 0.1], [1, 0.1]))
    y = rx.Adjustable((), z)
    problem = cp.Problem(cp.Minimize(0), [y == z[0] + 2 * z[1]])
    for solve in rx.solve, lambda problem: rx.robust(problem).solve(solver=cp.HIGHS):
        solve(problem)
        assert (y.slope[1], y.at([1, 0.1])) == (0, pytest.approx(1.2))
    rx.solve(problem, over=rx.Box([0, 0], 1))
    assert y.slope == pytest.approx([1, 2])


@pytest.mark.parametrize("column", COLUMNS)
def test_a_rule_can_still_equal_the_flat_column(column):
    data = np.column_stack([DATA + 7.3e6, COLUMNS[column](7.3e6)])
    z = rx.Uncertain(rx.Scenarios(data))
    y = rx.Adjustable((), z)
    assert rx.solve(cp.Problem(cp.Minimize(0), [y == z[2] - 7.3e6])) == 0
    assert y.at(data) == pytest.approx(data[:, 2] - 7.3e6, abs=1e-5)


def test_a_tied_column_still_informs_an_entry_that_sees_no_other():
    data = np.column_stack([DATA[:, 0], 2 * DATA[:, 0]]) + 7.3e6
    z = rx.Uncertain(rx.Scenarios(data))
    y = rx.Adjustable(2, z, mask=np.eye(2, dtype=bool))
    assert rx.solve(cp.Problem(cp.Minimize(0), [y == z[0] - 7.3e6])) == 0
    assert y.slope == pytest.approx(np.diag([1, 0.5]), abs=1e-6)


@pytest.mark.parametrize("rule", ["affine", "split"])
def test_one_observation_leaves_a_rule_nothing_to_follow(rule):
    z = rx.Uncertain(rx.Box(0, 1))
    y = rx.Adjustable((), z, rule=rule)
    problem = cp.Problem(cp.Maximize(rx.expectation(1.3 * (y / 0.7))), [y <= 0.7 * z])
    assert rx.solve(problem, over=rx.Empirical([0.1])) == pytest.approx(0.13)
    assert y.at(0.9) == pytest.approx(0.07)


def test_a_split_rules_nominal_value_over_a_sample_meets_the_rows():
    y = rx.Adjustable((), rx.Uncertain(rx.Box(-1, 1)), rule="split")
    problem = cp.Problem(cp.Minimize(rx.nominal(y)), [y >= 1])
    assert rx.solve(problem, over=rx.Empirical([-1, 1])) == pytest.approx(1)
