"""Production with affine rules (Ben-Tal, Goryashko, Guslitzer and Nemirovski 2004)."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, adder, rsome_optimum, warm_lp

_SLOW = "rsome", "earlier"
CASES = [
    Case("Inventory with rules, 24 periods", (24,)),
    Case("Inventory with rules, 48 periods", (48,), slow=("rsome",)),
    Case("Inventory with rules, 96 periods", (96,), slow=_SLOW),
    Case("Inventory with rules, 240 periods", (240,), slow=_SLOW, seeds=3),
    Case("Inventory with rules, 240 periods, rough data", (240, "rough"), slow=_SLOW, seeds=3),
    Case("Inventory with rules, 720 periods, rough data", (720, "rough"), _SLOW, large=True),
]
WARM_UP = (3,)


def instance(periods: int, data: str = "smooth", seed: int = 0) -> Instance:
    """Capacity grows with the horizon. Smooth data of seed 0 are the paper's.

    On smooth data a rule needs little more than last period's slopes, and on rough data it does.
    """
    rng, season = np.random.default_rng(seed), 1 + 0.5 * np.sin(np.pi * np.arange(periods) / 12)
    cost, demand, total = np.outer([1, 1.5, 2], season), 1000 * season, 13600 * periods / 24
    if seed or data == "rough":
        cost, demand = (
            cost * rng.uniform(0.8, 1.2, cost.shape),
            demand * rng.uniform(0.9, 1, periods),
        )
    if data == "rough":
        cost, demand = (
            cost * rng.uniform(0.5, 1.5, cost.shape),
            demand * rng.uniform(0.3, 1.1, periods),
        )
        total = 9000 * periods / 24
    return Instance(periods=periods, demand=demand, cost=cost, total=total)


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
    """Start with last period's slopes, and add those that an LP for each period's demand uses."""
    T = d.periods
    active = np.broadcast_to(np.eye(T, k=-1, dtype=bool), (3, T, T)).copy()
    pricing = _Pricing(d)
    while True:
        value, weights, costs = _restricted(d, active)
        least, wanted = pricing.best(weights)
        new = wanted & ~active & (costs - least > 1e-8 * value / T)
        if (costs - least).sum() <= 1e-7 * value or not new.any():
            return value
        active |= new


def _restricted(d: Instance, active: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The optimum with these slopes, the rows' multipliers, and what each demand costs by them.

    The stock's slope on a demand changes only in that demand's period, and where a rule reacts.
    """
    T, half = d.periods, 0.2 * d.demand
    factory, period, seen = np.nonzero(active)
    changes, change = np.unique(
        np.append(seen * T + period, np.arange(T) * (T + 1)), return_inverse=True
    )
    (of, at), count = np.divmod(changes, T), len(changes)
    later = np.flatnonzero(of[1:] == of[:-1]) + 1
    carried = sp.csr_array((np.ones(len(later)), (later, later - 1)), (count, count))
    base, level, spread = cp.Variable(3 * T), cp.Variable(T), cp.Variable(T)
    (slope, size), (moves, exposure) = _signed(len(seen)), _signed(count)
    (totals, total_size), (costs, cost_size) = _signed(3 * T), _signed(T)
    step, swing = sp.eye_array(T) - sp.eye_array(T, k=-1), adder(factory * T + period, 3 * T) @ size
    shortfall = cp.Variable(T, nonneg=True)  # keeps the first rounds feasible, and ends at zero
    definitions = [
        moves - carried @ moves
        == adder(change[: len(seen)], count) @ slope - half[of] * (at == of),
        totals == adder(factory * T + seen, 3 * T) @ slope,
        costs == adder(seen, T, d.cost[factory, period]) @ slope,
        step @ level == adder(np.arange(3 * T) % T, T) @ base - d.demand,
        step @ spread == adder(at, T) @ (exposure - carried @ exposure),
    ]
    limits = [base >= swing, base + swing <= 567]
    limits += [level - spread + shortfall >= 0, level + spread - shortfall <= 1500]
    limits += [adder(np.arange(3 * T) // T, 3) @ (base + total_size) <= d.total]
    goal = cp.Minimize(d.cost.ravel() @ base + cp.sum(cost_size) + 100 * cp.sum(shortfall))
    options = {"solver": "ipm", "run_crossover": "off"}
    value = cp.Problem(goal, definitions + limits).solve(solver=cp.HIGHS, highs_options=options)

    low, high, empty, full, total = (np.maximum(limit.dual_value, 0) for limit in limits)
    weights, slopes = np.concatenate([low + high, empty + full, total, [1]]), np.zeros((3, T, T))
    slopes[active] = slope.value
    stock = np.cumsum(slopes.sum(axis=0) - np.diag(half), axis=0)
    rows = [slopes.reshape(3 * T, T), stock, slopes.sum(axis=1), np.tensordot(d.cost, slopes, 2)]
    return value, weights, weights @ np.abs(np.vstack(rows))


class _Pricing:
    """One warm LP. Its columns are the rise and the fall of each row's slope on one demand."""

    def __init__(self, d: Instance) -> None:
        T, each = d.periods, np.arange(3 * d.periods)
        sums = sp.vstack([adder(each % T, T), adder(each // T, 3), d.cost.reshape(1, -1)])
        own = sp.block_diag([sp.eye_array(T) - sp.eye_array(T, k=-1), sp.eye_array(4)])
        A = sp.hstack([-sums, own])
        self._lp = warm_lp(np.zeros(2 * A.shape[1]), sp.hstack([A, -A]), (0, 0), (0, np.inf))
        self._half = 0.2 * d.demand

    def best(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each demand's least cost, and the slopes that give it."""
        lp, T, width = self._lp, len(self._half), len(weights)
        lp.set_costs(np.tile(weights, 2))
        lp.set_column_bounds(0, np.inf)
        least, wanted = np.zeros(T), np.zeros((3, T, T), dtype=bool)
        for seen in range(T):
            too_early = np.arange(seen, 3 * T, T)
            lp.set_column_bounds(0, 0, np.append(too_early, width + too_early))
            lp.set_row_bounds(*[-self._half[seen]] * 2, np.array([seen]))
            lp.run()
            least[seen], (rise, fall) = lp.value, lp.x.reshape(2, -1)[:, : 3 * T]
            wanted[:, :, seen] = (rise + fall > 1e-7).reshape(3, T)
            lp.set_row_bounds(0, 0, np.array([seen]))
        return least, wanted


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
