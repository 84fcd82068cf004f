"""Chance constraints beside the rest of a model: bounds, Parameters, reading, and refusals."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.sets.ambiguity.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore:.*says little about future")

SEEN = pd.DataFrame({"bread": [2.0, 4, 5, 7, 11], "milk": [6.0, 3, 8, 5, 9]})


def packing(x, *bounds, own=None, level=0.6, limit=30):
    fits = rx.probability(rx.Uncertain(own or rx.Empirical(SEEN.values)) @ x <= limit) >= level
    return cp.Problem(cp.Maximize(x @ [1, 1.2]), [fits, *bounds])


@pytest.mark.parametrize(
    "bounds",
    [
        lambda x: [x >= 0],
        lambda x: [x >= 0, x <= 1e9],
        lambda x: [x >= 0, cp.norm(x) <= 50],
        lambda x: [x >= rx.Uncertain(rx.Box([-1, -1], 0))],
    ],
)
@pytest.mark.parametrize("solve", [rx.solve, lambda problem: rx.solve(rx.robust(problem))])
def test_bounds_come_from_the_model_and_from_the_level_itself(bounds, solve):
    x = cp.Variable(2)
    assert solve(packing(x, *bounds(x))) == pytest.approx(6.5625)


def test_a_variable_without_a_needed_bound_is_named_and_the_advice_works():
    x, y = cp.Variable(nonneg=True, name="x"), cp.Variable(name="y")
    with pytest.raises(rx.UnsupportedError, match="bound on `[xy]`.*Add one"):
        rx.solve(packing(cp.hstack([x, y])))
    assert rx.solve(packing(cp.hstack([x, y]), y >= 0)) == pytest.approx(6.5625)
    with pytest.raises(rx.UnsupportedError, match="whole problem"):
        rx.robust(packing(cp.hstack([x, y]), y >= 0).constraints[0])


def test_infeasible_and_unbounded_models_say_so():
    x, y = cp.Variable(2), cp.Variable()
    assert rx.solve(packing(x, x >= 1, x <= 0)) == -np.inf
    assert rx.solve(packing(x, x >= 4)) == -np.inf
    assert rx.solve(packing(x, x >= 0.1, own=rx.Wasserstein(SEEN.values, 1), level=1)) == -np.inf
    assert rx.solve(cp.Problem(cp.Minimize(y), packing(x, x >= 0).constraints)) == -np.inf


@pytest.mark.parametrize(
    ("own", "cost"),
    [(rx.Wasserstein([1, 2], 0.1), np.inf), (rx.Moments(1, 1), np.inf), (rx.Moments(1, 0), 1)],
)
def test_level_one_means_always(own, cost):
    x = cp.Variable()
    always = rx.probability(x >= rx.Uncertain(own)) >= 1
    assert rx.solve(cp.Problem(cp.Minimize(x), [always])) == pytest.approx(cost)


def test_a_plan_that_meets_no_uncertainty_must_still_meet_its_row():
    x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(bounds=[-5, 5])
    row = rx.probability(rx.Uncertain(rx.Wasserstein(SEEN.values, 0.5)) @ x <= y) >= 0.6
    assert rx.solve(problem := cp.Problem(cp.Minimize(y), [row])) == pytest.approx(0, abs=1e-8)
    assert rx.report(problem)["probability"][0] == pytest.approx(1)


def test_each_solve_follows_the_parameters():
    level, radius, top, limit = (cp.Parameter(nonneg=True) for _ in range(4))
    x, own = cp.Variable(2, nonneg=True), rx.Wasserstein(SEEN.values, radius)
    problem = packing(x, x <= top, own=own, level=level, limit=limit)
    for level.value, radius.value, top.value, limit.value, optimum in [
        (0.6, 0, 1, 30, 2.2),
        (0.6, 0, 10, 30, 6.5625),
        (0.6, 0.2, 10, 30, 4.764706),
        (0.8, 0, 100, 300, 52.25806),
    ]:
        assert rx.solve(problem) == pytest.approx(optimum)
    level.value = 1.5
    with pytest.raises(rx.UnsupportedError, match="at most 1"):
        rx.solve(problem)


def test_a_plain_counterpart_refuses_to_outlive_the_values_that_it_was_written_for():
    level, extra = cp.Parameter(name="level", value=0.6), cp.Parameter(value=0.0)
    d, x = rx.Uncertain(rx.Empirical(SEEN["bread"])), cp.Variable()
    plain = rx.robust(cp.Problem(cp.Minimize(x), [rx.probability(x >= d + extra) >= level]))
    twin = pickle.loads(pickle.dumps(copy.deepcopy(plain)))
    extra.value = 1
    assert (plain.solve(solver="HIGHS"), twin.solve(solver="HIGHS")) == pytest.approx((6, 5))
    level.value = 0.8
    with pytest.raises(rx.UnsupportedError, match="`level` has changed.*rx.solve"):
        plain.solve(solver="HIGHS")
    assert rx.solve(plain) == pytest.approx(8)


def test_levels_and_probabilities_follow_the_labels():
    demand, stock = rx.Uncertain(rx.Empirical(SEEN)), rx.Variable(["milk", "bread"])
    served = rx.probability(stock >= demand, each=True) >= pd.Series({"bread": 0.5, "milk": 0.8})
    problem = cp.Problem(cp.Minimize(stock @ pd.Series({"bread": 1, "milk": 2})), [served])
    assert rx.solve(problem, over=rx.Empirical(SEEN[["milk", "bread"]])) == pytest.approx(21)
    table = rx.report(problem).set_index("row").loc[["bread", "milk"]]
    np.testing.assert_allclose(
        table[["level", "probability", "dual"]], [[0.5, 0.6, 1], [0.8, 0.8, 2]]
    )
    with pytest.raises(rx.UnsupportedError, match="rx.report"):
        rx.worst_case(served)


@pytest.mark.parametrize(
    ("row", "optimum"),
    [
        (lambda d, x, y: cp.abs(x - d[0]) <= y, 1.5),
        (lambda d, x, y: cp.square(d[0]) + cp.square(x) <= y, 25),
        (lambda d, x, y: cp.max(d) <= y, 7),
    ],
)
def test_rows_over_a_sample_may_be_curved_where_that_stays_exact(row, optimum):
    d, x, y = rx.Uncertain(rx.Empirical(SEEN.values)), cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Minimize(y), [rx.probability(row(d, x, y)) >= 0.6])
    assert rx.solve(problem) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("rule", "optimum"), [("exact", 11 / 5), ("affine", 13 / 3)])
def test_a_rule_may_stand_inside(rule, optimum):
    d = rx.Uncertain(rx.Empirical(SEEN["bread"]))
    y = rx.Adjustable((), d, rule=rule)
    rows = [rx.probability(y >= d) >= 0.6, y >= 0, y <= 20]
    assert rx.solve(cp.Problem(cp.Minimize(rx.expectation(y)), rows)) == pytest.approx(optimum)


def test_the_check_counts_and_does_not_trust_the_booleans(monkeypatch):
    monkeypatch.setattr(Sample, "_share_that_may_fail", lambda self, risk: 2 * risk)
    x = cp.Variable(2, bounds=[0, 10])
    with pytest.raises(cp.SolverError, match="has a probability of only 0.6"):
        rx.solve(packing(x, level=0.8))


@pytest.mark.filterwarnings("error")
def test_a_level_that_rests_on_few_failures_warns_and_names_tune():
    d, x = rx.Uncertain(rx.Empirical(np.arange(200))), cp.Variable()
    assert rx.solve(cp.Problem(cp.Minimize(x), [rx.probability(x >= d) >= 0.95])) == pytest.approx(
        189
    )
    for solve in rx.solve, rx.robust:
        with pytest.warns(UserWarning, match="only about 2 may fail.*rx.tune"):
            solve(cp.Problem(cp.Minimize(x), [rx.probability(x >= d) >= 0.99]))


BALL = rx.Wasserstein(SEEN.values, 0.1)


@pytest.mark.parametrize(
    ("own", "row", "cause"),
    [
        (rx.Wasserstein(SEEN.values, 0.1, order=2), lambda d, x: d[0] - x[0], "order 1 or inf"),
        (rx.Wasserstein(SEEN.values, 1, support=rx.Box(0, 20)), lambda d, x: d - x, "no support"),
        (BALL, lambda d, x: 1 - cp.multiply(d, x), "a decision multiplies"),
        (rx.Moments([1, 2], np.eye(2)), lambda d, x: d - x, "several uncertain rows"),
        (rx.Moments([1, 2], mad=1), lambda d, x: d[0] - x[0], "cov, and nothing else"),
        (rx.Mixture([BALL, BALL]), lambda d, x: d[0] - x[0], "takes rx.Empirical"),
        (rx.Empirical(SEEN.values), lambda d, x: cp.square(d[0] - x[0]) - 25, "not affine"),
    ],
)
def test_what_is_not_exact_is_refused_and_its_stand_in_is_solved(own, row, cause):
    x = cp.Variable(2, bounds=[0, 30])
    goal, excess = cp.Minimize(cp.sum(x)), row(rx.Uncertain(own), x)
    with pytest.raises(rx.UnsupportedError, match=f"{cause}.*rx.cvar"):
        rx.solve(cp.Problem(goal, [rx.probability(excess <= 0) >= 0.6]))
    assert np.isfinite(rx.solve(cp.Problem(goal, [rx.cvar(cp.max(excess), 0.6) <= 0])))


def test_a_plain_set_names_tune_and_two_uncertains_need_one_table():
    x, a, b = cp.Variable(), rx.Uncertain(rx.Empirical([1, 2])), rx.Uncertain(rx.Empirical([1, 2]))
    for inside, advice in (rx.Uncertain(rx.Box(0, 1)) + a, "rx.tune"), (a + b, "one Uncertain"):
        with pytest.raises(rx.UnsupportedError, match=advice):
            rx.solve(cp.Problem(cp.Minimize(x), [rx.probability(x >= inside) >= 0.9]))
