"""Maximize c·x with (A + Σ ξⱼ Bⱼ) x <= b and |x| <= 10, for correlated, skewed factors ξ."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("1,000 dense rows, 40 variables, 20 skewed factors", (1000,), slow=("rsome",)),
    Case("10,000 such rows", (10_000,), slow=("by_hand", "rsome"), large=True),
]
WARM_UP = (5,)


def instance(rows: int, n: int = 40, k: int = 20) -> Instance:
    rng = np.random.default_rng(0)
    return Instance(
        n=n,
        k=k,
        A=rng.normal(size=(rows, n)),
        B=0.05 * rng.normal(size=(k, rows, n)),
        b=rng.uniform(5, 10, rows),
        c=rng.normal(size=n),
        axes=np.linalg.qr(rng.normal(size=(k, k)))[0],
        up=rng.uniform(0.5, 1.5, k),
        down=rng.uniform(0.2, 0.8, k),
        gamma=4.5,
    )


def ours(d: Instance) -> cp.Problem:
    xi = rx.Uncertain(rx.Asymmetric(np.zeros(d.k), d.up, d.down, d.axes, norm=rx.DNorm(d.gamma)))
    x = cp.Variable(d.n)
    rows = d.A @ x + sum(xi[j] * (d.B[j] @ x) for j in range(d.k))
    return cp.Problem(cp.Maximize(d.c @ x), [rows <= d.b, x >= -10, x <= 10])


def nominal(d: Instance) -> float:
    x = cp.Variable(d.n, bounds=[-10, 10])
    return cp.Problem(cp.Maximize(d.c @ x), [d.A @ x <= d.b]).solve(solver=cp.HIGHS)


def by_hand(d: Instance) -> cp.Problem:
    rows = len(d.b)
    x, bound, t = cp.Variable(d.n), cp.Variable(rows), cp.Variable((rows, d.k))
    along = np.einsum("ja,jin->ain", d.axes, d.B)
    flat = cp.vec(t, order="F")
    limits = [
        (side[:, None, None] * along).reshape(-1, d.n) @ x <= flat for side in (d.up, -d.down)
    ]
    limits += [cp.max(t, axis=1) <= bound, cp.sum(t, axis=1) <= d.gamma * bound]
    return cp.Problem(cp.Maximize(d.c @ x), [*limits, d.A @ x + bound <= d.b, x >= -10, x <= 10])


def rsome(d: Instance) -> float:
    """The D-norm ball is written by its own linear program, on rises and falls."""
    from rsome import ro

    model = ro.Model()
    x, rise, fall = model.dvar(d.n), model.rvar(d.k), model.rvar(d.k)
    level, excess = model.rvar(), model.rvar(d.k)
    ball = [rise >= 0, fall >= 0, excess >= 0, level >= 0, rise + fall <= level + excess]
    ball.append(d.gamma * level + excess.sum() <= 1)
    xi = d.axes @ (d.up * rise - d.down * fall)
    rows = d.A @ x + sum(xi[j] * (d.B[j] @ x) for j in range(d.k))
    model.max(d.c @ x)
    model.st((rows <= d.b).forall(ball), x <= 10, x >= -10)
    return rsome_optimum(model)
