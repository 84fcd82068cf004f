"""Cuts give the counterpart's optimum and duals, on a live model and on any other solver."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import model
from rocvx.cone import live
from rocvx.cone.program import Answer
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.methods.cuts import prefers_cuts, solve_by_cuts


def by_cuts(problem, **options):
    return solve_by_cuts(Model(problem), Settings.read(options))


def random_lp(seed, rows=1.0, columns=1.0, cost=1.0, **attributes):
    """Budget rows, an uncertain objective and a certain equality, in the given units."""
    rng, z = np.random.default_rng(seed), cp.Variable(8, **attributes)
    x, A = cp.multiply(1 / np.broadcast_to(columns, 8), z), rng.normal(size=(10, 8))
    matrix = rx.Uncertain(rx.Budget(A, 0.2 * np.abs(A), 0.1 * np.abs(A), gamma=2.5))
    price = rx.Uncertain(rx.Symmetric(rng.normal(size=8), 0.2, norm=rx.DNorm(2)))
    limits = [cp.multiply(rows, matrix @ x) <= rows * rng.uniform(3, 6, 10), x <= 4, x >= -4]
    return cp.Problem(cp.Maximize(cost * (price @ x)), [*limits, x[0] + x[1] == 1])


@pytest.mark.parametrize("seed", range(8))
def test_optimum_and_duals_are_the_counterparts(seed, solver):
    problem = random_lp(seed)
    expected = rx.solve(problem, "counterpart", solver=cp.HIGHS)
    duals = [constraint.dual_value for constraint in problem.constraints]
    outcome = by_cuts(problem, solver=solver)
    assert outcome.optimal and outcome.value == pytest.approx(expected, rel=1e-6)
    for place, dual in enumerate(duals, 1):
        assert outcome.duals[place][0] == pytest.approx(dual, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_optimum_and_duals_follow_the_units(seed):
    rng, plain = np.random.default_rng(seed), random_lp(seed)
    rows, columns, cost = (10.0 ** rng.integers(-7, 8, size) for size in (10, 8, None))
    expected = rx.solve(plain, "counterpart", solver=cp.HIGHS)
    outcome = by_cuts(random_lp(seed, rows, columns, cost))
    assert outcome.value / cost == pytest.approx(expected, rel=1e-6)
    dual = outcome.duals[1][0] * rows / cost
    assert dual == pytest.approx(plain.constraints[0].dual_value, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_integers_have_the_counterparts_optimum(seed):
    problem = random_lp(seed, integer=True)
    assert by_cuts(problem).value == pytest.approx(rx.solve(problem, "counterpart"), rel=1e-6)


def test_an_lp_is_passed_to_highs_once_and_never_solved_cold(monkeypatch):
    made, original = [], live.HighsModel
    monkeypatch.setattr(live, "HighsModel", lambda form: made.append(form) or original(form))
    monkeypatch.setattr(live, "solve_program", None)
    assert by_cuts(random_lp(0)).optimal and len(made) == 1


def test_an_inaccurate_restart_is_solved_again(monkeypatch):
    class Sloppy(live.HighsModel):
        def run(self, settings):
            answer = super().run(settings)
            return Answer(answer.status, 0.99 * answer.x, answer.z, stats=answer.stats)

    expected = rx.solve(random_lp(1), "counterpart")
    monkeypatch.setattr(live, "HighsModel", Sloppy)
    assert by_cuts(random_lp(1)).value == pytest.approx(expected, rel=1e-6)


def test_rows_may_hold_parameters_convex_terms_and_packed_variables(rng, solver):
    x, S = cp.Variable(3, nonneg=True), cp.Variable((2, 2), symmetric=True)
    share, limit = cp.Parameter(3, value=[1.0, 2.0, 0.5]), cp.Parameter(value=6.0)
    xi = rx.Uncertain(rx.Budget(np.ones(3), [0.5, 0.3, 0.4], gamma=1.5))
    rows = [xi @ cp.multiply(share, x) + cp.abs(S[0, 1] - 1) <= limit + cp.minimum(x[0], 1)]
    rows += [xi[0] * S[1, 0] + xi[1] * S[0, 0] + xi[2] * limit <= 11, cp.abs(S) <= 5]
    problem = cp.Problem(cp.Maximize(rng.uniform(1, 2, 3) @ x + cp.sum(S)), rows)
    model = Model(problem)
    for limit.value in 6.0, 3.0:
        expected = rx.solve(problem, "counterpart")
        assert solve_by_cuts(model, Settings(solver)).value == pytest.approx(expected)


def test_cones_and_risk_terms_keep_their_counterpart_beside_the_cuts(rng):
    x = cp.Variable(5, nonneg=True)
    returns = rx.Uncertain(rx.Wasserstein(rng.normal(0.1, 0.2, (12, 5)), 0.01))
    use = rx.Uncertain(rx.Budget(np.ones((2, 5)), rng.uniform(0.1, 1, (2, 5)), gamma=1.5))
    ball = rx.Uncertain(rx.Symmetric(np.ones(5), 0.3))
    rows = [use @ x <= 2, cp.norm(cp.multiply(ball, x)) <= 1, rx.cvar(-returns @ x, 0.75) <= 0.1]
    problem = cp.Problem(cp.Maximize(rx.expectation(returns @ x)), rows)
    expected = rx.solve(problem, "counterpart")
    duals = [row.dual_value for row in rows]
    outcome = by_cuts(problem)
    assert outcome.value == pytest.approx(expected, rel=1e-5)
    for place, dual in enumerate(duals, 1):
        assert outcome.duals[place][0] == pytest.approx(dual, abs=1e-3)


def test_an_infinite_limit_is_never_broken(solver):
    xi, x = rx.Uncertain(rx.Budget(np.ones((2, 2)), 1, gamma=1)), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [xi @ x <= np.array([3, np.inf])])
    assert by_cuts(problem, solver=solver).value == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e9])
def test_an_unbounded_first_relaxation_is_cut_down(unit, solver):
    xi, x = rx.Uncertain(rx.Box([-1, -2], [1, 2])), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [xi @ x <= 4 * unit])
    assert rx.solve(problem, "cuts", solver=solver) == pytest.approx(4 * unit)


def test_a_model_that_only_the_cuts_make_infeasible_is_infeasible(solver):
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    outcome = by_cuts(cp.Problem(cp.Maximize(x), [a * x >= 3, x <= 2]), solver=solver)
    assert (outcome.status, outcome.value, x.value) == (cp.INFEASIBLE, -np.inf, None)


@pytest.mark.parametrize("attributes", [{}, {"integer": True}])
def test_a_time_limit_leaves_a_safe_point_and_a_true_bound(monkeypatch, attributes):
    problem, solve, calls = random_lp(2, **attributes), live.Live.solve, []
    expected = rx.solve(problem, "counterpart")

    def first_round_only(self, settings):
        calls.append(self)
        return solve(self, settings) if len(calls) == 1 else Answer(cp.USER_LIMIT)

    monkeypatch.setattr(live.Live, "solve", first_round_only)
    outcome = by_cuts(problem, time_limit=1000)
    assert outcome.hit_limit and 0.3 * expected < outcome.value <= expected + 1e-7 < outcome.bound
    assert rx.report(problem).worst_case_slack.min() > -1e-7


def test_cuts_that_were_set_aside_come_back(solver):
    problem = model("factors", 400, n=6, k=5)
    value = by_cuts(problem, solver=solver).value
    dual = by_cuts(problem, solver=solver).duals[1][0]
    assert value == pytest.approx(rx.solve(problem, "counterpart"), rel=1e-6)
    assert dual == pytest.approx(problem.constraints[0].dual_value, abs=1e-4)


def test_auto_takes_cuts_on_a_sparse_lp_only_where_it_can_restart(data_folder):
    israel = Model(model("netlib", "israel"))
    assert prefers_cuts(israel)
    assert solve_by_cuts(israel, Settings(), False).value == pytest.approx(-895674.2478, rel=1e-8)
    assert solve_by_cuts(israel, Settings(cp.CLARABEL), insist=False) is None


def test_auto_drops_cuts_on_a_sparse_lp_whose_worst_cases_do_not_settle():
    ring = sum(np.roll(np.eye(300), k, axis=1) for k in range(4))
    x, matrix = cp.Variable(300, nonneg=True), rx.Uncertain(rx.Budget(ring, 0.1 * ring, gamma=1.5))
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [matrix @ x <= 1])
    model = Model(problem)
    assert prefers_cuts(model)
    assert solve_by_cuts(model, Settings(), insist=False) is None
    assert rx.solve(problem) == pytest.approx(300 / 4.15)


@pytest.mark.parametrize(("name", "size"), [("dense", 80), ("portfolio", 5000), ("inventory", 24)])
def test_auto_takes_no_cuts_where_the_counterpart_is_lean_or_needs_many(name, size):
    assert not prefers_cuts(Model(model(name, size)))
