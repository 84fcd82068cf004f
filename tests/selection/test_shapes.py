"""Shapes that `tune` learns from the decision, and how `compare` spends its sweep."""

import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from benchmarks.risk import standardised_demand, unequal_costs


def test_cheap_items_get_long_deviations_and_the_plan_is_cheaper_and_still_safe():
    data, future = standardised_demand(1000, 0), standardised_demand(20_000, 1)
    problem = unequal_costs(rx.fit(data))
    even = rx.tune(problem, data, spread="std", norm=np.inf, axes="identity")
    tuned = rx.tune(problem, data, norm=np.inf, axes="identity")
    [stock] = problem.variables()
    assert tuned.objective < 0.95 * even.objective and stock.value[0] > 1.5 * stock.value[-1]
    assert rx.evaluate(problem, future).violation < 0.05
    assert rx.solve(problem, over=tuned.set) == pytest.approx(tuned.objective)

    again = rx.fit(future, radius=tuned.radius, **tuned.options)
    assert type(again) is type(tuned.set)
    assert np.allclose(again.up, tuned.set.up, rtol=0.5) and again.up[0] > 1.5 * again.up[9]


def test_with_few_observations_tune_is_safe_and_says_what_more_would_buy():
    data = pd.DataFrame(np.random.default_rng(0).gamma(1, 10, (77, 10)))
    stock = cp.Variable(10)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= rx.Uncertain(rx.fit(data))])
    with pytest.warns(UserWarning, match="More rows would buy"):
        rx.tune(problem, data)
    assert (np.exp(-stock.value / 10)).sum() < 0.05  # a bound on the true risk


def test_the_default_sweep_stays_among_useful_risks_in_forty_dimensions(rng):
    returns = pd.DataFrame(rng.normal(1, 3, (2000, 40)) + rng.normal(0, 2, (2000, 1)))
    x = cp.Variable(40, nonneg=True)
    problem = cp.Problem(cp.Maximize(rx.Uncertain(rx.fit(returns)) @ x), [cp.sum(x) == 1])
    assert rx.compare(problem, returns).table.violation.between(0.005, 0.3).mean() > 0.6
    assert "rx.tune" in rx.fit(returns, coverage=0.95)._repr_html_()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Python's own, on fork beside threads
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_every_joblib_backend_serves(depot, history, backend):
    serial = rx.compare(depot.problem, history, radius=[1, 2]).table
    with joblib.parallel_config(backend=backend):
        threaded = rx.compare(depot.problem, history, radius=[1, 2], n_jobs=2).table
    pd.testing.assert_frame_equal(serial, threaded)


def test_a_walk_fills_each_line_from_a_backtest(depot, history):
    options = {"start": 150, "refit": 50}
    table = rx.compare(depot.problem, history[:250], violation=0.1, split="walk", **options).table
    for line in table.itertuples():
        past = rx.backtest(depot.problem, history[:250], 0.1, kind=line.kind, **options)
        assert (line.violation, line.realized) == pytest.approx((past.violation, past.realized))
    assert list(table.kind) == ["symmetric", "asymmetric"]
