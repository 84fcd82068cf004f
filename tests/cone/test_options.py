"""Limits, solvers, threads, copies and solving again."""

import copy
import gc
import pickle
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx._cvxpy.solver import Compilation
from rocvx.solving import progress
from rocvx.solving.solver import Solver


def hard_knapsack(norm):
    rng, x = np.random.default_rng(0), cp.Variable(120, boolean=True)
    A = rng.uniform(20, 60, (25, 120))
    first = rx.Uncertain(rx.Symmetric(A[0], 0.1 * A[0], norm=norm))
    rows = [first @ x <= A[0].sum() / 2, A[1:] @ x <= A[1:].sum(axis=1) / 2]
    return cp.Problem(cp.Maximize((A.mean(axis=0) + rng.uniform(0, 3, 120)) @ x), rows)


@pytest.mark.parametrize("norm", [rx.BudgetNorm(2), 2])
def test_a_time_limit_leaves_the_best_safe_point(norm):
    problem = hard_knapsack(norm)
    with pytest.warns(UserWarning, match="best safe solution"):
        value = rx.solve(problem, "counterpart", time_limit=1.5)
    assert problem.status == "user_limit" and value == pytest.approx(problem.objective.value)
    assert rx.report(problem).worst_case_slack.min() > -1e-6


@pytest.mark.parametrize("method", ["counterpart", "cuts"])
@pytest.mark.parametrize(
    "options",
    [{"time_limit": 0}, {"solver": "CLARABEL", "max_iter": 1}, {"solver": "SCS", "max_iters": 1}],
    ids=str,
)
def test_a_limit_is_neither_infeasible_nor_unbounded(method, options):
    z, x = rx.Uncertain(rx.Symmetric([5, 6], 1)), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [z @ x >= 100, x >= 0])
    with pytest.warns(UserWarning, match="limit"):
        rx.solve(problem, method, **options)
    assert problem.status == "user_limit"
    assert x.value is None or rx.report(problem).worst_case_slack.min() > -1e-3


def pricing():
    a, x = rx.Uncertain(rx.Box([1, 2], [2, 3])), cp.Variable(2, nonneg=True)
    price, room = cp.Parameter(2, value=[1, 1]), cp.Parameter(value=6.0)
    return cp.Problem(cp.Maximize(price @ x), [a @ x <= room]), price, room


def test_solver_path_takes_the_first_solver_that_serves():
    z, x = rx.Uncertain(rx.Symmetric([3, 4], 1)), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [z @ x <= 1, x >= 0])
    rx.solve(problem, solver_path=["GLPK", ("CLARABEL", {"max_iter": 1}), "SCS"])
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "SCS")


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"solver": "NONE_SUCH"}, cp.SolverError),
        ({"colour": "red"}, TypeError),
        ({"solver": "HIGHS", "colour": "red"}, ValueError),
        ({"time_limit": "1s"}, rx.UnsupportedError),
    ],
)
def test_a_wrong_option_is_an_error(options, error):
    with pytest.raises(error):
        rx.solve(pricing()[0], **options)


@pytest.mark.parametrize("method", ["counterpart", "cuts"])
@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ("CLARABEL", "HIGHS", "OSQP", "SCIP", "SCIPY", "SCS")),
        {"solver": "HIGHS", "highs_options": {"solver": "ipm"}},
        {"solver": "SCIP", "scip_params": {"limits/gap": 1e-4}},
        {"solver": "SCIPY", "scipy_options": {"method": "highs-ds"}},
    ],
    ids=str,
)
def test_each_solver_with_its_own_options_gives_the_optimum_and_the_dual(options, method):
    x = cp.Variable(2, bounds=[0, 1])
    row = rx.Uncertain(rx.Budget([1, 2], [0.25, 1], gamma=1)) @ x <= 3
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [row])
    assert rx.solve(problem, method, **options) == pytest.approx(5 / 3, rel=1e-3)
    assert problem.status == cp.OPTIMAL
    assert row.dual_value == pytest.approx(1 / 3, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "counterpart", "cuts", "thresholds"])
@pytest.mark.parametrize("options", [{}, {"solver": "HIGHS"}], ids=str)
def test_solve_relaxation_gives_the_model_without_its_integers(method, options, rng):
    weights, gains, room = *rng.uniform(1, 9, (2, 10)), cp.Parameter(value=20.0)
    z = rx.Uncertain(rx.Budget(weights, weights / 2, gamma=3))

    def knapsack(**attributes):
        x = cp.Variable(10, **attributes)
        return cp.Problem(cp.Maximize(gains @ x), [z @ x <= room])

    whole, relaxed = knapsack(boolean=True), knapsack(bounds=[0, 1])
    best, bound = rx.solve(whole, method, **options), rx.solve(relaxed)
    assert best < bound - 0.01
    assert rx.solve(whole, method, solve_relaxation=True, **options) == pytest.approx(bound)
    assert whole.variables()[0].value == pytest.approx(relaxed.variables()[0].value, abs=1e-5)
    prices = [problem.constraints[0].dual_value for problem in (whole, relaxed)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-4)
    assert rx.solve(whole, method, **options) == pytest.approx(best)


