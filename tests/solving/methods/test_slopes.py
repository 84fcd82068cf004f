"""Starting with few slopes gives what the whole counterpart gives."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.methods import slopes

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def demands(periods, seed, unit=1.0, shape=()):
    rng = np.random.default_rng(seed)
    mean = unit * rng.uniform(60, 140, (*shape, periods))
    return rx.Uncertain(rx.Box(0.8 * mean, 1.2 * mean), "demand"), rng


def inventory(periods=10, seed=0, unit=1.0, most=75, room=150, price=None):
    demand, rng = demands(periods, seed, unit)
    make = rx.Adjustable((2, periods), demand, mask="past")
    stock = 70 * unit + cp.cumsum(cp.sum(make, axis=0) - demand)
    cost = cp.sum(cp.multiply(rng.uniform(1, 4, (2, periods)) if price is None else price, make))
    rows = [make >= 0, make <= most * unit, stock >= 0, stock <= room * unit]
    return cp.Problem(cp.Minimize(cost), rows)


def with_states(periods=10, seed=0):
    """The stock is a rule of its own, which equalities tie to the orders."""
    demand, rng = demands(periods, seed)
    order = rx.Adjustable(periods, demand, mask="past")
    stock = rx.Adjustable(periods + 1, demand, mask="past")
    rows = [stock[0] == 80, stock[1:] == stock[:-1] + order - demand, stock >= 0, order >= 0]
    cost = rng.uniform(1, 4, periods) @ order + 0.2 * cp.sum(stock)
    return cp.Problem(cp.Minimize(cost), [*rows, order <= 190])


def backlog(periods=10, seed=0):
    """A loop, with spoilage, a lead time, a first stage, and a rule that bounds each cost."""
    demand, rng = demands(periods, seed)
    order, cost = (rx.Adjustable(periods, demand, mask=mask) for mask in ("past", "present"))
    capacity, stock, rows = cp.Variable(nonneg=True), 250.0, []
    for t in range(periods):
        stock = 0.95 * stock + (order[t - 2] if t >= 2 else 0) - demand[t]
        rows += [cost[t] >= 0.3 * stock, cost[t] >= -4 * stock]
    total = rng.uniform(1, 2, periods) @ order + cp.sum(cost) + 0.3 * periods * capacity
    return cp.Problem(cp.Maximize(-total), [*rows, order >= 0, order <= capacity])


def products(periods=6, seed=0):
    """Each product sees its own demand, they share a machine, and the yield is uncertain too."""
    demand, rng = demands(periods, seed, shape=(3,))
    mask = np.einsum("pq,ts->ptqs", np.eye(3), np.tri(periods, k=-1)).astype(bool)
    make, extra = rx.Adjustable((3, periods), demand, mask), cp.Variable(periods, nonneg=True)
    hours = rx.Uncertain(rx.Symmetric(np.ones(periods), 0.2))
    stock = 60 + cp.cumsum(make - demand, axis=1)
    rows = [make >= 0, stock >= 0, cp.sum(make, axis=0) <= 280 + cp.multiply(hours, extra)]
    cost = cp.sum(cp.multiply(rng.uniform(1, 2, (3, periods)), make)) + cp.sum(extra)
    return cp.Problem(cp.Minimize(cost + 0.1 * cp.sum(stock)), rows)


def reservoir(periods=10, seed=0):
    """A lopsided box, and a quadratic cost on the usual day."""
    rng = np.random.default_rng(seed)
    inflow = rx.Uncertain(rx.Asymmetric(rng.uniform(8, 12, periods), 4, 1.5, norm="inf"), "demand")
    release = rx.Adjustable(periods, inflow, mask="past")
    level = 20 + cp.cumsum(inflow - release)
    cost = rx.nominal(cp.sum_squares(release - rng.uniform(6, 14, periods)) - 0.1 * cp.sum(level))
    return cp.Problem(cp.Minimize(cost), [release >= 7, release <= 15, level >= 12, level <= 28])


def slow_ramp(periods=10, seed=0):
    """No one period can make up for a surprise, so the first master is infeasible."""
    rng, shocks = np.random.default_rng(seed), np.where(np.arange(periods) % 4, 1, 20)
    demand = rx.Uncertain(rx.Box(100 - shocks, 100 + shocks))
    make = rx.Adjustable(periods, demand, mask="past")
    stock = cp.cumsum(make - demand)
    rows = [stock <= 26, stock >= -26, make <= 108, make >= 92]
    return cp.Problem(cp.Minimize(rng.uniform(1, 2, periods) @ make), rows)


MODELS = inventory, with_states, backlog, products, reservoir, slow_ramp


def by_slopes(problem, **options):
    """The method alone: it may not leave the model to its counterpart."""
    over = options.pop("over", None)
    outcome = slopes.solve_by_slopes(Model(problem, over=over), Settings.read(options))
    assert outcome is not None
    return outcome


@pytest.mark.parametrize("model", MODELS)
def test_the_optimum_is_the_counterparts(model, solver):
    problem = model(seed=solver == "HIGHS")
    expected = rx.solve(problem, "counterpart")
    assert np.isfinite(expected)
    assert by_slopes(problem, solver=solver).value == pytest.approx(expected, rel=1e-6)
    assert rx.solve(problem, "slopes", solver=solver) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", [inventory, reservoir])
def test_over_a_box_about_another_centre_the_rule_meets_every_row(model):
    problem = model()
    [demand] = problem.constraints[0].parameters()
    low, high = demand.nominal * 0.95, demand.nominal * 1.15
    expected = rx.solve(problem, "counterpart", over=rx.Box(low, high))
    assert by_slopes(problem, over=rx.Box(low, high)).value == pytest.approx(expected, rel=1e-6)
    corners = np.where(np.random.default_rng(0).random((200, 10)) < 0.5, low, high)
    assert rx.evaluate(problem, corners).violation == 0


@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_the_optimum_follows_the_units(unit):
    expected = unit * rx.solve(inventory(), "counterpart")
    assert by_slopes(inventory(unit=unit)).value == pytest.approx(expected, rel=1e-6)


def test_the_first_slopes_are_not_enough(monkeypatch):
    best = rx.solve(backlog(), "slopes")
    monkeypatch.setattr(slopes._FewSlopes, "_grow", lambda self, more: False)
    assert by_slopes(backlog()).value < best - 1
    assert slopes.solve_by_slopes(Model(slow_ramp()), Settings()) is None


@pytest.mark.parametrize("limits", [{"room": 30}, {"most": 40}])
def test_an_infeasible_model_is_proved_so(limits):
    assert rx.solve(inventory(**limits), "counterpart") == np.inf
    assert by_slopes(inventory(**limits)).status == cp.INFEASIBLE


def test_an_unbounded_model_is_unbounded():
    problem = inventory()
    endless = cp.Problem(cp.Maximize(problem.objective.expr), problem.constraints[::2])
    assert by_slopes(endless).status == cp.UNBOUNDED


def test_the_duals_are_the_slopes_of_the_optimum():
    problem = inventory()
    value = rx.solve(problem, "slopes")
    gain = (value - rx.solve(inventory(most=75.001), "counterpart")) / 0.001
    assert problem.constraints[1].dual_value.sum() == pytest.approx(gain, rel=1e-2)


def test_parameters_count_at_their_present_values():
    price = cp.Parameter((2, 10))
    problem = inventory(price=price)
    for seed in 0, 1:
        price.value = np.random.default_rng(seed).uniform(1, 4, (2, 10))
        expected = rx.solve(inventory(price=price.value), "counterpart")
        assert by_slopes(problem).value == pytest.approx(expected, rel=1e-6)
        assert rx.solve(problem, "slopes") == pytest.approx(expected, rel=1e-6)


def test_a_limit_leaves_a_safe_rule_and_a_bound(monkeypatch):
    best, grow = rx.solve(problem := backlog(), "counterpart"), slopes._FewSlopes._grow

    def grow_and_run_out(self, more):
        monkeypatch.setattr(Settings, "expired", True)
        return grow(self, more)

    monkeypatch.setattr(slopes._FewSlopes, "_grow", grow_and_run_out)
    outcome = by_slopes(problem)
    assert outcome.status == cp.USER_LIMIT and outcome.bound >= best > outcome.value
    assert Model(problem).worst_objective() == pytest.approx(outcome.value)


def test_other_models_are_left_to_the_counterpart():
    problem = inventory()
    [demand] = problem.constraints[0].parameters()
    budget = rx.Budget(demand.nominal, 10, gamma=3)
    assert slopes.solve_by_slopes(Model(problem, over=budget), Settings()) is None
    [_, slope] = problem.constraints[0].variables()
    held = cp.Problem(problem.objective, [*problem.constraints, cp.norm(slope, 1) <= 90])
    assert slopes.solve_by_slopes(Model(held), Settings()) is None


def test_auto_picks_it_for_many_periods_only():
    assert slopes.prefers_slopes(Model(inventory(96)))
    assert not slopes.prefers_slopes(Model(inventory(24)))
