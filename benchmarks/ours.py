"""The benchmark models in rocvx."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.instances import Instance


def portfolio(d: Instance) -> cp.Problem:
    returns = rx.Uncertain(rx.Budget(d.mean, d.deviation, gamma=d.gamma))
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(returns @ x), [cp.sum(x) == 1])


def dense(d: Instance) -> cp.Problem:
    A = rx.Uncertain(rx.Box(d.A - d.deviation, d.A + d.deviation))
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.c @ x), [A @ x <= d.b])


def factors(d: Instance) -> cp.Problem:
    xi = rx.Uncertain(rx.Asymmetric(np.zeros(d.k), d.up, d.down, d.axes, norm=rx.DNorm(d.gamma)))
    x = cp.Variable(d.n)
    rows = d.A @ x + sum(xi[j] * (d.B[j] @ x) for j in range(d.k))
    return cp.Problem(cp.Maximize(d.c @ x), [rows <= d.b, x >= -10, x <= 10])


def inventory(d: Instance) -> cp.Problem:
    demand = rx.Uncertain(rx.Box(0.8 * d.demand, 1.2 * d.demand))
    make = rx.Adjustable((3, d.periods), demand, mask="past")
    stock = 500 + cp.cumsum(cp.sum(make, axis=0) - demand)
    limits = [make >= 0, make <= 567, cp.sum(make, axis=1) <= d.total, stock >= 500, stock <= 2000]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(d.cost, make))), limits)


def netlib(d: Instance) -> cp.Problem:
    """A vector of the nonzeros. An uncertain matrix is shorter to write, but has m × n entries."""
    A = sp.coo_array(d.A)
    entries = rx.Uncertain(rx.Budget(A.data, 0.001 * np.abs(A.data), gamma=2))
    x = cp.Variable(len(d.c), bounds=[d.lower, d.upper])
    by_row = sp.csr_array((np.ones(A.nnz), (A.row, np.arange(A.nnz))), (len(d.b), A.nnz))
    rows = by_row @ cp.multiply(entries, x[A.col]) <= d.b
    return cp.Problem(cp.Minimize(d.c @ x), [rows] + ([d.E @ x == d.e] if len(d.e) else []))
