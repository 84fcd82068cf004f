"""Rules that are affine in some functions of the uncertainty: the split and the lifted rule.

The functions are the rises and falls along a set's axes, or the quantities that `Moments` bounds.
"""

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
    only,
    span_of,
)
from rocvx.expressions.rules.axes import Axes, structure
from rocvx.expressions.rules.base import Feature, Policy, Rule, Values
from rocvx.expressions.rules.quantities import Quantities
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap

Lifting = Axes | Quantities


class LiftedInput(Feature):
    """The functions of one input that a rule is affine in."""

    def __init__(self, rule: Rule, policy: Lifted, place: int) -> None:
        self.lifting, self.centers = policy.liftings[place], policy.centers[place]
        super().__init__(rule, policy.seen[place].shape[1], rule.inputs[place])

    def realize(self, inputs: list[np.ndarray]) -> np.ndarray:
        return self.lifting.at(inputs[0])

    def at_points(self, sources: Sources, points: Mapping[cp.Expression, np.ndarray]) -> Rows:
        return Rows.constant(self.lifting.at(points[self.args[0]]))


@dataclass(frozen=True, eq=False)
class Lifted(Policy):
    """For each input its functions, and which of them each entry of the rule sees.

    Over a sample, rows hold at the observations alone. Where the model takes the rule's nominal
    value, they must hold at the `centers` too, or nothing would bound that value.
    """

    size: int
    liftings: tuple[Lifting, ...]
    seen: tuple[sp.csr_array, ...]
    centers: tuple[list[np.ndarray], ...]

    @staticmethod
    def over(rule: Rule, sets: list[list[UncertaintySet]], centered: bool) -> Lifted:
        """For each input, the functions of the first of its sets that has any."""
        liftings, masks, centers = [], [], []
        for uncertain, seen, used in zip(rule.inputs, rule.seen, sets, strict=True):
            liftings.append(lifting := _lifting(rule, uncertain, used))
            if isinstance(lifting, Axes):
                shown = lifting.visible(seen)
            else:
                shown = lifting.visible(seen, used)
            if shown is None:
                raise rule.refuse(
                    f"but the axes of the set of `{uncertain.name()}` mix entries that the mask "
                    'shows with entries that it hides, which would leak them. Use rule="affine", '
                    "or a set whose entries move on their own, such as rx.Budget."
                )
            shown.sort_indices()
            lists = [given._finite_points() for given in used if given._is_ambiguous]
            samples = [points for points in lists if points is not None]
            centers.append([given._center for given in used] if centered and samples else [])
            if len(samples) == len(used) and span_of(used).is_flat:
                shown = _without_rounding(shown, lifting, np.vstack([*samples, *centers[-1]]))
            masks.append(shown)
        return Lifted(rule.size, tuple(liftings), tuple(masks), tuple(centers))

    def _identity(self) -> Iterable[Any]:
        return [*(lifting.key for lifting in self.liftings), *self.seen, *self.centers]

    def _in(self, rule: Rule, moves: list[Any]) -> cp.Expression:
        total = rule.variable(self, "base", self.size)
        for i, seen in enumerate(self.seen):
            if seen.nnz:
                total = total + linear(seen, moves[i], rule.variable(self, i, seen.nnz))
        return total

    def expression(self, rule: Rule, policies: Any) -> cp.Expression:
        moves = [LiftedInput(rule, self, i) if s.nnz else None for i, s in enumerate(self.seen)]
        total = self._in(rule, moves)
        return total if any(seen.nnz for seen in self.seen) else total + mention(rule.inputs[0])

    def at_center(self, rule: Rule, sets: Sets) -> cp.Expression:
        centers = [sets.get(u, u.set)._center[None] for u in rule.inputs]
        return self._in(rule, [f.at(c)[0] for f, c in zip(self.liftings, centers, strict=True)])

    def decide(self, rule: Rule, points: list[np.ndarray]) -> np.ndarray:
        values = rule.require_solved().values
        inputs = zip(self.liftings, points, self._slopes(values), strict=True)
        return values["base"] + sum(f.at(table) @ slopes.T for f, table, slopes in inputs)

    def formulas(self, values: Values) -> list[Formula] | None:
        """The solved rule's part in each input; None if it holds functions that a user wrote."""
        inputs = zip(self.liftings, self._slopes(values), strict=True)
        formulas = [
            Formula(a.center, a.inverse, a.two_sided, s) for a, s in inputs if isinstance(a, Axes)
        ]
        return formulas if len(formulas) == len(self.seen) else None

    def _slopes(self, values: Values) -> list[sp.csr_array]:
        return [filled(seen, values.get(i, np.zeros(0))) for i, seen in enumerate(self.seen)]

    def usual(self, values: Values) -> np.ndarray:
        return np.array(values.get("base", np.zeros(self.size)))


def _lifting(rule: Rule, uncertain: Uncertain, sets: list[UncertaintySet]) -> Lifting:
    name = uncertain.name()
    for candidates in sets, [uncertain.set]:
        moments = [given for given in candidates if isinstance(unwrap(given)[0], Moments)]
        if moments and rule.kind == "lifted":
            if (quantities := Quantities.of(moments[0])) is None:
                raise rule.refuse(
                    f"but on_average of `{name}` has helper variables, so a value does not tell "
                    'what it bounds. Write it with CVXPY\'s atoms alone, or use rule="affine".'
                )
            return quantities
        if parts := next(filter(None, map(structure, candidates)), None):
            if (axes := Axes.of(parts)) is None:
                raise rule.refuse(
                    f"but the axes of the set of `{name}` are dependent, so a value does not tell "
                    'its rises and falls. Use rule="affine", or make the factors the Uncertain.'
                )
            return axes
    follows = "what rx.Moments bounds, or " * (rule.kind == "lifted")
    remedy = 'Use rule="affine", or intersect the set with an rx.Box.'
    if sets[0]._is_ambiguous:
        remedy = 'Use rule="lifted".' if moments else 'Use rule="affine".'
    raise rule.refuse(
        f"which follows {follows}the axes of a norm set or a bounded box, and `{name}` lies in "
        f"{sets[0]._title()}. {remedy}"
    )


def _without_rounding(seen: sp.csr_array, lifting: Lifting, points: np.ndarray) -> sp.csr_array:
    """Over a flat sample, some functions that come from another set follow from the others."""
    table = lifting.at(points)
    error = ROUNDING / 10 * np.linalg.norm(abs(lifting.inverse) @ np.abs(points).max(axis=0))
    return only(seen, independent_places(seen, (table - table[0]).T, error * len(table) ** 0.5))
