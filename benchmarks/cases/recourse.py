"""Lot sizing on a network, with the best shipments for any demand in a budget set."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case, lot_sizing
from benchmarks.instances import Instance, warm_lp

CASES = [
    Case("Exact lot sizing, 16 sites, Γ = 4", (16, 4)),
    *(
        Case(f"Exact lot sizing, {n} sites, Γ = {gamma}", (n, gamma), seeds=3)
        for n, gamma in [(32, 4), (24, 6), (40, 4)]
    ),
]
WARM_UP = (3, 1)


def instance(n: int, gamma: int, seed: int = 0) -> Instance:
    sites = np.random.default_rng(seed).uniform(0, 10, (n, 2))
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    return Instance(n=n, distance=distance, most=20.0, gamma=gamma)


def ours(d: Instance) -> cp.Problem:
    demand = rx.Uncertain(rx.Budget(np.zeros(d.n), d.most, 0, gamma=d.gamma))
    return lot_sizing.problem(d, demand, rx.Adjustable((d.n, d.n), demand, rule="exact"))


def nominal(d: Instance) -> cp.Problem:
    return lot_sizing.problem(d, np.full(d.n, d.most * d.gamma / d.n), cp.Variable((d.n, d.n)))


class Shipping:
    """The cost of shipping from `stock` when the sites in a tuple have their largest demand."""

    def __init__(self, d: Instance) -> None:
        eye, ones = sp.eye_array(d.n), np.ones((1, d.n))
        inflow = sp.kron(ones, eye) - sp.kron(eye, ones)
        self.lp = warm_lp(d.distance.ravel(), inflow, columns=(0, np.inf), presolve="off")
        self.d, self.stock = d, np.zeros(d.n)

    def cost(self, sites: tuple[int, ...]) -> float:
        demand = self.d.most * np.bincount(sites, minlength=self.d.n)
        self.lp.set_row_bounds(demand - self.stock, np.inf)
        return self.lp.value if self.lp.run() == cp.OPTIMAL else np.inf

    def ascend(self, sites: tuple[int, ...]) -> tuple[float, tuple[int, ...], np.ndarray]:
        """Move the demand to the dearest sites until it stays. Also gives their prices."""
        while True:
            cost, prices = self.cost(sites), self.lp.row_duals
            dearest = tuple(sorted(np.argsort(-prices)[: self.d.gamma].tolist()))
            is_member = len(set(sites)) == len(sites)
            if is_member and prices[[*dearest]].sum() <= prices[[*sites]].sum() + 1e-9:
                return cost, sites, prices
            sites = dearest

    def beyond(self, limit: float, chosen: tuple[int, ...], others: np.ndarray):
        """The choices that cost more than `limit`.

        With k sites left to choose, the cost is at most the mean of those with k times one of them.
        """
        k = self.d.gamma - len(chosen)
        costs = np.array([self.cost(chosen + (site,) * k) for site in others])
        others, costs = others[np.argsort(-costs)], -np.sort(-costs)
        for at in range(len(others) - k + 1):
            if costs[at : at + k].mean() <= limit:
                return
            if k == 1:
                yield (*chosen, int(others[at]))
                continue
            rest = others[at + 1 :][costs[at : at + k - 1].sum() + costs[at + 1 :] > k * limit]
            if len(rest) >= k - 1:
                yield from self.beyond(limit, (*chosen, int(others[at])), rest)


def by_hand(d: Instance) -> float:
    """Cuts from ascents, and a tree of partial choices for the proof."""
    costs, tops = np.append(np.full(d.n, 20.0), 1), np.append(np.full(d.n, d.most), np.inf)
    enough = np.append(np.ones(d.n), 0)[None], (d.most * d.gamma, np.inf)
    master, shipping, known = warm_lp(costs, *enough, (0, tops)), Shipping(d), {}

    def cut(starts) -> bool:
        found = {sites: p for cost, sites, p in map(shipping.ascend, starts) if cost > limit}
        for sites, prices in found.items():
            master.add_rows(np.append(prices, 1)[None], d.most * prices[[*sites]].sum(), np.inf)
        known.update(found)
        return bool(found)

    while True:
        master.run()
        value, shipping.stock = master.value, master.x[:-1]
        limit, alone = master.x[-1] + 1e-7 * value, [(site,) * d.gamma for site in range(d.n)]
        if not (cut([*known][-20:]) or cut([*known]) or cut(alone)):
            worse = shipping.beyond(limit, (), np.arange(d.n))
            if not cut([sites for sites, _ in zip(worse, range(10), strict=False)]):
                return value
