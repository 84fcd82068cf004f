"""Exact rules inside an expectation over a Wasserstein ball."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rocvx as rx
from benchmarks.cases import model
from rocvx.solving.two_stage import proofs
from tests.recourse.models import Supply

DATA = pd.DataFrame({"a": [2.0, 4, 5, 7, 11], "b": [1.0, 1, 6, 2, 3]})


def newsvendor(own, statistic=rx.expectation):
    """With an exact rule, and with the same loss as a maximum, which has a counterpart."""
    demand, order = rx.Uncertain(own), rx.Variable(["b", "a"], nonneg=True)
    loss, left = rx.Adjustable(["a", "b"], demand, rule="exact"), order - demand
    ruled = cp.Problem(cp.Minimize(statistic(loss.sum())), [loss >= left, loss >= -3 * left])
    direct = cp.Problem(cp.Minimize(statistic(cp.sum(cp.maximum(left, -3 * left)))))
    return ruled, direct, demand


def test_fifty_observations_have_their_known_optimum():
    assert rx.solve(model("wasserstein_recourse", 50, 20)) == pytest.approx(5823.00, abs=5e-3)


@pytest.mark.parametrize("shortage, integers", [(True, False), (False, True)])
def test_each_entry_stays_or_goes_to_a_side(shortage, integers, only_proof):
    data, ends, supply = (
        np.array([[0.3, -0.5], [-0.8, 0.9]]),
        (-1.5, 2),
        Supply(1, 2, shortage, integers),
    )
    points = np.array([p for row in data for p in itertools.product(*((v, *ends) for v in row))])
    owner = np.repeat([0, 1], 9)

    def dual(costs):
        price, worst = cp.Variable(nonneg=True), cp.Variable(2)
        moved = np.abs(points - data[owner]).sum(axis=1)
        return 0.7 * price + worst @ [0.25, 0.75], [worst[owner] >= costs - price * moved]

    own = rx.Wasserstein(data, 0.7, support=rx.Box(*ends), weights=[1, 3])
    problem, wanted = supply.ruled(own, rx.expectation), supply.written_out(points, dual)
    assert rx.solve(problem) == pytest.approx(wanted, rel=1e-6)
    only_proof(proofs.by_integers if shortage else proofs.by_rule)
    assert rx.solve(problem) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"support": rx.Box(0, np.inf)},
        {"support": rx.Box(0, 12), "shape": rx.Asymmetric([0, 0], [1, 2], [3, 1], norm=1)},
    ],
    ids=["open", "half open", "shaped"],
)
def test_it_is_the_loss_as_a_maximum_and_its_worst_distribution_attains_it(options):
    radius = cp.Parameter(nonneg=True)
    ruled, direct, demand = newsvendor(rx.Wasserstein(DATA, radius, **options))
    for radius.value in 0, 2:
        wanted = rx.solve(direct)
        assert rx.solve(ruled) == pytest.approx(wanted, rel=1e-6)
    points, chances = rx.worst_case(ruled.objective)[demand]
    assert list(points) == ["a", "b"] and chances.sum() == pytest.approx(1)
    [order] = direct.variables()
    left = (order.to_pandas() - points).to_numpy()
    assert chances @ np.maximum(left, -3 * left).sum(axis=1) == pytest.approx(wanted, rel=1e-5)
    assert rx.report(ruled).promised.iloc[-1] == pytest.approx(wanted, rel=1e-5)
    assert rx.evaluate(ruled, DATA).realized == pytest.approx(rx.evaluate(direct, DATA).realized)


def test_a_response_must_exist_all_over_the_support():
    z, x = rx.Uncertain(rx.Wasserstein([1, 2], 0.1)), cp.Variable()
    y = rx.Adjustable((), z, rule="exact")
    problem = cp.Problem(cp.Minimize(x + rx.expectation(y)), [y >= z, y <= x])
    assert rx.solve(problem) == np.inf
    bounded = rx.Wasserstein([1, 2], 0.1, support=rx.Box(0, 9))
    assert rx.solve(problem, over=bounded) == pytest.approx(9 + 1.6)


def test_compare_sweeps_the_radius():
    ruled, direct, _ = newsvendor(rx.Wasserstein(DATA, 1, support=rx.Box(0, 12)))
    found, wanted = (rx.compare(each, DATA, radius=[0.5]).table for each in (ruled, direct))
    assert found.objective.to_numpy() == pytest.approx(wanted.objective.to_numpy(), rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"norm": 2}, {"order": np.inf}, {"support": rx.Budget([6, 3], 9, gamma=1.5)}]
)
def test_other_balls_are_refused_with_advice_that_works(options):
    ruled, direct, _ = newsvendor(rx.Wasserstein(DATA, 1, **options))
    with pytest.raises(rx.UnsupportedError, match="order 1 with norm=1"):
        rx.solve(ruled)
    advised = rx.Wasserstein(DATA, 1, norm=1, support=rx.Box(0, 12))
    assert rx.solve(ruled, over=advised) == pytest.approx(rx.solve(direct, over=advised), rel=1e-6)


def test_a_cvar_is_refused_with_advice_that_works():
    own = rx.Wasserstein(DATA, 1, support=rx.Box(0, 12))
    ruled, direct, demand = newsvendor(own, lambda loss: rx.cvar(loss, 0.6))
    with pytest.raises(rx.UnsupportedError, match=r"t \+ rx.expectation\(excess\) / \(1 - a\)"):
        rx.solve(ruled)
    with pytest.raises(rx.UnsupportedError, match="to rx.solve"):
        rx.robust(ruled)
    t, excess, [loss] = (
        cp.Variable(),
        rx.Adjustable((), demand, rule="exact"),
        ruled.objective.expr.args,
    )
    rows = [*ruled.constraints, excess >= loss - t, excess >= 0]
    advised = cp.Problem(cp.Minimize(t + rx.expectation(excess) / 0.4), rows)
    assert rx.solve(advised) == pytest.approx(rx.solve(direct), rel=1e-6)
