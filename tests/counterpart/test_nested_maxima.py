"""Maxima that share a term, as waiting times do, count the pieces that they truly have."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx


def waiting(durations, slots, costs, positive=cp.pos):
    wait = total = 0
    for i, cost in enumerate(costs):
        wait = positive(wait + durations[i] - slots[i])
        total = total + cost * wait
    return total


def test_four_appointments_under_moments():
    mean = np.array([30, 45, 40, 55])

    def spreads(z):
        return [cp.square(z - mean) <= np.square([6, 9, 4, 12]), cp.square(cp.sum(z - mean)) <= 400]

    z = rx.Uncertain(rx.Moments(mean, support=rx.Box(np.zeros(4), np.inf), on_average=spreads))
    x = cp.Variable(4, nonneg=True)
    cost = rx.expectation(waiting(z, x, [1, 1, 1, 2]))
    value = rx.solve(cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 180]))
    assert value == pytest.approx(32.86301, rel=1e-5)


def slopes(count):
    """Those of the pieces of the total wait: one for each choice of who waits."""
    for waits in itertools.product([0, 1], repeat=count):
        slope, later = np.zeros(count), 0
        for i in reversed(range(count)):
            slope[i] = later = waits[i] * (later + 1)
        yield slope


@pytest.mark.parametrize("weight", [1.0, "Parameter"])
def test_eight_appointments_over_an_ellipsoid(weight):
    mean, x = np.linspace(30, 50, 8), cp.Variable(8)
    costs = [1.0 if weight == 1 else cp.Parameter(nonneg=True, value=1.0) for _ in mean]
    cost, row = waiting(rx.Uncertain(rx.Symmetric(mean, 9)), x, costs), cp.sum(x) == 340
    S = np.array(list(slopes(8)))
    by_hand = cp.max(S @ (mean - x) + 9 * np.linalg.norm(S, axis=1))
    wanted = cp.Problem(cp.Minimize(by_hand), [row]).solve("CLARABEL")
    assert rx.solve(cp.Problem(cp.Minimize(cost), [row])) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("level", [0, 0.5])
def test_eight_appointments_inside_a_risk_term(level, rng):
    """With no support, each unit of distance adds the steepest slope, which is 8."""
    data, slots = rng.uniform(30, 50, (4, 8)), np.full(8, 42)
    z = rx.Uncertain(rx.Wasserstein(data, 0.5))
    losses = np.sort(waiting(data.T, slots, np.ones(8), lambda wait: np.maximum(wait, 0)))
    wanted = losses[int(4 * level) :].mean() + 0.5 * 8 / (1 - level)
    risk = rx.cvar(waiting(z, slots, np.ones(8)), level)
    assert rx.solve(cp.Problem(cp.Minimize(risk))) == pytest.approx(wanted, rel=1e-6)


def test_thirteen_appointments_are_refused_with_their_true_count():
    z = rx.Uncertain(rx.Symmetric(np.full(13, 40), 9))
    with pytest.raises(rx.UnsupportedError, match=r"about 2\^13 linear pieces"):
        rx.robust(waiting(z, cp.Variable(13), np.ones(13)) <= 100)
