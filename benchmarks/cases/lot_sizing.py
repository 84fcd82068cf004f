"""Lot sizing on a network, with shipments as an affine rule (Bertsimas and de Ruiter 2016)."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, rsome_optimum

CASES = [
    Case("Lot sizing, 15 sites, affine rule over `Box & Polyhedron`", (15,)),
    Case("Lot sizing, 32 sites", (32,), slow=("rsome", "earlier"), large=True),
]
WARM_UP = (3,)


def instance(n: int) -> Instance:
    sites = np.random.default_rng(0).uniform(0, 10, (n, 2))
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    return Instance(n=n, distance=distance, most=20.0, total=20 * np.sqrt(n))


def problem(d: Instance, demand: cp.Expression | np.ndarray, ship: cp.Expression) -> cp.Problem:
    stock = cp.Variable(d.n, bounds=[0, d.most])
    rows = [ship >= 0, stock + cp.sum(ship, axis=0) - cp.sum(ship, axis=1) >= demand]
    return cp.Problem(cp.Minimize(20 * cp.sum(stock) + cp.sum(cp.multiply(d.distance, ship))), rows)


def ours(d: Instance) -> cp.Problem:
    within = rx.Box(np.zeros(d.n), d.most) & rx.Polyhedron(np.ones((1, d.n)), [d.total])
    demand = rx.Uncertain(within)
    return problem(d, demand, rx.Adjustable((d.n, d.n), demand))


def nominal(d: Instance) -> cp.Problem:
    return problem(d, np.full(d.n, d.total / d.n), cp.Variable((d.n, d.n)))


def by_hand(d: Instance) -> cp.Problem:
    """One multiplier for each upper bound and one for the total. The lower bounds need none."""
    n, eye = d.n, sp.eye_array(d.n)
    stock, cost = cp.Variable(n, bounds=[0, d.most]), cp.Variable()
    base, slope = cp.Variable(n * n), cp.Variable((n * n, n))
    outflow = sp.kron(eye, np.ones((1, n))) - sp.kron(np.ones((1, n)), eye)
    rows = sp.vstack([-sp.eye_array(n * n), outflow, d.distance.reshape(1, -1)], format="csr")
    demand = np.eye(rows.shape[0], n, k=-n * n)
    upper, total = cp.Variable(demand.shape, nonneg=True), cp.Variable(len(demand), nonneg=True)
    limit = cp.hstack([np.zeros(n * n), stock, cp.reshape(cost, (1,), order="F")])
    limits = [rows @ slope + demand <= upper + total[:, None] @ np.ones((1, n))]
    limits.append(rows @ base + d.most * cp.sum(upper, axis=1) + d.total * total <= limit)
    return cp.Problem(cp.Minimize(20 * cp.sum(stock) + cost), limits)


def rsome(d: Instance) -> float:
    from rsome import ro

    model = ro.Model()
    stock, demand, ship = model.dvar(d.n), model.rvar(d.n), model.ldr((d.n, d.n))
    ship.adapt(demand)
    within = demand >= 0, demand <= d.most, demand.sum() <= d.total
    model.minmax(20 * stock.sum() + (d.distance * ship).sum(), within)
    model.st(stock + ship.sum(axis=0) - ship.sum(axis=1) >= demand)
    model.st(ship >= 0, stock >= 0, stock <= d.most)
    return rsome_optimum(model)
