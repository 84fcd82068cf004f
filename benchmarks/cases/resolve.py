"""A small model that is solved again and again as a Parameter changes."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance

CASES = [Case("200 solves of a small model, as a Parameter changes", (200,))]
WARM_UP = (2,)


def instance(solves: int, n: int = 20) -> Instance:
    rng = np.random.default_rng(0)
    weight = rng.uniform(1, 2, n)
    return Instance(n=n, weight=weight, prices=rng.uniform(1, 2, (solves, n)), gamma=3)


def _total(d: Instance, x: cp.Variable, rows: list, solve: Callable = cp.Problem.solve) -> float:
    price = cp.Parameter(d.n)
    problem = cp.Problem(cp.Maximize(price @ x), [*rows, x <= 1])
    return sum(solve(problem) for price.value in d.prices)


def ours(d: Instance) -> float:
    x = cp.Variable(d.n, nonneg=True)
    weight = rx.Uncertain(rx.Budget(d.weight, 0.2 * d.weight, gamma=d.gamma))
    return _total(d, x, [weight @ x <= 10], rx.solve)


def nominal(d: Instance) -> float:
    x = cp.Variable(d.n, nonneg=True)
    return _total(d, x, [d.weight @ x <= 10])


def by_hand(d: Instance) -> float:
    x, excess = cp.Variable(d.n, nonneg=True), cp.Variable(d.n, nonneg=True)
    level = cp.Variable(nonneg=True)
    rows = [d.weight @ x + d.gamma * level + cp.sum(excess) <= 10]
    return _total(d, x, [*rows, cp.multiply(0.2 * d.weight, x) <= level + excess])
