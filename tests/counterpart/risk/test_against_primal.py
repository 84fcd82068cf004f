"""Every ambiguity set, against a search over the distributions on a grid.

No distribution on the grid may be worse than the counterpart says. With the points of rocvx's own
worst distribution added to the grid, the search must reach that value.
"""

from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import rocvx as rx
from tests.counterpart.risk import primal
from tests.counterpart.risk.primal import INF, divergence, mixture, moments, values, wasserstein


def newsvendor(a, b, x, m):
    return m.maximum(x[0] - a, 3 * (a - x[0])) + m.maximum(2 * (x[1] - b), b - x[1])


def linear(a, b, x, m):
    return a * x[0] - b * x[1]


def coupled(a, b, x, m):
    return m.maximum(m.maximum(a * x[0] + b, x[1] - 2 * b - a), 0.3 * b * x[2])


# Each gives the loss under the expectation, and the level and loss of each CVaR.
ROWS = {
    "linear": lambda *v: (linear(*v), []),
    "sum of maxima": lambda *v: (newsvendor(*v), []),
    "three pieces": lambda *v: (coupled(*v), []),
    "mean and cvar": lambda *v: (linear(*v), [(0.7, linear(*v))]),
    "cvar of a sum": lambda *v: (0 * v[0], [(0.6, newsvendor(*v))]),
    "two cvars": lambda *v: (-v[0], [(0.5, linear(*v)), (0.8, v[3].abs(v[1] - v[2][2]))]),
}


def _sets():
    supports = list(primal.SUPPORTS)
    for norm, order, support in product([1, 2, INF], [1, 2, INF], supports):
        yield partial(wasserstein, norm=norm, order=order, support=support)
    for (norm, order), support, shape in product(
        [(1, 1), (2, 1), (2, 2), (INF, INF)], ["free", "box"], ["upright", "rotated"]
    ):
        yield partial(wasserstein, norm=norm, order=order, support=support, shape=shape)
    for kind in None, "kl", "burg", "chi2", "tv":
        yield partial(divergence, kind=kind)
    knowledge = ["cov", "diagonal", "mad", "average", "cov mad", "means cov", "means mad"]
    for known, support in product([*knowledge, "cov mad average"], ["free", "box", "orthant"]):
        yield partial(moments, known=known, support=support)
    for known, support in product(["mean", "means", "cov", "mad"], ["diamond", "disc"]):
        yield partial(moments, known=known, support=support)
    yield partial(moments, known="mean", support="box")
    for name in MIXTURES:
        yield partial(events, name=name)


MIXTURES = {
    "values": lambda rng: mixture(rng, [values("box"), values("diamond")]),
    "doubted": lambda rng: mixture(rng, [values("box"), values("disc"), values("diamond")], 0.15),
    "mixed": lambda rng: mixture(
        rng, [wasserstein(rng, 1, 1, "box"), moments(rng, "mad", "box"), divergence(rng, "tv")]
    ),
    "nested": lambda rng: mixture(rng, [MIXTURES["values"](rng), divergence(rng, "chi2")]),
}


def events(rng, name):
    return MIXTURES[name](rng)


SETS = list(_sets())


def check(make, row, seed):
    rng = np.random.default_rng(seed)
    defined, decided = make(rng), rng.uniform(-1, 1.5, 3)
    z, x = rx.Uncertain(defined.set), cp.Variable(3)
    mean, tails = ROWS[row](z[0], z[1], x, cp)
    goal = cp.Minimize(rx.expectation(mean) + sum(rx.cvar(loss, level) for level, loss in tails))
    problem = cp.Problem(goal, [x == decided])
    solver = "HIGHS" if defined.is_linear and seed % 2 else "CLARABEL"
    claimed = pytest.approx(rx.robust(problem).solve(solver=solver), rel=1e-4, abs=1e-4)
    assert rx.robust(goal).value == claimed  # found afresh, as the check after a solve does
    points = np.vstack([defined.points, primal.grid()])
    try:
        found, attained = rx.worst_case(goal)[z][0], True
    except rx.RocvxError as error:
        assert "only approached" in str(error)
        found, attained = points[:0], False
    points = np.vstack([points, found])
    searched = primal.worst(defined, points, *ROWS[row](*points.T, decided, np))
    if attained:
        assert searched == claimed
    else:
        assert make.keywords["support"] in ("free", "orthant")
        assert 1e-6 < claimed.expected - searched < 0.2 * max(abs(searched), 1)


def _name(make):
    return "-".join([make.func.__name__, *map(str, make.keywords.values())])


@pytest.mark.parametrize("make", SETS, ids=_name)
def test_the_counterpart_is_the_worst_case_over_the_set(make):
    seed = SETS.index(make)
    check(make, list(ROWS)[(seed + seed // len(ROWS)) % len(ROWS)], seed)
