"""The benchmark models in RSOME, with a random variable for each uncertain entry.

The `_lean` forms give the same optimum with far fewer: since each row meets its own worst case,
the rows can share one short random vector. That takes a modeller who knows the counterpart.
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


def dense(d: Instance, shared: bool = False) -> ro.Model:
    model = ro.Model()
    x, z = model.dvar(d.n), model.rvar(d.n if shared else (d.n, d.n))
    model.max(d.c @ x)
    moves = (d.deviation * x) @ z if shared else (d.deviation * z) @ x
    model.st((d.A @ x + moves <= d.b).forall(z <= 1, z >= -1), x >= 0)
    return model


def dense_lean(d: Instance) -> ro.Model:
    return dense(d, shared=True)


def factors(d: Instance) -> ro.Model:
    """The D-norm ball is written by its own linear program, on rises and falls."""
    model = ro.Model()
    x, rise, fall = model.dvar(d.n), model.rvar(d.k), model.rvar(d.k)
    level, excess = model.rvar(), model.rvar(d.k)
    ball = [rise >= 0, fall >= 0, excess >= 0, level >= 0, rise + fall <= level + excess]
    ball.append(d.gamma * level + excess.sum() <= 1)
    xi = d.axes @ (d.up * rise - d.down * fall)
    moves = (d.B.transpose(1, 0, 2).reshape(-1, d.n) @ x).reshape((len(d.b), d.k))
    model.max(d.c @ x)
    model.st((d.A @ x + moves @ xi <= d.b).forall(ball), x <= 10, x >= -10)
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


def _netlib(d: Instance) -> tuple[ro.Model, rso.lp.Vars]:
    model = ro.Model()
    x = model.dvar(len(d.c))
    model.min(d.c @ x)
    model.st(x >= d.lower, x <= d.upper)
    if len(d.e):
        model.st(d.E @ x == d.e)
    return model, x


def netlib(d: Instance) -> ro.Model:
    """One random entry for each column, which the rows share."""
    model, x = _netlib(d)
    z = model.rvar(len(d.c))
    rows = d.A @ x + (0.001 * np.abs(d.A) * x) @ z <= d.b
    model.st(rows.forall(z <= 1, z >= -1, rso.norm(z, 1) <= 2))
    return model


def netlib_lean(d: Instance) -> ro.Model:
    """Each row has a set of its own, over only as many random entries as it has nonzeros."""
    model, x = _netlib(d)
    pool = model.rvar(int(np.count_nonzero(d.A, axis=1).max()))
    for row, limit in zip(d.A, d.b, strict=True):
        used = np.flatnonzero(row)
        z = pool[: len(used)]
        worst = row @ x + (0.001 * np.abs(row[used]) * z) @ x[used]
        model.st((worst <= limit).forall(z <= 1, z >= -1, rso.norm(z, 1) <= 2))
    return model
