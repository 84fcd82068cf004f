"""Netlib LPs in which each entry of an inequality moves by 0.1%, with a budget of 2 a row."""

from __future__ import annotations

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, adder, data_folder, rsome_optimum

CASES = [
    Case("Netlib israel, budget rows", ("israel",)),
    Case("Netlib 25fv47, budget rows", ("25fv47",), slow=("rsome",)),
    Case("Ten copies of israel", ("israel", 10), slow=("rsome",)),
    Case("A hundred copies of israel", ("israel", 100), slow=("rsome",), large=True),
]
WARM_UP = ("afiro",)
NEEDS_DATA = True


def instance(name: str, copies: int = 1) -> Instance:
    """Minimize c·x with A x <= b, E x = e and bounds."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(f"{data_folder()}/netlib/{name}.mps")
    lp = highs.getLp()
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = sp.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).toarray()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    below, above = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    blocks = sp.eye_array(copies)
    return Instance(
        A=sp.kron(blocks, np.vstack([matrix[below], -matrix[above]]), format="csr"),
        b=np.tile(np.append(high[below], -low[above]), copies),
        E=sp.kron(blocks, matrix[equal], format="csr"),
        e=np.tile(high[equal], copies),
        c=np.tile(lp.col_cost_, copies),
        lower=np.tile(lp.col_lower_, copies),
        upper=np.tile(lp.col_upper_, copies),
    )


def ours(d: Instance) -> cp.Problem:
    """The uncertain entries are a vector of the nonzeros."""
    A = sp.coo_array(d.A)
    entries = rx.Uncertain(rx.Budget(A.data, 0.001 * np.abs(A.data), gamma=2))
    x = cp.Variable(len(d.c), bounds=[d.lower, d.upper])
    by_row = adder(A.row, len(d.b))
    rows = by_row @ cp.multiply(entries, x[A.col]) <= d.b
    return cp.Problem(cp.Minimize(d.c @ x), [rows] + ([d.E @ x == d.e] if len(d.e) else []))


def nominal(d: Instance) -> float:
    x = cp.Variable(len(d.c), bounds=[d.lower, d.upper])
    rows = [d.A @ x <= d.b] + ([d.E @ x == d.e] if len(d.e) else [])
    return cp.Problem(cp.Minimize(d.c @ x), rows).solve(solver=cp.HIGHS)


def by_hand(d: Instance) -> cp.Problem:
    """All of these models have x >= 0."""
    A = sp.coo_array(d.A)
    x = cp.Variable(len(d.c), bounds=[d.lower, d.upper])
    level, excess = cp.Variable(len(d.b), nonneg=True), cp.Variable(A.nnz, nonneg=True)
    by_row = adder(A.row, len(d.b))
    limits = [
        A.tocsr() @ x + 2 * level + by_row @ excess <= d.b,
        adder(A.col, len(d.c), 0.001 * np.abs(A.data)).T @ x <= excess + by_row.T @ level,
    ]
    return cp.Problem(cp.Minimize(d.c @ x), limits + ([d.E @ x == d.e] if len(d.e) else []))


def rsome(d: Instance) -> float:
    """The rows share one random vector, which is far faster than one for each row."""
    import rsome as rso
    from rsome import ro

    model = ro.Model()
    x = model.dvar(len(d.c))
    model.min(d.c @ x)
    model.st(x >= d.lower, x <= d.upper)
    if len(d.e):
        model.st(d.E.toarray() @ x == d.e)
    shared = model.rvar(int(np.diff(d.A.indptr).max()))
    for row, limit in zip(d.A.toarray(), d.b, strict=True):
        used = np.flatnonzero(row)
        z = shared[: len(used)]
        worst = row @ x + (0.001 * np.abs(row[used]) * z) @ x[used]
        model.st((worst <= limit).forall(z <= 1, z >= -1, rso.norm(z, 1) <= 2))
    return rsome_optimum(model)
