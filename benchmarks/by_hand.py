"""The benchmark models as an expert would write their counterparts in CVXPY."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.instances import Instance


def portfolio(d: Instance) -> cp.Problem:
    x, excess = cp.Variable(d.n, nonneg=True), cp.Variable(d.n, nonneg=True)
    level = cp.Variable(nonneg=True)
    worst = d.mean @ x - d.gamma * level - cp.sum(excess)
    return cp.Problem(
        cp.Maximize(worst), [cp.sum(x) == 1, excess + level >= cp.multiply(d.deviation, x)]
    )


def dense(d: Instance) -> cp.Problem:
    x = cp.Variable(d.n, nonneg=True)
    return cp.Problem(cp.Maximize(d.c @ x), [(d.A + d.deviation) @ x <= d.b])


def factors(d: Instance) -> cp.Problem:
    rows = len(d.b)
    x, bound, t = cp.Variable(d.n), cp.Variable(rows), cp.Variable((rows, d.k))
    along = np.einsum("ja,jin->ain", d.axes, d.B)
    flat = cp.vec(t, order="F")
    limits = [
        (side[:, None, None] * along).reshape(-1, d.n) @ x <= flat for side in (d.up, -d.down)
    ]
    limits += [cp.max(t, axis=1) <= bound, cp.sum(t, axis=1) <= d.gamma * bound]
    return cp.Problem(cp.Maximize(d.c @ x), [*limits, d.A @ x + bound <= d.b, x >= -10, x <= 10])


def _adder(rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sp.csr_array:
    """Adds entry e, times its weight, into row rows[e]."""
    return sp.csr_array(
        (weights * np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows))
    )


def inventory(d: Instance) -> cp.Problem:
    """The rules are written on the demand's scaled deviation, which runs from -1 to 1."""
    T, half = d.periods, 0.2 * d.demand
    factory, period, seen = np.nonzero(np.broadcast_to(np.tri(T, k=-1), (3, T, T)))
    base, slope = cp.Variable(3 * T), cp.Variable(len(seen))
    totals = _adder(factory * T + seen, 3 * T) @ slope
    by_factory = _adder(np.arange(3 * T) // T, 3)
    now, earlier = np.tril_indices(T)
    running = sp.csr_array((earlier[:, None] == seen) & (period <= now[:, None]), dtype=float)
    exposure = cp.Variable(len(now))
    moves = running @ slope - half[earlier]
    stock = 500 + np.tile(np.tri(T), 3) @ base - np.cumsum(d.demand)
    spread = _adder(now, T) @ exposure
    size = cp.Variable(len(seen))
    swing = _adder(factory * T + period, 3 * T) @ size
    limits = [slope <= size, -slope <= size, moves <= exposure, -moves <= exposure]
    limits += [base >= swing, base + swing <= 567, stock - spread >= 500, stock + spread <= 2000]
    limits += [by_factory @ (base + cp.abs(totals)) <= d.total]
    cost = d.cost.ravel() @ base + cp.norm1(_adder(seen, T, d.cost[factory, period]) @ slope)
    return cp.Problem(cp.Minimize(cost), limits)


def netlib(d: Instance) -> cp.Problem:
    """All of these models have x >= 0."""
    A = sp.coo_array(d.A)
    x = cp.Variable(len(d.c), bounds=[d.lower, d.upper])
    level, excess = cp.Variable(len(d.b), nonneg=True), cp.Variable(A.nnz, nonneg=True)
    by_row = _adder(A.row, len(d.b))
    limits = [
        A.tocsr() @ x + 2 * level + by_row @ excess <= d.b,
        _adder(A.col, len(d.c), 0.001 * np.abs(A.data)).T @ x <= excess + by_row.T @ level,
    ]
    return cp.Problem(cp.Minimize(d.c @ x), limits + ([d.E @ x == d.e] if len(d.e) else []))
