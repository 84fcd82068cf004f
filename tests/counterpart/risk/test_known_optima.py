"""Optima that were each found from the dual, and from a grid, a closed form or another tool."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx

SAMPLES = np.array([(2, 6), (4, 3), (5, 8), (7, 5), (11, 9)], dtype=float)
RETURNS = np.array([(8, 3, 1), (-6, 2, 1), (12, -4, 2), (3, 6, -1), (-2, 1, 0)], dtype=float)
INF = np.inf


def newsvendor(own, over, under):
    demand, order = rx.Uncertain(own), cp.Variable(own.shape)
    loss = cp.maximum(cp.multiply(over, order - demand), cp.multiply(under, demand - order))
    return cp.Problem(cp.Minimize(rx.expectation(cp.sum(loss)))), order


def assert_optimum(problem, expected, linear):
    """By `solve` and by `robust`, on each solver that takes the model."""
    plain = rx.robust(problem)
    for solver in ("CLARABEL", "HIGHS") if linear else ("CLARABEL",):
        assert plain.solve(solver=solver) == pytest.approx(expected, abs=2e-5)
        assert rx.solve(problem, solver=solver) == pytest.approx(expected, abs=2e-5)
        assert rx.robust(problem.objective).value == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("own", "under", "best", "expected"),
    [
        (rx.Moments(100, 30**2), 4, 122.5, 60),
        (rx.Moments(10, 25**2), 4, 28.75, 50),
        (rx.Moments(10, 25**2, support=rx.Box(0, INF)), 4, 0, 40),
        (rx.Moments(100, mad=20, support=rx.Box(40, 200)), 4, 100, 50),
        (rx.Moments(100, mad=20, support=rx.Box(40, 200)), 12, 200, 100),
    ],
)
def test_newsvendor_with_known_moments(own, under, best, expected):
    problem, order = newsvendor(own, 1, under)
    assert_optimum(problem, expected, linear=own.cov is None)
    assert order.value == pytest.approx(best, abs=1e-2)


def test_the_sample_average():
    assert_optimum(newsvendor(rx.Empirical(SAMPLES[:, 0]), 1, 3)[0], 4.4, linear=True)
    assert_optimum(newsvendor(rx.Empirical(SAMPLES), [1, 2], [3, 4])[0], 9.2, linear=True)


@pytest.mark.parametrize("norm", [1, 2, INF])
@pytest.mark.parametrize(
    ("order", "free", "bounded"), [(1, 10.4, 7.3), (2, 7.86410, 7.13293), (INF, 7.4, 6.8)]
)
def test_one_item_over_a_wasserstein_ball(norm, order, free, bounded):
    for support, expected in (None, free), (rx.Box(0, 12), bounded):
        own = rx.Wasserstein(SAMPLES[:, 0], 2, norm=norm, order=order, support=support)
        assert_optimum(newsvendor(own, 1, 3)[0], expected, linear=order != 2)


@pytest.mark.parametrize(("up", "down", "expected"), [(2, 1, 7.525), (1, 2, 8.85)])
def test_a_shape_makes_its_long_side_cheap(up, down, expected):
    shape = rx.Asymmetric(0, up=up, down=down)
    own = rx.Wasserstein(SAMPLES[:, 0], 2, shape=shape, support=rx.Box(0, 12))
    assert_optimum(newsvendor(own, 1, 3)[0], expected, linear=True)


@pytest.mark.parametrize(
    ("order", "norm", "free", "bounded"),
    [
        (1, 1, 17.2, 15.91667),
        (1, 2, 19.2, 16.78402),
        (1, INF, 23.2, 17.96667),
        (2, 2, 15.83325, 15.71270),
        (INF, 1, 14.63333, 14.63333),
        (INF, INF, 17.53333, 16.93333),
    ],
)
def test_two_items_over_a_wasserstein_ball(order, norm, free, bounded):
    for support, expected in (None, free), (rx.Box(0, 12), bounded):
        own = rx.Wasserstein(SAMPLES, 2, norm=norm, order=order, support=support)
        assert_optimum(newsvendor(own, [1, 2], [3, 4])[0], expected, linear=norm != 2)


@pytest.mark.parametrize(
    ("kind", "expected"), [("kl", 5.53891), ("burg", 5.51859), ("chi2", 5.34337), ("tv", 5.25)]
)
def test_one_item_within_a_divergence(kind, expected):
    problem, _ = newsvendor(rx.Divergence(SAMPLES[:, 0], 0.1, kind), 1, 3)
    assert_optimum(problem, expected, linear=kind == "tv")


def test_a_mixture_of_two_intervals():
    problem, order = newsvendor(rx.Mixture([rx.Box(0, 4), rx.Box(6, 10)], [0.3, 0.7]), 1, 3)
    assert_optimum(problem, 4.8, linear=True)
    assert order.value == pytest.approx(9)


@pytest.mark.parametrize(
    ("radius", "norm", "support", "expected"),
    [
        (0, 1, None, -2.02105),
        (1, 1, None, -0.18537),
        (1, 2, None, 0.39391),
        (1, INF, None, 1.47895),
        (6, 1, None, 5.93333),
        (6, 1, rx.Box(-6, 12), 5.13179),
    ],
)
def test_a_portfolio_of_least_mean_and_cvar(radius, norm, support, expected):
    returns = rx.Uncertain(rx.Wasserstein(RETURNS, radius, norm=norm, support=support))
    x = cp.Variable(3, nonneg=True)
    goal = rx.expectation(-returns @ x) + rx.cvar(-returns @ x, 0.6)
    assert_optimum(cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1]), expected, linear=norm != 2)


def test_the_least_cvar_for_a_mean_and_a_covariance():
    returns = rx.Uncertain(rx.Moments([3, 2, 1], [[16, 2, 0], [2, 4, 0], [0, 0, 1]]))
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(rx.cvar(-returns @ x, 0.95)), [cp.sum(x) == 1])
    assert_optimum(problem, 2.602468, linear=False)
