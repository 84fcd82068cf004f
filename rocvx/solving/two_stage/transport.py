"""The adversary over a Wasserstein ball of order 1, with the 1-norm, in a box.

The worst expectation is the least λ·radius + Σ pᵢ maxξ (cost(ξ) − λ·‖ξ − ξᵢ‖₁) over λ ≥ 0
(Mohajerin Esfahani and Kuhn 2018). The cost is convex, so in each maximum an entry stays at its
observation or goes to a side of the box. Where a side is missing, λ must outweigh the cost's slope.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.cone.settings import Settings
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.solving.methods.rounds import OutOfTime
from rocvx.solving.two_stage.adversary import (
    Adversary,
    Cuts,
    Finding,
    ascend,
    bundles,
    require_bounded,
    spread,
    with_ones,
)
from rocvx.solving.two_stage.proofs import Claim, Prover
from rocvx.solving.two_stage.recourse import GAP, Recourse, Scores
from rocvx.solving.two_stage.regions import Moves

_MORE_STARTS = 20  # of each kind, for the ascents that come before a proof
_MOVED = 0.1, 0.7  # the least and the most of the entries that a random start moves, on average
_PRICES = 2**62  # the steps in which λ is sought for the worst distribution: finer than a float's


class _Ground(NamedTuple):
    """The box's upper and lower `sides`, and the `lengths` of a rise and of a fall by 1.

    Each has two lines. `price` is λ.
    """

    sides: np.ndarray
    lengths: np.ndarray
    price: float = 0.0

    def distance(self, points: np.ndarray, origins: np.ndarray) -> np.ndarray:
        moves = points - origins
        return moves.clip(0) @ self.lengths[0] + (-moves).clip(0) @ self.lengths[1]

    def fee(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.price * self.distance(points, origins)

    def ascend(
        self, recourse: Recourse, origins: np.ndarray, starts: np.ndarray, deadline: float
    ) -> tuple[np.ndarray, Scores]:
        """From each start to a local maximum of the cost less the fee from its origin."""

        def step(scores: Scores, which: np.ndarray) -> np.ndarray:
            slope, point = scores.prices @ recourse.H, origins[which]
            price = self.price * (1 + GAP) * (scores.violation == 0)[:, None]
            for way, side, length in zip((1, -1), self.sides, self.lengths, strict=True):
                point = np.where((way * slope > price * length) & np.isfinite(side), side, point)
            return point

        def fee(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self.fee(origins[which], points)

        return ascend(recourse, starts, step, fee, deadline)

    def _climb(
        self, recourse: Recourse, origin: np.ndarray, deadline: float, starts: np.ndarray
    ) -> np.ndarray:
        return self.ascend(recourse, np.broadcast_to(origin, starts.shape), starts, deadline)[0]

    def worth_moving(self, recourse: Recourse) -> np.ndarray:
        """The sides at which the cost may exceed the fee for getting there."""
        slopes = recourse.slopes().cost.reshape(2, -1)
        return np.isfinite(self.sides) & (slopes > self.price * (1 + GAP / 10) * self.lengths)

    def prove(
        self,
        slack: float,
        recourse: Recourse,
        origins: np.ndarray,
        worst: np.ndarray,
        deadline: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's worst point, from the `worst` so far, and a bound on its value."""
        points, bounds, prover = worst.copy(), np.full(len(worst), math.inf), Prover()
        way, entry = np.nonzero(self.worth_moving(recourse))
        for i, origin in enumerate(origins):
            steps = self.sides[way, entry] - origin[entry]
            fees = self.price * self.lengths[way, entry] * np.abs(steps)
            moves = Moves.upright(origin, entry, steps, math.inf)._replace(fees=fees)
            climb, fee = partial(self._climb, recourse, origin, deadline), partial(self.fee, origin)
            while True:
                if (value := (recourse.costs(points[[i]]) - fee(points[[i]]))[0]) == math.inf:
                    return points, bounds
                if bounds[i] <= value + slack:
                    break
                claim = Claim(recourse, origin, [moves.only(steps != 0)], value, slack, climb, fee)
                prover.settle(claim, deadline)
                if not claim.is_settled:
                    raise OutOfTime
                bounds[i] = claim.bound
                if not len(claim.worse):
                    break
                points[i] = claim.worse[0]
        return points, bounds


