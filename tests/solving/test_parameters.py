"""A Parameter may stand for any number, 0 too, and may change between solves."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from tests.solving.test_check import loosen

PAST = np.array([[1.0, 2], [3, 5], [4, 0.5], [2, 2]])
BOX, BALL = rx.Box([1, 1], [3, 4]), rx.Symmetric([2, 2], 1)
BOUNDED_BALL = rx.Wasserstein(PAST, 0.3, support=rx.Box(0, 6))


def recourse(rule):
    def cost(z, x, rows):
        y = rx.Adjustable(2, z, rule=rule)
        rows += [y >= z - x / 4, y >= 0]
        return cp.sum(y)

    return cost


COSTS = {
    "product": (BOX, lambda z, x, rows: z @ x),
    "pieces": (BALL, lambda z, x, rows: cp.norm1(z - x)),
    "corners": (BOX, lambda z, x, rows: cp.sum_squares(z - x)),
    "squares": (BALL, lambda z, x, rows: cp.sum_squares(z - x)),
    "length": (BALL, lambda z, x, rows: cp.norm(z - x)),
    "weighted": (BALL, lambda z, x, rows: z @ cp.square(x)),
    "concave": (BALL, lambda z, x, rows: x @ cp.sqrt(z)),
    "affine rule": (BOX, recourse("affine")),
    "split rule": (BALL, recourse("split")),
    "cvar": (BOUNDED_BALL, lambda z, x, rows: rx.cvar(z @ x, 0.7)),
    "mean": (rx.Divergence(PAST, 0.1), lambda z, x, rows: rx.expectation(z @ x)),
}


@pytest.mark.parametrize("name", COSTS)
def test_a_weight_on_the_objective_scales_the_optimum(name):
    own, cost = COSTS[name]
    x, weight = cp.Variable(2, bounds=[0, 5]), cp.Parameter(nonneg=True)
    rows = [cp.sum(x) == 3]
    cost = cost(rx.Uncertain(own), x, rows)
    optimum = rx.solve(cp.Problem(cp.Minimize(cost), rows))
    problem = cp.Problem(cp.Minimize(weight * cost), rows)
    for weight.value in 0.0, 2.0, 0.0, 1e-9:
        assert rx.solve(problem) == pytest.approx(weight.value * optimum, rel=1e-5, abs=0)
        assert (problem.status, x.value.sum()) == ("optimal", pytest.approx(3))


def test_a_weight_of_zero_switches_a_row_off():
    z, x, weight = rx.Uncertain(BALL), cp.Variable(2, bounds=[0, 5]), cp.Parameter(nonpos=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [weight * cp.sum_squares(z - x) >= 9 * weight])
    for weight.value, best in (0.0, 10), (-3.0, 4 + 2 * 2**0.5), (0.0, 10):
        assert rx.solve(problem) == pytest.approx(best)


def test_an_objective_that_is_zero_but_not_flat_is_still_checked(monkeypatch):
    loosen(monkeypatch, 1)
    a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable()
    with pytest.raises(rx.RocvxError, match="objective"):
        rx.solve(cp.Problem(cp.Minimize(a * x), [x >= 0]), solver="HIGHS")
