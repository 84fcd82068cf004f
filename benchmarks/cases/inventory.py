"""Production with affine rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski 2004)."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, adder, rsome_optimum

CASES = [
    Case("Inventory with rules, 24 periods", (24,)),
    Case("Inventory with rules, 48 periods", (48,), slow=("rsome",)),
    Case("Inventory with rules, 96 periods", (96,), slow=("rsome", "earlier")),
    Case("Inventory with rules, 240 periods", (240,), ("by_hand", "rsome", "earlier"), large=True),
]
WARM_UP = (3,)


def instance(periods: int) -> Instance:
    """Capacity grows with the horizon."""
    season = 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
    cost = np.outer([1, 1.5, 2], season)
    return Instance(periods=periods, demand=1000 * season, cost=cost, total=13600 * periods / 24)


def ours(d: Instance) -> cp.Problem:
    demand = rx.Uncertain(rx.Box(0.8 * d.demand, 1.2 * d.demand))
    make = rx.Adjustable((3, d.periods), demand, mask="past")
    stock = 500 + cp.cumsum(cp.sum(make, axis=0) - demand)
    limits = [make >= 0, make <= 567, cp.sum(make, axis=1) <= d.total, stock >= 500, stock <= 2000]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(d.cost, make))), limits)


def nominal(d: Instance) -> cp.Problem:
    make = cp.Variable((3, d.periods), bounds=[0, 567])
    stock = 500 + cp.cumsum(cp.sum(make, axis=0) - d.demand)
    limits = [cp.sum(make, axis=1) <= d.total, stock >= 500, stock <= 2000]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(d.cost, make))), limits)


def by_hand(d: Instance) -> float:
    """Rules on the scaled deviation, in parts of one sign, with the stock's exposure carried."""
    T, half = d.periods, 0.2 * d.demand
    factory, period, seen = np.nonzero(np.broadcast_to(np.tri(T, k=-1), (3, T, T)))
    now, earlier = np.tril_indices(T)
    base = cp.Variable(3 * T)
    (slope, size), (moves, exposure) = _signed(len(seen)), _signed(len(now))
    (totals, total_size), (costs, cost_size) = _signed(3 * T), _signed(T)
    later = np.flatnonzero(now > earlier)
    carried = sp.csr_array((np.ones(len(later)), (later, later - now[later])), (len(now),) * 2)
    inflow = adder(period * (period + 1) // 2 + seen, len(now)) @ slope
    stock = 500 + cp.cumsum(adder(np.arange(3 * T) % T, T) @ base - d.demand)
    spread, swing = adder(now, T) @ exposure, adder(factory * T + period, 3 * T) @ size
    limits = [
        moves == carried @ moves + inflow - half[earlier] * (now == earlier),
        totals == adder(factory * T + seen, 3 * T) @ slope,
        costs == adder(seen, T, d.cost[factory, period]) @ slope,
        adder(np.arange(3 * T) // T, 3) @ (base + total_size) <= d.total,
    ]
    limits += [base >= swing, base + swing <= 567, stock - spread >= 500, stock + spread <= 2000]
    problem = cp.Problem(cp.Minimize(d.cost.ravel() @ base + cp.sum(cost_size)), limits)
    return problem.solve(solver=cp.HIGHS, highs_options={"solver": "ipm"})


def _signed(size: int) -> tuple[cp.Expression, cp.Expression]:
    """A free vector and its magnitudes."""
    rise, fall = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True)
    return rise - fall, rise + fall


def rsome(d: Instance) -> float:
    from rsome import ro

    model = ro.Model()
    demand, make = model.rvar(d.periods), model.ldr((3, d.periods))
    for t in range(1, d.periods):
        make[:, t].adapt(demand[:t])
    model.minmax((d.cost * make).sum(), demand >= 0.8 * d.demand, demand <= 1.2 * d.demand)
    stock = 500 + np.tri(d.periods) @ (make.sum(axis=0) - demand)
    model.st(make >= 0, make <= 567, make.sum(axis=1) <= d.total, stock >= 500, stock <= 2000)
    return rsome_optimum(model)
