"""A long sum of rules is parsed as a product, however it is written, and means the same."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser import whole
from tests.algebra.test_running_sums import WRITINGS, inventory

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def terms(problem):
    return sum(len(group.form.row) for group in Model(problem).groups)


@pytest.mark.parametrize("writing", WRITINGS)
def test_twice_the_periods_are_parsed_into_four_times_the_terms(writing):
    short, long = (terms(inventory(n, WRITINGS[writing])[0]) for n in (36, 72))
    assert long < 4.3 * short


def participation(units=40, farms=12, lines=60):
    rng = np.random.default_rng(0)
    wind, limit = rx.Uncertain(rx.Symmetric(rng.uniform(5, 9, farms), 1)), cp.Variable(lines)
    usual, share = cp.Variable(units), cp.Variable(units)
    power = usual - share * cp.sum(wind - wind.nominal)
    flow = rng.normal(size=(lines, units)) @ power + rng.normal(size=(lines, farms)) @ wind
    rows = [flow <= limit, -flow <= limit, cp.sum(power) + cp.sum(wind) == 200, power >= 0]
    return cp.Problem(cp.Minimize(cp.sum(limit)), rows)


def moved_set():
    problem, demand = inventory(14)
    return rx.robust(problem, over=rx.Box(0.8 * demand.nominal, 1.1 * demand.nominal))


def peak_stock(rule):
    demand = rx.Uncertain(rx.Budget(np.full(16, 10), 2, gamma=3))
    order = rx.Adjustable(16, demand, mask="past", rule=rule)
    stock = cp.cumsum(order - demand)
    return cp.Problem(cp.Minimize(cp.max(cp.abs(stock))), [order >= 9, order <= 11])


def average_cost():
    demand = rx.Uncertain(rx.Empirical(np.random.default_rng(0).uniform(8, 12, (20, 12))))
    order = rx.Adjustable(12, demand, mask="past")
    stock = cp.cumsum(order - demand)
    return cp.Problem(cp.Minimize(rx.cvar(cp.sum(stock), 0.8)), [stock >= 0, order >= 0])


MODELS = {
    "rule by hand": participation,
    "another centre": moved_set,
    "absolute values": lambda: peak_stock("affine"),
    "split": lambda: peak_stock("split"),
    "risk": average_cost,
}


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "counterpart") for name in MODELS), ("another centre", "cuts")]
)
def test_a_product_has_the_optimum_of_its_terms(name, method, monkeypatch):
    monkeypatch.setattr(whole, "_LEAST_TERMS", np.inf)
    expected = rx.solve(MODELS[name](), "counterpart")
    monkeypatch.setattr(whole, "_LEAST_TERMS", 0)
    problem = MODELS[name]()
    assert Model(problem).symbols.sources.has_products
    assert rx.solve(problem, method) == pytest.approx(expected, rel=1e-6)


def test_a_running_sum_too_long_to_write_is_refused_before_it_is_begun():
    z = rx.Uncertain(rx.Box(0, np.ones(200_000)))
    with pytest.raises(rx.UnsupportedError, match="running sum of 200,000 entries"):
        rx.robust(cp.cumsum(z) <= cp.Variable())
