"""The adversary over a Wasserstein ball of order 1, with the 1-norm, in a box.

The worst expectation is the least λ·radius + Σ pᵢ maxξ (cost(ξ) − λ·‖ξ − ξᵢ‖₁) over λ ≥ 0
(Mohajerin Esfahani and Kuhn 2018). The cost is convex, so in each maximum an entry stays at its
observation or goes to a side of the box. Where a side is missing, λ must outweigh the cost's slope.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.cone.settings import Settings
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.solving.methods.rounds import OutOfTime
from rocvx.solving.two_stage.adversary import Adversary, Finding, ascend, bundles, spread, with_ones
from rocvx.solving.two_stage.linear import GAP, LinearStage, Scores
from rocvx.solving.two_stage.proofs import Claim, Prover
from rocvx.solving.two_stage.regions import Moves
from rocvx.solving.two_stage.relaxation import Cuts

_BISECTIONS = 100
_MORE_STARTS = 20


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

    def ascend(
        self, stage: LinearStage, origins: np.ndarray, starts: np.ndarray, deadline: float
    ) -> tuple[np.ndarray, Scores]:
        def step(scores: Scores, which: np.ndarray) -> np.ndarray:
            slope, point = scores.prices @ stage.H, origins[which]
            price = self.price * (1 + GAP) * (scores.violation == 0)[:, None]
            for way, side, length in zip((1, -1), self.sides, self.lengths, strict=True):
                point = np.where((way * slope > price * length) & np.isfinite(side), side, point)
            return point

        def fee(points: np.ndarray, which: np.ndarray) -> np.ndarray:
            return self.price * self.distance(points, origins[which])

        return ascend(stage, starts, step, fee, deadline)

    def worth_moving(self, stage: LinearStage) -> np.ndarray:
        """The sides at which the cost may exceed the fee for getting there."""
        slopes = stage.slopes().cost.reshape(2, -1)
        return np.isfinite(self.sides) & (slopes > self.price * (1 + GAP / 10) * self.lengths)

    def prove(
        self,
        slack: float,
        stage: LinearStage,
        origins: np.ndarray,
        found: np.ndarray,
        deadline: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each observation's worst point, from the one `found` so far, and a bound on its value."""
        points, bounds, prover = found.copy(), np.full(len(found), math.inf), Prover()
        way, entry = np.nonzero(self.worth_moving(stage))
        for i, origin in enumerate(origins):
            steps = self.sides[way, entry] - origin[entry]
            moves = Moves.upright(origin, entry, steps, math.inf)
            moves = moves._replace(fees=self.price * self.lengths[way, entry] * np.abs(steps))

            def climb(starts: np.ndarray, origin: np.ndarray = origin) -> np.ndarray:
                return self.ascend(stage, np.broadcast_to(origin, starts.shape), starts, deadline)[
                    0
                ]

            def fee(points: np.ndarray, origin: np.ndarray = origin) -> np.ndarray:
                return self.price * self.distance(points, origin)

            while True:
                if (value := (stage.costs(points[[i]]) - fee(points[[i]]))[0]) == math.inf:
                    return points, bounds
                if bounds[i] <= value + slack:
                    break
                claim = Claim(stage, origin, [moves.only(steps != 0)], value, slack, climb, fee)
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

    def __init__(self, stage: LinearStage, ball: Wasserstein, order: np.ndarray) -> None:
        """Entry i of ξ is entry `order[i]` of the ball."""
        super().__init__(stage)
        self._origins, self._chances = ball._points[:, order], ball._weights
        lower, upper = ball._support._extent()
        axes, self._radius = ball._moves._coordinates, ball._radius_now
        self._ground = _Ground(
            np.array([upper, lower])[:, order], 1 / np.array([axes.up, axes.down])[:, order]
        )
        self._bundles = sp.csr_array(bundles(len(self._origins)).multiply(self._chances))
        self.costs = np.append(np.ones(self._bundles.shape[0]), self._radius)
        self.nonneg = np.arange(len(self.costs)) == len(self.costs) - 1
        self._latest, self._rng = self._origins, np.random.default_rng(0)
        self._seen: dict[tuple[int, bytes], np.ndarray] = {}

    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        return self._attack(promises[-1], None, settings)

    def prove(self, promises: np.ndarray, hope: float, slack: float, settings: Settings) -> Finding:
        """A wider search costs a fraction of the proofs, and often spares a whole round of them."""
        found = self._attack(promises[-1], None, settings, _MORE_STARTS)
        if found.value > hope or found.bound <= found.value + found.allowance:
            return found
        return self._attack(promises[-1], slack, settings)

    def _attack(
        self, price: float, slack: float | None, settings: Settings, more: int = 0
    ) -> Finding:
        """With `more` starts for the ascents of each kind; and with a `slack`, up to a proof."""
        stage, origins, chances = self.stage, self._origins, self._chances
        slopes = stage.slopes(settings.deadline)
        if np.isneginf(slopes.cost).any():
            self.infeasible(stage.scores(origins), origins)
        rates, endless = (
            slopes.cost / self._ground.lengths.ravel(),
            np.isinf(self._ground.sides).ravel(),
        )
        cuts = [self._far_cuts(slopes, endless)] if endless.any() else []
        if (least := rates[endless].max(initial=0.0)) == math.inf:
            return Finding(math.inf, math.inf, 0.0, cuts)
        ground = self._ground._replace(price=max(price, least))
        points, scores, at_origins = self._ascend(ground, more, settings)
        if found := self.infeasible(scores, points):
            return found._replace(cuts=cuts + found.cuts)
        allowance = (
            float(chances @ stage.allowance(scores.prices)) + GAP * self._radius * ground.price
        )
        # No move raises the cost faster than its steepest slope does.
        steepest = rates.max(initial=0.0)
        bound = chances @ at_origins + self._radius * steepest if steepest < math.inf else math.inf
        if slack is not None:
            work = partial(ground.prove, slack + allowance / 2)
            runs = spread(work, stage, [origins, points], settings)
            points, bounds = map(np.concatenate, zip(*runs, strict=True))
            scores = stage.scores(points)
            if found := self.infeasible(scores, points):
                return found
            bound = min(bound, chances @ bounds + self._radius * ground.price)
        self._latest, distances = points, ground.distance(points, origins)
        self._seen |= {(i, point.tobytes()): point for i, point in enumerate(points)}
        value = chances @ (scores.cost - ground.price * distances) + self._radius * ground.price
        own = np.column_stack([np.eye(self._bundles.shape[0]), self._bundles @ distances])
        cuts.append(Cuts(self._bundles, scores.prices, with_ones(points), -own))
        return Finding(float(min(value, bound)), float(bound), allowance, cuts)

    def _ascend(
        self, ground: _Ground, more: int, settings: Settings
    ) -> tuple[np.ndarray, Scores, np.ndarray]:
        """Each observation's worst point from a few starts, its score, and the cost at home."""
        stage, origins = self.stage, self._origins
        worth, starts = ground.worth_moving(stage), [origins]
        if not worth.any():
            scores = Scores.stack(spread(LinearStage.scores, stage, [origins], settings))
            return origins, scores, scores.cost
        starts += [self._latest]
        starts += [
            np.where(w, side, origins)
            for w, side in zip(worth, ground.sides, strict=True)
            if w.any()
        ]
        # What is worst for one observation often is for another. Other starts are drawn at random.
        ways = self._rng.permutation(np.unique(np.sign(self._latest - origins), axis=0))[:more]
        signs = np.where(
            worth[0] & (~worth[1] | (self._rng.random((more, len(worth[0]))) < 0.5)), 1, -1
        )
        drawn = signs * (self._rng.random(signs.shape) < np.linspace(0.1, 0.7, more)[:, None])
        for way in np.vstack([ways, drawn]):
            rises, falls = worth & np.array([way > 0, way < 0])
            starts.append(
                np.where(rises, ground.sides[0], np.where(falls, ground.sides[1], origins))
            )
        every = np.repeat(origins, len(starts), axis=0)
        tables = every, np.stack(starts, axis=1).reshape(every.shape)
        runs = spread(ground.ascend, stage, tables, settings)
        points, scores = (
            np.concatenate([run[0] for run in runs]),
            Scores.stack([run[1] for run in runs]),
        )
        values = scores.cost - ground.price * ground.distance(points, every)
        best = len(starts) * np.arange(len(origins)) + values.reshape(len(origins), -1).argmax(
            axis=1
        )
        needed = math.isfinite(settings.deadline)  # for the bound that a time limit returns
        at_origins = (
            stage.costs(origins, settings.deadline) if needed else np.full(len(origins), np.inf)
        )
        return points[best], scores.take(best), at_origins

    def _far_cuts(self, slopes: Scores, endless: np.ndarray) -> Cuts:
        size, own = self._origins.shape[1], np.zeros((len(endless), len(self.costs)))
        directions = np.vstack([np.eye(size, 1 + size, 1), -np.eye(size, 1 + size, 1)])
        own[:, -1] = -self._ground.lengths.ravel() * (slopes.violation == 0)
        each = sp.eye_array(int(endless.sum()), format="csr")
        return Cuts(each, slopes.prices[endless], directions[endless], own[endless])

    def witnesses(self) -> tuple[np.ndarray, np.ndarray]:
        """The worst distribution on the points that the search has seen."""
        ground, origins, chances = self._ground, self._origins, self._chances
        far_owner, far = self._far_points()
        owner = np.array([*range(len(origins)), *(i for i, _ in self._seen), *far_owner])
        points = np.vstack([origins, *self._seen.values(), *far])
        costs, distances = self.stage.costs(points), ground.distance(points, origins[owner])
        gains = np.where(np.isfinite(costs), costs - costs[owner], -np.inf)

        def weights_at(price: float) -> np.ndarray:
            order = np.lexsort((distances, price * distances - gains, owner))
            weights = np.zeros(len(owner))
            weights[order[np.unique(owner[order], return_index=True)[1]]] = chances
            return weights

        low, high = 0.0, 2 * float((gains[distances > 0] / distances[distances > 0]).max(initial=0))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = weights_at(middle) @ distances <= self._radius
            low, high = (low, middle) if fits else (middle, high)
        bold, safe = weights_at(low), weights_at(high)
        room, more = self._radius - safe @ distances, (bold - safe) @ distances
        weights = safe + (bold - safe) * (min(room / more, 1.0) if more > 0 else 0.0)
        return points[weights > 0], weights[weights > 0]

    def _far_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Along the steepest open side. The worst case may only be approached, ever further out."""
        ground, origins = self._ground, self._origins
        endless, lengths = np.isinf(ground.sides).ravel(), ground.lengths.ravel()
        if not endless.any() or not self._radius:
            return np.zeros(0, dtype=np.int64), origins[:0]
        side = np.where(endless, self.stage.slopes().cost / lengths, -np.inf).argmax()
        way, entry = divmod(side, origins.shape[1])
        owner = np.append(np.arange(len(origins)), 0)
        reach = self._radius / self._chances[owner] / lengths[side]
        reach[-1] = max(reach[-1], np.ptp(origins[:, entry])) / GAP
        points = origins[owner]
        points[:, entry] += (1 - 2 * way) * reach
        return owner, points
