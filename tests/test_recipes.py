"""The manual's recipes, run as they stand and compared with enumeration in plain NumPy."""

import itertools
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from pytest import approx

import rocvx as rx
from tests.test_docs import BLOCK, ROOT


def recipe(title):
    """The names that one recipe leaves behind, when it is run after the imports alone."""
    imports, *sections = (ROOT / "docs" / "recipes.md").read_text("utf-8").split("\n## ")
    [section] = [each for each in sections if each.startswith(title)]
    names = {}
    for code, _ in BLOCK.findall(imports + section):
        exec(code, names)
    return SimpleNamespace(**names)


def test_operating_modes_cost_what_the_corners_of_each_mode_say():
    r = recipe("Several operating modes")
    modes = ([70, 90], [10, 30]), ([10, 30], [40, 60])
    peaks = np.array([max(map(sum, itertools.product(*ranges))) for ranges in modes])
    contracts = np.arange(151)
    bills = 2 * contracts + 4 * np.maximum(peaks - contracts[:, None], 0) @ [0.4, 0.6]
    assert r.site.value == approx(peaks.max() + bills.min())
    assert r.contract.value == approx(contracts[bills.argmin()])

    bought = rx.Adjustable((), r.load, by_event=True)
    waiting = cp.Problem(cp.Minimize(rx.expectation(bought)), [bought >= r.load.sum()])
    assert rx.solve(waiting) == approx(peaks @ [0.4, 0.6])


def merit_order(available):
    """The cost of meeting a demand of 130 from the cheapest units first."""
    output = np.diff(np.minimum(np.cumsum(available * [100, 80, 60, 50]), 130), prepend=0)
    return output @ [10, 20, 30, 40] if output.sum() == approx(130) else np.inf


def test_commitment_with_outages_is_the_best_of_all_commitments():
    r = recipe("Any one unit may fail")
    plans = np.array(list(itertools.product([0, 1], repeat=4)))
    outage = np.array([max(merit_order(on * up) for up in 1 - np.eye(4)) for on in plans])
    safe = plans[np.isfinite(outage)]
    usual, mean = (min(100 * on.sum() + merit_order(on * up) for on in safe) for up in (1, 0.8))
    assert r.commitment.value == approx(usual)

    dispatch = r.output.at(r.cases.loc["hydro"])
    assert dispatch.sum() == approx(130)
    assert (dispatch <= r.units.capacity * [0, 1, 1, 0] + 1e-6).all()

    assert rx.solve(r.commitment, over=rx.Scenarios(r.cases)) == approx(mean)
    worst = cp.Problem(cp.Minimize(100 * r.on.sum() + r.output @ r.units.price), r.rows)
    assert rx.solve(worst) == approx((100 * plans.sum(axis=1) + outage).min())


def test_the_plan_of_least_regret_is_the_best_on_a_grid():
    r = recipe("Min-max regret")
    plans = np.array([(wheat, corn) for wheat in range(101) for corn in range(101 - wheat)])
    profits = plans @ r.margins.to_numpy().T
    regrets = (profits.max(axis=0) - profits).max(axis=1)
    assert r.farm.value == approx(profits.min(axis=1).max())
    assert r.regret.value == approx(regrets.min())
    assert r.area.value == approx(plans[regrets.argmin()])


def test_the_checks_that_shrink_delays_are_the_best_of_all_choices():
    r = recipe("A deviation that a decision can shrink")
    choices = np.array(list(itertools.product([0, 1], repeat=3)))
    two_largest = np.sort((1 - 0.75 * choices) * [8, 4, 1])[:, 1:].sum(axis=1)
    totals = 31 + two_largest + choices.sum(axis=1)
    assert r.project.value == approx(totals.min())
    assert r.checked.value == approx(choices[totals.argmin()])


def test_an_amount_that_is_split_by_its_check_is_accepted():
    delay = recipe("A deviation that a decision can shrink").delay
    unchecked, checked = cp.Variable((2, 3), nonneg=True)
    cost = delay @ (unchecked + 0.25 * checked) + cp.sum(checked)
    assert rx.solve(cp.Problem(cp.Minimize(cost), [unchecked + checked == 1])) == approx(5)


def test_independent_prices_and_demands_meet_in_every_pair():
    r = recipe("Prices and demands that are independent")
    ahead = np.linspace(0, 3, 31)
    corners = [2.5 * ahead + p * (d - ahead) for p in (2, 3) for d in (4, 5)]
    assert r.purchase.value == approx(np.max(corners, axis=0).min())
    short = np.maximum(r.demands.to_numpy() - ahead, 0).mean(axis=0)
    assert r.average.value == approx((2.5 * ahead + r.prices.price.mean() * short).min())
