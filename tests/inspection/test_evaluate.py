from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rocvx as rx
from rocvx.cone import attempts
from rocvx.solving.record import value_is_current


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


@pytest.mark.parametrize("offset, unit", [(0, 1), (1e8, 1), (0, 1e-6), (0, 1e7)])
def test_only_a_solvers_error_is_forgiven(offset, unit):
    d, x = rx.Uncertain(rx.Box(offset, offset + 2 * unit)), cp.Variable()
    switch = cp.Variable(boolean=True, value=np.array(1.0))
    x.value = offset + 2 * unit * (1 - 1e-7)
    data = offset + unit * np.array([1, 2, 2.01, 3])
    for row in x >= d, x + 1e8 * unit * (1 - switch) >= d:
        assert rx.evaluate(cp.Problem(cp.Minimize(x), [row]), data).violation == 0.5


@pytest.mark.parametrize(("short", "violation"), [(3e-6, 0), (1e-2, 1)])
def test_a_loose_solver_is_forgiven_a_small_miss_but_not_a_large_one(short, violation, monkeypatch):
    def loose(*arguments, exact=attempts.run):
        answer = exact(*arguments)
        return replace(answer, x=answer.x * (1 - short))

    monkeypatch.setattr(attempts, "run", loose)
    stock = cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [stock >= rx.Uncertain(rx.Box(999, 1000))])
    rx.solve(problem, solver="HIGHS", primal_feasibility_tolerance=1e-2)
    assert problem.status == "optimal" and stock.value == pytest.approx(1000 * (1 - short))
    assert rx.evaluate(problem, [1000.0]).violation == violation


def test_a_riskless_solution_shows_no_risk(rng):
    returns = pd.DataFrame(rng.normal([0.02, 0.01], [0.2, 0.1], (500, 2))).assign(cash=0.0)
    r, w = rx.Uncertain(rx.fit(returns)), cp.Variable(3)
    problem = cp.Problem(cp.Maximize(r @ w), [cp.sum(w) == 1, w >= 0])
    assert not rx.compare(problem, returns, radius=[1, 2, 3]).table.violation.any()


def test_a_nominal_plan_is_held_to_its_nominal_promise():
    price, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    problem = cp.Problem(cp.Minimize(price * x), [x >= 1])
    price.value = price.nominal
    problem.solve()
    assert rx.evaluate(problem, [1, 2.5, 2.9, 4]).violation == 0.75
    x.value = 2
    assert rx.evaluate(problem, [1, 2.5, 2.9, 4]).violation == 0.25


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


@pytest.mark.parametrize("solve", [rx.solve, cp.Problem.solve])
def test_a_changed_parameter_voids_the_old_promise(solve, rng):
    price, x, rate = rx.Uncertain(rx.Box([1, 1], 2)), cp.Variable(2), cp.Parameter(nonneg=True)
    rate.value = 1
    problem = rx.robust(cp.Problem(cp.Minimize(rate * (price @ x)), [x >= 0, cp.sum(x) == 1]))
    solve(problem)
    rate.value = 2
    found = rx.evaluate(problem, rng.uniform(1, 2, (50, 2)))
    assert found.violation == 0 and "promised objective: 4" in repr(found)


def test_broken_constraints_are_shown_apart_from_a_missed_objective():
    z, x = rx.Uncertain(rx.Box([1, 1], 2)), cp.Variable()
    rx.solve(problem := cp.Problem(cp.Minimize(z[0] * x), [x >= z[1]]))
    found = rx.evaluate(problem, [[1, 1], [3, 1], [3, 1], [1, 4]])
    assert "constraints broken: 25.00%" in repr(found) and "objective missed: 50.00%" in repr(found)
    assert (found.violation, found.realized) == pytest.approx((0.75, 4))


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
@pytest.mark.parametrize("wrapped", [False, True])
def test_no_point_inside_the_set_fails_where_a_rule_cancels_the_uncertainty(unit, wrapped, rng):
    data = unit * rng.uniform(20, 200, 15) * np.exp(0.25 * rng.normal(size=(200, 15)))
    demand, order = rx.Uncertain(rx.fit(data)), cp.Variable(15, nonneg=True)
    loss = rx.Adjustable(15, demand, mask=np.eye(15, dtype=bool))
    rows = [loss >= order - demand, loss >= cp.multiply(rng.uniform(3, 9, 15), demand - order)]
    problem = cp.Problem(cp.Minimize(cp.sum(loss)), rows)
    if wrapped:
        (problem := rx.robust(problem)).solve(solver="CLARABEL")
    else:
        rx.solve(problem)
    assert rx.evaluate(problem, data[demand.set.contains(data)]).violation == 0
    assert rx.evaluate(problem, 3 * data).violation > 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_rule_that_is_zero_but_for_noise_does_not_fail_outside_the_set(seed):
    past, future = np.random.default_rng(seed).lognormal(2, 0.3, (2, 300, 2))
    demand, stock = rx.Uncertain(rx.fit(past, norm=1)), cp.Variable(2, nonneg=True)
    rush = rx.Adjustable(2, demand)
    goal = cp.Minimize(rx.nominal(cp.sum(stock + 3 * rush)))
    problem = cp.Problem(goal, [rush >= 0, stock + rush >= demand])
    rx.solve(problem, over=rx.fit(past, norm=1, radius=2))
    assert rx.evaluate(problem, future).violation == (stock.value < future).any(axis=1).mean()


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.parametrize("by_cvxpy", [False, True])
@pytest.mark.parametrize(
    "attribute",
    [{"diag": True}, {"symmetric": True}, {"PSD": True}, {"sparsity": ([0, 1], [0, 1])}],
)
def test_a_solution_is_read_whatever_the_attributes_of_its_variables(attribute, by_cvxpy):
    z, X = rx.Uncertain(rx.Box([1, 1], 2)), cp.Variable((2, 2), **attribute)
    problem = cp.Problem(cp.Minimize(z @ cp.diag(X)), [cp.diag(X) >= 1])
    if by_cvxpy:
        (problem := rx.robust(problem)).solve(solver="CLARABEL")
    else:
        rx.solve(problem)
    assert value_is_current(problem)
    found = rx.evaluate(problem, [[1.5, 1.5], [2, 2.5]])
    assert (found.violation, found.realized) == pytest.approx((0.5, 3.75))
    assert rx.worst_case(problem.objective)[z] == pytest.approx([2, 2])
    assert len(rx.report(problem)) == 1
