"""Plain CVXPY models through `rx.solve`, against CVXPY at unit scale or against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.cone import attempts, solvers
from rocvx.cone.program import Answer

POINT = np.array([1.0, -2.0, 0.5])
CURVES = {
    "linear": cp.norm1,
    "quadratic": cp.sum_squares,
    "second-order": cp.norm,
    "exponential": lambda v: cp.sum(cp.exp(v)),
    "logarithm": lambda v: -cp.sum(cp.log(v + 5)),
    "geometric mean": lambda v: -cp.geo_mean(v + 5),
    "semidefinite": lambda v: cp.lambda_max(cp.diag(v) + 0.5),
}


def curved_model(curve, x, row=1.0, objective=1.0):
    limit = curve(POINT / 2).value + 0.5
    rows = [row * cp.sum(x) == 0, row * curve(x) <= row * limit, x <= 3, x >= -3]
    return cp.Problem(cp.Minimize(objective * (curve(x - POINT) + 3 * x[0])), rows)


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_values_and_duals_come_back_in_the_users_units(curve):
    plain = curved_model(curve, cp.Variable(3))
    plain.solve(solver="CLARABEL")
    for units, row, objective in ([1e9, 1e-5, 1], 1e7, 1e-6), ([1e-6] * 3, 1e-5, 1e10):
        x = cp.multiply(1 / np.array(units), cp.Variable(3))
        problem = curved_model(curve, x, row, objective)
        assert rx.solve(problem) / objective == pytest.approx(plain.value, rel=1e-6)
        for own, other in zip(problem.constraints[:2], plain.constraints, strict=False):
            if curve is not cp.norm1:  # its duals are not unique
                assert own.dual_value * row / objective == pytest.approx(other.dual_value, abs=2e-3)


@pytest.mark.parametrize("size", [1e-6, 1e9])
def test_the_argument_of_a_curve_may_be_in_any_units(size):
    x, t = cp.Variable(2), cp.Variable()
    total = cp.sum(x) == 2 * size
    squares = cp.Problem(cp.Minimize(t), [cp.sum_squares(x) <= t, total])
    assert rx.solve(squares) == pytest.approx(2 * size**2, rel=1e-6, abs=0)
    assert rx.solve(cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [total])) == pytest.approx(
        2 * np.log(size)
    )
    power = cp.PowCone3D(x[0], size**-1 * x[1], t, 0.5)
    assert rx.solve(cp.Problem(cp.Maximize(t), [power, total])) == pytest.approx(size**0.5)


@pytest.mark.parametrize(
    ("name", "curves"),
    [("SCS", CURVES), ("OSQP", ["linear"]), ("SCIPY", ["linear"]), ("HIGHS", ["linear"])],
)
def test_a_named_solver_gets_the_scaled_model(name, curves):
    for curve in map(CURVES.get, curves):
        wanted = curved_model(curve, cp.Variable(3)).solve(solver="CLARABEL")
        problem = curved_model(curve, cp.Variable(3) / 1e9, 1e-6, 1e8)
        assert rx.solve(problem, solver=name) / 1e8 == pytest.approx(wanted, rel=1e-3, abs=1e-3)
        assert problem.solver_stats.solver_name == name


@pytest.mark.parametrize("name", [None, "OSQP", "HIGHS", "SCS"])
def test_a_quadratic_program_keeps_its_duals(name):
    z, x = rx.Uncertain(rx.Box(1e6, 2e6)), cp.Variable(2)
    row = cp.sum(x) >= z
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [row]), solver=name) == (
        pytest.approx(2e12, rel=1e-3)
    )
    assert row.dual_value == pytest.approx(2e6, rel=1e-3)


def test_highs_gives_each_bound_its_dual():
    x = cp.Variable(2)
    rows = [2 * x <= [8, 2], x <= 3, x >= 0, cp.sum(x) <= 10]
    rx.solve(cp.Problem(cp.Maximize([5, 4] @ x), rows), solver="HIGHS")
    duals = np.hstack([row.dual_value for row in rows])
    assert duals == pytest.approx([0, 2, 5, 0, 0, 0, 0])


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_integers_go_with_every_cone(curve):
    n, y = cp.Variable(3, integer=True), cp.Variable(3)

    def model(whole):
        rows = [y <= 0.3, y >= -0.3, curve(whole + y) <= curve(POINT / 2).value + 1]
        return cp.sum_squares(whole + y - 1.4 * POINT) + curve(whole - y), rows

    chosen = cp.Parameter(3)
    cost, rows = model(chosen)
    each = cp.Problem(cp.Minimize(cost), rows)
    best = min(each.solve("CLARABEL") for chosen.value in map(np.array, GRID))
    cost, rows = model(n)
    problem = cp.Problem(cp.Minimize(cost), [*rows, n <= [2, 0, 1], n >= [0, -3, 0]])
    assert rx.solve(problem) == pytest.approx(best, rel=1e-6)
    assert np.array_equal(n.value, n.value.round())


GRID = list(itertools.product([0.0, 1, 2], [-3.0, -2, -1, 0], [0.0, 1]))


def test_outer_approximation_goes_on_where_the_first_cuts_leave_a_ray(monkeypatch):
    cut = solvers._Relaxation.cut

    def but_the_roots(master, answer):
        if vars(master).setdefault("root", answer) is not answer:
            cut(master, answer)

    monkeypatch.setattr(solvers._Relaxation, "cut", but_the_roots)
    n, t = cp.Variable(integer=True, bounds=[0, 3]), cp.Variable()
    rx.solve(problem := cp.Problem(cp.Minimize(t - 4 * n), [cp.exp(n) <= t]))
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(min(np.exp(k) - 4 * k for k in range(4)), rel=1e-6)


def test_an_integer_model_with_an_exponential_cone_can_be_infeasible():
    n = cp.Variable(integer=True)
    assert rx.solve(cp.Problem(cp.Minimize(n), [cp.exp(n) <= 2.5, n >= 0.1])) == np.inf


def test_a_large_fixed_cost_does_not_hide_a_better_choice(rng):
    weight, x, fixed = rng.integers(20, 60, 30), cp.Variable(30, boolean=True), cp.Variable()
    gain, room = weight + rng.integers(0, 4, 30), int(weight.sum() // 2)
    best = np.zeros(room + 1)
    for w, g in zip(weight, gain, strict=True):
        best[w:] = np.maximum(best[w:], best[:-w] + g)
    problem = cp.Problem(cp.Maximize(gain @ x + fixed), [weight @ x <= room, fixed <= 1e6])
    assert rx.solve(problem) - 1e6 == pytest.approx(best[-1], abs=1e-6)


@pytest.mark.parametrize("big", [1e4, 1e7, 1e9, 1e12])
def test_a_big_m_does_not_leak(big):
    demand, made = rx.Uncertain(rx.Box(1, 3)), cp.Variable(2, nonneg=True)
    opened = cp.Variable(2, boolean=True)
    rows = [cp.sum(made) >= demand, made <= big * opened]
    assert rx.solve(cp.Problem(cp.Minimize([1, 2] @ made + [50, 40] @ opened), rows)) == (
        pytest.approx(46)
    )


@pytest.mark.parametrize("huge", [1e9, 1e20, np.inf])
def test_a_huge_limit_does_no_harm(huge, solver):
    a, x = rx.Uncertain(rx.Box(np.ones(30), 2)), cp.Variable(30, nonneg=True)
    problem = cp.Problem(cp.Maximize(np.arange(30) @ x), [a @ x <= 1, x <= huge])
    assert rx.solve(problem, solver=solver) == pytest.approx(14.5)


@pytest.mark.parametrize("huge", [1e9, 1e20])
def test_a_huge_limit_may_bind(huge, solver):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x[0] <= huge, x[1] <= 1, x[1] <= x[0]])
    assert rx.solve(problem, solver=solver) == pytest.approx(huge)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e13])
def test_a_huge_penalty_does_not_drown_the_other_costs(penalty, solver):
    d, (x, short) = rx.Uncertain(rx.Box([1, 1], [2, 3])), cp.Variable((2, 2), nonneg=True)
    rows = [x + short >= d, cp.sum(x) <= 9]
    problem = cp.Problem(cp.Minimize([1, 2] @ x + penalty * cp.sum(short)), rows)
    assert rx.solve(problem, solver=solver) == pytest.approx(8, rel=1e-5)


def test_a_tiny_coefficient_is_not_dropped():
    rate, y, k = rx.Uncertain(rx.Box(4e-13, 6e-13)), cp.Variable(), cp.Variable(boolean=True)
    problem = cp.Problem(cp.Maximize(y + k), [rate * y <= 6e-9, y <= 1e5])
    assert rx.solve(problem) == pytest.approx(10_001)


def test_what_rounding_left_of_a_zero_does_no_harm(solver):
    noise, x = 0.1 + 0.2 - 0.3, cp.Variable(3, nonneg=True)
    rows = [x[0] + noise * x[1] <= 2, x[1] <= 3, x[2] <= noise, 0 * x[0] <= -noise]
    assert rx.solve(cp.Problem(cp.Maximize([1, 1, noise] @ x), rows), solver=solver) == (
        pytest.approx(5)
    )
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(x)), rows), solver=solver) == (
        pytest.approx(0, abs=1e-7)
    )


@pytest.mark.parametrize("unit", [1e-9, 1, 1e10])
@pytest.mark.parametrize("whole", [False, True])
def test_infeasible_and_unbounded_are_told_apart_in_any_units(unit, whole):
    x, n = cp.Variable(2), cp.Variable(integer=whole)
    apart = [x[0] >= 1.001 * unit, x[0] <= unit]
    for rows, status in ([], "unbounded"), (apart, "infeasible"):
        problem = cp.Problem(cp.Maximize(x[1] / unit + n), [n <= 2, x[1] >= x[0], *rows])
        rx.solve(problem)
        assert (problem.status, x.value) == (status, None)


@pytest.mark.filterwarnings("ignore::FutureWarning")  # CVXPY's own, on flatten
def test_a_finite_set_is_never_relaxed():
    z, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    problem = cp.Problem(cp.Maximize(x), [z * x <= 10.5, cp.FiniteSet(x, [1, 3, 4])])
    for method in "auto", "cuts":
        assert rx.solve(problem, method) == pytest.approx(3)
        with pytest.raises(cp.SolverError):
            rx.solve(problem, method, solver="CLARABEL")


def test_variables_keep_their_attributes():
    S, D = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), diag=True)
    c, z = cp.Variable(complex=True), rx.Uncertain(rx.Box(1e6, 2e6))
    rows = [S[0, 1] >= z, cp.diag(D) >= z, cp.abs(c - 3e6j) <= 1e6]
    cost = cp.trace(S) + cp.trace(D) + cp.abs(c)
    assert rx.solve(cp.Problem(cp.Minimize(cost), rows)) == pytest.approx(1e7)
    assert S.value == pytest.approx(np.full((2, 2), 2e6), rel=1e-3)


@pytest.mark.parametrize("method", ["counterpart", "cuts"])
@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"diag": True}, 2),
        ({"sparsity": ([0, 1], [0, 1])}, 2),
        ({"symmetric": True}, 2),
        ({"integer": [(0, 1), (0, 1)]}, 10 / 3),  # only the diagonal is whole
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")  # CVXPY's own
def test_a_packed_or_partly_whole_variable_may_stand_in_an_uncertain_row(attributes, value, method):
    X, z = (
        cp.Variable((2, 2), **attributes),
        rx.Uncertain(rx.Budget([[2, 1], [2, 3]], 0.5, gamma=1)),
    )
    rows = [cp.sum(cp.multiply(z, X)) <= 5, X >= 0]
    problem = cp.Problem(cp.Maximize(cp.trace(X) + X[0, 1]), rows)
    assert rx.solve(problem, method) == pytest.approx(value) and problem.status == "optimal"


def test_a_complex_product_may_stand_under_a_norm():
    x, z = cp.Variable(2, complex=True), rx.Uncertain(rx.Box(0.1, 0.2))
    goal = cp.Minimize(cp.norm(np.array([[1, 1j], [2, 1]]) @ x - 1))
    wanted = cp.Problem(goal, [cp.abs(x[0]) <= 0.1]).solve(solver="CLARABEL")
    assert rx.solve(cp.Problem(goal, [cp.abs(x[0]) <= 0.1])) == pytest.approx(wanted)
    room = cp.Variable()
    assert rx.solve(cp.Problem(goal, [cp.abs(x[0]) <= room, room <= z])) == pytest.approx(wanted)


def test_a_power_cone_of_many_bases_keeps_its_duals():
    w, t, shares = cp.Variable(3), cp.Variable(), np.array([0.2, 0.3, 0.5])
    cone = cp.PowConeND(w, t, shares)
    value = rx.solve(cp.Problem(cp.Maximize(t), [cone, cp.sum(w) <= 1]))
    assert value == pytest.approx(np.prod(shares**shares))
    assert cone.dual_value[0] == pytest.approx([value] * 3, rel=1e-4)


def lying(monkeypatch, lie):
    """The first call to a solver gives `lie(program)`."""
    honest, calls = attempts.run, itertools.count()
    monkeypatch.setattr(
        attempts,
        "run",
        lambda program, *rest: honest(program, *rest) if next(calls) else lie(program),
    )


@pytest.mark.parametrize(
    "lie",
    [
        lambda program: Answer("infeasible"),
        lambda program: Answer("unbounded"),
        lambda program: Answer("solver_error"),
        lambda program: Answer("optimal", np.full(len(program.c), 50.0), np.zeros(len(program.b))),
        lambda program: Answer("optimal", np.zeros(len(program.c)), np.zeros(len(program.b))),
    ],
    ids=["infeasible", "unbounded", "failure", "broken point", "feasible point"],
)
def test_a_false_verdict_is_found_out(lie, monkeypatch):
    lying(monkeypatch, lie)
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(nonneg=True)
    assert rx.solve(cp.Problem(cp.Maximize(x), [a * x <= 6])) == pytest.approx(2)


def test_a_solver_that_never_answers_raises_and_leaves_the_variables_alone(monkeypatch):
    monkeypatch.setattr(attempts, "run", lambda *_: Answer("solver_error"))
    x = cp.Variable(value=7.0)
    with pytest.raises(cp.SolverError, match="confirmed") as caught:
        rx.solve(cp.Problem(cp.Maximize(x), [x <= 1]))
    assert isinstance(caught.value, rx.RocvxError) and x.value == 7
