"""The benchmark models in RSOME.

The plain forms follow the mathematics. The `_lean` forms are the fastest rephrasings that we found.
"""

from __future__ import annotations

import numpy as np
import rsome as rso
from rsome import ro

from benchmarks.instances import Instance


def portfolio(d: Instance) -> ro.Model:
    model = ro.Model()
    x, z = model.dvar(d.n), model.rvar(d.n)
    model.maxmin((d.mean + d.deviation * z) @ x, z <= 1, z >= -1, rso.norm(z, 1) <= d.gamma)
    model.st(x.sum() == 1, x >= 0)
    return model


def dense(d: Instance, lean: bool = False) -> ro.Model:
    """The rows share one random vector. A random matrix would need 75 GB at n = 100."""
    model = ro.Model()
    x, z = model.dvar(d.n), model.rvar(d.n)
    rows = d.A @ x + d.deviation @ (z * x) if lean else (d.A + d.deviation * z) @ x
    model.max(d.c @ x)
    model.st((rows <= d.b).forall(z <= 1, z >= -1), x >= 0)
    return model


def dense_lean(d: Instance) -> ro.Model:
    return dense(d, lean=True)


def factors(d: Instance) -> ro.Model:
    """The D-norm ball is written by its own linear program, on rises and falls."""
    model = ro.Model()
    x, rise, fall = model.dvar(d.n), model.rvar(d.k), model.rvar(d.k)
    level, excess = model.rvar(), model.rvar(d.k)
    ball = [rise >= 0, fall >= 0, excess >= 0, level >= 0, rise + fall <= level + excess]
    ball.append(d.gamma * level + excess.sum() <= 1)
    xi = d.axes @ (d.up * rise - d.down * fall)
    rows = d.A @ x + sum(xi[j] * (d.B[j] @ x) for j in range(d.k))
    model.max(d.c @ x)
    model.st((rows <= d.b).forall(ball), x <= 10, x >= -10)
    return model


def inventory(d: Instance) -> ro.Model:
    model = ro.Model()
    demand, make = model.rvar(d.periods), model.ldr((3, d.periods))
    for t in range(1, d.periods):
        make[:, t].adapt(demand[:t])
    model.minmax((d.cost * make).sum(), demand >= 0.8 * d.demand, demand <= 1.2 * d.demand)
    stock = 500 + np.tri(d.periods) @ (make.sum(axis=0) - demand)
    model.st(make >= 0, make <= 567, make.sum(axis=1) <= d.total, stock >= 500, stock <= 2000)
    return model


def netlib(d: Instance, shared: bool = False) -> ro.Model:
    """Each row has a budget set of its own, over its nonzeros."""
    model = ro.Model()
    x = model.dvar(len(d.c))
    model.min(d.c @ x)
    model.st(x >= d.lower, x <= d.upper)
    if len(d.e):
        model.st(d.E @ x == d.e)
    counts = np.count_nonzero(d.A, axis=1).tolist()
    pool = model.rvar(max(counts) if shared else sum(counts))
    for row, limit, count, end in zip(d.A, d.b, counts, np.cumsum(counts), strict=True):
        used, z = np.flatnonzero(row), pool[:count] if shared else pool[end - count : end]
        worst = row @ x + (0.001 * np.abs(row[used]) * z) @ x[used]
        model.st((worst <= limit).forall(z <= 1, z >= -1, rso.norm(z, 1) <= 2))
    return model


def netlib_lean(d: Instance) -> ro.Model:
    return netlib(d, shared=True)
