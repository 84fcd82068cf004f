"""What a risk term cannot hold. Each test goes on to follow the advice."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx

DATA = np.random.default_rng(0).uniform(1, 9, (8, 20))


def least(cost, *constraints, **options):
    return rx.solve(cp.Problem(cp.Minimize(cost), constraints), **options)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda z, x: cp.square(z - x), "not piecewise linear"),
        (lambda z, x: cp.exp(z) + cp.square(x), "not piecewise linear"),
        (lambda z, x: cp.square(x) - cp.abs(z - 4), "not convex in the uncertainty"),
        (lambda z, x: cp.square(x) + cp.maximum(x, -cp.abs(z - 4)), "not convex in the unc"),
        (lambda z, x: cp.square(x) + z * z * x, "not piecewise linear"),
    ],
)
def test_a_curved_loss_needs_finitely_many_points(loss, words):
    z, x = rx.Uncertain(rx.Wasserstein(DATA[:, 0], 1)), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match=f"{words}.*rx.Empirical"):
        least(rx.expectation(loss(z, x)))
    expected = least(sum(loss(value, x) for value in DATA[:, 0]) / len(DATA))
    found = least(rx.expectation(loss(z, x)), over=rx.Empirical(DATA[:, 0]))
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_sum_that_does_not_separate_says_what_would():
    z, x = rx.Uncertain(rx.Wasserstein(DATA, 1, order=2)), cp.Variable(20)
    cost = rx.expectation(cp.norm1(z - x))
    with pytest.raises(rx.UnsupportedError, match="order equals norm"):
        least(cost)
    sample = least(cost, over=rx.Empirical(DATA))
    found = least(cost, over=rx.Wasserstein(DATA, 1, order=2, norm=2))
    assert found == pytest.approx(sample + 20**0.5)


def test_a_cvar_is_not_maximized():
    z, x = rx.Uncertain(rx.Empirical([1, 2, 3, 6])), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match=r"-rx.cvar\(-gain, level\)"):
        rx.solve(cp.Problem(cp.Maximize(rx.cvar(z * x, 0.5)), [x == 1]))
    best = rx.solve(cp.Problem(cp.Maximize(-rx.cvar(-z * x, 0.5)), [x == 1]))
    assert best == pytest.approx(1.5)


def test_a_loss_in_two_uncertains_needs_their_joint_law():
    a, b = (rx.Uncertain(rx.Empirical(column)) for column in DATA.T[:2])
    for term in rx.cvar(a + b, 0.5), rx.expectation(cp.maximum(a, b)):
        with pytest.raises(rx.UnsupportedError, match="Make them one Uncertain"):
            least(term)
    both = rx.Uncertain(rx.Empirical(DATA[:, :2]))
    assert least(rx.expectation(cp.max(both))) == pytest.approx(DATA[:, :2].max(axis=1).mean())


def test_a_risk_term_inside_another_gets_a_variable():
    z, mean = rx.Uncertain(rx.Empirical(DATA[:, 0])), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match="inner == m"):
        least(rx.expectation(cp.square(z - rx.expectation(z))))
    variance = least(rx.expectation(cp.square(z - mean)), rx.expectation(z) == mean)
    assert variance == pytest.approx(DATA[:, 0].var())


def test_a_risk_term_inside_a_rising_function_gets_a_variable():
    z, bound = rx.Uncertain(rx.Wasserstein([1, 3], 1)), cp.Variable()
    with pytest.raises(rx.UnsupportedError, match="inner <= m"):
        least(cp.exp(rx.expectation(z)))
    assert least(cp.exp(bound), rx.expectation(z) <= bound) == pytest.approx(np.exp(3))


def test_a_loss_must_be_convex_in_the_variables():
    z, x = rx.Uncertain(rx.Empirical([-1, 2])), cp.Variable()
    for loss in -cp.abs(z - x), z * cp.square(x):
        with pytest.raises(rx.UnsupportedError, match="not convex"):
            least(rx.cvar(loss, 0.5))


@pytest.mark.parametrize("level", [1, 95, -0.1, True, "0.9", np.nan, cp.Parameter()])
def test_a_level_is_a_number_below_one(level):
    with pytest.raises(rx.UnsupportedError, match="level must be"):
        rx.cvar(rx.Uncertain(rx.Empirical([1, 2])), level)


def test_a_cvar_takes_one_loss_and_an_expectation_no_constraint():
    z = rx.Uncertain(rx.Empirical(DATA))
    with pytest.raises(rx.UnsupportedError, match="scalar loss"):
        rx.cvar(z, 0.5)
    with pytest.raises(rx.UnsupportedError, match="must be a CVXPY expression"):
        rx.expectation(z <= 1)
    assert least(rx.cvar(cp.max(z), 0.9)) == pytest.approx(DATA.max())


def test_plain_cvxpy_does_not_solve_a_risk_term():
    z, x = rx.Uncertain(rx.Empirical([1, 2])), cp.Variable()
    with pytest.raises((rx.RocvxError, cp.error.ParameterError), match="robust|no value"):
        cp.Problem(cp.Minimize(rx.expectation(cp.abs(z - x)))).solve()
