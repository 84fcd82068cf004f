"""Over a correlated set a rule's counterpart is as sparse as over one whose entries move alone."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from rocvx.algebra import axes

LINES, UNITS, FARMS = 30, 12, 8
RNG = np.random.default_rng(0)
SHIFT, WIND = RNG.normal(size=(LINES, UNITS)), RNG.normal(size=(LINES, FARMS))
MIXING, MEAN = RNG.uniform(0.2, 1, (FARMS, FARMS)) + np.eye(FARMS), RNG.uniform(5, 9, FARMS)
MASK = RNG.random((UNITS, FARMS)) < 0.7

SETS = {
    "ellipsoid": rx.Ellipsoid(MEAN, MIXING @ MIXING.T / 9),
    "asymmetric": rx.Asymmetric(MEAN, 0.8, 0.3, MIXING),
    "budget": rx.Symmetric(MEAN, MIXING / 3, norm=rx.DNorm(2.5)),
}


def network(wind_set, mask=None, by_hand=False):
    wind, limit = rx.Uncertain(wind_set), cp.Variable(LINES)
    if by_hand:
        power = cp.Variable(UNITS) + cp.Variable((UNITS, FARMS)) @ wind
    else:
        power = rx.Adjustable(UNITS, wind, mask)
    flow = SHIFT @ power + WIND @ wind
    rows = [cp.abs(flow) <= limit, cp.sum(power) + cp.sum(wind) == 100, power >= 0]
    return cp.Problem(cp.Minimize(cp.sum(limit)), rows), power


def nonzeros(problem, **options):
    return rx.robust(problem, **options).get_problem_data(cp.CLARABEL)[0]["A"].nnz


@pytest.mark.parametrize("by_hand", [False, True])
def test_correlation_does_not_fill_the_counterpart(by_hand):
    upright = network(rx.Symmetric(MEAN, 1), by_hand=by_hand)[0]
    size = nonzeros(upright)
    assert size < (11_000 if by_hand else 4_500)
    # Turning the slopes onto the axes costs the same however many lines use them.
    assert nonzeros(upright, over=SETS["ellipsoid"]) - size <= 3 * UNITS * FARMS**2


@pytest.mark.parametrize("name", SETS)
def test_the_optimum_is_that_of_the_filled_counterpart(name, monkeypatch):
    problem, _ = network(SETS[name], MASK)
    solver = cp.HIGHS if name == "budget" else cp.CLARABEL
    found, size = rx.solve(problem, "counterpart", solver=solver), nonzeros(problem)
    monkeypatch.setattr(axes, "LEAST_SAVING", np.inf)
    assert size < nonzeros(problem) / 2
    assert found == pytest.approx(rx.solve(problem, "counterpart"), rel=1e-6)


def test_slopes_stay_in_the_users_terms_and_within_the_mask():
    problem, power = network(SETS["asymmetric"], MASK)
    rx.robust(problem).solve(solver=cp.CLARABEL)
    assert not power.slope[~MASK].any()
    assert power.slope.sum(axis=0) == pytest.approx(-1, abs=1e-6)
    assert power.at(MEAN + 1) == pytest.approx(power.intercept + power.slope @ (MEAN + 1))