class Transport(Adversary):
    """θ holds a column for each bundle of observations, and then λ."""

    def __init__(self, recourse: Recourse, ball: Wasserstein, order: np.ndarray) -> None:
        """Entry i of ξ is entry `order[i]` of the ball."""
        super().__init__(recourse)
        self._origins, self._chances = ball._points[:, order], ball._weights
        lower, upper = ball._support._extent()
        axes, self._radius = ball._moves._coordinates, ball._radius_now
        sides, lengths = np.array([upper, lower]), 1 / np.array([axes.up, axes.down])
        self._ground = _Ground(sides[:, order], lengths[:, order])
        self._is_open = np.isinf(self._ground.sides).ravel()
        self._bundles = sp.csr_array(bundles(len(self._origins)).multiply(self._chances))
        self.costs = np.append(np.ones(self._bundles.shape[0]), self._radius)
        self.nonneg = np.arange(len(self.costs)) == len(self.costs) - 1
        self._latest, self._rng = self._origins, np.random.default_rng(0)
        self._seen: dict[tuple[int, bytes], np.ndarray] = {}  # the worst points, by observation

    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        return self._attack(promises[-1], None, settings)

    def prove(self, promises: np.ndarray, hope: float, slack: float, settings: Settings) -> Finding:
        """A wider search costs a fraction of the proofs, and often spares a whole round of them."""
        finding = self._attack(promises[-1], None, settings, _MORE_STARTS)
        if finding.value > hope or finding.bound <= finding.value + finding.allowance:
            return finding
        return self._attack(promises[-1], slack, settings)

    def _attack(
        self, price: float, slack: float | None, settings: Settings, more: int = 0
    ) -> Finding:
        """With `more` starts for the ascents of each kind; and with a `slack`, up to a proof."""
        recourse, origins, chances = self.recourse, self._origins, self._chances
        slopes = recourse.slopes(settings.deadline)
        if np.isneginf(slopes.cost).any():
            require_bounded(recourse.scores(origins))
        rates = slopes.cost / self._ground.lengths.ravel()
        cuts = [self._far_cuts(slopes)] if self._is_open.any() else []
        if (least := rates[self._is_open].max(initial=0.0)) == math.inf:
            return Finding(math.inf, math.inf, 0.0, cuts)
        ground = self._ground._replace(price=max(price, least))
        points, scores, at_origins = self._ascend(ground, more, settings)
        if finding := self.infeasible(scores, points):
            return finding._replace(cuts=cuts + finding.cuts)
        paid = self._radius * ground.price
        allowance = float(chances @ recourse.allowance(scores.prices)) + GAP * paid
        # No move raises the cost faster than its steepest slope does.
        steepest = rates.max(initial=0.0)
        bound = chances @ at_origins + self._radius * steepest if steepest < math.inf else math.inf
        if slack is not None:
            work = partial(ground.prove, slack + allowance / 2)
            runs = spread(work, recourse, [origins, points], settings)
            points, bounds = map(np.concatenate, zip(*runs, strict=True))
            scores = recourse.scores(points)
            if finding := self.infeasible(scores, points):
                return finding
            bound = min(bound, chances @ bounds + paid)
        self._latest, distances = points, ground.distance(points, origins)
        self._seen |= {(i, point.tobytes()): point for i, point in enumerate(points)}
        value = chances @ (scores.cost - ground.price * distances) + paid
        on_theta = np.column_stack([np.eye(self._bundles.shape[0]), self._bundles @ distances])
        cuts.append(Cuts(self._bundles, scores.prices, with_ones(points), -on_theta))
        return Finding(float(min(value, bound)), float(bound), allowance, cuts)

    def _ascend(
        self, ground: _Ground, more: int, settings: Settings
    ) -> tuple[np.ndarray, Scores, np.ndarray]:
        """Each observation's worst point from a few starts, its score, and the cost at home."""
        recourse, origins = self.recourse, self._origins
        if not (worth := ground.worth_moving(recourse)).any():
            scores = self.scores(origins, settings)
            return origins, scores, scores.cost
        starts = self._starts(worth, more)
        every = np.repeat(origins, len(starts), axis=0)
        tables = every, np.stack(starts, axis=1).reshape(every.shape)
        ends, runs = zip(*spread(ground.ascend, recourse, tables, settings), strict=True)
        points, scores = np.concatenate(ends), Scores.stack(list(runs))
        values = (scores.cost - ground.fee(every, points)).reshape(len(origins), -1)
        best = len(starts) * np.arange(len(origins)) + values.argmax(axis=1)
        at_origins = np.full(len(origins), np.inf)
        if math.isfinite(settings.deadline):  # only the bound that a time limit returns needs them
            at_origins = recourse.costs(origins, settings.deadline)
        return points[best], scores.take(best), at_origins

    def _starts(self, worth: np.ndarray, more: int) -> list[np.ndarray]:
        """Tables with a point for each observation. Entries go only to sides `worth` it."""
        origins, (upper, lower), rng = self._origins, self._ground.sides, self._rng
        starts = [origins, self._latest]
        starts += [
            np.where(marks, side, origins)
            for marks, side in zip(worth, (upper, lower), strict=True)
            if marks.any()
        ]
        # What is worst for one observation often is for another. Other starts are drawn at random.
        ways = rng.permutation(np.unique(np.sign(self._latest - origins), axis=0))[:more]
        shape = more, origins.shape[1]
        signs = np.where(worth[0] & (~worth[1] | (rng.random(shape) < 0.5)), 1, -1)
        drawn = signs * (rng.random(shape) < np.linspace(*_MOVED, more)[:, None])
        for way in np.vstack([ways, drawn]):
            rises, falls = worth & np.array([way > 0, way < 0])
            starts.append(np.where(rises, upper, np.where(falls, lower, origins)))
        return starts

    def _far_cuts(self, slopes: Scores) -> Cuts:
        """Towards each open side: that λ outweigh the cost's slope, or that a response exist."""
        size, is_open = self._origins.shape[1], self._is_open
        directions = np.vstack([np.eye(size, 1 + size, 1), -np.eye(size, 1 + size, 1)])
        on_theta = np.zeros((len(is_open), len(self.costs)))
        on_theta[:, -1] = -self._ground.lengths.ravel() * (slopes.violation == 0)
        weights = sp.eye_array(int(is_open.sum()), format="csr")
        return Cuts(weights, slopes.prices[is_open], directions[is_open], on_theta[is_open])

    def witnesses(self) -> tuple[np.ndarray, np.ndarray]:
        """The worst distribution on the points that the search has seen."""
        ground, origins, chances = self._ground, self._origins, self._chances
        far_owner, far = self._far_points()
        owner = np.array([*range(len(origins)), *(i for i, _ in self._seen), *far_owner])
        points = np.vstack([origins, *self._seen.values(), *far])
        costs, distances = self.recourse.costs(points), ground.distance(points, origins[owner])
        gains = np.where(np.isfinite(costs), costs - costs[owner], -np.inf)

        def weights_at(price: float) -> np.ndarray:
            order = np.lexsort((distances, price * distances - gains, owner))
            weights = np.zeros(len(owner))
            weights[order[np.unique(owner[order], return_index=True)[1]]] = chances
            return weights

        # The least price at which the moves fit into the radius. Just below it they exceed that,
        # and the worst distribution mixes the two.
        step = 2 * float((gains[distances > 0] / distances[distances > 0]).max(initial=0)) / _PRICES
        count = bisect_left(
            range(_PRICES), True, key=lambda k: weights_at(k * step) @ distances <= self._radius
        )
        bold, safe = weights_at(max(count - 1, 0) * step), weights_at(count * step)
        room, more = self._radius - safe @ distances, (bold - safe) @ distances
        weights = safe + (bold - safe) * (min(room / more, 1.0) if more > 0 else 0.0)
        return points[weights > 0], weights[weights > 0]

    def _far_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Along the steepest open side. The worst case may only be approached, ever further out."""
        ground, origins = self._ground, self._origins
        lengths = ground.lengths.ravel()
        if not self._is_open.any() or not self._radius:
            return np.zeros(0, dtype=np.int64), origins[:0]
        side = np.where(self._is_open, self.recourse.slopes().cost / lengths, -np.inf).argmax()
        way, entry = divmod(side, origins.shape[1])
        owner = np.append(np.arange(len(origins)), 0)
        reach = self._radius / self._chances[owner] / lengths[side]
        reach[-1] = max(reach[-1], np.ptp(origins[:, entry])) / GAP
        points = origins[owner]
        points[:, entry] += (1 - 2 * way) * reach
        return owner, points
