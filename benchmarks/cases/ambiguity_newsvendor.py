"""A newsvendor of many items over a Wasserstein ball, with demand that is never negative.

`nominal` is its plain sample average, in CVXPY.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance

CASES = [Case("Wasserstein newsvendor, 40 items, 1,000 observations", (1000, 40))]
WARM_UP = (5, 2)


def instance(count: int, n: int) -> Instance:
    rng = np.random.default_rng(0)
    shocks = 0.2 * rng.standard_normal((count, 1)) + 0.3 * rng.standard_normal((count, n))
    demand = rng.uniform(50, 150, n) * np.exp(shocks)
    over, under = rng.uniform(1, 4, n), rng.uniform(2, 6, n)
    return Instance(n=n, demand=demand, over=over, under=under, radius=50)


def ours(d: Instance) -> cp.Problem:
    demand = rx.Uncertain(rx.Wasserstein(d.demand, d.radius, support=rx.Box(0, np.inf)))
    order = cp.Variable(d.n, nonneg=True)
    cost = cp.maximum(cp.multiply(d.over, order - demand), cp.multiply(d.under, demand - order))
    return cp.Problem(cp.Minimize(rx.expectation(cp.sum(cost))))


def nominal(d: Instance) -> cp.Problem:
    order = cp.Variable((1, d.n), nonneg=True)
    left = np.ones((len(d.demand), 1)) @ order - d.demand
    cost = cp.maximum(left @ np.diag(d.over), -left @ np.diag(d.under))
    return cp.Problem(cp.Minimize(cp.sum(cost) / len(d.demand)))
