"""Terms that are not linear in the uncertainty, against a direct search or every vertex."""

import cvxpy as cp

from tests.stress.reference import optimum
from tests.stress.sets import random_set

_CONCAVE = [
    lambda v: cp.sum(cp.log(v + 4)),
    lambda v: cp.sum(cp.sqrt(v + 4)),
    lambda v: -cp.sum_squares(v - 0.3),
    lambda v: cp.min(v),
    lambda v: cp.sum(cp.entr(v + 4)),
]
_CONVEX = [
    lambda z, x: cp.norm(x - z),
    lambda z, x: cp.sum_squares(x - z),
    lambda z, x: cp.log_sum_exp(cp.multiply(z, x)) + cp.norm1(x - 1),
    lambda z, x: (z + 4) @ cp.square(x - 1) + z @ x + cp.norm1(x),
    lambda z, x: cp.sum(cp.pos(z - x) + 0.3 * cp.abs(x)),
]


def concave(rng, units):
    """The largest x with x times the worst of a concave term at most 30."""
    n = rng.integers(2, 4)
    own, term, slope = random_set(rng, n, curved=False), rng.choice(_CONCAVE), rng.normal(size=n)
    z, x = units.uncertain(own)[0], cp.Variable(nonneg=True)
    row = units.at_most(x * term(z) + x * (slope @ z + 25), 30)
    z = cp.Variable(n)
    worst = optimum(cp.Maximize(term(z) + slope @ z + 25), [own.A @ z <= own.b])
    return cp.Problem(units.maximize(x), [row]), 30 / worst


def convex(rng, units):
    n = rng.integers(2, 4)
    own, term = random_set(rng, n, curved=False), rng.choice(_CONVEX)
    problem = cp.Problem(units.minimize(term(units.uncertain(own)[0], units.variable(n))))
    x = cp.Variable(n)
    each = [term(vertex, x) for vertex in own.vertices]
    return problem, optimum(cp.Minimize(cp.max(cp.hstack(each))), [])


FAMILIES = {"concave terms": concave, "convex terms": convex}
