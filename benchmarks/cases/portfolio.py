"""The portfolio of Bertsimas and Sim (2004): returns in a budget set."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("Budget portfolio, 2,000 assets", (2000,)),
    Case("Budget portfolio, 20,000 assets", (20_000,), slow=("rsome",)),
    Case("Budget portfolio, 200,000 assets", (200_000,), slow=("rsome",), large=True),
]
WARM_UP = (10,)


def instance(n: int) -> Instance:
    i = np.arange(1, n + 1)
    deviation = 0.05 / (3 * n) * np.sqrt(2.0 * i * n * (n + 1))
    return Instance(n=n, mean=1.15 + 0.05 * i / n, deviation=deviation, gamma=5)


def ours(d: Instance) -> cp.Problem:
    returns = rx.Uncertain(rx.Budget(d.mean, d.deviation, gamma=d.gamma))
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1])


def nominal(d: Instance) -> cp.Problem:
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.mean @ x), [cp.sum(x) == 1])


def by_hand(d: Instance) -> cp.Problem:
    x, excess = cp.Variable(d.n, nonneg=True), cp.Variable(d.n, nonneg=True)
    level = cp.Variable(nonneg=True)
    worst = d.mean @ x - d.gamma * level - cp.sum(excess)
    return cp.Problem(
        cp.Maximize(worst), [cp.sum(x) == 1, excess + level >= cp.multiply(d.deviation, x)]
    )


def rsome(d: Instance) -> float:
    import rsome as rso
    from rsome import ro

    model = ro.Model()
    x, z = model.dvar(d.n), model.rvar(d.n)
    model.maxmin((d.mean + d.deviation * z) @ x, z <= 1, z >= -1, rso.norm(z, 1) <= d.gamma)
    model.st(x.sum() == 1, x >= 0)
    return rsome_optimum(model)
