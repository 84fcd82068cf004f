"""Capacity at 10 plants now, and shipments to 20 markets in each of many scenarios."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, warm_lp

CASES = [
    Case("Transport, exact rule, 200 scenarios", (200,), seeds=3),
    Case("The same, 2,000 scenarios", (2_000,), seeds=3),
    Case("Transport, exact rule, 20,000 scenarios", (20_000,), large=True),
]
WARM_UP = (30,)
SHORTAGE = 20.0  # the cost of a unit of demand that is not met


def instance(count: int, seed: int = 0, plants: int = 10, markets: int = 20) -> Instance:
    rng = np.random.default_rng(seed)
    origins, targets = rng.random((plants, 2)), rng.random((markets, 2))
    rates = 10 * np.linalg.norm(origins[:, None] - targets, axis=2)
    price, usual = rng.uniform(2, 4, plants), rng.uniform(20, 60, markets)
    demand = usual * rng.lognormal(0, 0.3, (count, markets)) * rng.lognormal(0, 0.2, (count, 1))
    return Instance(rates=rates, price=price, demand=demand)


def problem(d: Instance, own: rx.UncertaintySet, rule: str = "exact") -> cp.Problem:
    demand, capacity = rx.Uncertain(own), cp.Variable(len(d.price), nonneg=True)
    shipped = rx.Adjustable(d.rates.shape, demand, rule=rule)
    short = rx.Adjustable(demand.shape, demand, rule=rule)
    later = cp.sum(cp.multiply(d.rates, shipped)) + SHORTAGE * cp.sum(short)
    rows = [cp.sum(shipped, axis=1) <= capacity, cp.sum(shipped, axis=0) + short >= demand]
    rows += [shipped >= 0, short >= 0]
    return cp.Problem(cp.Minimize(d.price @ capacity + rx.expectation(later)), rows)


def ours(d: Instance) -> cp.Problem:
    return problem(d, rx.Empirical(d.demand))


class Transport:
    """The second stage, as a warm LP. Its rows are the plants and then the markets."""

    def __init__(self, d: Instance) -> None:
        n, m = d.rates.shape
        sent = sp.kron(sp.eye_array(n), np.ones((1, m)))
        self.A = sp.block_array(
            [[-sent, None], [sp.kron(np.ones((1, n)), sp.eye_array(m)), sp.eye_array(m)]]
        )
        self.costs = np.append(d.rates, np.full(m, SHORTAGE))
        self.lp = warm_lp(self.costs, self.A, columns=(0, np.inf), presolve="off")

    def solve(self, capacity: np.ndarray, demand: np.ndarray) -> tuple[float, np.ndarray]:
        self.lp.set_row_bounds(np.append(-capacity, demand), np.inf)
        self.lp.run()
        return self.lp.value, self.lp.row_duals


def cutting_planes(costs: np.ndarray, tops: np.ndarray, count: int, evaluate, *checks) -> float:
    """The least costs @ x + mean of `count` convex functions, for 0 ≤ x ≤ tops.

    `evaluate(x)` gives their values and slopes. If it may fall short, the `checks` follow in turn.
    Each trial is halfway between the best point and the master's.
    """
    bundles = min(count, 200)
    mean = sp.csr_array((np.full(count, 1 / count), (np.arange(count) % bundles, np.arange(count))))
    columns = 0, np.append(tops, np.full(bundles, np.inf))
    master = warm_lp(np.append(costs, np.ones(bundles)), columns=columns)

    def cut(x: np.ndarray, how) -> float:
        values, slopes = how(x)
        rows, sides = (
            sp.hstack([-(mean @ slopes), sp.eye_array(bundles)]),
            mean @ (values - slopes @ x),
        )
        broken = rows @ latest < sides - 1e-9
        master.add_rows(sp.csr_array(rows)[broken], sides[broken], np.inf)
        return costs @ x + values.mean()

    latest, best = np.zeros(master.width), tops / len(tops)
    value = cut(best, evaluate)
    while True:
        master.run()
        latest, gap = master.x, value / master.value - 1 if master.value else np.inf
        if gap <= 1e-6:
            limit = master.value * (1 + 1e-6)
            for check in checks:
                if (value := cut(best, check)) > limit:
                    break
            else:
                return value
            continue
        trial = latest[: len(costs)] if gap < 1e-4 else (best + latest[: len(costs)]) / 2
        if (found := cut(trial, evaluate)) < value:
            value, best = found, trial


def by_hand(d: Instance) -> float:
    transport, plants = Transport(d), len(d.price)

    def evaluate(capacity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, prices = zip(*(transport.solve(capacity, row) for row in d.demand), strict=True)
        return np.array(values), -np.array(prices)[:, :plants]

    tops = np.full(plants, d.demand.sum(axis=1).max())
    return cutting_planes(d.price, tops, len(d.demand), evaluate)
