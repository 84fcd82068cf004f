"""Each rule, with the rest of the package."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from tests.recourse.models import SITES, lot_sizing

RULES = "affine", "split", "exact"


class Shop:
    """Order at 1 now, or at 3 once demand is known. Leftovers cost 0.5."""

    def __init__(self, own, rule, statistic=lambda cost: cost, **options):
        self.demand = demand = rx.Uncertain(own, "demand")
        self.order = order = cp.Variable(own.shape, nonneg=True, name="order")
        self.rush = rush = rx.Adjustable(own.shape, demand, name="rush", rule=rule, **options)
        self.cost = cp.sum(order + 3 * rush + 0.5 * (order + rush - demand))
        self.rows = [order + rush >= demand, rush >= 0]
        self.problem = cp.Problem(cp.Minimize(statistic(self.cost)), self.rows)

    def best(self, data):
        """The second stage and the cost, in closed form."""
        short = np.asarray(data) - self.order.value
        total = self.order.value + 3 * short.clip(0) + 0.5 * (-short).clip(0)
        return short.clip(0), total.sum(axis=1)


@pytest.fixture
def own(history):
    return rx.fit(history, axes="identity", norm=rx.BudgetNorm(1.5), radius=2)


def test_an_exact_rule_is_the_best_response_anywhere(own, history):
    shop = Shop(own, "exact")
    promise = rx.solve(shop.problem)
    rush, cost = shop.best(history)
    assert shop.rush.at(history).to_numpy() == pytest.approx(rush, abs=1e-7)
    found = rx.evaluate(shop.problem, history)
    assert 0 < found.violation == (cost > promise).mean()
    assert found.realized == pytest.approx(cost.mean())


@pytest.mark.parametrize("rule", RULES)
def test_worst_case_and_report(own, rule):
    shop = Shop(own, rule)
    promise = rx.solve(shop.problem)
    point = rx.worst_case(shop.problem.objective)[shop.demand]
    assert own.replace(radius=2.00001).contains(point)
    assert rx.evaluate(shop.problem, point.to_frame().T).realized == pytest.approx(promise)
    table = rx.report(shop.problem)
    assert len(table) == 7 and table.worst_case_slack.min() == pytest.approx(0, abs=1e-5)
    assert table.dual[:3].sum() > 0


@pytest.mark.parametrize("rule", ["split", "exact"])
def test_tune_and_compare(own, history, rule):
    shop, options = Shop(own, rule), {"norm": 1, "axes": "identity"}
    tuned = rx.tune(shop.problem, history[:300], violation=0.2, kind="asymmetric", **options)
    assert rx.evaluate(shop.problem, history[300:]).violation < 0.2
    assert rx.solve(shop.problem, over=tuned.set) == pytest.approx(tuned.objective, rel=1e-6)
    table = rx.compare(shop.problem, history[:100], radius=[1, 2], **options).table
    assert (table.status == "optimal").all() and table.violation[0] > table.violation[1]


@pytest.mark.parametrize("rule", ["split", "exact"])
def test_a_solution_comes_back_from_a_worker(own, history, rule):
    shop = Shop(own, rule)
    found = rx.compare(shop.problem, history[:100], radius=[2], norm=1, n_jobs=2)
    found.solutions[0].load()
    assert shop.rush.at(history[:5]).shape == (5, 3)
    assert rx.evaluate(shop.problem, history[:100]).violation < 0.9


@pytest.mark.parametrize("rule", ["split", "exact"])
def test_backtest(own, history, rule):
    shop = Shop(own, rule)
    past = rx.backtest(shop.problem, history[:130], violation=0.2, start=100, norm=1)
    assert (past.table.status == "optimal").all() and past.violation < 0.5
    assert past.table.failed[past.table.realized > past.table.objective + 1e-3].all()


@pytest.mark.parametrize("rule", RULES)
def test_diagnose_and_the_dual_of_a_limit(rule):
    shop = Shop(rx.Box([4, 4], 6), rule)
    limits = [shop.order <= 3, shop.rush <= 2.5]
    found = rx.diagnose(cp.Problem(shop.problem.objective, shop.rows + limits))
    assert found.max_scale == pytest.approx(0.5, abs=1e-3) and len(found.conflicts) == 3
    rx.solve(cp.Problem(shop.problem.objective, shop.rows + limits[:1]))
    assert limits[0].dual_value == pytest.approx([2, 2], rel=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_parameters_are_read_at_each_solve(rule):
    radius, price = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    z = rx.Uncertain(rx.Symmetric([5, 5], 1, norm=1, radius=radius))
    y = rx.Adjustable(2, z, rule=rule)
    problem = cp.Problem(cp.Minimize(price * cp.sum(y)), [y >= z])
    for radius.value, price.value in (1, 2), (3, 1), (0, 4):
        assert rx.solve(problem) == pytest.approx(price.value * (10 + radius.value))


@pytest.mark.parametrize("rule", RULES)
def test_a_solved_model_can_be_copied(own, history, rule):
    shop = Shop(own, rule)
    promise = rx.solve(shop.problem)
    for other in copy.deepcopy(shop), pickle.loads(pickle.dumps(shop)):
        assert np.allclose(other.rush.at(history[:9]), shop.rush.at(history[:9]))
        assert rx.solve(other.problem) == pytest.approx(promise, rel=1e-6)


@pytest.mark.parametrize("statistic", [rx.expectation, lambda c: c + 0, lambda c: rx.cvar(c, 0.8)])
def test_over_observations_an_exact_rule_answers_new_ones_too(history, statistic, solver):
    shop = Shop(rx.Empirical(history[:40]), "exact", statistic)
    loss = shop.order - shop.demand
    direct = statistic(cp.sum(shop.order + cp.maximum(0.5 * loss, -3 * loss)))
    wanted = rx.solve(cp.Problem(cp.Minimize(direct)))
    assert rx.robust(shop.problem).solve(solver=solver) == pytest.approx(wanted, rel=1e-6)
    assert rx.solve(shop.problem, solver=solver) == pytest.approx(wanted, rel=1e-6)
    assert shop.rush.at(history).to_numpy() == pytest.approx(shop.best(history)[0], abs=1e-6)
    assert rx.evaluate(shop.problem, history).table.violation[1:].sum() == 0


def test_an_exact_rule_over_a_divergence_is_tuned(history):
    shop = Shop(rx.Divergence(history[:40], 0.1, "tv"), "exact", rx.expectation)
    tuned = rx.tune(shop.problem, history[:40])
    assert tuned.objective >= shop.best(history[:40])[1].mean() - 1e-6


def test_an_integer_rule():
    shop = Shop(rx.Scenarios([[1.5], [4.2]]), "exact", integer=True)
    assert rx.solve(cp.Problem(shop.problem.objective, [*shop.rows, shop.order == 1])) == (
        pytest.approx(1 + 12 + 0.4)
    )
    assert shop.rush.at([[1.5], [2.1]]).tolist() == [[1], [2]]


def test_a_quadratic_second_stage_over_scenarios():
    z = rx.Uncertain(rx.Empirical([1, 3]))
    y = rx.Adjustable(2, z, rule="exact")
    problem = cp.Problem(cp.Minimize(rx.expectation(cp.sum_squares(y))), [cp.sum(y) == z])
    assert rx.solve(problem) == pytest.approx(2.5, rel=1e-6)
    assert y.at(8) == pytest.approx([4, 4], rel=1e-6)


def test_an_observation_without_a_response_fails():
    shop = Shop(rx.Box([4], 6), "exact")
    problem = cp.Problem(cp.Minimize(cp.sum(shop.order)), [*shop.rows, shop.rush <= 1])
    assert rx.solve(problem) == pytest.approx(5)
    assert rx.evaluate(problem, [[3], [6], [6.01], [9]]).violation == 0.5
    with pytest.raises(rx.DataError, match="No value of `rush`"):
        shop.rush.at([7])
    shop.order.value = np.array([9.0])
    with pytest.raises(rx.RocvxError, match="`order` has changed"):
        rx.evaluate(problem, [[7]])


def test_two_rules_and_two_uncertains_share_a_second_stage():
    a, b = rx.Uncertain(rx.Box(0, 2)), rx.Uncertain(rx.Budget([0, 0], 1, gamma=1))
    y, w = rx.Adjustable((), [a, b], rule="exact"), rx.Adjustable((), [b, a], rule="exact")
    problem = cp.Problem(cp.Maximize(-y - 2 * w), [y + w >= a + cp.norm1(b), y <= 1, w >= 0])
    assert rx.solve(problem) == pytest.approx(-5)
    assert w.at({a: 1.5, b: [0.25, 0]}) == pytest.approx(0.75)
    blind = rx.Adjustable((), a, rule="exact")
    with pytest.raises(rx.UnsupportedError, match="Add it to depends_on"):
        rx.solve(cp.Problem(cp.Minimize(blind), [blind >= a + b[0]]))


@pytest.mark.parametrize("rule", ["split", "exact"])
def test_pareto_and_nominal(rule):
    z, x = rx.Uncertain(rx.Box(0, 2)), cp.Variable(bounds=[0, 2])
    y = rx.Adjustable((), z, rule=rule)
    problem = cp.Problem(cp.Minimize(x + y), [x + y >= z, y >= 0, x + y <= 2])
    assert rx.solve(problem, pareto=True) == pytest.approx(2)
    assert x.value + y.at(1) == pytest.approx(1, abs=1e-5)
    assert rx.evaluate(problem, [0, 1, 2]).violation == 0
    usual = rx.nominal(x + y)
    assert rx.solve(cp.Problem(cp.Minimize(usual), problem.constraints), over=rx.Box(0, 1)) == (
        pytest.approx(0.5)
    )
    assert usual.value == pytest.approx(0.5)


def test_nominal_follows_the_set_that_tune_chooses(history):
    demand = rx.Uncertain(rx.Box(pd.Series(0.0, history.columns), 1))
    with pytest.raises(rx.UnsupportedError, match="nominal"):
        rx.nominal("demand")
    stock = cp.Variable(3)
    goal = cp.Minimize(rx.nominal(cp.sum_squares(stock - demand)))
    tuned = rx.tune(cp.Problem(goal, [stock >= demand]), history, norm=2, spread="std")
    assert tuned.objective == pytest.approx(((stock.value - tuned.set.center) ** 2).sum(), rel=1e-5)


def test_a_split_rule_keeps_to_its_mask():
    z = rx.Uncertain(rx.Budget([0, 0], 1, gamma=2))
    gap = rx.Adjustable(2, z, "past", rule="split")
    problem = cp.Problem(cp.Minimize(rx.nominal(cp.sum(gap))), [gap >= cp.abs(z[0])])
    assert rx.solve(problem) == pytest.approx(1)
    assert np.array_equal(gap.at([-0.5, 9]), gap.at([-0.5, -9])) and gap.at([0, 9])[1] < 1e-6
    mixed = rx.Symmetric([0, 0], [[2, 1], [1, 2]])
    with pytest.raises(rx.UnsupportedError, match="leak"):
        rx.solve(problem, over=mixed)


def test_a_split_rule_over_a_ball_holds_on_its_rim():
    z = rx.Uncertain(rx.Asymmetric([0, 0], 1, 2))
    gap = rx.Adjustable(2, z, rule="split")
    problem = cp.Problem(cp.Minimize(cp.sum(gap)), [gap >= z, gap >= -z])
    assert rx.solve(problem) == pytest.approx(8**0.5, rel=1e-6)
    with pytest.raises(rx.UnsupportedError, match="must be convex"):
        rx.solve(cp.Problem(cp.Minimize(gap[0] - cp.square(z[0])), problem.constraints))


def test_rules_by_event_hold_in_each_event():
    z = rx.Uncertain(rx.Mixture([rx.Box(-2, -1), rx.Box(1, 3)], [0.5, 0.5]))
    gap, copy_of = (rx.Adjustable((), z, by_event=True) for _ in range(2))
    problem = cp.Problem(cp.Minimize(rx.expectation(gap)), [gap >= cp.abs(z), copy_of == 2 * z])
    assert rx.solve(problem) == pytest.approx(2.5)
    assert copy_of.at([-1.5, 2]) == pytest.approx([-3, 4], abs=1e-5)
    assert rx.evaluate(problem, [-2, -1, 1, 3]).violation == 0
    assert rx.report(problem).worst_case_slack.min() == pytest.approx(0, abs=1e-6)


def test_what_a_rule_cannot_do_is_refused_with_advice_that_works():
    sets = rx.Budget(np.full(3, 10), 10, gamma=1), rx.Symmetric(np.full(3, 10), 5)
    problem = lot_sizing("exact", 3, sets[0], SITES[:3])
    with pytest.raises(rx.UnsupportedError, match="to rx.solve"):
        rx.robust(problem)
    with pytest.raises(rx.UnsupportedError, match="a polyhedral norm"):
        rx.solve(problem, over=sets[1])
    with pytest.raises(rx.UnsupportedError, match="bounded"):
        rx.solve(problem, over=rx.Box(np.zeros(3), np.inf))
    corners = rx.Scenarios(10 + 10 * np.r_[np.eye(3), -np.eye(3)])
    with pytest.raises(rx.UnsupportedError, match="whole model"):
        rx.robust(problem.constraints[0], over=corners)
    assert rx.robust(problem, over=corners).solve() == pytest.approx(rx.solve(problem), rel=1e-6)


@pytest.mark.parametrize("own", [rx.Scenarios([0, 3, 10]), rx.Box(0, 10)], ids=["finite", "box"])
def test_the_nominal_value_of_an_exact_rule_is_its_response_at_the_centre(own):
    d, x, m = rx.Uncertain(own), cp.Variable(nonneg=True), cp.Variable()
    y, c = rx.Adjustable((), d, rule="exact"), own.center
    rows = [y >= 0, x + y >= d]

    def least(cost, *more):
        return rx.solve(cp.Problem(cp.Minimize(cost), [*rows, *more]))

    assert least(rx.nominal(2 * x + cp.square(y))) == pytest.approx(2 * c - 1, rel=1e-6)
    assert least(2 * x + y, rx.nominal(y) <= 1) == pytest.approx(9 + c)
    assert least(2 * x + y, rx.nominal(y) >= 12) == pytest.approx(12)
    assert y.at([c, 3]) == pytest.approx([12, 3], abs=1e-6)
    with pytest.raises(rx.UnsupportedError, match="m == rx.nominal"):
        least(y - rx.nominal(y))
    assert least(y - m, m == rx.nominal(y)) == pytest.approx(0, abs=1e-7)

    assert least(cp.abs(y - rx.nominal(d)), x == 10) == pytest.approx(0, abs=1e-7)
    assert y.at([0, 10]) == pytest.approx([c, c])


@pytest.mark.parametrize("rule", RULES)
def test_a_nominal_objective_is_realized_at_each_observation(rule):
    d = rx.Uncertain(rx.Box(0, 10))
    y = rx.Adjustable((), d, rule=rule)
    rx.solve(problem := cp.Problem(cp.Minimize(rx.nominal(2 * y)), [y == d]))
    found = rx.evaluate(problem, [1, 2, 9])
    assert (found.violation, found.realized) == pytest.approx((0, 8))


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_of_two_uncertains(rule):
    a, b = rx.Uncertain(rx.Box([-1, -1], 1)), rx.Uncertain(rx.Budget([0, 0, 0], 1, gamma=2))
    y = rx.Adjustable((), [a, b], rule=rule)
    assert rx.solve(cp.Problem(cp.Minimize(y - a[0]), [y >= a[0] + cp.sum(b)])) == pytest.approx(2)


def test_an_exact_rule_in_a_risk_term_over_moments_is_refused_but_over_events_is_not():
    shop = Shop(rx.Moments([2], mad=1, support=rx.Box(0, 9)), "exact", rx.expectation)
    with pytest.raises(rx.UnsupportedError, match="rush.*rx.Empirical"):
        rx.solve(shop.problem)
    events = rx.Mixture([rx.Empirical([[1], [3]]), rx.Empirical([[9]])], [0.8, 0.2])
    pooled = rx.Empirical([[1], [3], [9]], [0.4, 0.4, 0.2])
    assert rx.solve(shop.problem, over=events) == pytest.approx(rx.solve(shop.problem, over=pooled))


def test_a_day_without_a_response_fails_in_a_backtest(rng):
    data = np.r_[rng.normal(10, 1, 60), 30.0][:, None]
    shop = Shop(rx.fit(data[:60], norm=1), "exact")
    problem = cp.Problem(shop.problem.objective, [*shop.rows, shop.rush <= 1])
    past = rx.backtest(problem, data, 0.1, start=58)
    assert past.table.failed.iloc[-1] and past.decisions[shop.rush].iloc[-1].isna().all()


def test_a_time_mask_needs_one_order_of_the_periods():
    demand = rx.Uncertain(rx.Box(0, pd.Series({"wed": 1, "tue": 1, "mon": 1})))
    with pytest.raises(rx.UnsupportedError, match="time order"):
        rx.Adjustable(["mon", "tue", "wed"], demand, "past")


def test_pareto_minds_no_constant_and_says_where_it_cannot_help():
    d, t = rx.Uncertain(rx.Box(0, 10)), cp.Variable()
    y = rx.Adjustable((), d)
    value = rx.solve(cp.Problem(cp.Minimize(y + 1e9), [y >= d]), pareto=True)
    assert value - 1e9 == pytest.approx(10, abs=1e-4)
    with pytest.warns(UserWarning, match="changed nothing"):
        rx.solve(cp.Problem(cp.Minimize(t), [y >= d, y <= t]), pareto=True)
    paths = rx.Uncertain(rx.Scenarios([[0, 0], [1, 1]]))
    tree = rx.Adjustable(2, paths, "present", rule="exact")
    with pytest.raises(rx.UnsupportedError, match="pareto=True needs"):
        rx.solve(cp.Problem(cp.Minimize(cp.sum(tree)), [tree >= paths]), pareto=True)
