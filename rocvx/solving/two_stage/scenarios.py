"""The adversary over a finite set: it solves every scenario, and weighs them at their worst.

The objective's risk terms are the largest Σ qᵢ costᵢ over some weights q, of which the constraints
that join the scenarios get multipliers among the master's columns. What is left is a sum over the
scenarios, so each bundle of them gets a column and cuts of its own.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows, combinations
from rocvx.cone.memory import require_memory
from rocvx.cone.settings import Settings
from rocvx.counterpart.risk.divergence import OverPoints
from rocvx.sets.ambiguity.divergence import Divergence
from rocvx.sets.ambiguity.sample import Sample
from rocvx.solving.methods.rounds import GiveUp
from rocvx.solving.two_stage.adversary import Adversary, Cuts, Finding, bundles, with_ones
from rocvx.solving.two_stage.recourse import Recourse
from rocvx.solving.two_stage.stage import Goal

_NEGLIGIBLE = 1e-11  # of the largest probability: a smaller one would only mislead the scaling
_BYTES_A_ROW = 60  # in each scenario, for its price, the response, and their copies


class EveryScenario(Adversary):
    """The points are all combinations from the `lists`. `sample` has their probabilities.

    θ holds the worst cost, a column for each bundle, a threshold for each CVaR, and over a
    `Divergence` the multipliers of the total probability and of the radius.
    """

    has_counterpart = True

    def __init__(
        self, recourse: Recourse, lists: list[np.ndarray], goal: Goal, sample: Sample | None
    ) -> None:
        super().__init__(recourse)
        count = math.prod(map(len, lists))
        size = count * _BYTES_A_ROW * (len(recourse.equal) + len(recourse.center))
        require_memory(size, f"The second stages of {count:,} scenarios", "Use fewer scenarios.")
        points = np.hstack(combinations(lists))
        self._points, self._goal, self._sample = points, goal, sample
        self._ball = sample if isinstance(sample, Divergence) and sample._radius_now else None
        self._bundles = bundles(len(points) if goal.has_risk else 0)
        self.costs = np.concatenate(
            [
                [goal.worst] * bool(goal.worst),
                np.ones(self._bundles.shape[0]),
                [weight for weight, _ in goal.tails],
                [1.0, self._ball._radius_now] if self._ball else [],
            ]
        )
        self.nonneg = np.arange(len(self.costs)) == len(self.costs) - bool(self._ball)

    def search(self, promises: np.ndarray, settings: Settings) -> Finding:
        recourse, goal, points = self.recourse, self._goal, self._points
        scores = self.scores(points, settings)
        if finding := self.infeasible(scores, points):
            return finding
        weights, cuts = np.zeros(len(points)), []
        if goal.has_risk:
            weights, shares = self._worst_weights(scores.cost)
            count = self._bundles.shape[0]
            on_theta = [np.zeros((count, int(goal.worst > 0))), np.eye(count), shares]
            by_bundle = sp.csr_array(self._bundles.multiply(weights))
            cuts.append(Cuts(by_bundle, scores.prices, with_ones(points), -np.hstack(on_theta)))
        if goal.worst:
            cuts.append(self.single_cuts(scores, points))
            weights[scores.cost.argmax()] += goal.worst
        value = float(weights @ scores.cost)
        return Finding(value, value, float(weights @ recourse.allowance(scores.prices)), cuts)

    def _worst_weights(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """q, and in a column for each multiplier what each bundle adds to its constraint."""
        assert self._sample is not None
        goal, ball, order = self._goal, self._ball, np.argsort(-costs)
        chances = self._sample._weights if ball is None else self._worst_chances(ball, costs)
        shares = np.zeros((len(costs), len(goal.tails)))
        for column, (weight, level) in enumerate(goal.tails):
            taken = np.minimum(np.cumsum(chances[order]) / (1 - level), 1.0)
            shares[order, column] = weight * np.diff(taken, prepend=0.0)
        shares[shares < _NEGLIGIBLE * shares.max(initial=0.0)] = 0.0
        weights = goal.mean * chances + shares.sum(axis=1)
        sums = self._bundles @ shares
        if ball is not None:
            members = np.split(self._bundles.indices, self._bundles.indptr[1:-1])
            used = [ball._between(chances[lines], ball._weights[lines]) for lines in members]
            sums = np.column_stack([sums, self._bundles @ chances, used])
        return weights, sums

    def _worst_chances(self, ball: Divergence, costs: np.ndarray) -> np.ndarray:
        """The distribution in the ball under which the objective's risk terms are largest."""
        goal, costs = self._goal, costs - costs.mean()
        factors, levels = np.reshape(goal.tails, (-1, 2)).T
        means, tails = Rows.constant(goal.mean * costs), Rows.constant(np.outer(costs, factors))
        tail, entries = np.arange(len(levels)), np.arange(ball._size)
        risk = OverPoints(ball, entries, means, tails, 0 * tail, levels, tail)
        worst = risk.search(lambda: np.zeros(len(levels)))
        if worst is None or (distribution := worst.read()) is None:
            raise GiveUp
        chances = distribution.probabilities
        small = chances < _NEGLIGIBLE * chances.max()
        return chances if ball.kind == "burg" else np.where(small, 0.0, chances)  # it takes no 0
