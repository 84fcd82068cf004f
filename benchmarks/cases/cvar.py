"""The portfolio of least mean loss plus CVaR, over many observations of heavy-tailed returns.

The set is the sample itself, or a Wasserstein ball of order 1 about it.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance

_TAIL = 0.05
_SETS = {0.0: "sample", 0.001: "Wasserstein"}

CASES = [
    Case(
        f"CVaR of 50 assets, {count:,} observations, {name}",
        (count, radius),
        large=count > 50_000,
        seeds=3 if count <= 50_000 else 1,
    )
    for count in (10_000, 50_000, 500_000)
    for radius, name in _SETS.items()
]
WARM_UP = (2000, 0.001, 3)


def instance(count: int, radius: float, assets: int = 50, seed: int = 0) -> Instance:
    rng, rank = np.random.default_rng(seed), np.arange(1, assets + 1) / assets
    market = 0.02 * rng.standard_t(5, (count, 1))
    returns = market + 0.01 * rank + (0.01 + 0.04 * rank) * rng.standard_t(5, (count, assets))
    return Instance(returns=returns, radius=radius)


def ours(d: Instance) -> cp.Problem:
    own = rx.Wasserstein(d.returns, d.radius) if d.radius else rx.Empirical(d.returns)
    x = cp.Variable(d.returns.shape[1], nonneg=True)
    loss = -rx.Uncertain(own) @ x
    goal = rx.expectation(loss) + rx.cvar(loss, 1 - _TAIL)
    return cp.Problem(cp.Minimize(goal), [cp.sum(x) == 1])


def by_hand(d: Instance) -> float:
    """Samples of growing size. In each, only losses near the last one's threshold get a row."""
    count, assets = d.returns.shape
    size, sample = 500, d.returns[:500]
    cost, x, threshold = _solved(d, sample, np.zeros(size, bool), np.ones(size, bool))
    while size < count:
        steps = np.ceil(np.log(count / size) / np.log(5))
        growth = (count / size) ** (1 / steps)
        sample = d.returns[: (size := round(size * growth))]
        excess, band = -sample @ x - threshold, int(3 * np.sqrt(assets * _TAIL * size * growth))
        beyond, near, order = excess > 0, np.zeros(size, bool), np.argsort(np.abs(excess))
        while True:
            near[np.argsort(np.abs(excess))[:band]] = True
            cost, x, threshold = _solved(d, sample, beyond, near)
            excess, band = -sample @ x - threshold, max(band // 2, assets)
            wrong = ((excess > 0) != beyond) & ~near
            if size < count or not wrong.any():
                break
            near[order[wrong[order]][: 3 * band]] = True
    return cost


def _solved(
    d: Instance, sample: np.ndarray, beyond: np.ndarray, near: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """Of the losses that are not `near` the threshold, those `beyond` it are added up."""
    x, threshold, far = cp.Variable(sample.shape[1], nonneg=True), cp.Variable(), beyond & ~near
    excess = cp.sum(cp.pos(-sample[near] @ x - threshold))
    excess += cp.pos(-sample[far].sum(axis=0) @ x - far.sum() * threshold)
    cost = -d.returns.mean(axis=0) @ x + threshold + excess / (_TAIL * len(sample))
    cost += d.radius * (1 + 1 / _TAIL) * cp.max(x)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])
    return problem.solve(solver=cp.CLARABEL), x.value, threshold.value
