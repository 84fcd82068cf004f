"""Commit generators for 24 hours, and dispatch them once the load is known."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import rocvx as rx
from benchmarks.cases import Case
from benchmarks.instances import Instance, warm_lp

CASES = [
    Case("Unit commitment, exact rule, 6 generators, Γ = 2", (6, 2), seeds=3),
    Case("The same, Γ = 6", (6, 6), seeds=3),
]
WARM_UP = (6, 1, 0, 3)
LEAST, RAMP, ERROR = 0.3, 0.4, 0.12  # of a generator's capacity, and of the load


def instance(count: int, gamma: int, seed: int = 0, hours: int = 24) -> Instance:
    """Six kinds of generator. All but the first six of seed 0 vary by up to 10%."""
    rng, hour = np.random.default_rng(seed), np.arange(hours)

    def fleet(*kinds: float) -> np.ndarray:
        varied = [rng.uniform(0.9, 1.1, 6) if seed or k else 1 for k in range(count // 6)]
        return np.concatenate([np.array(kinds, dtype=float) * each for each in varied])

    load = 700 + 200 * np.sin((hour - 9) / 12 * np.pi) + 40 * np.sin(hour / 6 * np.pi)
    return Instance(
        load=count // 6 * load,
        gamma=gamma,
        most=fleet(400, 300, 250, 200, 150, 100),
        running=fleet(900, 700, 500, 300, 200, 100),
        start=fleet(4000, 3000, 1500, 800, 400, 100),
        fuel=fleet(15, 20, 25, 35, 50, 80),
    )


def first_stage(d: Instance) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]]:
    shape = len(d.most), len(d.load)
    on, started = cp.Variable(shape, boolean=True), cp.Variable(shape, nonneg=True)
    cost = cp.sum(d.running @ on + d.start @ started)
    return on, cost, [started[:, 1:] >= on[:, 1:] - on[:, :-1]]


def dispatch(d: Instance, on, power, load) -> tuple[cp.Expression, list[cp.Constraint]]:
    most, step = d.most[:, None], power[:, 1:] - power[:, :-1]
    rows = [power <= cp.multiply(most, on), power >= cp.multiply(LEAST * most, on)]
    rows += [cp.sum(power, axis=0) == load, step <= RAMP * most, -step <= RAMP * most]
    return cp.sum(d.fuel @ power), rows


def ours(d: Instance, rule: str = "exact") -> cp.Problem:
    load = rx.Uncertain(rx.Budget(d.load, ERROR * d.load, gamma=d.gamma))
    on, cost, rows = first_stage(d)
    fuel, more = dispatch(d, on, rx.Adjustable(on.shape, load, rule=rule), load)
    return cp.Problem(cp.Minimize(cost + fuel), rows + more)


def nominal(d: Instance) -> cp.Problem:
    on, cost, rows = first_stage(d)
    fuel, more = dispatch(d, on, cp.Variable(on.shape), d.load)
    return cp.Problem(cp.Minimize(cost + fuel), rows + more)


class Dispatch:
    """The second stage at one commitment: W p + H z ≤ b, with the cost as row 0."""

    def __init__(self, d: Instance, on: np.ndarray) -> None:
        (count, hours), each = on.shape, sp.eye_array(on.size)
        step = sp.kron(sp.eye_array(count), np.diff(np.eye(hours), axis=0))
        total, most = sp.kron(np.ones((1, count)), sp.eye_array(hours)), d.most[:, None] * on
        fuel, ramp = np.repeat(d.fuel, hours), RAMP * np.repeat(d.most, hours - 1)
        self.W = sp.vstack([fuel[None], each, -each, step, -step, total, -total], format="csc")
        self.b = np.concatenate(
            [[0], most.ravel(), -LEAST * most.ravel(), ramp, ramp, d.load, -d.load]
        )
        moves = np.diag(ERROR * d.load)
        self.H = np.vstack([np.zeros((len(self.b) - 2 * hours, hours)), -moves, moves])
        self.on, self.gamma = on.ravel() > 0, d.gamma
        # A penalty on the balance only guides the ascent. The proof does not use it.
        soft = -sp.eye_array(len(self.b), format="csc")[1:, -2 * hours :]
        costs = np.append(fuel, np.full(2 * hours, 1e4))
        self.lp = warm_lp(costs, sp.hstack([self.W[1:], soft]), columns=(0, np.inf))

    def ascend(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        while True:
            self.lp.set_row_bounds(-np.inf, (self.b - self.H @ z)[1:])
            self.lp.run()
            slope = -self.lp.row_duals @ self.H[1:]
            ahead = np.sign(slope) * (np.argsort(np.argsort(-np.abs(slope))) < self.gamma)
            if slope @ (ahead - z) <= 1e-6 and np.abs(z).sum() <= self.gamma:
                return self.lp.value, z
            z = ahead

    def rule(self, taken: np.ndarray, free: np.ndarray, reach: int) -> tuple[float, np.ndarray]:
        """The worst cost of a split rule that sees the hours within `reach`, and its worst moves.

        Of the rises and then the falls, those `taken` are made and those `free` may be.
        """
        hours, (height, width), H = self.H.shape[1], self.W.shape, np.hstack([self.H, -self.H])
        blocks, rows = [], []
        for move in np.flatnonzero(free):
            block = self.W[:, self.on & (np.abs(np.arange(width) % hours - move % hours) <= reach)]
            rows.append(np.union1d(block.indices, np.flatnonzero(H[:, move])))
            blocks.append(block[rows[-1]])
        move, row = np.repeat(np.flatnonzero(free), list(map(len, rows))), np.concatenate(rows)
        cells, cell = np.unique(row * hours + move % hours, return_inverse=True)

        def picker(places: np.ndarray, size: int) -> sp.csr_array:
            return sp.eye_array(size, format="csr")[places]

        budget, slopes = (self.gamma - taken.sum()) * sp.eye_array(height), sp.block_diag(blocks)
        A = sp.block_array(
            [
                [-sp.eye_array(height, 1), self.W, None, budget, picker(cells // hours, height).T],
                [None, None, slopes, -picker(row, height), -picker(cell, len(cells))],
            ]
        )
        lower = np.where(np.arange(A.shape[1]) <= width + slopes.shape[1], -np.inf, 0)
        top = np.append(self.b - H @ taken, -H[row, move])
        lp = warm_lp(np.eye(1, A.shape[1])[0], A, (-np.inf, top), (lower, np.inf))
        if lp.run() != cp.OPTIMAL:
            return np.inf, 0.5 * free
        return lp.value, -np.bincount(move, lp.row_duals[height:] * (row == 0), 2 * hours)

    def beyond(self, limit: float, taken: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """A load that costs more than `limit`, if there is one."""
        hours, is_leaf = self.H.shape[1], taken.sum() == self.gamma or not free.any()
        bound, moves = (np.inf, 0 * taken) if is_leaf else self.rule(taken, free, 1)
        if bound <= limit:
            return None
        cost, z = self.ascend(np.subtract(*np.split(taken + moves, 2)))
        if cost > limit or is_leaf:
            return z if cost > limit else None
        one = np.arange(2 * hours) == np.argmax(free * (1e-9 + np.minimum(moves, 1.001 - moves)))
        found = self.beyond(limit, taken + one, free & ~one & ~np.roll(one, hours))
        return self.beyond(limit, taken, free & ~one) if found is None else found


def by_hand(d: Instance) -> float:
    """A copy of the dispatch for each load that ascent finds, and a split rule for the proof."""
    (on, cost, rows), worst, hours = first_stage(d), cp.Variable(), len(d.load)
    ways = np.vstack([np.eye(hours), np.diff(np.eye(hours), axis=0), np.ones(hours)])
    loads = [np.zeros(hours)]
    while True:
        fuel, more = dispatch(d, on, cp.Variable(on.shape), d.load * (1 + ERROR * loads[-1]))
        rows += [*more, fuel <= worst]
        value = cp.Problem(cp.Minimize(cost + worst), rows).solve(cp.HIGHS, mip_rel_gap=5e-7)
        second, limit = Dispatch(d, on.value.round()), worst.value + 5e-7 * value
        found, z = max(map(second.ascend, [*loads, *ways, *-ways]), key=lambda each: each[0])
        if found <= limit:
            z = second.beyond(limit, np.zeros(2 * hours), np.ones(2 * hours, dtype=bool))
        if z is None:
            return value
        loads.append(z)
