import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import rocvx as rx

TERMS = [
    lambda xi, x: cp.sum(cp.abs(x - xi)) + cp.norm(x + xi, "inf"),
    lambda xi, x: cp.sum_squares(x - xi) + xi @ x,
    lambda xi, x: cp.norm(cp.multiply(xi, x) - 1) + cp.max(xi - x),
    lambda xi, x: cp.log_sum_exp(xi - x) + cp.sum(x) + cp.sum_squares(x),
    lambda xi, x: cp.sum(cp.square(cp.pos(xi - x))) + cp.sum(x),
    lambda xi, x: xi @ cp.square(x) - cp.sum(x),
    lambda xi, x: cp.inv_pos(xi) @ x + cp.sum(cp.huber(x - xi)),
    lambda xi, x: cp.sum_largest(xi - x, 2) + cp.quad_form(x - xi, np.diag([1, 2, 3])),
    lambda xi, x: -cp.sum(cp.log(xi + x)) + cp.sum(x),
    lambda xi, x: cp.lambda_max(cp.diag(xi - x)) + cp.norm(x, 3),
]


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("kind", ["scenarios", "box"])
def test_a_convex_term_is_worst_at_a_vertex(term, kind, rng):
    points = rng.uniform(0.5, 2, (5, 3))
    given = rx.Scenarios(points)
    if kind == "box":
        given = rx.Box(points.min(axis=0), points.max(axis=0))
        points = np.array(list(itertools.product(*zip(given.lower, given.upper, strict=True))))
    xi, x = rx.Uncertain(given), cp.Variable(3, nonneg=True)
    by_hand = cp.Minimize(cp.maximum(*[term(cp.Constant(point), x) for point in points]))
    expected = cp.Problem(by_hand).solve(solver="CLARABEL")
    goal = cp.Minimize(term(xi, x))
    assert cp.Problem(rx.robust(goal)).solve(solver="CLARABEL") == pytest.approx(expected, abs=1e-5)
    assert rx.solve(cp.Problem(goal)) == pytest.approx(expected, abs=1e-5)
    assert rx.evaluate(cp.Problem(goal), (points + given.center) / 2).violation == 0
    xi.value = rx.worst_case(goal)[xi]
    assert goal.value == pytest.approx(expected, abs=1e-5)


def test_many_terms_over_scenarios_need_no_pieces(rng, solver):
    demand = rng.uniform(5, 10, (200, 30))
    xi, stock = rx.Uncertain(rx.Scenarios(demand)), cp.Variable(30)
    value = rx.solve(
        cp.Problem(cp.Minimize(cp.sum(stock) + 3 * cp.sum(cp.pos(xi - stock)))), solver=solver
    )
    short = cp.Variable((200, 30), nonneg=True)
    cost = cp.sum(stock) + 3 * cp.max(cp.sum(short, axis=1))
    rows = [short >= demand - np.ones((200, 1)) @ stock[None]]
    assert value == pytest.approx(cp.Problem(cp.Minimize(cost), rows).solve("HIGHS"))


def test_only_the_entries_in_a_row_count_as_corners():
    xi, x, t = rx.Uncertain(rx.Box(np.zeros(50), 4)), cp.Variable(50), cp.Variable(50)
    assert rx.solve(cp.Problem(cp.Minimize(cp.sum(t)), [cp.square(x - xi) <= t])) == pytest.approx(
        200
    )


def test_too_many_pieces_are_refused_at_once():
    xi = rx.Uncertain(rx.Budget(np.zeros(300), 1, gamma=2.5))
    x = cp.Variable(300)
    assert rx.robust(cp.norm1(x[:8] - xi[:8]) <= 1).shape == ()
    with pytest.raises(rx.UnsupportedError, match="norm1.*4096.*Adjustable"):
        rx.robust(cp.norm1(x - xi) <= 1)


def test_a_weight_of_known_sign_may_be_a_parameter_or_a_variable(solver):
    z, x = rx.Uncertain(rx.Box(-3, 2)), cp.Variable(nonneg=True)
    weight = cp.Parameter(nonpos=True, value=-2)
    rows = [x * cp.abs(z) - weight * cp.abs(z + 1) <= 10]
    assert rx.solve(cp.Problem(cp.Maximize(x), rows), solver=solver) == pytest.approx(2)


def search_the_sphere(value, size, rng):
    starts = rng.normal(size=(12, size))
    return max(-minimize(lambda z: -value(z / np.linalg.norm(z)), start).fun for start in starts)


@pytest.mark.parametrize("form", ["norm", "squares", "squares and linear", "two squares"])
def test_lengths_and_squares_over_an_ellipsoid(form, rng):
    center, scale, A = rng.normal(size=3), 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(4, 3))
    xi, x = rx.Uncertain(rx.Symmetric(center, scale, radius=1.5)), cp.Variable(3)
    residual = A @ cp.multiply(xi, x) - rng.normal(size=4) + xi[0]
    term = {
        "norm": 2 * cp.norm(residual),
        "squares": cp.square(cp.norm(residual)),
        "squares and linear": cp.sum_squares(residual) - xi @ x,
        "two squares": cp.sum_squares(residual) / 2 + 3 * cp.square(xi[1] - x[1]),
    }[form]
    goal = cp.Minimize(term)
    value = rx.solve(cp.Problem(goal))

    def at(z):
        xi.value = center + 1.5 * scale @ z
        return term.value

    assert value == pytest.approx(search_the_sphere(at, 3, rng), rel=1e-5)
    xi.value = rx.worst_case(goal)[xi]
    assert term.value == pytest.approx(value, rel=1e-5) and xi.set.contains(xi.value)


@pytest.mark.parametrize("squared", [False, True])
def test_robust_least_squares_is_regularization(squared, rng):
    """El Ghaoui and Lebret (1997)."""
    A, b, x = rng.normal(size=(60, 10)), rng.normal(size=60), cp.Variable(10)
    residual = rx.Uncertain(rx.Symmetric(A, 1, radius=0.7)) @ x - b
    expected = cp.Problem(cp.Minimize(cp.norm(A @ x - b) + 0.7 * cp.norm(x))).solve() ** (
        1 + squared
    )
    goal = rx.robust(cp.Minimize(cp.sum_squares(residual) if squared else cp.norm(residual)))
    assert cp.Problem(goal).solve() == pytest.approx(expected, rel=1e-6)


def test_terms_over_different_sets_add_up():
    ball, ends = rx.Uncertain(rx.Symmetric([3, 4], 1)), rx.Uncertain(rx.Box(0, 1))
    other = rx.Uncertain(rx.Budget([0, 0], 1, gamma=1))
    goal = cp.Minimize(
        cp.norm(ball) + cp.exp(ends) + cp.norm1(other - 1) + cp.Variable(nonneg=True)
    )
    assert rx.solve(cp.Problem(goal)) == pytest.approx(6 + np.e + 3)
