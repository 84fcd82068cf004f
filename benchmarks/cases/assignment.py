"""An assignment of booleans whose costs lie in a budget set."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("Assignment, 25 × 25, Γ = 5", (25, 5), slow=("rsome", "earlier"), tolerance=1e-4),
    Case("Assignment, 40 × 40, Γ = 10", (40, 10), slow=("rsome", "earlier"), tolerance=1e-4),
    Case("Assignment, 125 × 125, Γ = 30", (125, 30), ("rsome", "earlier"), True, 1e-4),
]
WARM_UP = (4, 2)


def instance(n: int, gamma: float, seed: int = 0) -> Instance:
    rng = np.random.default_rng(seed)
    cost = rng.integers(10, 41, (n, n)).astype(float)
    deviation = np.round(cost * rng.uniform(0.5, 3, (n, n)))
    return Instance(n=n, gamma=gamma, cost=cost, deviation=deviation)


def _problem(cost: cp.Expression | np.ndarray) -> cp.Problem:
    x = cp.Variable(cost.shape, boolean=True)
    rows = [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x))), rows)


def ours(d: Instance) -> cp.Problem:
    return _problem(rx.Uncertain(rx.Budget(d.cost, d.deviation, gamma=d.gamma)))


def nominal(d: Instance) -> float:
    return _problem(d.cost).solve(solver=cp.HIGHS)


def by_hand(d: Instance) -> float:
    """A nominal model for each threshold, but those that a bound rules out."""

    def rest(threshold: float) -> float:
        return _problem(d.cost + np.maximum(d.deviation - threshold, 0)).solve(solver=cp.HIGHS)

    return least_over_thresholds(np.unique(np.append(d.deviation, 0)), d.gamma, rest)


def rsome(d: Instance) -> float:
    import rsome as rso
    from rsome import ro

    model = ro.Model()
    x, z = model.dvar((d.n, d.n), "B"), model.rvar(d.n * d.n)
    cost = (d.cost.ravel() + d.deviation.ravel() * z) @ x.reshape((d.n * d.n,))
    model.minmax(cost, z <= 1, z >= -1, rso.norm(z, 1) <= d.gamma)
    model.st(x.sum(axis=0) == 1, x.sum(axis=1) == 1)
    return rsome_optimum(model)


def least_over_thresholds(thresholds: np.ndarray, gamma: float, rest: Callable) -> float:
    """The least gamma * t + rest(t), where rest falls as t grows."""
    last = len(thresholds) - 1
    known = {place: rest(thresholds[place]) for place in (0, last)}
    waiting = [(0, last)]
    while True:
        best = min(gamma * thresholds[place] + value for place, value in known.items())
        bounds = {(a, b): gamma * thresholds[a + 1] + known[b] for a, b in waiting if b > a + 1}
        if not bounds or min(bounds.values()) >= best:
            return best
        waiting.remove(pair := min(bounds, key=bounds.get))
        middle = sum(pair) // 2
        known[middle] = rest(thresholds[middle])
        waiting += [(pair[0], middle), (middle, pair[1])]
