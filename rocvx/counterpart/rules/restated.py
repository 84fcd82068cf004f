"""Rows whose worst case is that of some other rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import Symbols, Term, certain_part
from rocvx.counterpart.parts import Expansion, Points, Sets
from rocvx.expressions.deferred import rewrite

Node = TypeVar("Node", bound=cp.Expression)
Expand = Callable[[Symbols, Rows, Sets, bool], Expansion]


def terms_of(symbols: Symbols, form: Rows, kind: Any) -> list[Term]:
    """The terms of a form, at any depth, whose expression is of this class."""
    return [t for t in symbols.beneath(symbols.curved(form)) if isinstance(t.expression, kind)]


def nodes_of(symbols: Symbols, form: Rows, kind: type[Node]) -> list[Node]:
    """The expressions of `terms_of`."""
    nodes = (term.expression for term in terms_of(symbols, form, kind))
    return [node for node in nodes if isinstance(node, kind)]


def rewritten(symbols: Symbols, form: Rows, new: dict[cp.Expression, cp.Expression]) -> Rows:
    """`form` with some of its terms replaced, wherever they stand."""
    parser = Parser(symbols)
    for term, _, _ in list(symbols.split(form)):
        if (changed := rewrite(term.expression, new.get)) is not term.expression:
            form = substituted(symbols, form, term, parser.parse(changed))
    return form


@dataclass(frozen=True, eq=False)
class Nested:
    """An expansion of its own, as a part of another. `restore` maps its points to the other's."""

    pieces: np.ndarray
    expansion: Expansion
    restore: Callable[[Points, int], Points] | None = None

    def bound(self, program: Program) -> Rows:
        return self.expansion.bound(program)

    def worst(self, values: np.ndarray, sign: int = 1) -> np.ndarray:
        return self.expansion.worst(values, sign)[0]

    def point(self, values: np.ndarray, place: int, sign: int = 1) -> Points:
        found = self.expansion.point(values, self.expansion.worst(values, sign)[1][place], sign)
        return self.restore(found, place) if self.restore else found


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
        first, *others = self._parts
        if others or (inner := first.expansion.flattened()) is None:
            return None
        base = inner.outer.take(inner.owner) + inner.base
        return replace(inner, outer=self.outer, owner=self.owner[inner.owner], base=base)

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        nested = np.concatenate([part.worst(values, sign) for part in self._parts])
        return sign * self.base.evaluate(values) + nested, []

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        part = next(part for part in self._parts if piece <= part.pieces[-1])
        return part.point(values, int(piece - part.pieces[0]), sign)
