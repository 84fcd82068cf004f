"""Risk terms that hold an exact rule whose second stage is kept apart."""

from __future__ import annotations

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import WorstExpectation
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.part import Risk
from rocvx.counterpart.risk.samples import OverPoints
from rocvx.counterpart.rules.two_stage import found_for, no_counterpart
from rocvx.expressions.rules.exact import Decision
from rocvx.sets.ambiguity.sample import Empirical, Sample
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap

_OTHER_SETS = (
    "so a risk term can hold it only over rx.Empirical, rx.Divergence, or rx.Wasserstein of "
    "order 1 with norm=1, a Box or nothing for its support, and a shape, if any, with upright axes "
    'and no deviation of 0. Use such a set for all its rows, or rule="affine".'
)


class RiskOfResponses(Risk):
    """It has no dual. Its value is that of the best responses, at the variables' present values.

    Over a Wasserstein ball, that is under the distribution which the solve found to be the worst
    for the objective.
    """

    def __init__(
        self, symbols: Symbols, losses: Losses, ambiguity: UncertaintySet, node: Decision
    ) -> None:
        self.symbols, self.losses, self.own, self._node = symbols, losses, ambiguity, node
        self._last = None
        original = unwrap(ambiguity)[0]
        if not (isinstance(original, Sample) if node.policy.points else _moves_by_entry(original)):
            raise node.rule.refuse(_OTHER_SETS)
        if len(node.rule.inputs) > 1:
            raise node.rule.refuse(
                "and a risk term can hold it only if it sees a single Uncertain."
            )

    @property
    def expectation(self) -> WorstExpectation:  # type: ignore[override]
        (sample, order), losses = unwrap(self.own), self.losses
        if self._node.policy.points is None:
            worst = found_for(self._node.rule)
            [points] = worst.points
            sample, order = Empirical(points, worst.chances), np.arange(len(order))
        assert isinstance(sample, Sample)
        values = self.symbols.sources.values()
        means, tails = map(Rows.constant, self.losses_at(sample._points[:, order], values))
        threshold = np.arange(losses.tails.size)
        return OverPoints(sample, order, means, tails, losses.owner, losses.levels, threshold)

    def bound(self, program: Program) -> Rows:
        raise no_counterpart(self._node.rule)


def _moves_by_entry(ball: UncertaintySet) -> bool:
    if not (isinstance(ball, Wasserstein) and ball.order == 1 and ball._separates):
        return False
    axes = ball._moves._coordinates
    return bool((axes.up > 0).all() and (axes.down > 0).all())
