"""`evaluate`, `report`, `worst_case` and `diagnose` on models with risk terms."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from rocvx.counterpart.model import Model
from rocvx.counterpart.risk import part
from rocvx.inspection import failures

PAST = pd.Series([2.0, 4, 5, 7, 11], index=list("abcde"))
FRESH = np.array([1.0, 3, 6, 8, 9, 10, 12, 4, 5, 2])


def newsvendor(own):
    demand, order = rx.Uncertain(own, "demand"), cp.Variable(name="order")
    return demand, order, cp.maximum(order - demand, 3 * (demand - order))


def costs(order, demand):
    return np.maximum(order - demand, 3 * (demand - order))


@pytest.mark.parametrize("cells", [2_000_000, 10])
def test_realized_is_the_sample_value_over_all_observations(monkeypatch, cells):
    for module in failures, part:
        monkeypatch.setattr(module, "_CHUNK_CELLS", cells)
    _, order, cost = newsvendor(rx.Wasserstein(PAST, 1))
    problem = cp.Problem(cp.Minimize(order + rx.expectation(cost) + 2 * rx.cvar(cost, 0.75)))
    rx.solve(problem)
    found, seen = rx.evaluate(problem, FRESH), np.sort(costs(order.value, FRESH))
    tail = (seen[-2:].sum() + seen[-3] / 2) / 2.5
    assert found.realized == pytest.approx(order.value + seen.mean() + 2 * tail)
    np.testing.assert_allclose(found.risks["realized"], [seen.mean(), tail])
    past = np.sort(costs(order.value, PAST))
    promised = [past.mean() + 3, (past[-1] + past[-2] / 4) / 1.25 + 3 / 0.25]
    np.testing.assert_allclose(found.risks["promised"], promised, rtol=1e-6)
    assert "promised" in repr(found) and "cvar(" in found._repr_html_()


def test_one_observation_breaks_a_robust_row_but_not_a_risk_term():
    demand, order, cost = newsvendor(rx.Empirical(PAST))
    limits = [rx.cvar(demand - order, 0.6) <= 0, demand <= order + 2]
    problem = cp.Problem(cp.Minimize(rx.expectation(cost)), limits)
    rx.solve(problem)
    found = rx.evaluate(problem, FRESH)
    assert order.value == pytest.approx(9) and found.violation == 0.1
    np.testing.assert_array_equal(found.table["violation"], [np.nan, np.nan, 0.1])
    assert found.table["largest_excess"][1] == pytest.approx((12 + 10 + 9 + 8) / 4 - 9)


def test_uncertainty_beside_a_risk_term_is_judged_with_the_term_as_promised():
    demand, extra = rx.Uncertain(rx.Wasserstein(PAST, 1)), rx.Uncertain(rx.Box(0, 5))
    stock = cp.Variable()
    problem = cp.Problem(cp.Minimize(stock), [rx.expectation(demand) + extra <= stock])
    assert rx.solve(problem) == pytest.approx(5.8 + 1 + 5)
    assert rx.evaluate(problem, {demand: 100 * FRESH, extra: FRESH}).violation == 0.5


def test_a_gain_is_promised_its_least_value_entry_by_entry():
    past = pd.DataFrame({"a": [1.0, 3], "b": [10.0, 30]})
    gain, x = rx.Uncertain(rx.Wasserstein(past, 0.5), "gain"), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= rx.expectation(gain)])
    rx.solve(problem)
    risks = rx.evaluate(problem, past[["b", "a"]] * 2).risks
    assert list(risks["row"]) == ["a", "b"] and set(risks["term"]) == {"expectation(gain)"}
    np.testing.assert_allclose(risks[["promised", "realized"]], [[1.5, 4], [19.5, 40]])


def test_a_maximized_objective_is_realized_in_its_own_sign():
    gain, x = rx.Uncertain(rx.Divergence(PAST, 0.1)), cp.Variable()
    goal = cp.Maximize(rx.expectation(gain * x) - rx.cvar(-gain * x, 0.8))
    rx.solve(problem := cp.Problem(goal, [x == 2]))
    assert rx.evaluate(problem, FRESH).realized == pytest.approx(2 * (6 + 1.5))


def test_losses_of_different_decisions_are_pooled():
    demand, order, cost = newsvendor(rx.Empirical(PAST))
    model, lines = Model(cp.Problem(cp.Minimize(order + rx.cvar(cost, 0.5)))), []
    [objective] = model.expansions
    for order.value, seen in [(1, 2.0), (5, 4.0), (3, 6.0), (7, 7.0)]:
        values = model.symbols.sources.values()
        lines.append(objective.losses_at({demand: np.array([[seen]])}, values))
    assert objective.pooled(np.vstack(lines)).mean() == pytest.approx(4 + (9 + 3) / 2)


def test_report_ends_with_each_risk_term():
    _, order, cost = newsvendor(rx.Wasserstein(PAST, 2))
    problem = cp.Problem(cp.Minimize(rx.expectation(cost)))
    rx.solve(problem)
    last = rx.report(problem).iloc[-1]
    assert last["term"].startswith("expectation(maximum(")
    assert (last["promised"], last["realized"]) == pytest.approx((10.4, 4.4))


def test_the_worst_distribution_for_a_mean_absolute_deviation():
    demand, order = rx.Uncertain(rx.Moments(100, mad=20, support=rx.Box(40, 200))), cp.Variable()
    goal = cp.Minimize(rx.expectation(cp.maximum(order - demand, 4 * (demand - order))))
    rx.solve(cp.Problem(goal))
    points, probabilities = rx.worst_case(goal)[demand]
    np.testing.assert_allclose(points, [40, 100, 200], atol=1e-3)
    np.testing.assert_allclose(probabilities, [1 / 6, 11 / 15, 1 / 10], atol=1e-5)


def test_reweighted_observations_keep_their_index():
    loss = rx.Uncertain(rx.Divergence(PAST, 0.1, "tv"))
    points, probabilities = rx.worst_case(rx.expectation(loss) <= 9)[loss]
    pd.testing.assert_series_equal(points, PAST)
    assert list(probabilities[list("abcde")]) == pytest.approx([0.1, 0.2, 0.2, 0.2, 0.3])


def test_a_worst_distribution_follows_the_labels_of_the_uncertain():
    past = pd.DataFrame({"a": [1.0, 3], "b": [10.0, 30]})
    z, other = rx.Uncertain(rx.Empirical(past)), rx.Uncertain(rx.Box(0, 2))
    ball = rx.Wasserstein(past[["b", "a"]], 1, order=np.inf)
    found = rx.worst_case(rx.robust(rx.expectation(z) + other <= [9, 1], over={z: ball}), "a")
    assert list(found[z][0]) == ["a", "b"]
    np.testing.assert_allclose(found[z][0].sort_values("a"), [[2, 10], [4, 30]], atol=1e-6)
    assert found[other] == 2


def test_of_two_equally_steep_sides_the_one_with_observations_is_worst():
    demand = rx.Uncertain(rx.Wasserstein(PAST, 1))
    for middle in -5, 20:
        points, probabilities = rx.worst_case(rx.expectation(cp.abs(demand - middle)) <= 0)[demand]
        assert probabilities @ abs(points - middle) == pytest.approx(abs(5.8 - middle) + 1)


def test_a_worst_case_that_is_only_approached_says_so_and_a_support_attains_it():
    demand = rx.Uncertain(rx.Wasserstein(PAST, 1))
    goal = cp.Minimize(rx.expectation(cp.pos(demand - 20)))
    with pytest.raises(rx.RocvxError, match="only approached.*bounded support"):
        rx.worst_case(goal)
    bounded = rx.robust(goal, over=rx.Wasserstein(PAST, 1, support=rx.Box(0, 31)))
    points, probabilities = rx.worst_case(bounded)[demand]
    assert (points[-1], probabilities[-1]) == pytest.approx((31, 1 / 20), abs=1e-5)


@pytest.mark.parametrize(
    ("own", "scale"),
    [
        (rx.Wasserstein(PAST, 4), 0.3),
        (rx.Divergence(PAST, 0.2, "tv"), 1.2 / 9 / 0.2),
        (rx.Moments(rx.Box(3.8, 7.8)), 0.6),
        (rx.Mixture([rx.Wasserstein(PAST, 8), rx.Empirical(PAST)]), 0.3),
    ],
)
def test_diagnose_shrinks_the_radius(own, scale):
    demand, stock = rx.Uncertain(own), cp.Variable()
    limits = [rx.expectation(demand) <= stock, stock <= 7]
    found = rx.diagnose(cp.Problem(cp.Minimize(stock), limits))
    assert found.max_scale == pytest.approx(scale, abs=1e-4) and len(found.conflicts) == 2


def test_diagnose_shrinks_the_support_for_a_row_without_risk_terms():
    demand, stock = rx.Uncertain(rx.Empirical(PAST)), cp.Variable()
    found = rx.diagnose(cp.Problem(cp.Minimize(stock), [demand <= stock, stock <= 8.4]))
    assert found.max_scale == pytest.approx(0.5, abs=1e-4)
