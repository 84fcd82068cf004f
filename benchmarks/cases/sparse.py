"""An LP whose sparse matrix is uncertain, declared as a matrix and as a vector of its nonzeros."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, adder

CASES = [
    Case("4,000 nonzeros, as a sparse uncertain matrix", (2000, "matrix")),
    Case("4,000 nonzeros, as a vector", (2000, "vector")),
    Case("40,000 nonzeros, as a sparse matrix", (20_000, "matrix"), ("earlier",), large=True),
]
WARM_UP = (10, "vector")


def instance(n: int, form: str) -> Instance:
    rng = np.random.default_rng(0)
    row = np.repeat(np.arange(n), 2)
    col = (row + np.tile([0, 1], n)) % n
    A = sp.coo_array((rng.uniform(0.5, 1.5, 2 * n), (row, col)), (n, n))
    return Instance(n=n, form=form, A=A, c=rng.uniform(0.5, 1, n), gamma=1.5)


def ours(d: Instance) -> cp.Problem:
    x = cp.Variable(d.n, nonneg=True)
    if d.form == "matrix":
        rows = rx.Uncertain(rx.Budget(d.A, 0.1 * d.A, gamma=d.gamma)) @ x
    else:
        entries = rx.Uncertain(rx.Budget(d.A.data, 0.1 * d.A.data, gamma=d.gamma))
        rows = adder(d.A.row, d.n) @ cp.multiply(entries, x[d.A.col])
    return cp.Problem(cp.Maximize(d.c @ x), [rows <= 1])


def nominal(d: Instance) -> cp.Problem:
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.c @ x), [d.A.tocsr() @ x <= 1])


def by_hand(d: Instance) -> cp.Problem:
    x, level = cp.Variable(d.n, nonneg=True), cp.Variable(d.n, nonneg=True)
    excess, by_row = cp.Variable(d.A.nnz, nonneg=True), adder(d.A.row, d.n)
    limits = [d.A.tocsr() @ x + d.gamma * level + by_row @ excess <= 1]
    limits.append(adder(d.A.col, d.n, 0.1 * d.A.data).T @ x <= excess + by_row.T @ level)
    return cp.Problem(cp.Maximize(d.c @ x), limits)
