import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from tests.definitions import CASES, SIZE, largest


@pytest.mark.parametrize("name", CASES)
def test_every_set_agrees_with_its_definition(name, rng):
    case = CASES[name](rng)
    own, directions = case.set, rng.normal(size=(3, SIZE))
    truth = largest(case, directions)
    assert [own.support(y) for y in directions] == pytest.approx(truth, abs=1e-5)
    points = np.array([own.maximizer(y) for y in directions])
    assert (points * directions).sum(axis=1) == pytest.approx(truth, abs=1e-5)
    assert own.contains(own.center) is True
    assert own.contains(points).all()
    outside = points + 0.01 * directions
    assert not own.contains(outside).any()
    assert own.coverage(np.vstack([outside, (points + own.center) / 2])) == 0.5
    assert pickle.loads(pickle.dumps(own)).support(directions[0]) == pytest.approx(
        truth[0], abs=1e-5
    )


def test_larger_gamma_shrinks_the_d_norm_set_and_grows_the_budget_set():
    def reach(norm):
        return rx.Symmetric(np.zeros(3), 1, norm=norm).support([1, 1, 1])

    assert [reach(rx.DNorm(g)) for g in (1, 1.5, 3)] == pytest.approx([3, 2, 1])
    assert [reach(rx.BudgetNorm(g)) for g in (1, 1.5, 3)] == pytest.approx([1, 1.5, 3])


def test_sets_are_immutable():
    center = np.zeros(2)
    own = rx.Asymmetric(center, 1, 2)
    center[0] = own.center[1] = own.up[0] = 9
    assert own.support([1, 0]) == own.support([0, 1]) == 1
    with pytest.raises(AttributeError):
        own.radius = 2
    assert own.replace(radius=3, norm="inf").support([1, -1]) == 9
    assert (own.radius, own.norm) == (1, 2)


def test_zero_deviations_and_zero_radius_are_valid():
    one_way = rx.Asymmetric([1, 1], [2, 0], [0, 0])
    assert [one_way.support(y) for y in ([1, 0], [-1, 0], [0, 1])] == [3, -1, 1]
    assert list(one_way.contains([[2, 1], [0.99, 1], [2, 1.01]])) == [True, False, False]
    assert rx.Symmetric(2, 1, radius=0).support(1) == 2
    assert rx.Budget([1, 1], 5, gamma=0).support([1, 1]) == 2


def test_a_matrix_set_keeps_its_shape_and_labels():
    center = pd.DataFrame([[1, 2], [3, 4]], index=["a", "b"], columns=["u", "v"])
    own = rx.Symmetric(center, 0.1 * center.iloc[::-1, ::-1], norm="inf")
    pd.testing.assert_frame_equal(own.maximizer(np.ones((2, 2))), 1.1 * center)
    assert own.contains(1.05 * center.iloc[::-1])


def test_arguments_are_matched_by_label():
    center = pd.Series({"a": 0.0, "b": 0.0})
    y = pd.Series({"b": 0, "a": 1})
    cov = pd.DataFrame([[9, 0], [0, 4]], index=["b", "a"], columns=["b", "a"])
    sizes = pd.Series({"b": 3, "a": 2})
    for own in (
        rx.Ellipsoid(center, cov),
        rx.Symmetric(center, sizes),
        rx.Symmetric(center, cov**0.5),
        rx.Budget(center, sizes, gamma=1),
        rx.Box(center, sizes),
        rx.Symmetric(center, 10) & rx.Box(0, sizes),
        rx.Box(center - 5, 10) & rx.Scenarios(cov**0.5),
    ):
        assert own.support(y) == pytest.approx(2)
        assert own.maximizer(y)["a"] == pytest.approx(2)
        assert list(own.labels) == ["a", "b"]


