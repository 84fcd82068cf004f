import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rocvx as rx


def true_risks(trials, rows, confidence, **options):
    """Cover two independent skewed demands, where the true risk of any stock is known."""
    rng, law = np.random.default_rng(2), stats.gamma(2)
    demand, stock = rx.Uncertain(rx.Box([0, 0], 1)), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= demand])
    risks = []
    for _ in range(trials):
        result = rx.tune(problem, rng.gamma(2, size=(rows, 2)), 0.1, confidence, **options)
        assert result.violation <= result.violation_upper <= 0.1
        risks.append(1 - law.cdf(stock.value).prod())
    return np.array(risks)


FIXED = {"kind": "asymmetric", "axes": "pca", "spread": "std", "norm": 2}


def test_the_guarantee_holds_and_is_not_wasteful():
    risks = true_risks(150, 1000, 0.9, **FIXED)
    assert np.sum(risks > 0.1) <= stats.binom(150, 0.1).ppf(0.95)
    assert np.median(risks) > 0.06


def test_searching_over_shapes_costs_no_validity():
    risks = true_risks(25, 1000, 0.95)
    assert np.sum(risks > 0.1) <= stats.binom(25, 0.05).ppf(0.95)
    assert np.median(risks) > 0.06


def test_the_tuned_solution_is_left_in_the_variables(depot, history):
    result = rx.tune(depot.problem, history, 0.1, kind="symmetric", norm=1)
    assert isinstance(result.set, rx.Symmetric) and result.set.norm == 1
    assert result.set.radius == result.radius
    assert depot.stock.value == pytest.approx([result.set.support(y) for y in np.eye(3)])
    assert depot.problem.value == result.objective == pytest.approx([1, 2, 3] @ depot.stock.value)
    assert rx.report(depot.problem).worst_case_slack.abs().max() < 1e-5
    assert rx.fit(history, **result.options, radius=1).norm == 1


def test_evaluate_holds_a_tuned_objective_to_its_tuned_promise(history):
    price, x = rx.Uncertain(rx.fit(history, radius=50)), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(price @ x), [[3, 2, 1] @ x >= 1])
    result = rx.tune(problem, history, 0.2, **FIXED)
    assert (
        rx.evaluate(problem, history).violation
        == np.mean(history @ x.value > result.objective)
        > 0.1
    )
    rx.solve(problem)
    assert rx.evaluate(problem, history).violation == 0


def test_tune_keeps_the_other_parts_of_an_intersection(depot, history):
    problem = rx.robust(depot.problem, depot.demand.set & rx.Box(0, [np.inf, np.inf, 36]))
    result = rx.tune(problem, history, 0.15, **FIXED)
    assert result.set.support([0, 0, 1]) <= 36 and result.set.support([-1, 0, 0]) <= 0


def test_tune_keeps_to_what_the_solver_takes(history):
    load, x = rx.Uncertain(rx.fit(history)), cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Maximize([4, 2, 1] @ x), [load @ x <= 100])
    assert rx.tune(problem, history, 0.1, solver="HIGHS", spread="std", axes="pca").set.norm != 2


def test_too_few_rows_says_how_many_are_needed(depot, history):
    with pytest.raises(rx.DataError, match="at least 309 rows"):
        rx.tune(depot.problem, history[:100], violation=0.01)


def test_when_nothing_can_be_certified_it_gives_the_best_risk(depot, history):
    tight = cp.Problem(depot.problem.objective, [depot.cover, cp.sum(depot.stock) <= 230])
    with pytest.raises(rx.DataError, match=r"best risk reached.* \d\d\.\d\d%"):
        rx.tune(tight, history, **FIXED)
    assert depot.stock.value is None
    hopeless = cp.Problem(depot.problem.objective, [depot.cover, cp.sum(depot.stock) <= 1])
    with pytest.raises(rx.DataError, match="infeasible at every radius"):
        rx.tune(hopeless, history, **FIXED)


def test_a_time_split_learns_from_the_earlier_rows(depot, history):
    with pytest.warns(UserWarning, match="autocorrelated"):
        result = rx.tune(
            depot.problem, history.sort_values("east")[::-1], 0.2, split="time", **FIXED
        )
    assert result.set.center.east == pytest.approx(history.east.nlargest(240).mean())


def test_an_unknown_option_is_refused(depot, history):
    with pytest.raises(rx.SetError, match="'coverage'"):
        rx.tune(depot.problem, history, coverage=0.9)


def test_a_time_split_follows_the_dates(depot, history):
    history.index = pd.date_range("2020", periods=600)
    result = rx.tune(depot.problem, history[::-1], 0.2, split="time", **FIXED)
    assert result.set.center.east == pytest.approx(history.east[:240].mean())


def test_held_out_rows_cannot_slip_in_through_an_intersection(depot, history):
    twice = rx.robust(depot.problem, depot.demand.set & rx.fit(history, spread="range"))
    with pytest.raises(rx.UnsupportedError, match="exactly one fitted"):
        rx.tune(twice, history)
    ranged = rx.robust(depot.problem, depot.demand.set & rx.Box(history.min(), history.max()))
    with pytest.warns(UserWarning, match="range of this same data"):
        rx.tune(ranged, history, 0.2, **FIXED)
