"""Rules that are affine in the rises and falls along a set's axes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import ROUNDING, Rows
from rocvx.algebra.sources import Sources
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.affine import (
    Formula,
    filled,
    independent_places,
    linear,
    mention,
    moves,
    only,
    span_of,
)
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.expressions.rules.base import Feature, Policy, Rule, Values
from rocvx.expressions.rules.tree import finite_points
from rocvx.sets.ambiguity.base import is_ambiguous
from rocvx.sets.base import UncertaintySet


class Moves(Feature):
    """The move μ⁺ − μ⁻ along each axis, and then μ⁻ along the axes that move both ways.

    A slope for each is a slope for μ⁺ and one for μ⁻. Written so, a rule carries on straight
    beyond a side that the set does not have.
    """

    def __init__(self, rule: Rule, policy: Split, place: int) -> None:
        self.axes, self.centers = policy.axes[place], policy.centers[place]
        super().__init__(rule, policy.seen[place].shape[1], rule.inputs[place])

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        return _moves(self.axes, inputs[0])

    def at_points(self, sources: Sources, points: Mapping[cp.Expression, np.ndarray]) -> Rows:
        return Rows.constant(_moves(self.axes, points[self.args[0]]))


def _moves(axes: Axes, points: np.ndarray) -> np.ndarray:
    return moves(points, axes.center, axes.inverse, axes.two_sided)


def _without_rounding(seen: sp.csr_array, axes: Axes, points: np.ndarray) -> sp.csr_array:
    """Over a flat sample, some moves along another set's axes follow from the others."""
    table = _moves(axes, points)
    error = ROUNDING / 10 * np.linalg.norm(abs(axes.inverse) @ np.abs(points).max(axis=0))
    return only(seen, independent_places(seen, (table - table[0]).T, error * len(table) ** 0.5))


@dataclass(frozen=True, eq=False)
class Split(Policy):
    """For each input its axes, and which of their `Moves` each entry of the rule sees.

    Over a sample, rows hold at the observations alone. Where the model takes the rule's nominal
    value, they must hold at the `centers` too, or nothing would bound that value.
    """

    size: int
    axes: tuple[Axes, ...]
    seen: tuple[sp.csr_array, ...]
    centers: tuple[list[np.ndarray], ...]

    @staticmethod
    def over(rule: Rule, sets: list[list[UncertaintySet]], centered: bool) -> Split:
        """For each input, along the axes of the first of its sets that has any."""
        all_axes, all_seen, all_centers = [], [], []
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
            samples = [finite_points(each) if is_ambiguous(each) else None for each in own]
            has_sample = any(points is not None for points in samples)
            all_centers.append([each._center for each in own] if centered and has_sample else [])
            if all(points is not None for points in samples) and span_of(own).is_flat:
                both = _without_rounding(both, axes, np.vstack([*samples, *all_centers[-1]]))
            all_seen.append(both)
        return Split(rule.size, tuple(all_axes), tuple(all_seen), tuple(all_centers))

    def _identity(self) -> Iterable[Any]:
        return [*(axes.key for axes in self.axes), *self.seen, *self.centers]

    def _in(self, rule: Rule, moves: list[Any]) -> cp.Expression:
        total = rule.variable(self, "base", self.size)
        for i, seen in enumerate(self.seen):
            if seen.nnz:
                total = total + linear(seen, moves[i], rule.variable(self, i, seen.nnz))
        return total

    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        each = enumerate(self.seen)
        total = self._in(rule, [Moves(rule, self, i) if seen.nnz else None for i, seen in each])
        return total if any(seen.nnz for seen in self.seen) else total + mention(rule.inputs[0])

    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        centers = [sets.get(u, u.set)._center[None] for u in rule.inputs]
        return self._in(rule, [_moves(*pair)[0] for pair in zip(self.axes, centers, strict=True)])

    def decide(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        values = rule.require_solved().values
        pairs = zip(self.formulas(values), points, strict=True)
        return values["base"] + sum(formula.decide(table) for formula, table in pairs)

    def formulas(self, values: Values) -> list[Formula]:
        """The solved rule's part in each input."""
        return [
            Formula(a.center, a.inverse, a.two_sided, filled(seen, values.get(i, np.zeros(0))))
            for i, (a, seen) in enumerate(zip(self.axes, self.seen, strict=True))
        ]

    def usual(self, values: Values) -> np.ndarray:
        return np.array(values.get("base", np.zeros(self.size)))
