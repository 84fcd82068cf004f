"""Sums of maxima in the uncertainty, beside curved terms in the decisions alone."""

import itertools

import cvxpy as cp
import numpy as np

from tests.stress.reference import optimum
from tests.stress.sets import random_set


def newsvendor(rng, units):
    """Its worst case is that of the worst choice of a piece for each item."""
    n = rng.integers(2, 4)
    own, mean, (over, under) = random_set(rng, n), rng.uniform(2, 4, n), rng.uniform(1, 4, (2, n))
    weight, room = rng.uniform(0.5, 1, n), rng.uniform(3, 10)

    z, order = units.uncertain(own)[0], units.variable(n, nonneg=True)
    left = order - mean - z
    cost = cp.sum(cp.maximum(cp.multiply(over, left), cp.multiply(-under, left)))
    fits = units.at_most(cp.abs((weight + 0.2 * z) @ order - 1), room)
    problem = cp.Problem(units.minimize(cost), [fits])

    order, level = cp.Variable(n, nonneg=True), cp.Variable()
    rows = [s * (weight @ order - 1) + own.worst(0.2 * s * order) <= room for s in (1, -1)]
    for slope in map(np.array, itertools.product(*zip(over, -under, strict=True))):
        rows.append(slope @ (order - mean) + own.worst(cp.Constant(-slope)) <= level)
    return problem, optimum(cp.Minimize(level), rows)


_CURVES = [
    cp.sum_squares,
    cp.norm,
    lambda v: cp.sum(cp.exp(v)),
    lambda v: -cp.sum(cp.log(v + 3)),
    lambda v: -cp.geo_mean(v + 3),
    lambda v: cp.lambda_max(cp.diag(v) + 0.3),
]


def curved(rng, units):
    """One curve in the objective and one in a constraint, of an argument in units of its own."""
    n = rng.integers(2, 4)
    own, cost, weight = random_set(rng, n), rng.normal(size=n), rng.normal(size=n)
    first, second = rng.choice(_CURVES, 2)
    limit, size = second(np.zeros(n)).value + 1, float(units.draw(()))

    def restated(curve, v):
        """Through a variable that is `size` times as large, where the curve allows."""
        degree = {cp.sum_squares: 2, cp.norm: 1}.get(curve)
        return curve(v) if degree is None else curve(size * v) / size**degree

    z, x = units.uncertain(own)[0], units.variable(n)
    rows = [units.at_most((weight + z) @ x, 1), units.at_most(restated(second, x), limit)]
    rows.append(units.at_most(cp.abs(x), 2))
    problem = cp.Problem(units.minimize((cost + 0.3 * z) @ x + restated(first, x)), rows)

    x = cp.Variable(n)
    rows = [weight @ x + own.worst(x) <= 1, second(x) <= limit, x <= 2, x >= -2]
    return problem, optimum(cp.Minimize(cost @ x + own.worst(0.3 * x) + first(x)), rows)


FAMILIES = {"piecewise": newsvendor, "curved": curved}
