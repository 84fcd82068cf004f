"""`robust()` hands its counterpart to CVXPY unscaled, so each set must bring its own units."""

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from tests.stress.sets import random_set
from tests.stress.units import Units


@pytest.mark.parametrize("seed", range(30))
def test_a_polytope_in_any_units_has_the_support_and_counterpart_of_its_vertices(seed, solver):
    rng = np.random.default_rng(seed)
    drawn, unit, y = random_set(rng, 3, curved=False), Units(rng).draw(3), rng.normal(size=3)
    own, x = drawn.make(unit), cp.Variable(3)
    assert own.support(y / unit) == pytest.approx((drawn.vertices @ y).max(), rel=1e-6, abs=1e-7)
    assert own.contains(0.999 * drawn.vertices * unit + 0.001 * own.center).all()

    z = cp.multiply(1 / unit, rx.Uncertain(own))
    ours, theirs = rx.robust(z @ x <= 1), drawn.vertices @ x <= 1
    values = [cp.Problem(cp.Maximize(y @ x), [row, x <= 5, x >= -5]) for row in (ours, theirs)]
    assert values[0].solve(solver) == pytest.approx(values[1].solve(solver), rel=1e-5)


def test_a_rule_over_kilograms_in_a_model_in_tonnes():
    tonnes = np.array([[10, 14, 8, 12], [3, 4, 2, 3]])
    values = []
    for unit in 1, 1000:
        demand = rx.Uncertain(rx.Budget(*unit * tonnes, gamma=2) & rx.Box(0, np.inf))
        order, on = rx.Adjustable(4, demand, mask="past"), cp.Variable(4, boolean=True)
        stock = cp.cumsum(order - demand / unit)
        cost = order @ [1, 1.5, 1.2, 2] + 0.3 * cp.sum(stock) + cp.sum(on)
        problem = cp.Problem(cp.Minimize(cost), [stock >= 0, order >= 0, order <= 20 * on])
        values += [rx.solve(problem), rx.robust(problem).solve(solver="HIGHS")]
    assert values == pytest.approx([74.4] * 4)


def test_a_finite_set_inside_a_convex_set_is_refused_and_scenarios_serve():
    with pytest.raises(rx.SetError, match="rx.Scenarios"):
        rx.ConvexSet(2, lambda z: [cp.FiniteSet(z, [0, 1]), cp.sum(z) <= 1.5])
    assert rx.Scenarios([[0, 0], [0, 1], [1, 0]]).support([5, 3]) == 5
