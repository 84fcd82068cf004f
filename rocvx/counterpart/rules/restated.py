"""Rows whose worst case is that of some other rows: one for each event, or for each scenario.

A row must hold in every event of a `Mixture`, over that event's set, if it has a rule for each
event or is curved. A linear row holds on the parts if it does on their hull, but a concave one may
be worst between them. A row with a rule over a finite set has a copy for each scenario.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import UnionType
from typing import TypeVar

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import rewrite
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, combinations
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import Symbols, Term, certain_part, uncertain_part
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.terms.corners import Copies
from rocvx.expressions.deferred import Sets
from rocvx.expressions.rules.base import Feature
from rocvx.expressions.rules.events import InSomeEvent
from rocvx.expressions.rules.exact import Decision
from rocvx.expressions.rules.lifted import LiftedInput
from rocvx.expressions.uncertain import Uncertain

Node = TypeVar("Node", bound=cp.Expression)
Expand = Callable[[Symbols, Rows, Sets, bool], Expansion]


def terms_of(symbols: Symbols, form: Rows, kind: type | UnionType) -> list[Term]:
    """The terms of a form, at any depth, whose expression is of this class."""
    return [t for t in symbols.under_curved(form) if isinstance(t.expression, kind)]


def nodes_of(symbols: Symbols, form: Rows, kind: type[Node]) -> list[Node]:
    """The expressions of `terms_of`."""
    nodes = (term.expression for term in terms_of(symbols, form, kind))
    return [node for node in nodes if isinstance(node, kind)]


def rewritten(symbols: Symbols, form: Rows, new: dict[cp.Expression, cp.Expression]) -> Rows:
    """`form` with some of its terms replaced, wherever they stand."""
    parser = Parser(symbols)
    for term in symbols.outermost(form):
        if (changed := rewrite(term.expression, new.get)) is not term.expression:
            form = substituted(symbols, form, term, parser.parse(changed))
    return form


@dataclass(frozen=True, eq=False)
class Nested:
    """An expansion of its own, as a part of another. `restore` maps its points to the other's."""

    pieces: np.ndarray
    expansion: Expansion
    restore: Callable[[Points, int], Points] | None = None

    @staticmethod
    def whole(expansion: Expansion, restore: Callable[[Points, int], Points]) -> Nested:
        """One that makes up all the pieces of the other."""
        return Nested(np.arange(expansion.outer.size), expansion, restore)

    def bound(self, program: Program) -> Rows:
        return self.expansion.bound(program)

    def worst(self, values: np.ndarray, sign: int = 1) -> np.ndarray:
        return self.expansion.worst(values, sign)[0]

    def point(self, values: np.ndarray, place: int, sign: int = 1) -> Points:
        worst = self.expansion.point(values, self.expansion.worst(values, sign)[1][place], sign)
        return self.restore(worst, place) if self.restore else worst


@dataclass(eq=False)
class Restated(Expansion):
    """Each piece is a row of one `Nested` expansion."""

    @staticmethod
    def of(symbols: Symbols, form: Rows, sets: Sets, parts: Sequence[Nested]) -> Restated:
        """The pieces are copies of the form's uncertain part, one whole copy after another."""
        outer, equality = certain_part(form), parts[0].expansion.equality
        for side in (outer, -outer) if equality else (outer,):
            symbols.sources.require_convex(side)
        size = sum(len(part.pieces) for part in parts)
        owner = np.arange(size) % form.size
        return Restated(sets, equality, outer, owner, Rows.zeros(size), [], list(parts))

    @property
    def _parts(self) -> list[Nested]:
        return [part for part in self.nonlinear if isinstance(part, Nested)]

    def flattened(self) -> Expansion | None:
        # A second part is another copy of the rows, or the constraints that tie a stand-in.
        if len(self.nonlinear) > 1 or (nested := self._parts[0].expansion.flattened()) is None:
            return None
        base = (self.base + nested.outer).take(nested.owner) + nested.base
        return replace(nested, outer=self.outer, owner=self.owner[nested.owner], base=base)

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        nested = np.concatenate([part.worst(values, sign) for part in self._parts])
        return sign * self.base.evaluate(values) + nested, []

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        part = next(part for part in self._parts if piece <= part.pieces[-1])
        return part.point(values, int(piece - part.pieces[0]), sign)


