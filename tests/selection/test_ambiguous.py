"""`compare`, `tune` and `diagnose` on models with ambiguity sets."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rocvx as rx


def newsvendor(own):
    demand, order = rx.Uncertain(own), cp.Variable(own.shape)
    cost = cp.sum(cp.maximum(order - demand, 3 * (demand - order)))
    return cp.Problem(cp.Minimize(rx.expectation(cost))), demand, order, cost


def test_compare_sweeps_the_radius_and_shows_promised_beside_realized(history):
    past, future = history[:30], history[30:]
    problem, _, order, _ = newsvendor(rx.Wasserstein(past[:5], 1))
    result = rx.compare(problem, past, test=future, radius=[0, 2, 5])
    for line, solution in zip(result.table.itertuples(), result.solutions, strict=True):
        assert line.objective == pytest.approx(
            rx.solve(problem, over=rx.Wasserstein(past, line.radius))
        )
        left = solution[order] - future.to_numpy()
        assert line.realized == pytest.approx(np.maximum(left, -3 * left).sum(axis=1).mean())
    assert len(result.table) == 3 and len(result.plot().get_lines()) == 2
    plt.close("all")


def test_kinds_refit_the_shape(history):
    shape = rx.fit(history[:9], axes="identity", norm=1, radius=1)
    problem = newsvendor(rx.Wasserstein(history[:30], 1, shape=shape))[0]
    table = rx.compare(problem, history[:30], test=history[30:], radius=0.5).table
    for line in table.itertuples():
        shape = rx.fit(history[:30], line.kind, axes="identity", norm=1, radius=1)
        wanted = rx.solve(problem, over=rx.Wasserstein(history[:30], 0.5, shape=shape))
        assert line.objective == pytest.approx(wanted, rel=1e-6)
    assert len(table) == 2


def test_cross_validation_helps_an_overfitted_portfolio_and_claims_no_certificate(rng):
    past, future = rng.normal(1, 5, (40, 15)), rng.normal(1, 5, (5000, 15))
    returns, x = rx.Uncertain(rx.Wasserstein(past, 0)), cp.Variable(15, nonneg=True)
    problem = cp.Problem(cp.Minimize(rx.cvar(-returns @ x, 0.8)), [cp.sum(x) == 1])
    rx.solve(problem)
    trusting = rx.evaluate(problem, future).realized
    tuned = rx.tune(problem, past)
    assert tuned.radius > 0 and rx.evaluate(problem, future).realized < trusting
    assert "not a certificate" in repr(tuned) and np.isnan(tuned.violation_upper)


def test_robust_rows_beside_an_expectation_are_certified(history):
    _, demand, order, cost = newsvendor(rx.fit(history))
    goal = rx.robust(cp.Minimize(rx.expectation(cost)), over=rx.Empirical(history[:20]))
    problem = cp.Problem(goal, [order >= demand])
    tuned = rx.tune(problem, history[:300], 0.1, norm=2, axes="identity", spread="std")
    assert tuned.violation_upper <= 0.1 and rx.evaluate(problem, history[300:]).violation < 0.13


def test_diagnose_shrinks_the_radius():
    demand, stock = rx.Uncertain(rx.Wasserstein([4, 6], 2)), cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [rx.expectation(demand) <= stock, stock <= 5.5])
    assert rx.diagnose(problem).max_scale == pytest.approx(0.25, abs=1e-3)
