"""The search over thresholds gives the optimum that enumeration and the counterpart give."""

import itertools
from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import family, model
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.methods import thresholds
from rocvx.solving.methods.thresholds import budget_rows, prefers_thresholds, solve_by_thresholds

N = 9
ALL = np.array(list(itertools.product([0.0, 1.0], repeat=N)))


def by_thresholds(problem, **options):
    return solve_by_thresholds(Model(problem), Settings.read(options))


@cache
def by_counterpart(*case, **options):
    return rx.solve(model(*case, **options), "counterpart")


def worst_case(y, center, up, down, gamma):
    """The largest ξ·y for each row of y, from the definition of the budget set."""
    harms = -np.sort(-np.maximum(up * y, -down * y), axis=1)
    return y @ center + harms @ np.clip(gamma - np.arange(y.shape[1]), 0, 1)


def random_budget(rng):
    center = rng.uniform(-1, 3, N)
    up, down = rng.uniform(0, 4, (2, N)) * (rng.random((2, N)) < 0.85)
    return center, np.round(up, rng.integers(3)), down, rng.choice([0.4, 1, 2, 2.6, 4.5])


def random_coefficients(rng, x):
    """Such as x, 1 − x, 2x − 1 and plain numbers, with some booleans used twice."""
    which, offset = rng.integers(0, N, N), rng.choice([0, 0, 1, -1], N)
    slope = rng.choice([1, 1, -1, 2, 0], N)
    return offset + cp.multiply(slope, x[which]), offset + slope * ALL[:, which]


