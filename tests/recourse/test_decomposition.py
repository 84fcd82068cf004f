"""Exact rules over finite sets, solved scenario by scenario."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import rocvx as rx
from benchmarks.cases import model
from rocvx.counterpart.rules import two_stage
from rocvx.expressions.rules.exact import Decision
from rocvx.solving.two_stage import adversary, generation
from tests.recourse.models import Supply

DATA = np.random.default_rng(0).uniform(-2, 2, (12, 3))
WEIGHTS = np.random.default_rng(1).uniform(0.1, 1, 12)
STATISTICS = {
    "mean": rx.expectation,
    "cvar": lambda cost: rx.cvar(cost, 0.7),
    "worst": lambda cost: cost,
    "all": lambda cost: 0.3 * rx.expectation(cost) + 2 * rx.cvar(cost, 0.8) + 0.5 * cost,
}


@pytest.fixture
def apart(monkeypatch):
    """Small models count as large: their scenarios share columns, and may not be written out."""

    def refuse(*_):
        raise AssertionError("the whole model was built")

    def enter():
        monkeypatch.setattr(two_stage, "_FEW_DECISIONS", 0)
        monkeypatch.setattr(adversary, "_MOST_BUNDLES", 5)
        monkeypatch.setattr(Decision, "at_points", refuse)

    return enter


def test_two_hundred_scenarios_have_their_known_optimum_and_are_never_written_out(monkeypatch):
    monkeypatch.delattr(Decision, "at_points")
    assert rx.solve(model("scenarios", 200)) == pytest.approx(5196.504, abs=1e-3)


@pytest.mark.parametrize("integers, solver", [(False, "HIGHS"), (False, "CLARABEL"), (True, None)])
def test_the_mean_is_that_of_a_response_in_each_scenario(integers, solver, apart):
    supply = Supply(3, 3, integers=integers)
    wanted = supply.written_out(DATA, lambda costs: (WEIGHTS @ costs / WEIGHTS.sum(), []))
    apart()
    problem = supply.ruled(rx.Empirical(DATA, WEIGHTS), rx.expectation)
    assert rx.solve(problem, "decomposition", solver=solver) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    "kind, statistic",
    [
        (None, "cvar"),
        (None, "worst"),
        ("tv", "all"),
        ("kl", "cvar"),
        ("chi2", "mean"),
        ("burg", "mean"),
    ],
)
def test_each_statistic_has_the_optimum_and_the_duals_of_the_whole_model(kind, statistic, apart):
    own = rx.Divergence(DATA, 0.1, kind, weights=WEIGHTS) if kind else rx.Empirical(DATA, WEIGHTS)
    problem = Supply(4, 3).ruled(own, STATISTICS[statistic])
    wanted = rx.solve(problem, "counterpart")
    duals = [row.dual_value for row in problem.constraints[2:]]
    apart()
    assert rx.solve(problem, "decomposition") == pytest.approx(wanted, rel=1e-6)
    for row, dual in zip(problem.constraints[2:], duals, strict=True):
        assert row.dual_value == pytest.approx(dual, abs=2e-2)


def test_a_decomposed_solution_is_read_like_any_other(apart):
    data = pd.DataFrame({"a": [2.0, 4, 5, 7, 11], "b": [1.0, 1, 6, 2, 3]})
    demand, price = rx.Uncertain(rx.Empirical(data)), cp.Parameter(nonneg=True)
    order = rx.Variable(["b", "a"], nonneg=True)
    rush = rx.Adjustable(["b", "a"], demand, rule="exact")
    cost = order.sum() + rx.expectation(price * rush.sum())
    problem = cp.Problem(cp.Minimize(cost), [order + rush >= demand, rush >= 0])
    apart()
    for price.value, best in (2, {"a": 5, "b": 2}), (3, {"a": 7, "b": 3}):
        short = (data - pd.Series(best)).clip(lower=0)
        wanted = sum(best.values()) + price.value * short.sum(axis=1).mean()
        assert rx.solve(problem, "decomposition") == pytest.approx(wanted)
        assert order.to_pandas().to_dict() == pytest.approx(best)
    assert rush.at({"a": 20, "b": 0}).to_dict() == pytest.approx({"a": 13, "b": 0})
    assert rx.evaluate(pickle.loads(pickle.dumps(problem)), data).realized == pytest.approx(wanted)
    table = rx.report(problem)
    assert table.promised.iloc[-1] == pytest.approx(wanted - 10)
    assert not table.note.str.contains("not proved").any()
    assert rx.worst_case(problem.objective)[demand][1].to_numpy() == pytest.approx(0.2)


@pytest.mark.parametrize("large", [False, True])
def test_compare_takes_the_method(large, apart):
    problem = Supply(5, 3, shortage=True).ruled(rx.Divergence(DATA, 0.1, "tv"), rx.expectation)
    wanted = rx.compare(problem, DATA, radius=[0.2]).table.objective
    if large:
        apart()
    found = rx.compare(problem, DATA, radius=[0.2], method="decomposition").table.objective
    assert found.to_numpy() == pytest.approx(wanted.to_numpy(), rel=1e-6)


def test_workers_give_the_same_optimum(apart):
    apart()
    problem = Supply(3, 3).ruled(rx.Empirical(DATA), rx.expectation)
    with parallel_config("threading"):
        shared = rx.solve(problem, "decomposition", n_jobs=2)
    assert shared == pytest.approx(rx.solve(problem, "decomposition"), rel=1e-7)
    with pytest.raises(rx.UnsupportedError, match="n_jobs"):
        rx.solve(problem, n_jobs=0)


def test_statuses_and_a_first_stage_that_the_centre_leaves_unbounded(monkeypatch):
    monkeypatch.setattr(two_stage, "_FEW_DECISIONS", 0)
    z, x = rx.Uncertain(rx.Empirical([-1, 1])), cp.Variable()
    y = rx.Adjustable((), z, rule="exact")
    cases = [
        (y, [y >= z, y <= 0.5], np.inf),
        (y, [y <= z], -np.inf),
        (x + y, [y >= z * x], -np.inf),
        (x + y, [y >= 3 * z * x + 1, y >= 1], 1),
        (-x, [y >= z * x, y <= 1e9], -1e9),
    ]
    for cost, rows, value in cases:
        problem = cp.Problem(cp.Minimize(rx.expectation(cost)), rows)
        assert rx.solve(problem, "decomposition") == pytest.approx(value, abs=1e-7)


def test_what_does_not_decompose_is_solved_whole(monkeypatch):
    monkeypatch.setattr(two_stage, "_FEW_DECISIONS", 0)
    z = rx.Uncertain(rx.Empirical([1, 3]))
    y = rx.Adjustable((), z, rule="exact")
    for cost, rows, value in [
        (rx.expectation(z * y), [y >= z], 5),
        (rx.expectation(cp.square(y)), [y >= z], 5),
        (y, [rx.expectation(y) >= 2], 2),
    ]:
        problem = cp.Problem(cp.Minimize(cost), rows)
        assert rx.solve(problem, "decomposition") == pytest.approx(value, rel=1e-6)


def test_a_time_limit_leaves_the_best_plan_so_far_at_its_true_cost(apart, monkeypatch):
    apart()
    problem = Supply(3, 3, shortage=True).ruled(rx.Empirical(DATA), rx.expectation)
    best, price = rx.solve(problem, "decomposition"), generation.Generation.price

    def hurried(self, *arguments):
        if self.count > 2:
            raise generation.OutOfTime
        return price(self, *arguments)

    monkeypatch.setattr(generation.Generation, "price", hurried)
    with pytest.warns(UserWarning, match="best safe solution.*No solution can beat"):
        value = rx.solve(problem, "decomposition", time_limit=600)
    assert value > best + 1e-3 and rx.evaluate(problem, DATA).realized == pytest.approx(value)


def test_too_many_scenarios_are_refused_before_they_are_built(monkeypatch):
    monkeypatch.setenv("ROCVX_MAX_MEMORY", "4")
    parts = [rx.Uncertain(rx.Scenarios(np.arange(99.0))) for _ in range(3)]
    y = rx.Adjustable(600, parts, rule="exact")
    with pytest.raises(rx.UnsupportedError, match="970,299 scenarios"):
        rx.solve(cp.Problem(cp.Minimize(cp.sum(y)), [y >= sum(parts)]))
