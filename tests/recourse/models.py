"""Two-stage models from the literature. Each takes a rule, or None for a plain variable."""

import cvxpy as cp
import numpy as np

import rocvx as rx

FACTORS = np.array([[0, 0, 2, 3], [-3, -2, 2, 3], [-2, -1, 3, -1], [-2, 2, -2, -1]])
SITES = np.array([(9, 7), (5, 2), (3, 0), (0, 0), (1, 8), (7, 10)])


def response(shape, uncertain, rule):
    return cp.Variable(shape) if rule is None else rx.Adjustable(shape, uncertain, rule=rule)


def newsvendor(rule, loadings, shortage):
    size = len(loadings)
    z = rx.Uncertain(rx.Budget(np.zeros(size), 1, gamma=2))
    order, loss, demand = cp.Variable(size), response(size, z, rule), 20 + loadings @ z
    limits = [loss >= order - demand, loss >= cp.multiply(shortage, demand - order)]
    return cp.Problem(cp.Minimize(cp.sum(loss)), limits)


def lot_sizing(rule, price, demands, sites=SITES):
    size, demand = len(sites), rx.Uncertain(demands, "demand")
    stock, moved = cp.Variable(size, name="stock"), response((size, size), demand, rule)
    distance = np.linalg.norm(sites[:, None] - sites, axis=2)
    served = stock + cp.sum(moved, axis=0) - cp.sum(moved, axis=1)
    cost = price * cp.sum(stock) + cp.sum(cp.multiply(distance, moved))
    return cp.Problem(cp.Minimize(cost), [served >= demand, moved >= 0, stock >= 0, stock <= 20])


def zeng_zhao(rule):
    g = rx.Uncertain(rx.Box(np.zeros(3), 1) & rx.Polyhedron([[1, 1, 1], [1, 1, 0]], [1.8, 1.2]))
    opened, capacity = cp.Variable(3, boolean=True), cp.Variable(3, nonneg=True)
    shipped, rates = response((3, 3), g, rule), np.array([[22, 33, 24], [33, 23, 30], [20, 25, 27]])
    cost = (
        np.array([400, 414, 326]) @ opened
        + np.array([18, 25, 20]) @ capacity
        + cp.sum(cp.multiply(rates, shipped))
    )
    limits = [
        capacity <= 800 * opened,
        shipped >= 0,
        cp.sum(shipped, axis=1) <= capacity,
        cp.sum(shipped, axis=0) >= np.array([206, 274, 220]) + 40 * g,
    ]
    return cp.Problem(cp.Minimize(cost), limits)


class Supply:
    """Capacity now and shipments later, drawn at random, to be written with a rule or without.

    One row is an equality, the yield of the capacity is uncertain, and the cost has a kink. Without
    `shortage`, a response may be infeasible.
    """

    def __init__(self, seed, size, shortage=False, integers=False, lossy=True):
        rng, self.size, self.shortage, self.integers = (
            np.random.default_rng(seed),
            size,
            shortage,
            integers,
        )
        self.price, self.fee = rng.uniform(1, 2, 3), rng.uniform(1, 6, 3)
        self.rates, self.mean = rng.uniform(0.5, 4, (3, size)), rng.uniform(3, 5, size)
        self.loss = 0.1 * lossy * rng.normal(size=(3, size)) / size

    def first(self):
        capacity = cp.Variable(3, nonneg=True)
        on = cp.Variable(3, boolean=True) if self.integers else np.ones(3)
        return capacity, self.price @ capacity + self.fee @ on, [capacity <= 4 * self.size * on]

    def second(self, z, capacity, make):
        """The cost and the rows, for a response that `make(shape)` gives."""
        shipped = make((3, self.size))
        served, rows = cp.sum(shipped, axis=0), [shipped >= 0]
        cost = cp.sum(cp.multiply(self.rates, shipped)) + cp.abs(cp.sum(shipped[0]) - self.size)
        rows.append(cp.sum(shipped, axis=1) <= cp.multiply(1 + self.loss @ z, capacity))
        if self.shortage:
            return cost + 7 * cp.sum(cp.abs(self.mean + z - served)), rows
        return cost, [*rows, served == self.mean + z]

    def ruled(self, own, statistic=lambda cost: cost, origin=0.0, unit=1.0):
        """`own` is the set of origin + unit * z."""
        self.z = z = rx.Uncertain(own)
        self.capacity, first, rows = self.first()

        def make(shape):
            self.shipped = rx.Adjustable(shape, z, rule="exact")
            return self.shipped

        cost, more = self.second((z - origin) / unit, self.capacity, make)
        return cp.Problem(cp.Minimize(first + statistic(cost)), rows + more)

    def written_out(self, points, total):
        """The optimum with a response at each point. `total(costs)` gives a cost and its rows."""
        capacity, first, rows = self.first()
        costs = cp.Variable(len(points))
        for place, point in enumerate(points):
            cost, more = self.second(point, capacity, cp.Variable)
            rows += [cost <= costs[place], *more]
        cost, more = total(costs)
        return cp.Problem(cp.Minimize(first + cost), rows + more).solve(
            solver="HIGHS", mip_rel_gap=1e-9
        )
