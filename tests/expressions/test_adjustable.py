import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx


@pytest.fixture
def demand():
    return rx.Uncertain(rx.Box(pd.Series([1.0, 2, 3], list("abc")), 5), "demand")


def test_masked_coefficients_create_no_variables(demand):
    for mask, count in (None, 18), ("past", 6), ("present", 12), (np.eye(3, dtype=bool), 6):
        rule = rx.Adjustable((2, 3), demand, mask)
        assert sum(variable.size for variable in rule.variables()) == 6 + count
    assert rx.Adjustable((3, 2), demand, "past", time_axis=0).variables()[1].size == 6


def test_a_rule_that_sees_only_the_past_lags_by_one_period(demand, solver):
    rule = rx.Adjustable(3, demand, "past")
    problem = cp.Problem(cp.Minimize(0), [rule[1:] == 2 * demand[:2] + 1, rule[0] == 7])
    assert rule.slope is None
    rx.solve(problem, solver=solver)
    assert rule.intercept == pytest.approx([7, 1, 1])
    assert rule.slope.to_numpy() == pytest.approx(2 * np.eye(3, k=-1), abs=1e-7)
    assert list(rule.slope.columns) == list("abc")
    assert rule.at(pd.Series({"c": 5, "b": 4, "a": 3})) == pytest.approx([7, 7, 9])
    table = pd.DataFrame({"b": [2, 3], "a": [1, 1], "c": [9, 9]}, index=["mon", "tue"])
    assert rule.at(table).loc["tue"].to_numpy() == pytest.approx([7, 3, 7])
    assert rx.evaluate(problem, table).violation == 0
    assert rx.solve(cp.Problem(cp.Minimize(0), [rule == demand]), solver=solver) == np.inf


def test_a_rule_may_see_several_uncertains(demand):
    wind = rx.Uncertain(rx.Box(0, 1))
    rule = rx.Adjustable((), [demand, wind], {demand: [True, False, False]})
    rx.solve(cp.Problem(cp.Minimize(0), [rule == demand["a"] - 3 * wind]))
    assert rule.slope[wind] == pytest.approx(-3)
    assert rule.at({demand: [2, 2, 3], wind: [0, 1]}) == pytest.approx([2, -1])


def test_compare_works_on_a_model_with_rules(history):
    demand = rx.Uncertain(rx.fit(history))
    booked, spot = cp.Variable(nonneg=True), rx.Adjustable((), demand)
    problem = cp.Problem(
        cp.Minimize(booked + 0.5 * spot), [booked + spot >= cp.sum(demand), spot >= 0, spot <= 50]
    )
    table = rx.compare(problem, history, kinds="symmetric", radius=[1, 3]).table
    assert table.objective.is_monotonic_increasing and table.violation[0] > table.violation[1]


@pytest.mark.parametrize(
    "mask", ["future", np.ones((2, 2), dtype=bool), np.full((3, 3), 0.5), [True] * 3]
)
def test_a_bad_mask_is_refused(demand, mask):
    with pytest.raises(rx.UnsupportedError, match="mask"):
        rx.Adjustable(3, demand, mask)
