"""Linear rows in one or two Uncertains, with or without integers. Some have no optimum."""

from functools import partial

import cvxpy as cp

from tests.stress.reference import optimum
from tests.stress.sets import random_set


def linear(rng, units, integers=0):
    """Maximize the worst of row 0, with every other row at most its limit."""
    n, m = rng.integers(2, 5) + integers, rng.integers(3, 6)
    sets = [random_set(rng, rng.integers(2, 4)) for _ in range(rng.choice([1, 1, 2]))]
    A, limit = rng.normal(size=(m, n + 1)), rng.uniform(1, 3, m) - 5 * (rng.random(m) < 0.03)
    effects = [
        0.3 * rng.normal(size=(own.size, m, n + 1)) * (rng.random((own.size, m, n + 1)) < 0.6)
        for own in sets
    ]
    top, nonneg = rng.choice([5, 5, 5, 1e9, 1e20]), bool(rng.random() < 0.5)

    x = units.variable(n - integers, nonneg=nonneg)
    whole = [cp.Variable(integers, boolean=True)] if integers else []
    v, moves = cp.hstack([x, *whole, 1]), [units.uncertain(own)[0] for own in sets]
    rows = A @ v
    for z, B in zip(moves, effects, strict=True):
        rows += sum(z[j] * (B[j] @ v) for j in range(z.size))
    limits = [units.at_most(rows[1:], limit[1:]), units.at_most(x, top), units.at_most(-5, x)]
    if top > 5:
        limits.append(units.at_most(cp.sum(x), 10))
    elif is_open := not integers and rng.random() < 0.15:
        del limits[1]
    problem = cp.Problem(units.maximize(-rows[0]), limits)

    x, switches = cp.Variable(x.size, nonneg=nonneg), cp.Parameter(integers) if integers else None
    v = cp.hstack([x, *[switches] * bool(integers), 1])
    worst = [
        A[i] @ v + sum(own.worst(B[:, i] @ v) for own, B in zip(sets, effects, strict=True))
        for i in range(m)
    ]
    limits = [x >= -5, *(worst[i] <= limit[i] for i in range(1, m))]
    limits += [cp.sum(x) <= 10] if top > 5 else [] if is_open else [x <= 5]
    return problem, optimum(cp.Maximize(-worst[0]), limits, switches)


FAMILIES = {"linear": linear, "integers": partial(linear, integers=3)}