def test_generated_recourse_refuses_solve_relaxation_and_the_advice_works():
    demand = rx.Uncertain(rx.Budget([1, 1], 0.5, gamma=1))

    def stocking(**attributes):
        stock, sent = cp.Variable(**attributes), rx.Adjustable(2, demand, rule="exact")
        return cp.Problem(cp.Minimize(stock), [sent >= demand, cp.sum(sent) <= stock])

    with pytest.raises(rx.UnsupportedError, match="solve_relaxation.*continuous"):
        rx.solve(stocking(integer=True), solve_relaxation=True)
    assert rx.solve(stocking(), solver="HIGHS") == pytest.approx(2.5)


def test_geometric_and_quasiconvex_programs_are_passed_on():
    x, z = cp.Variable(2, pos=True), rx.Uncertain(rx.Box(1, 2))
    area = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum(x) <= 4])
    assert rx.solve(area, gp=True) == pytest.approx(4)
    ratio = cp.Problem(cp.Minimize(x[0] / x[1]), [x[0] >= z, x[1] <= 4])
    assert rx.solve(ratio, qcp=True, solver="HIGHS") == pytest.approx(0.5, rel=1e-3)


def test_solving_again_follows_the_parameters_and_compiles_once(monkeypatch, rng):
    problem, price, room = pricing()
    rx.solve(problem)
    monkeypatch.setattr(Compilation, "__init__", None)
    for size in 1, 1e8, 2e8, 1e-5, 1:
        price.value, room.value = rng.uniform(1, 2, 2), size
        best = (price.value / [2, 3]).max()
        assert rx.solve(problem) == pytest.approx(size * best, rel=1e-6, abs=0)
        assert problem.constraints[0].dual_value == pytest.approx(best, rel=1e-5)
    room.value = -1
    assert rx.solve(problem) == -np.inf
    room.value = None
    with pytest.raises(cp.error.ParameterError):
        rx.solve(problem)


def test_parameters_may_stand_anywhere(rng):
    z, x = rx.Uncertain(rx.Symmetric([1, 1], 0.2)), cp.Variable(2)
    M, S = cp.Parameter((2, 2)), cp.Parameter((2, 2), symmetric=True)
    k, top = cp.Parameter(nonneg=True), cp.Parameter(2)
    y = cp.Variable(2, bounds=[-1, top if cp.__version__ >= "1.9" else 9])
    rows = [(M @ z) @ x <= 1, S @ x == y, y <= 1]
    for goal in k * cp.sum_squares(x) - cp.sum(y) + k, k * k * cp.sum_squares(x) - cp.sum(y):
        problem = cp.Problem(cp.Minimize(goal), rows)  # the second is not DPP
        for _ in range(3):
            root = rng.normal(size=(2, 2))
            M.value, S.value, k.value, top.value = root, root @ root.T, rng.random(), rng.random(2)
            wanted = rx.robust(problem).solve(solver="CLARABEL", ignore_dpp=True)
            assert rx.solve(problem) == pytest.approx(wanted, rel=1e-5, abs=1e-7)


def test_solving_again_follows_over_the_method_and_the_solver():
    problem = pricing()[0]
    a = next(p for p in problem.parameters() if isinstance(p, rx.Uncertain))
    over = {a: rx.Box([1, 1], 6)}
    assert [rx.solve(problem), rx.solve(problem, over=over)] == pytest.approx([3, 1])
    over[a] = rx.Box([1, 1], 3)
    assert rx.solve(problem, over=over) == pytest.approx(2)
    assert rx.report(problem).worst_case_slack.min() == pytest.approx(0, abs=1e-6)
    assert rx.solve(problem, "cuts") == pytest.approx(3)
    for name in "HIGHS", "SCS":
        assert rx.solve(problem, solver=name) == pytest.approx(3, rel=1e-3)
        assert problem.solver_stats.solver_name == name


def test_over_replaces_the_set_of_a_wrapped_row_too():
    a, x = rx.Uncertain(rx.Box(1, 2)), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(x), [rx.robust(a * x <= 6)])
    assert rx.solve(problem, over=rx.Box(1, 3)) == pytest.approx(2)
    assert rx.solve(problem) == pytest.approx(3)


def test_what_is_kept_for_a_problem_goes_with_it():
    problem = pricing()[0]
    rx.solve(problem)
    variable = weakref.ref(problem.variables()[0])
    del problem
    gc.collect()
    gc.collect()
    assert variable() is None


@pytest.mark.parametrize("name", [None, "HIGHS", "SCS"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_solved_model_can_be_copied_and_goes_its_own_way(clone, name):
    problem, _, room = pricing()
    rx.solve(problem, solver=name)
    other = clone(problem)
    other.param_dict[room.name()].value = 12
    assert [rx.solve(other), rx.solve(problem)] == pytest.approx([6, 3])


def test_threads_get_their_own_answers_and_leave_the_warning_filters_alone():
    def solve(size):
        problem, _, room = pricing()
        room.value = size
        return rx.solve(problem, ["cuts", "counterpart"][size % 2]), rx.solve(shared)

    shared, filters = pricing()[0], list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(solve, range(1, 25))))
    assert found == pytest.approx(np.c_[np.arange(1, 25) / 2, np.full(24, 3)])
    assert warnings.filters == filters


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_solve_shows_that_it_is_alive_to_a_person_only(watched, monkeypatch, capsys):
    quick = Solver.solve

    def slow(self, settings):
        progress.note("half way")
        time.sleep(0.3)
        return quick(self, settings)

    monkeypatch.setattr(Solver, "solve", slow)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(progress, "is_watched", lambda: watched)
    rx.solve(pricing()[0])
    shown = capsys.readouterr().err
    assert ("solving, 0:00, half way" in shown and shown.endswith(" \r")) if watched else not shown
