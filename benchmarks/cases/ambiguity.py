"""The portfolio of least mean and CVaR over a Wasserstein ball (Mohajerin Esfahani and Kuhn 2018).

The ball has order 1 and the ℓ1 norm, and returns lie in a box. `nominal` is the sample average.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

_TITLE = "Wasserstein portfolio, 50 assets, {:,} observations"
CASES = [
    Case(_TITLE.format(200), (200,)),
    Case(_TITLE.format(1000), (1000,), slow=("rsome",)),
    Case(_TITLE.format(10_000), (10_000,), slow=("rsome",), large=True),
]
WARM_UP = (5, 3)


def instance(count: int, n: int = 50) -> Instance:
    rng, rank = np.random.default_rng(0), np.arange(1, n + 1) * 10 / n
    returns = rng.normal(0, 0.02, (count, 1)) + rng.normal(0.03 * rank, 0.025 * rank, (count, n))
    limit, tail, aversion = 1.5, 0.2, 10
    # As τ varies, the least expectation of the larger piece is the mean plus the weighted CVaR.
    pieces = [(-1, aversion), (-1 - aversion / tail, aversion * (1 - 1 / tail))]
    return Instance(
        n=n,
        returns=np.clip(returns, -limit, limit),
        limit=limit,
        radius=0.01,
        tail=tail,
        aversion=aversion,
        pieces=pieces,
    )


def ours(d: Instance) -> cp.Problem:
    returns = rx.Uncertain(rx.Wasserstein(d.returns, d.radius, support=rx.Box(-d.limit, d.limit)))
    x = cp.Variable(d.n, nonneg=True)
    loss = -returns @ x
    goal = rx.expectation(loss) + d.aversion * rx.cvar(loss, 1 - d.tail)
    return cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1])


def nominal(d: Instance) -> cp.Problem:
    x, threshold = cp.Variable(d.n, nonneg=True), cp.Variable()
    loss = -d.returns @ x
    cvar = threshold + cp.mean(cp.pos(loss - threshold)) / d.tail
    return cp.Problem(cp.Minimize(cp.mean(loss) + d.aversion * cvar), [cp.sum(x) == 1])


def by_hand(d: Instance) -> cp.Problem:
    """One multiplier of the box for each piece and asset serves all the observations."""
    x, threshold, price = cp.Variable(d.n, nonneg=True), cp.Variable(), cp.Variable(nonneg=True)
    worst, constraints = cp.Variable(len(d.returns)), [cp.sum(x) == 1]
    for slope, weight in d.pieces:
        rest, offset = cp.Variable(d.n), cp.Variable()
        constraints += [
            rest >= slope * x,
            rest >= -price,
            rest <= price,
            offset >= weight * threshold + d.limit * cp.sum(rest - slope * x),
            worst >= d.returns @ rest + offset,
        ]
    return cp.Problem(cp.Minimize(d.radius * price + cp.mean(worst)), constraints)


def rsome(d: Instance) -> float:
    import rsome as rso
    from rsome import E, dro

    model = dro.Model(len(d.returns))
    z, distance, ball = model.rvar(d.n), model.rvar(), model.ambiguity()
    for i, row in enumerate(d.returns):
        ball[i].suppset(z >= -d.limit, z <= d.limit, rso.norm(z - row, 1) <= distance)
    ball.exptset(E(distance) <= d.radius)
    ball.probset(model.p == 1 / len(d.returns))
    x, threshold = model.dvar(d.n), model.dvar()
    pieces = [slope * (z @ x) + weight * threshold for slope, weight in d.pieces]
    model.minsup(E(rso.maxof(*pieces)), ball)
    model.st(x.sum() == 1, x >= 0)
    return rsome_optimum(model)