def in_event(
    symbols: Symbols, form: Rows, uncertain: cp.Expression, event: int, count: int
) -> Rows:
    """`form` with the rules that it has in one of the `count` events of `uncertain`."""
    nodes = [node for node in nodes_of(symbols, form, InSomeEvent) if node.uncertain is uncertain]
    for node in nodes:
        if len(node.policy.parts) != count:
            raise node.rule.refuse(
                f"but a row that holds it is not over the same events of `{uncertain.name()}` as "
                "the others. Use one Mixture for them all."
            )
    return rewritten(symbols, form, {n: n.in_event(event) for n in nodes}) if nodes else form


def by_events(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    uncertain: cp.Expression | None
    if nodes := nodes_of(symbols, form, InSomeEvent):
        uncertain = nodes[0].uncertain
    elif equality or (uncertain := _curved_mixture(symbols, form, sets)) is None:
        return None
    parts = []
    events = sets[uncertain]._event_sets() or []
    for event, event_set in enumerate(events or [sets[uncertain]]):
        there = in_event(symbols, uncertain_part(form), uncertain, event, len(events))
        expansion = expand(symbols, there, {**sets, uncertain: event_set}, equality)
        parts.append(Nested(event * form.size + np.arange(form.size), expansion))
    return Restated.of(symbols, form, sets, parts)


def _curved_mixture(symbols: Symbols, form: Rows, sets: Sets) -> cp.Expression | None:
    """An `Uncertain` in a `Mixture` that a curved term holds, once no rule is left to restate."""
    if terms_of(symbols, form, Feature):
        return None
    for term in terms_of(symbols, form, Uncertain):
        if sets[term.expression]._value_set()._event_sets():  # the values of a shrunk one have none
            return term.expression
    return None


def by_scenarios(
    symbols: Symbols, form: Rows, sets: Sets, equality: bool, expand: Expand
) -> Expansion | None:
    lists: Points = {}
    nodes: list[Decision | LiftedInput] = [
        *nodes_of(symbols, form, Decision),
        *nodes_of(symbols, form, LiftedInput),
    ]
    for node in nodes:
        for place, uncertain in enumerate(node.args):
            points = sets[uncertain]._finite_points()
            if isinstance(node, Decision) and points is None:
                raise node.rule.refuse(
                    "and has decisions for some scenarios only, but a row that holds it is over "
                    f"{sets[uncertain]._title()}. Use one set throughout."
                )
            # Scenarios stands for its hull, where a split rule need not be worst at a corner.
            if points is not None and (
                isinstance(node, Decision) or len(points) == 1 or sets[uncertain]._is_ambiguous
            ):
                if isinstance(node, LiftedInput):
                    more = node.centers
                else:
                    more = [node.policy.centers[place]] * node.policy.centered
                so_far = lists.get(uncertain, points)
                lists[uncertain] = np.unique(np.vstack([so_far, *more]), axis=0)
    if not lists:
        return None
    joint = dict(zip(lists, combinations(list(lists.values())), strict=True))
    copies = Copies(symbols, joint).of(uncertain_part(form))
    restore = partial(with_scenario, joint, form.size)
    nested = Nested.whole(expand(symbols, copies, sets, equality), restore)
    return Restated.of(symbols, form, sets, [nested])


def with_scenario(joint: Points, rows: int, worst: Points, place: int) -> Points:
    """The worst points of a copy of some `rows`, with the scenario that the copy was made for."""
    return worst | {u: points[place // rows] for u, points in joint.items()}