def test_unbounded_sets_are_treated_exactly(solver):
    for own in rx.Box([0, 1], [np.inf, 2]), rx.Polyhedron([[-1, 0], [0, 1], [0, -1]], [0, 2, -1]):
        assert own.support([1, 0]) == np.inf
        assert own.support([-1, 1]) == pytest.approx(2)
        with pytest.raises(rx.SetError, match="unbounded"):
            own.maximizer([1, 0])
        xi, x = rx.Uncertain(own), cp.Variable(2)
        problem = cp.Problem(cp.Maximize(cp.sum(x)), [rx.robust(xi @ x <= 4)])
        assert problem.solve(solver=solver) == pytest.approx(2)
        assert rx.report(problem).worst_case_slack[0] == pytest.approx(0, abs=1e-5)
        hopeless = cp.Problem(cp.Minimize(0), [rx.robust(xi <= x)])
        hopeless.solve(solver=solver)
        assert hopeless.status == "infeasible"


SINGULAR = [[1, 2], [2, 4]]


@pytest.mark.parametrize(
    "build, word",
    [
        (lambda: rx.Symmetric([0, 0], [1, -1]), "scale"),
        (lambda: rx.Symmetric([0, 0], [1, 1, 1]), "scale"),
        (lambda: rx.Symmetric([0, 0], np.ones((3, 2))), "scale"),
        (lambda: rx.Symmetric([0, np.nan], 1), "center"),
        (lambda: rx.Symmetric([0, "a"], 1), "center"),
        (lambda: rx.Symmetric([], 1), "center"),
        (lambda: rx.Symmetric(0, 1, radius=-1), "radius"),
        (lambda: rx.Symmetric(0, 1, radius=np.nan), "radius"),
        (lambda: rx.Symmetric(0, 1, radius=cp.Parameter()), "radius"),
        (lambda: rx.Symmetric(0, 1, norm=0.5), "norm"),
        (lambda: rx.Symmetric(0, 1, norm="two"), "norm"),
        (lambda: rx.Symmetric([0, 0], 1, norm=rx.DNorm(2.5)), "gamma"),
        (lambda: rx.DNorm(0.5), "gamma"),
        (lambda: rx.BudgetNorm(np.nan), "gamma"),
        (lambda: rx.Symmetric.from_matrix([0, 0], SINGULAR), "M is singular"),
        (lambda: rx.Asymmetric([0, 0], 1, 1, SINGULAR), "axes is singular"),
        (lambda: rx.Asymmetric([0, 0], 1, 1, np.eye(3)), "axes"),
        (lambda: rx.Asymmetric([0, 0], -1, 1), "up"),
        (lambda: rx.Asymmetric([0, 0], 1, np.inf), "down"),
        (lambda: rx.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "cov"),
        (lambda: rx.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "cov"),
        (lambda: rx.Ellipsoid(0, -1), "cov"),
        (lambda: rx.Budget([0, 0], 1, gamma=-1), "gamma"),
        (lambda: rx.Box([0, 0], [1, 1, 1]), "lower and upper"),
        (lambda: rx.Box(2, 1), "empty"),
        (lambda: rx.Box(0, 1) & rx.Box(2, 3), "empty"),
        (lambda: rx.Ellipsoid([0, 0], np.eye(2)) & rx.Box(1, 2), "empty"),
        (lambda: rx.Polyhedron([[1], [-1]], [1, -2]), "empty"),
        (lambda: rx.Polyhedron([[1, 0]], [1, 2]), "b has shape"),
        (lambda: rx.ConvexSet(2, lambda z: [cp.norm(z) <= -1]), "empty"),
        (lambda: rx.ConvexSet(2, lambda z: [cp.norm(z) >= 1]), "not convex"),
        (lambda: rx.ConvexSet(2, lambda z: [z <= cp.Parameter(value=1)]), "Parameter"),
        (lambda: rx.Scenarios([[1, np.nan], [1, 2]]), "points"),
        (lambda: rx.Box([0, 0], 1) & rx.Box([0, 0, 0], 1), "shape"),
        (lambda: rx.Box(pd.Series({"a": 0}), pd.Series({"b": 1})), "upper lacks 'a'"),
        (lambda: rx.Box([0, 0], 1).support([1, 2, 3]), "y has shape"),
        (lambda: rx.Uncertain([1, 2]), "set must be"),
    ],
)
def test_a_bad_argument_is_named(build, word):
    with pytest.raises(rx.SetError, match=word):
        build()
