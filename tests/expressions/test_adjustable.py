import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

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


def test_a_time_first_rule_does_not_see_the_future():
    w = rx.Uncertain(rx.Box(-np.ones((4, 4)), 1))
    u = rx.Adjustable((4, 2), w, mask="past", time_axis=(0, 0))
    assert rx.solve(cp.Problem(cp.Minimize(0), [u[1, 0] == w[3, 0]])) == np.inf
    assert rx.solve(cp.Problem(cp.Minimize(0), [u[1, 0] == w[0, 3]])) == 0


def test_one_time_axis_warns_where_both_readings_fit_and_keeps_its_meaning():
    w = rx.Uncertain(rx.Box(-np.ones((4, 4)), 1))
    with pytest.warns(UserWarning, match=r"time_axis=\(0, 0\)"):
        u = rx.Adjustable((4, 2), w, mask="past", time_axis=0)
    assert rx.solve(cp.Problem(cp.Minimize(0), [u[1, 0] == w[3, 0]])) == 0
    rx.Adjustable((4, 2), w, mask="past", time_axis=(0, -1))


def test_one_time_axis_serves_both_where_only_that_fits():
    w = rx.Uncertain(rx.Box(-np.ones((15, 4)), 1))
    u = rx.Adjustable((15, 2), w, mask="past", time_axis=0)
    assert u.variables()[1].size == 2 * 4 * (15 * 14 // 2)


@pytest.mark.parametrize("time_axis", [(1, 0), (0, 2), 5, "rows", (0, 0, 0)])
def test_time_axes_that_do_not_fit_are_refused(time_axis):
    w = rx.Uncertain(rx.Box(-np.ones((15, 4)), 1))
    with pytest.raises(rx.UnsupportedError, match="time_axis"):
        rx.Adjustable((15, 2), w, mask="past", time_axis=time_axis)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.dok_array])
def test_a_sparse_mask_means_what_the_dense_one_does(demand, kind):
    mask = np.array([[1, 0, 1], [0, 0, 0], [0, 1, 0]])
    rule = rx.Adjustable(3, demand, kind(mask))
    rx.solve(cp.Problem(cp.Minimize(0), [rule == mask @ demand]))
    assert rule.slope.to_numpy() == pytest.approx(mask, abs=1e-7)
    with pytest.raises(rx.UnsupportedError, match="mask"):
        rx.Adjustable(2, demand, kind(mask))


def test_a_large_mask_takes_memory_in_proportion_to_what_it_shows():
    X = rx.Uncertain(rx.Box(-np.ones((3000, 10)), 1))
    tracemalloc.start()
    rule = rx.Adjustable(3000, X, sp.kron(sp.eye_array(3000), np.ones((1, 10))))
    rx.robust(rule >= cp.sum(X, axis=1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * X.size / 2  # half of a dense mask's bytes
