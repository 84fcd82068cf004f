import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rocvx as rx


def test_violation_counts_the_rows_that_fail(depot, history):
    with pytest.raises(rx.RocvxError, match="solve the model first"):
        rx.evaluate(depot.problem, history)
    depot.stock.value = np.array([150.0, 80, 35])
    failures = int((history > depot.stock.value).any(axis=1).sum())
    result = rx.evaluate(depot.problem, history.iloc[:, ::-1], confidence=0.9)
    assert result.violation == failures / 600 > 0
    exact = stats.binomtest(failures, 600, alternative="less").proportion_ci(0.9).high
    assert result.violation_upper == pytest.approx(exact)
    assert list(result.table.constraint) == ["demand <= stock"]
    assert result.table.largest_excess[0] == pytest.approx(
        (history - depot.stock.value).max(axis=None)
    )


@pytest.mark.parametrize("goal, sign", [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_an_objective_worse_than_promised_is_a_failure(goal, sign):
    price, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    problem = cp.Problem(goal(sign * price * x), [x >= 2, price * x <= 9])
    rx.solve(problem)
    result = rx.evaluate(problem, [0, 3, 3.1, 5])
    assert result.violation == 0.5 and list(result.table.violation) == [0.5, 0.25]


@pytest.mark.parametrize("offset, unit", [(0, 1), (1e6, 1), (0, 1e-6), (0, 1e7)])
def test_only_a_solvers_error_is_forgiven(offset, unit):
    d, x = rx.Uncertain(rx.Box(offset, offset + 2 * unit)), cp.Variable()
    x.value = (offset + 2 * unit) * (1 - 1e-9)
    data = offset + unit * np.array([1, 2, 2.1, 3])
    assert rx.evaluate(cp.Problem(cp.Minimize(x), [x >= d]), data).violation == 0.5


def test_several_uncertains_are_joined_row_by_row():
    a, b = rx.Uncertain(rx.Box(0, 1), "a"), rx.Uncertain(rx.Box(0, 1), "b")
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [a + b <= x])
    rx.solve(problem)
    table = pd.DataFrame({"b": [2, 0], "a": [0, 2]}, index=["mon", "tue"])
    assert rx.evaluate(problem, table).violation == 0
    assert rx.evaluate(problem, {a: table.a, b: table.b[::-1]}).violation == 0
    with pytest.raises(rx.DataError, match="nothing for 'b'"):
        rx.evaluate(problem, {a: table.a})
    with pytest.raises(rx.DataError, match="same rows"):
        rx.evaluate(problem, {a: [1, 2], b: [1, 2, 3]})
