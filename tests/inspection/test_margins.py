"""`flexibility`, `diagnose(...).critical` and `Scenarios(center=)`."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from tests.definitions import CASES, SIZE, largest


def heat_exchangers(deviation, rule="exact"):
    """The network of Grossmann and Floudas (1987)."""
    center = np.array([620, 388, 583, 313])
    t = rx.Uncertain(rx.Box(center - deviation, center + deviation), "t")
    q = rx.Adjustable((), t, rule=rule, name="q")
    return t, cp.Problem(cp.Minimize(0), network(t, q))


def network(t, q):
    return [
        t[1] - 0.67 * q <= 350,
        0.5 * q - 0.75 * t[0] - t[1] - t[2] <= -1388.5,
        q - 1.5 * t[0] - 2 * t[1] - t[2] <= -2044,
        q - 1.5 * t[0] - 2 * t[1] - t[2] - 2 * t[3] <= -2830,
        1.5 * t[0] + 2 * t[1] + t[2] + 3 * t[3] - q <= 3153,
    ]


def least_excess(point):
    q, excess = cp.Variable(), cp.Variable()
    rows = [row.expr <= excess for row in network(point, q)]
    return cp.Problem(cp.Minimize(excess), rows).solve(solver="HIGHS")


@pytest.mark.parametrize("deviation, index", [(10, 0.5), (2, 2.5)])
def test_the_heat_exchanger_network_has_its_published_index(deviation, index):
    t, problem = heat_exchangers(deviation)
    found = rx.flexibility(problem)
    assert found.index == pytest.approx(index, rel=1e-7)
    assert np.abs(found.critical[t] - t.set.center).max() == pytest.approx(5, rel=1e-5)
    assert least_excess(found.critical[t]) == pytest.approx(0, abs=1e-4)
    # Without q, these two say that t₂ − 3t₃ ≥ −376, which has a slack of 20 at the centre.
    assert [*map(id, found.constraints)] == [id(problem.constraints[row]) for row in (1, 4)]


def test_diagnose_names_the_critical_point():
    t, problem = heat_exchangers(10)
    found = rx.diagnose(problem)
    assert found.max_scale == pytest.approx(0.5, abs=1e-5)
    assert least_excess(found.critical[t]) == pytest.approx(0, abs=1e-4)

    demand, stock = rx.Uncertain(rx.Box(pd.Series({"a": 4, "b": 1}), 6)), cp.Variable(2)
    for limit, point in (5.5, {"a": 5.5, "b": 3.5}), (1, {"a": 5, "b": 3.5}), (9, None):
        found = rx.diagnose(cp.Problem(cp.Minimize(0), [demand <= stock, stock <= limit]))
        assert (dict(found.critical[demand]) if found.critical else None) == pytest.approx(
            point, abs=1e-5
        )


@pytest.mark.parametrize("rule, solver", [("affine", "CLARABEL"), ("split", "HIGHS")])
def test_rules_are_chosen_anew_and_the_design_stays(rule, solver):
    demand, size = rx.Uncertain(rx.Box(8, 12)), cp.Variable(integer=solver == "HIGHS")
    make = rx.Adjustable((), demand, rule=rule)
    rows = [make == demand, make >= 0, make <= size, size >= 15]
    rx.solve(problem := cp.Problem(cp.Minimize(size), rows), solver=solver)
    before = size.value, make.at(9), rows[3].dual_value, problem.value
    found = rx.flexibility(problem, solver=solver)
    assert (found.index, found.critical[demand]) == pytest.approx((2.5, 15), rel=1e-5)
    assert [id(c) for c in found.constraints] == [id(rows[0]), id(rows[2])]
    assert (size.value, make.at(9), rows[3].dual_value, problem.value) == before


def test_a_fixed_plan_is_limited_by_its_first_row_to_fail():
    center = pd.Series({"steel": 2.0, "wood": 3.0})
    use, x = rx.Uncertain(rx.Budget(center, 1, gamma=1), "use"), cp.Variable(2, value=[2, 1])
    loose, tight = use @ x <= 20, use @ x <= 12
    found = rx.flexibility(cp.Problem(cp.Maximize(use @ x), [loose, tight, x >= 0]))
    assert found.index == 2.5 and len(found.constraints) == 1 and found.constraints[0] is tight
    pd.testing.assert_series_equal(found.critical[use], pd.Series({"steel": 4.5, "wood": 3.0}))
    assert "250.0%" in repr(found) and "steel" in found._repr_html_()


@pytest.mark.parametrize("name", [*list(CASES)[:17], "rotated-3", "flat-1"])
def test_the_index_over_any_set_is_the_slack_over_the_reach(name, rng):
    case, y = CASES[name](rng), rng.normal(size=SIZE)
    reach = largest(case, [y])[0] - case.set.center @ y
    xi, limit = rx.Uncertain(case.set), case.set.center @ y + 1.7 * reach
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [xi @ cp.Variable(SIZE, value=y) <= limit]))
    assert found.index == pytest.approx(1.7, rel=1e-4)
    assert found.critical[xi] @ y == pytest.approx(limit, abs=1e-5)
    assert case.set.contains(case.set.center + (found.critical[xi] - case.set.center) / 1.701)


def test_a_solution_has_an_index_of_one_whatever_the_noise_in_its_idle_rows():
    use, x = rx.Uncertain(rx.Box([1, 1, 1], 3)), cp.Variable(3, nonneg=True)
    rows = [cp.multiply(use, x) <= [6, 0, 3e3], x <= 5]
    rx.solve(problem := cp.Problem(cp.Maximize(cp.sum(x)), rows), solver="CLARABEL")
    assert rx.flexibility(problem).index == pytest.approx(1, abs=1e-6)
    rx.solve(problem, over=rx.Box([0, 0, 0], 4))
    assert rx.flexibility(problem).index == pytest.approx(1, abs=1e-6)


def test_a_far_centre_and_a_curved_row_cost_no_digits():
    z, x = rx.Uncertain(rx.Box(2e7 - 15, 2e7 + 15)), cp.Variable(value=2e7 + 6)
    assert rx.flexibility(cp.Problem(cp.Minimize(0), [z <= x])).index == pytest.approx(0.4)
    z, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(value=25)
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [cp.square(z) <= x]))
    assert (found.index, found.critical[z]) == pytest.approx((3, 5))


def test_the_index_can_be_infinite_or_zero():
    z, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(value=0.0)
    y = rx.Adjustable((), z)
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [z * x <= 1, y >= z]))
    assert (found.index, found.critical, found.constraints) == (np.inf, {}, [])
    for rows, words in [
        ([z <= x + 1], "fails even"),
        ([z <= 5, x >= 1], "fails even"),
        ([y == z, y <= x], "fails even"),
        ([z <= x + 2], "no room"),
        ([z == x + 2], "no room"),
        ([rx.Uncertain(rx.Box(2, np.inf)) <= 5 + x, z <= 9], "no room"),
    ]:
        found = rx.flexibility(cp.Problem(cp.Minimize(0), rows))
        assert (found.index, found.critical[z]) == (0, 2)
        assert words in repr(found) and found.constraints


POINTS = np.array([8.0, 10, 12])
AMBIGUOUS = {
    "empirical": (rx.Empirical(POINTS), {"rule": "exact"}),
    "wasserstein": (rx.Wasserstein(POINTS, 0.1, support=rx.Box(8, 12)), {}),
    "mixture": (rx.Mixture([rx.Box(8, 9), rx.Box(11, 12)]), {"by_event": True}),
    "scenarios": (rx.Scenarios(POINTS), {"rule": "exact", "integer": True}),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_outside_a_risk_term_an_ambiguity_set_grows_in_its_values(name):
    demand = rx.Uncertain(AMBIGUOUS[name][0])
    make = rx.Adjustable((), demand, **AMBIGUOUS[name][1])
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [make >= demand, make <= 15]))
    assert (found.index, found.critical[demand]) == pytest.approx((2.5, 15), rel=1e-5)
    found = rx.diagnose(cp.Problem(cp.Minimize(0), [make >= demand, make <= 11]))
    assert (found.max_scale, found.critical[demand]) == pytest.approx((0.5, 11), rel=1e-5)


def test_the_critical_point_is_found_among_many_scenarios(rng):
    points = rng.normal(size=(70, 2))
    z = rx.Uncertain(rx.Scenarios(points))
    y, moves = rx.Adjustable((), z, rule="exact"), points - points.mean(axis=0)
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [y >= z[0], y <= 9 - z[1]]))
    worst = moves[moves.sum(axis=1).argmax()]
    assert found.index == pytest.approx((9 - z.set.center.sum()) / worst.sum())
    assert found.critical[z] == pytest.approx(z.set.center + found.index * worst)


def test_after_tune_each_service_level_grows_from_its_own_radius(rng):
    data = pd.DataFrame(rng.normal(10, 1, (300, 2)), columns=["a", "b"])
    demand, stock = rx.Uncertain(rx.fit(data)), cp.Variable(2)
    served = rx.probability(stock >= demand, each=True) >= [0.8, 0.9]
    rx.tune(problem := cp.Problem(cp.Minimize(cp.sum(stock)), [stock >= 0, served]), data)
    found = rx.flexibility(problem)
    assert found.index == pytest.approx(1, abs=1e-5) and found.constraints[0] is served
    assert (found.critical[demand] - stock.value).max() == pytest.approx(0, abs=1e-5)


def test_in_a_risk_term_an_ambiguity_set_grows_in_its_radius_or_is_refused():
    def index(given, limit):
        row = rx.expectation(cp.abs(rx.Uncertain(given) - 10)) <= cp.Variable(value=limit)
        found = rx.flexibility(cp.Problem(cp.Minimize(0), [row]))
        assert not found.critical
        return found.index

    assert index(rx.Wasserstein(POINTS, 0.5), 4 / 3 + 1) == pytest.approx(2, rel=1e-5)
    assert index(rx.Moments(10, 4), 6) == pytest.approx(3, rel=1e-5)
    with pytest.raises(rx.UnsupportedError, match=r"Empirical.*one distribution"):
        index(rx.Empirical(POINTS), 2)
    with pytest.raises(rx.UnsupportedError, match=r"Mixture.*weights"):
        index(rx.Mixture([rx.Box(8, 9), rx.Box(11, 12)], rx.Box([0.4, 0.4], 0.6)), 3)


def test_what_has_no_index_is_refused_with_its_cause():
    z, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(name="size")
    with pytest.raises(rx.RocvxError, match="`size` has no value"):
        rx.flexibility(cp.Problem(cp.Minimize(x), [z <= x]))
    with pytest.raises(rx.UnsupportedError, match="ignores the objective"):
        rx.flexibility(cp.Problem(cp.Minimize(z * x), [x >= 0]))
    x.value = 1.0
    with pytest.raises(
        rx.UnsupportedError, match="at 2 times their size, so the index is at least"
    ):
        rx.flexibility(cp.Problem(cp.Minimize(0), [z * cp.square(x) <= 100]))


@pytest.mark.parametrize("center, cost", [(None, 2100), ("none", 1900), (1, 1900), ([1] * 4, 1900)])
def test_the_centre_of_scenarios_is_the_nominal_case(center, cost):
    table = pd.DataFrame(np.vstack([np.ones(4), 1 - np.eye(4)]), ["none", *"abcd"], list("abcd"))
    up, on = rx.Uncertain(rx.Scenarios(table, center=center)), cp.Variable(4, boolean=True)
    power = rx.Adjustable(4, up, rule="exact")
    limit = cp.multiply(up, cp.multiply([100, 80, 60, 50], on))
    total = 100 * cp.sum(on) + rx.nominal(np.array([10, 20, 30, 40]) @ power)
    rows = [power >= 0, power <= limit, cp.sum(power) == 130]
    assert rx.solve(cp.Problem(cp.Minimize(total), rows)) == pytest.approx(cost)


def test_a_centre_is_matched_by_label_and_must_lie_in_the_set():
    table = pd.DataFrame([[0, 0], [4, 0], [0, 2]], list("xyz"), list("ab"))
    assert list(rx.Scenarios(table, center=pd.Series({"b": 0.5, "a": 1})).center) == [1, 0.5]
    for center, words in ([4, 2], "outside the set"), ("w", "rows are 'x'"), ([1, 2, 3], "shape"):
        with pytest.raises(rx.SetError, match=words):
            rx.Scenarios(table, center=center)


def test_the_critical_point_of_a_box_moves_every_entry_that_adds_to_the_limit():
    demand, capacity = rx.Uncertain(rx.Box([8, 17], [12, 23])), cp.Variable(value=39)
    make = rx.Adjustable(2, demand)
    found = rx.flexibility(cp.Problem(cp.Minimize(0), [make >= demand, cp.sum(make) <= capacity]))
    assert found.index == pytest.approx(1.8)
    assert found.critical[demand] == pytest.approx([13.6, 25.4])


def test_other_sets_go_through_robust_and_not_through_over():
    demand, stock, wider = rx.Uncertain(rx.Box(4, 6)), cp.Variable(value=7), rx.Box(1, 9)
    problem = cp.Problem(cp.Minimize(stock), [stock >= demand, stock <= 8])
    for tool in rx.flexibility, rx.sensitivity, rx.diagnose:
        with pytest.raises(rx.UnsupportedError, match=r"rx\.robust\(problem, over="):
            tool(problem, over=wider)
    assert rx.flexibility(restated := rx.robust(problem, over=wider)).index == pytest.approx(0.5)
    assert rx.diagnose(restated).max_scale == pytest.approx(0.75, abs=1e-5)
    assert rx.sensitivity(restated).table.objective[0] == pytest.approx(7)


@pytest.mark.parametrize("order", [1, np.inf])
def test_a_chance_constraint_that_binds_has_the_index_1(order, solver):
    data, stock = np.random.default_rng(0).normal(100, 10, 40), cp.Variable()
    demand = rx.Uncertain(rx.Wasserstein(data, 0.05, order=order))
    problem = cp.Problem(cp.Minimize(stock), [rx.probability(stock >= demand) >= 0.8])
    rx.solve(problem, solver=solver)
    assert rx.flexibility(problem).index == pytest.approx(1, abs=2e-5)
