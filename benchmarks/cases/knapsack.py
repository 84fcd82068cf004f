"""The knapsack of Bertsimas and Sim (2004), with weights in a budget set."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("Knapsack, 200 items, Γ = 20", (200, 20), slow=("rsome",), tolerance=1e-4),
    Case("Knapsack, 200 items, Γ = 2: an easy MILP", (200, 2), tolerance=1e-4),
    Case("Knapsack, 2,000 items, Γ = 200", (2000, 200), ("by_hand", "rsome", "earlier"), True),
]
WARM_UP = (8, 2)


def instance(n: int, gamma: float, seed: int = 0) -> Instance:
    rng = np.random.default_rng(seed)
    weight, worth = rng.integers(20, 30, n).astype(float), rng.integers(16, 78, n).astype(float)
    deviation = weight * rng.uniform(0.1, 1, n)
    return Instance(n=n, gamma=gamma, weight=weight, worth=worth, deviation=deviation, room=12 * n)


def _problem(d: Instance, weight: cp.Expression | np.ndarray, room: float) -> cp.Problem:
    x = cp.Variable(d.n, boolean=True)
    return cp.Problem(cp.Maximize(d.worth @ x), [weight @ x <= room])


def ours(d: Instance) -> cp.Problem:
    return _problem(d, rx.Uncertain(rx.Budget(d.weight, d.deviation, gamma=d.gamma)), d.room)


def nominal(d: Instance) -> float:
    return _problem(d, d.weight, d.room).solve(solver=cp.HIGHS)


def by_hand(d: Instance) -> float:
    x, excess = cp.Variable(d.n, boolean=True), cp.Variable(d.n, nonneg=True)
    level = cp.Variable(nonneg=True)
    rows = [d.weight @ x + d.gamma * level + cp.sum(excess) <= d.room]
    rows.append(cp.multiply(d.deviation, x) <= level + excess)
    return cp.Problem(cp.Maximize(d.worth @ x), rows).solve(solver=cp.HIGHS)


def rsome(d: Instance) -> float:
    import rsome as rso
    from rsome import ro

    model = ro.Model()
    x, z = model.dvar(d.n, "B"), model.rvar(d.n)
    model.max(d.worth @ x)
    row = (d.weight + d.deviation * z) @ x <= d.room
    model.st(row.forall(z <= 1, z >= -1, rso.norm(z, 1) <= d.gamma))
    return rsome_optimum(model)
