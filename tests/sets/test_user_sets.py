"""A set that a user writes has only the required methods, and says nothing of its kind."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx


class Ball(rx.UncertaintySet):
    """The unit ball of the 2-norm or the 1-norm in the plane, described within a box."""

    def __init__(self, norm):
        self._shape, self._labels, self._center = (2,), (), np.zeros(2)
        self._same = rx.Symmetric([0, 0], 1, norm=norm)

    def _maximize(self, pattern, y):
        return self._same._maximize(pattern, y)

    def _dualize(self, program, coefficients):
        return self._same._dualize(program, coefficients)

    def _contains(self, points):
        return self._same._contains(points)

    def _describe(self, z):
        return [cp.norm(z, self._same.norm) <= 1, z <= 1, z >= -1]

    def _details(self):
        return {}


def convex_term(z):
    return cp.Problem(cp.Minimize(cp.exp(z @ [0.3, 0.4])))


def exact_rule(z):
    y = rx.Adjustable(2, z, rule="exact")
    return cp.Problem(cp.Minimize(cp.sum(y)), [y >= z, y >= 0])


@pytest.mark.parametrize("model, over_diamond", [(convex_term, np.exp(0.4)), (exact_rule, 1)])
def test_corners_serve_a_polytope_but_not_a_curved_set(model, over_diamond, solver):
    assert rx.solve(model(rx.Uncertain(Ball(1))), solver=solver) == pytest.approx(over_diamond)
    with pytest.raises(rx.UnsupportedError, match="poly"):
        rx.solve(model(rx.Uncertain(Ball(2))))


def test_a_linear_row_needs_no_description(monkeypatch):
    monkeypatch.setattr(Ball, "_describe", lambda self, z: None)
    x = cp.Variable(2)
    row = rx.Uncertain(Ball(2)) @ x <= 1
    assert rx.solve(cp.Problem(cp.Maximize([3, 4] @ x), [row])) == pytest.approx(5)
