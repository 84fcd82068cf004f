"""Rules that are affine in the rises and falls along a set's axes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.affine import filled, linear
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.expressions.rules.base import Feature, Policy, Rule, Values
from rocvx.sets.base import UncertaintySet


class Moves(Feature):
    """The move μ⁺ − μ⁻ along each axis, and then μ⁻ along the axes that move both ways.

    A slope for each is a slope for μ⁺ and one for μ⁻. Written so, a rule carries on straight
    beyond a side that the set does not have.
    """

    def __init__(self, rule: Rule, axes: Axes, uncertain: cp.Expression) -> None:
        self.axes = axes
        super().__init__(rule, len(axes.up) + len(axes.two_sided), uncertain)

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        return _moves(self.axes, inputs[0])

    def at_points(self, sources: Sources, points: Mapping[cp.Expression, np.ndarray]) -> Rows:
        return Rows.constant(_moves(self.axes, points[self.args[0]]))


def _moves(axes: Axes, points: np.ndarray) -> np.ndarray:
    along = (points - axes.center) @ axes.inverse.T
    return np.hstack([along, np.maximum(-along[:, axes.two_sided], 0.0)])


@dataclass(frozen=True, eq=False)
class Split(Policy):
    """For each input its axes, and which of their `Moves` each entry of the rule sees."""

    size: int
    axes: tuple[Axes, ...]
    seen: tuple[sp.csr_array, ...]

    @staticmethod
    def over(rule: Rule, sets: list[list[UncertaintySet]]) -> Split:
        """For each input, along the axes of the first of its sets that has any."""
        all_axes, all_seen = [], []
        for uncertain, seen, own in zip(rule.inputs, rule.seen, sets, strict=True):
            name = uncertain.name()
            found = next(filter(None, map(structure, [*own, uncertain.set])), None)
            if found is None:
                raise rule.refuse(
                    f"which follows the axes of a norm set or a bounded box, and `{name}` lies in "
                    f'{own[0]._title()}. Use rule="affine", or intersect the set with an rx.Box.'
                )
            if (axes := Axes.of(found)) is None:
                raise rule.refuse(
                    f"but the axes of the set of `{name}` are dependent, so a value does not tell "
                    'its rises and falls. Use rule="affine", or make the factors the Uncertain.'
                )
            if (shown := axes.visible(seen)) is None:
                raise rule.refuse(
                    f"but the axes of the set of `{name}` mix entries that the mask shows with "
                    'entries that it hides, which would leak them. Use rule="affine", or a set '
                    "whose entries move on their own, such as rx.Budget."
                )
            both = sp.csr_array(sp.hstack([shown, shown[:, axes.two_sided]]))
            both.sort_indices()
            all_axes.append(axes)
            all_seen.append(both)
        return Split(rule.size, tuple(all_axes), tuple(all_seen))

    def _identity(self) -> Iterable[Any]:
        return [axes.key for axes in self.axes]

    def _in(self, rule: Rule, moves: list[Any]) -> cp.Expression:
        total = rule.variable(self, "base", self.size)
        for i, seen in enumerate(self.seen):
            if seen.nnz:
                total = total + linear(seen, moves[i], rule.variable(self, i, seen.nnz))
        return total

    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        each = zip(self.axes, rule.inputs, self.seen, strict=True)
        return self._in(rule, [Moves(rule, a, u) if seen.nnz else None for a, u, seen in each])

    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        centers = [sets.get(u, u.set)._center[None] for u in rule.inputs]
        return self._in(rule, [_moves(*pair)[0] for pair in zip(self.axes, centers, strict=True)])

    def decide(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        values = rule.require_solved().values
        total = np.tile(values["base"], (len(points[0]), 1))
        for i, seen in enumerate(self.seen):
            if seen.nnz:
                total += _moves(self.axes[i], points[i]) @ filled(seen, values[i]).T
        return total

    def usual(self, values: Values) -> np.ndarray:
        return np.array(values.get("base", np.zeros(self.size)))
