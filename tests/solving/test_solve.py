import gc
import pickle
import subprocess
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from benchmarks.cases import model
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.methods.cuts import prefers_cuts, solve_by_cuts
from tests.definitions import CASES, SIZE, solvers


def random_model(case, rng):
    xi, x = rx.Uncertain(case.set), cp.Variable(4)
    rows = rng.normal(size=(12, 4)) @ x + sum(
        xi[j] * (0.1 * rng.normal(size=(12, 4)) @ x) for j in range(SIZE)
    )
    kinked = cp.abs(x[0] + 0.2 * xi[0] * x[1]) <= 3
    goal = cp.Maximize(rng.normal(size=4) @ x + 0.1 * xi @ x[1:])
    return cp.Problem(goal, [rows <= rng.uniform(1, 2, 12), kinked, x <= 5, x >= -5]), x


@pytest.mark.parametrize("name", [n for n in CASES if not n.startswith(("flat", "wide"))])
def test_cuts_and_counterpart_agree(name, rng):
    case = CASES[name](rng)
    problem, _ = random_model(case, rng)
    for solver in solvers(case):
        value = rx.solve(problem, "counterpart", solver=solver)
        duals = [constraint.dual_value for constraint in problem.constraints]
        assert rx.solve(problem, "cuts", solver=solver) == pytest.approx(value, rel=1e-5)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(value, rel=1e-5))
        assert rx.report(problem).worst_case_slack.min() > -1e-6
        for constraint, dual in zip(problem.constraints, duals, strict=True):
            assert constraint.dual_value == pytest.approx(dual, abs=2e-3)
        if case.set._has_closed_form:  # and it really was the cuts that answered
            assert solve_by_cuts(Model(problem), Settings(solver))


def test_cuts_cope_with_an_unbounded_first_relaxation(solver):
    xi, x = rx.Uncertain(rx.Box([-1, -2], [1, 2])), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [xi @ x <= 4])
    assert solve_by_cuts(Model(problem), Settings(solver)).value == pytest.approx(4)


@pytest.mark.parametrize("method", ["counterpart", "cuts", "auto"])
def test_statuses_mean_the_same_under_each_method(method, solver):
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    row = a * x >= 3
    for rows, status, value in ([row], "unbounded", np.inf), ([row, x <= 2], "infeasible", -np.inf):
        problem = cp.Problem(cp.Maximize(x), rows)
        assert rx.solve(problem, method, solver=solver) == value
        assert (problem.status, x.value) == (status, None)


def test_cuts_never_accept_a_broken_row_from_a_sloppy_solver(rng):
    problem, _ = random_model(CASES["box"](rng), rng)
    options = {"solver": "SCS", "eps": 1e-2}
    assert solve_by_cuts(Model(problem), Settings.read(options)) is None


def test_auto_picks_cuts_only_where_few_variables_face_many_coefficients():
    def picks(name, size):
        return prefers_cuts(Model(model(name, size)))

    assert picks("factors", 1000)
    assert not (picks("dense", 200) or picks("portfolio", 5000) or picks("inventory", 24))
    rows = rx.Uncertain(rx.Symmetric(np.ones((110, 110)), 1)) @ cp.Variable(110) <= 1
    assert not prefers_cuts(Model(cp.Problem(cp.Minimize(0), [rows])))
    with pytest.raises(rx.UnsupportedError, match="method"):
        rx.solve(cp.Problem(cp.Minimize(0)), "fast")


def solver_variables(problem):
    return len(rx.robust(problem).get_problem_data("CLARABEL")[0]["c"])


def test_counterparts_are_lean():
    A, goal = rx.Uncertain(rx.Box(np.zeros((30, 20)), 1)), cp.Minimize(0)
    signed, free = cp.Variable(20, nonneg=True), cp.Variable(20)
    assert solver_variables(cp.Problem(goal, [A @ signed <= 1])) == 20
    assert solver_variables(cp.Problem(goal, [A @ free <= 1])) == 40
    constant_rows = cp.Problem(goal, [free >= rx.Uncertain(rx.Ellipsoid(np.zeros(20), np.eye(20)))])
    assert solver_variables(constant_rows) == 20 and rx.robust(constant_rows).is_qp()


def test_a_sparse_model_takes_memory_in_proportion_to_its_nonzeros():
    n = 100_000
    x = cp.Variable(n)
    for own in (
        rx.Budget(np.ones(n), 0.1, gamma=1.5),
        rx.Symmetric(np.ones(n), 0.1) & rx.Box(0.95, 2),
    ):
        xi = rx.Uncertain(own)
        tracemalloc.start()
        rx.robust(cp.multiply(xi[1:], x[1:]) + cp.multiply(xi[:-1], x[:-1]) <= 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 4000 * n  # an n × n matrix would take 800,000 * n


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_loops_and_long_sums_do_not_recurse():
    n = 2000
    xi, x = rx.Uncertain(rx.Box(np.ones(n), 2)), cp.Variable(n, nonneg=True)
    goal = cp.Maximize(cp.sum(x))
    assert rx.solve(
        cp.Problem(goal, [rx.robust(xi[i] * x[i] <= 1) for i in range(n)])
    ) == pytest.approx(n / 2)
    long = rx.robust(sum(xi[i] * x[i] for i in range(n)) <= 1)
    assert cp.Problem(goal, [long]).solve() == pytest.approx(0.5)
    assert len(str(long)) < 300


def test_rebuilding_a_model_leaves_nothing_behind():
    xi, x = rx.Uncertain(rx.Budget(np.ones(5), 0.1, gamma=2) & rx.Box(0, 2)), cp.Variable(5)

    def objects_after(count):
        for _ in range(count):
            rx.robust(xi @ x <= 1)
        gc.collect()
        return len(gc.get_objects())

    assert objects_after(5) + 100 > objects_after(200)


def test_a_model_unpickled_in_a_fresh_process_keeps_its_variables_apart(tmp_path):
    build = (
        "import pickle, sys, cvxpy as cp, rocvx as rx\n"
        "xs = [cp.Variable(2) for _ in range(30)]\n"
        "xi = rx.Uncertain(rx.Symmetric([1, 1], 0.5, norm=1))\n"
        "problem = cp.Problem(cp.Maximize(sum(cp.sum(x) for x in xs)), [xi @ x <= 5 for x in xs])\n"
        "sys.stdout.buffer.write(pickle.dumps(problem))"
    )
    load = (
        "import pickle, sys, rocvx as rx; print(rx.robust(pickle.load(sys.stdin.buffer)).solve())"
    )
    packed = subprocess.run([sys.executable, "-c", build], capture_output=True, check=True).stdout
    value = subprocess.run(
        [sys.executable, "-c", load], input=packed, capture_output=True, check=True
    )
    assert float(value.stdout.split()[-1]) == pytest.approx(30 * 4)
    wrapped = pickle.loads(pickle.dumps(rx.robust(pickle.loads(packed))))
    assert wrapped.solve() == pytest.approx(30 * 4)


def test_the_default_solver_suits_the_model():
    for name, size, solver in ("dense", 60, "HIGHS"), ("portfolio", 60, "CLARABEL"):
        problem = model(name, size)
        rx.solve(problem)
        assert problem.solver_stats.solver_name == solver


def test_cuts_that_were_set_aside_come_back(solver):
    problem = model("factors", 400, n=6, k=5)
    value = solve_by_cuts(Model(problem), Settings(solver)).value
    assert value == pytest.approx(rx.solve(problem, "counterpart"), rel=1e-6)
