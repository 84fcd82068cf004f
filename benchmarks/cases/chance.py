"""The cheapest stock that meets ten correlated demands together, in 95% of the observations."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance

_LEVEL = 0.95

CASES = [
    Case(f"Joint chance constraint, {count:,} observations", (count,), seeds=3)
    for count in (1000, 5000)
]
WARM_UP = (200, 2)


def instance(count: int, products: int = 10, seed: int = 0) -> Instance:
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(count, 1)), rng.normal(size=(count, products))
    demand = np.exp(0.5 * (0.3**0.5 * shared + 0.7**0.5 * own))
    return Instance(demand=demand, price=np.geomspace(1, 100, products))


def ours(d: Instance) -> cp.Problem:
    stock, demand = cp.Variable(len(d.price)), rx.Uncertain(rx.Empirical(d.demand))
    return cp.Problem(cp.Minimize(d.price @ stock), [rx.probability(stock >= demand) >= _LEVEL])


def by_hand(d: Instance) -> float:
    """Each stock steps down its largest demands, as in Luedtke, Ahmed and Nemhauser (2010)."""
    count, products = d.demand.shape
    allowed = round((1 - _LEVEL) * count)
    order = np.argsort(-d.demand, axis=0)[: allowed + 1]
    tops = np.take_along_axis(d.demand, order, axis=0)
    used, place = np.unique(order[:-1].ravel(), return_inverse=True)
    fails = cp.Variable(len(used), boolean=True)
    skipped = cp.Variable((allowed, products), bounds=[0, 1])
    stock = tops[0] - cp.sum(cp.multiply(tops[:-1] - tops[1:], skipped), axis=0)
    rows = [skipped[1:] <= skipped[:-1], skipped.flatten("C") <= fails[place]]
    problem = cp.Problem(cp.Minimize(d.price @ stock), [*rows, cp.sum(fails) <= allowed])
    return problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-8)
