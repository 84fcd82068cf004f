"""The transport model of `scenarios`, under every distribution near the observations."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case, scenarios
from benchmarks.instances import Instance, warm_lp

CASES = [
    Case("Exact rule under Wasserstein, 50 observations, radius 20", (50, 20), seeds=3),
    Case("The same, radius 200", (50, 200), seeds=3),
    Case("Exact rule under Wasserstein, 200 observations, radius 200", (200, 200), large=True),
]
WARM_UP = (3, 1)


def instance(count: int, radius: float, seed: int = 0, **sizes: int) -> Instance:
    d = scenarios.instance(count, seed, **sizes)
    return Instance(**vars(d), radius=radius, most=1.2 * d.demand.max(axis=0))


def ours(d: Instance, rule: str = "exact") -> cp.Problem:
    ball = rx.Wasserstein(d.demand, d.radius, norm=1, support=rx.Box(0 * d.most, d.most))
    return scenarios.problem(d, ball, rule)


def by_hand(d: Instance) -> float:
    """Cuts in the capacities and the price λ of distance. A market stays or goes to its limit.

    Ascents find the markets to raise, and a 0/1 program on the transport's dual proves them.
    """
    transport, (plants, markets), dearest = (
        scenarios.Transport(d),
        d.rates.shape,
        scenarios.SHORTAGE,
    )
    none, eye = np.zeros(markets, dtype=bool), sp.eye_array(markets)
    latest, rng = {}, np.random.default_rng(0)

    def ascend(x, seen, raised):
        while True:
            demand = np.where(raised, d.most, seen)
            cost, prices = transport.solve(x[:-1], demand)
            ahead = prices[plants:] > x[-1] + 1e-9
            if (ahead == raised).all():
                moved = (demand - seen).sum()
                return cost - x[-1] * moved, -np.append(prices[:plants], moved), raised
            raised = ahead

    def by_ascent(x, seen, more=()):
        starts = none, ~none, latest.get(seen.tobytes(), none), *more
        *found, latest[seen.tobytes()] = max(
            (ascend(x, seen, s) for s in starts), key=lambda a: a[0]
        )
        return found

    def by_many_ascents(x, seen):
        return by_ascent(x, seen, rng.random((40, markets)) < np.linspace(0.1, 0.7, 40)[:, None])

    def by_integers(x, seen):
        """The columns are the prices, each market's gain from a rise, and whether it rises."""
        if x[-1] >= dearest - 1e-9:
            return ascend(x, seen, none)[:2]
        least = np.minimum(d.rates.min(axis=0), x[-1])
        A = sp.block_array(
            [
                [transport.A.T, None, None],
                [None, eye, (x[-1] - dearest) * eye],
                [-sp.eye_array(markets, plants + markets, k=plants), eye, (x[-1] - least) * eye],
            ]
        )
        gains = np.concatenate([-x[:-1], seen, d.most - seen, none])
        top, rises = np.concatenate([transport.costs, none, -least]), np.arange(len(gains))
        rises = rises >= len(gains) - markets
        columns = 0, np.where(rises, 1, dearest)
        program = warm_lp(-gains, A, (-np.inf, top), columns, rises, mip_rel_gap=1e-7)
        program.run()
        return by_ascent(x, seen, [program.x[rises] > 0.5])

    def over_all(search, x):
        return map(np.array, zip(*(search(x, seen) for seen in d.demand), strict=True))

    costs, tops = np.append(d.price, d.radius), np.append(np.full(plants, d.most.sum()), dearest)
    searches = (partial(over_all, each) for each in (by_ascent, by_many_ascents, by_integers))
    return scenarios.cutting_planes(costs, tops, len(d.demand), *searches)