@pytest.mark.parametrize("seed", range(24))
def test_an_objective_has_the_optimum_that_enumeration_finds(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(N, boolean=True)
    budget, (y, each_y) = random_budget(rng), random_coefficients(rng, x)
    xi = rx.Uncertain(rx.Budget(*budget[:3], gamma=budget[3]))
    c, weight, sense = rng.normal(size=N), rng.uniform(1, 3, N), (-1) ** seed
    goal = (cp.Minimize if sense > 0 else cp.Maximize)(xi @ y + c @ x + 7)
    values = worst_case(sense * each_y, *budget) + sense * (ALL @ c + 7)
    expected = sense * values[ALL @ weight >= 7.5].min()
    outcome = by_thresholds(cp.Problem(goal, [weight @ x >= 7.5]))
    assert outcome.optimal and outcome.value == pytest.approx(expected, rel=1e-9)
    assert sense * values[(x.value == ALL).all(axis=1)][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_a_row_has_the_optimum_that_enumeration_finds(seed):
    rng, x = np.random.default_rng(100 + seed), cp.Variable(N, boolean=True)
    budget, (y, each_y) = random_budget(rng), random_coefficients(rng, x)
    xi, c = rx.Uncertain(rx.Budget(*budget[:3], gamma=budget[3])), rng.uniform(-1, 3, N)
    worst = worst_case(each_y, *budget)
    limit = np.quantile(worst, 0.3) + 1e-3 if seed % 6 else worst.min() - 1e-3
    outcome = by_thresholds(cp.Problem(cp.Maximize(c @ x), [xi @ y <= limit]))
    assert outcome.value == pytest.approx((ALL @ c)[worst <= limit].max(initial=-np.inf))
    assert outcome.status == (cp.OPTIMAL if seed % 6 else cp.INFEASIBLE)


def mixed_model(seed, unit=1.0):
    """Continuous and integer variables, two rows under one budget, and other uncertain rows."""
    rng = np.random.default_rng(seed)
    x, extra, whole = cp.Variable(14, boolean=True), cp.Variable(2), cp.Variable(integer=True)
    center, spread = unit * rng.uniform(1, 3, (2, 2, 14))
    weights = rx.Uncertain(rx.Budget(center, spread, gamma=2.5))
    supply = rx.Uncertain(rx.Box(np.full(2, 0.8), 1.3))
    rows = [weights @ x <= 11 * unit + cp.multiply(supply, extra) - unit * cp.abs(whole - 1)]
    rows += [extra >= 0, extra <= 4 * unit, supply[0] * whole <= 3.3]
    profit = rng.uniform(1, 4, 14) @ x + 0.9 * whole - 0.5 / unit * cp.sum(extra)
    return cp.Problem(cp.Maximize(profit), rows)


@pytest.mark.parametrize("seed", range(5))
def test_other_variables_and_rows_keep_their_meaning_in_any_units(seed):
    expected = rx.solve(mixed_model(seed), "counterpart")
    for unit in 1.0, 1e-7, 1e8:
        assert by_thresholds(mixed_model(seed, unit)).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("name", "size"), [("assignment", (7, 3)), ("knapsack", (45, 4))])
@pytest.mark.parametrize("solver", [None, cp.HIGHS, cp.SCIP])
def test_the_solver_that_was_named_gives_the_counterparts_optimum(name, size, solver):
    problem, expected = model(name, *size), by_counterpart(name, *size)
    assert by_thresholds(problem, solver=solver).value == pytest.approx(expected)
    assert rx.solve(problem, "thresholds", solver=solver) == pytest.approx(expected)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", solver or cp.HIGHS)


def test_a_large_assignment_needs_no_integer_solve(monkeypatch):
    monkeypatch.setattr(thresholds, "_finish", None)
    assignment = family("assignment")
    instance = assignment.instance(16, 4)
    assert rx.solve(assignment.ours(instance)) == pytest.approx(assignment.by_hand(instance))


def test_the_radius_and_other_parameters_are_read_at_each_solve(rng):
    x, radius, room = cp.Variable(12, boolean=True), cp.Parameter(nonneg=True), cp.Parameter()
    own = rx.Asymmetric(*rng.uniform(1, 2, (3, 12)), norm=rx.BudgetNorm(2.5), radius=radius)
    problem = cp.Problem(cp.Maximize(rng.uniform(1, 2, 12) @ x), [rx.Uncertain(own) @ x <= room])
    model = Model(problem)
    for radius.value, room.value in (1.0, 12.0), (2.5, 14.0), (0.0, 6.0):
        expected = rx.solve(problem, "counterpart")
        assert solve_by_thresholds(model, Settings()).value == pytest.approx(expected)


def test_what_thresholds_cannot_solve_exactly_is_left_to_the_counterpart():
    x, share = cp.Variable(6, boolean=True), cp.Variable(6, bounds=[0, 1])
    count = cp.Variable(6, integer=True, bounds=[0, 2])
    budget = rx.Budget(np.ones(6), np.arange(1, 7), gamma=2)
    xi = rx.Uncertain(budget)
    turned = rx.Symmetric(np.ones(6), np.tri(6), norm=rx.BudgetNorm(2))
    others = turned, rx.Symmetric(np.ones(6), 1), budget & rx.Box(0, 4)
    rows = [xi @ y <= 9 for y in (share, count, x + x[::-1], cp.hstack([x[:5], share[:1]]))]
    rows += [rx.Uncertain(own) @ x <= 9 for own in others]
    rows += [cp.abs(xi @ x) <= 9, xi @ x == 0]
    for row in rows:
        problem = cp.Problem(cp.Maximize(cp.sum(x + share + count)), [row])
        assert not budget_rows(Model(problem))
        assert rx.solve(problem, "thresholds") == rx.solve(problem, "counterpart")
    curved = cp.Problem(cp.Maximize(cp.sum(x + share)), [xi @ x <= 9, cp.norm(share) <= 1])
    endless = cp.Problem(cp.Maximize(cp.Variable()), [xi @ x <= 9])
    assert by_thresholds(curved) is None and by_thresholds(endless) is None
    assert rx.solve(endless, "thresholds") == np.inf


def test_auto_leaves_small_and_easy_models_to_the_counterpart():
    assert prefers_thresholds(Model(model("knapsack", 60, 5)))
    assert not prefers_thresholds(Model(model("knapsack", 20, 5)))
    rng, x = np.random.default_rng(0), cp.Variable(60, boolean=True)
    many = rx.Uncertain(rx.Budget(np.ones((4, 60)), 0.5, gamma=3)) @ x <= 20
    assert not prefers_thresholds(Model(cp.Problem(cp.Maximize(cp.sum(x)), [many])))
    slack = rx.Uncertain(rx.Budget(np.ones(60), rng.random(60), gamma=3)) @ x <= 100
    problem = cp.Problem(cp.Maximize(rng.random(60) @ x), [slack, rng.random(60) @ x <= 5])
    assert solve_by_thresholds(Model(problem), Settings(), insist=False) is None


@pytest.mark.parametrize("keeps_point", [True, False])
def test_a_limit_in_the_last_solve_leaves_a_safe_point_and_a_true_bound(monkeypatch, keeps_point):
    problem, solve = model("knapsack", 50, 4, seed=2), thresholds._solve
    expected = by_counterpart("knapsack", 50, 4, seed=2)

    def limited(row, first, end, settings):
        outcome = solve(row, first, end, settings)
        if end == first + 1:
            return outcome
        if keeps_point:
            return replace(outcome, status=cp.USER_LIMIT)
        problem.variables()[0].save_value(None)
        return Outcome(cp.USER_LIMIT)

    monkeypatch.setattr(thresholds, "_solve", limited)
    outcome = by_thresholds(problem)
    assert outcome.hit_limit and outcome.value <= expected + 1e-9 <= outcome.bound + 2e-9
    assert problem.objective.value == pytest.approx(outcome.value)
    assert rx.report(problem).worst_case_slack.min() >= -1e-9


def test_no_time_leaves_no_point():
    problem = model("knapsack", 60, 5)
    with pytest.warns(UserWarning):
        assert rx.solve(problem, time_limit=0) is None
    assert (problem.status, problem.variables()[0].value) == ("user_limit", None)
