"""Maximize c·x with A x <= b and x >= 0; each entry of a dense A moves by up to 10%."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("Dense LP with interval entries, 100 × 100", (100,)),
    Case("Dense LP with interval entries, 1,000 × 1,000", (1000,), slow=("rsome",)),
    Case("Dense LP with ten million interval entries", (3162,), slow=("rsome",), large=True),
]
WARM_UP = (5,)


def instance(n: int) -> Instance:
    rng = np.random.default_rng(0)
    A = rng.uniform(0.1, 1, (n, n))
    deviation = A * rng.uniform(0, 0.1, (n, n))
    return Instance(n=n, A=A, deviation=deviation, b=np.full(n, float(n)), c=rng.uniform(0.5, 1, n))


def ours(d: Instance) -> cp.Problem:
    A = rx.Uncertain(rx.Box(d.A - d.deviation, d.A + d.deviation))
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.c @ x), [A @ x <= d.b])


def nominal(d: Instance) -> float:
    return _optimum(d, d.A)


def by_hand(d: Instance) -> float:
    return _optimum(d, d.A + d.deviation)


def _optimum(d: Instance, A: np.ndarray) -> float:
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.c @ x), [A @ x <= d.b]).solve(solver=cp.HIGHS, presolve="off")


def rsome(d: Instance) -> float:
    """The rows share one random vector. A random matrix would need 75 GB at n = 100."""
    from rsome import ro

    model = ro.Model()
    x, z = model.dvar(d.n), model.rvar(d.n)
    rows = d.A @ x + d.deviation @ (z * x)
    model.max(d.c @ x)
    model.st((rows <= d.b).forall(z <= 1, z >= -1), x >= 0)
    return rsome_optimum(model)
