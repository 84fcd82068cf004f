"""Terms that are not linear in the uncertainty, against known optima and direct searches."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import rocvx as rx

SQUARE = rx.Polyhedron(np.r_[np.eye(2), -np.eye(2)], [3, 3, -1, -1])
BALLS = {
    "Ellipsoid": rx.Ellipsoid([0, 0], np.eye(2), radius=1.5),
    "ConvexSet": rx.ConvexSet(2, lambda z: [cp.norm(z) <= 1.5]),
    "squares": rx.ConvexSet(2, lambda z: [cp.sum_squares(z) <= 2.25]),
}
SIMPLEX = rx.Polyhedron(A_eq=[[1, 1]], b_eq=[1]) & rx.Box(0, np.inf)


def optimum(goal, rows=(), solver="CLARABEL"):
    """By both routes, which must agree."""
    problem = cp.Problem(goal, list(rows))
    value = rx.robust(problem).solve(solver=solver)
    assert rx.solve(problem) == pytest.approx(value, rel=1e-5, abs=1e-6)
    return value


def worst(term):
    return optimum(cp.Minimize(term))


def test_a_logarithm():
    assert worst(cp.log(rx.Uncertain(rx.Box(1, 3)))) == pytest.approx(np.log(3))


@pytest.mark.parametrize("given", [rx.Box([1, 1], 3), SQUARE], ids=["Box", "Polyhedron"])
def test_minus_a_sum_of_squares(given):
    assert worst(-cp.sum_squares(rx.Uncertain(given))) == pytest.approx(-2, rel=1e-6)


@pytest.mark.parametrize("ball", BALLS)
def test_quadratics_over_a_ball_however_it_is_written(ball):
    z, v, A = rx.Uncertain(BALLS[ball]), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    largest = cp.Maximize(v)
    assert optimum(largest, [v * z[0] - cp.square(z[0]) <= 0.25]) == pytest.approx(1, rel=1e-5)
    assert optimum(largest, [v * z[0] + z[0] * z[0] <= 9]) == pytest.approx(4.5, rel=1e-5)
    goal = cp.Maximize(cp.trace(A) + A[0, 1])
    assert optimum(goal, [z @ A @ z <= 1]) == pytest.approx(8 / 9, rel=1e-5)


def test_uncertain_weights_on_convex_terms():
    p, a, x = rx.Uncertain(SIMPLEX), rx.Uncertain(rx.Box(-0.2, 0.3)), cp.Variable(2)
    on_simplex = [x >= 0, cp.sum(x) == 1]
    assert optimum(cp.Minimize(p @ cp.square(x)), on_simplex) == pytest.approx(0.25, rel=1e-5)
    row = (1 + a) * cp.sum_squares(x) <= 2 + a
    assert optimum(cp.Minimize(cp.sum(x)), [row]) == pytest.approx(-1.88108, rel=1e-5)


@pytest.mark.parametrize("written", [cp.quad_form, lambda x, S: x @ S @ x])
@pytest.mark.parametrize(
    "given",
    [
        rx.Scenarios([np.eye(2), np.diag([2, 1])]),
        rx.ConvexSet((2, 2), lambda S: [S == S.T, S >> 0, S << np.diag([2, 1])]),
    ],
    ids=["scenarios", "convex"],
)
def test_an_uncertain_covariance(given, written):
    x = cp.Variable(2, nonneg=True)
    goal = cp.Minimize(written(x, rx.Uncertain(given)))
    assert optimum(goal, [cp.sum(x) == 1]) == pytest.approx(2 / 3, rel=1e-5)


def test_a_lyapunov_inequality():
    k, P = rx.Uncertain(rx.Box(-1, 1)), cp.Variable((2, 2), symmetric=True)
    A = np.array([[-2, 1], [0, -1.5]]) + k * np.array([[0, 0.5], [0.6, 0.2]])
    rows = [P >> np.eye(2), A.T @ P + P @ A << -3 * np.eye(2)]
    assert optimum(cp.Minimize(cp.trace(P)), rows) == pytest.approx(3.60080, rel=1e-5)


def test_a_second_order_cone_over_a_simplex():
    t, x = cp.Variable(), cp.Variable(2)
    rows = [cp.SOC(t, x - rx.Uncertain(SIMPLEX))]
    assert optimum(cp.Minimize(t), rows) == pytest.approx(0.5**0.5, rel=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        rx.Box(np.full(300, 6), 10),
        rx.Budget(np.full(300, 8), 2, gamma=300),
        rx.Polyhedron(np.r_[np.eye(300), -np.eye(300)], np.repeat([10, -6], 300)),
    ],
    ids=["Box", "Budget", "Polyhedron"],
)
def test_three_hundred_newsvendors_separate_over_a_box(given, solver):
    d, q = rx.Uncertain(given), cp.Variable(300)
    cost = cp.Minimize(cp.sum(cp.maximum(q - d, 3 * (d - q))))
    assert optimum(cost, solver=solver) == pytest.approx(900, rel=1e-6)


def test_forty_newsvendors_over_a_whole_budget(solver, rng):
    (up, down, short), q = rng.uniform(1, 4, (3, 40)), cp.Variable(40)
    d = rx.Uncertain(rx.Budget(np.full(40, 8), up, down, gamma=5))

    def losses(demand):
        return cp.maximum(q - demand, cp.multiply(short, demand - q))

    value = optimum(cp.Minimize(cp.sum(losses(d))), solver=solver)
    usual, moved = losses(8).value, np.maximum(losses(8 + up).value, losses(8 - down).value)
    assert value == pytest.approx(usual.sum() + np.sort(moved - usual)[-5:].sum(), rel=1e-6)


def largest_on_ball(function, rng):
    inside = {"type": "ineq", "fun": lambda u: 1 - u @ u}
    found = [
        minimize(lambda u: -function(u), u, constraints=inside) for u in rng.normal(size=(9, 3))
    ]
    return max(-each.fun for each in found if each.success)


@pytest.mark.parametrize("seed", range(5))
def test_any_quadratic_over_an_ellipsoid(seed):
    rng = np.random.default_rng(seed)
    (A, root), (b, center) = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3))
    z = rx.Uncertain(rx.Ellipsoid(center, root @ root.T, radius=1))

    def quadratic(z):
        return z @ A @ z + b @ z + z[0] * z[1]

    wanted = largest_on_ball(lambda u: quadratic(center + root @ u), rng)
    assert worst(quadratic(z)) == pytest.approx(wanted, rel=1e-4)


def test_an_uncertain_coefficient_on_an_affine_rule_over_an_ellipsoid():
    z, t = rx.Uncertain(rx.Ellipsoid([2, 3], np.eye(2), radius=1)), cp.Variable()
    y = rx.Adjustable((), z)
    value = optimum(cp.Minimize(t), [y == z[1], z[0] * y <= t])
    angle = np.linspace(0, 2 * np.pi, 20_001)
    assert value == pytest.approx(((2 + np.cos(angle)) * (3 + np.sin(angle))).max(), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_concave_term_with_a_variable_weight_over_a_curved_set(seed):
    rng = np.random.default_rng(seed)
    slope, weights = rng.normal(size=3), rng.uniform(0.5, 2, 3)
    z, x = rx.Uncertain(rx.Symmetric(np.full(3, 3), 2)), cp.Variable(3, nonneg=True)
    value = optimum(cp.Minimize(x @ cp.log(z) + slope @ z), [x == weights])
    wanted = largest_on_ball(lambda u: weights @ np.log(abs(3 + 2 * u)) + slope @ (3 + 2 * u), rng)
    assert value == pytest.approx(wanted, rel=1e-4)


def test_a_convex_term_over_a_polytope_is_worst_at_a_vertex(rng):
    z = rx.Uncertain(rx.Box(np.zeros(4), 1) & rx.Polyhedron(np.ones((1, 4)), [2]))
    corners, A = [v for v in itertools.product([0, 1], repeat=4) if sum(v) <= 2], rng.random((3, 4))
    assert worst(cp.sum(cp.exp(A @ z))) == pytest.approx(np.exp(corners @ A.T).sum(axis=1).max())


@pytest.mark.parametrize("size", [1, 3])
def test_an_ellipsoid_holds_its_share_of_a_normal_law(size, rng):
    root = rng.normal(size=(size, size))
    given = rx.Ellipsoid(np.ones(size), root @ root.T, coverage=0.9)
    assert given.coverage(1 + rng.normal(size=(40_000, size)) @ root.T) == pytest.approx(
        0.9, abs=0.01
    )
