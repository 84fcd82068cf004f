"""Robust rows, reduced to parts that the sets can bound."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.counterpart import refusals
from rocvx.counterpart.corners import Copies, Points, list_corners
from rocvx.counterpart.pieces import doublings, expand_pieces
from rocvx.counterpart.quadratic import Quadratic, extract_quadratics, is_quadratic
from rocvx.geometry.base import UncertaintySet
from rocvx.parsing.symbols import Kind, Symbols, certain_part, uncertain_part

Sets = Mapping[cp.Expression, UncertaintySet]

_FEW_DOUBLINGS = 4
_SOLVER_NOISE = 1e-7


class Linear(NamedTuple):
    """ξᵀy(x) for one `Uncertain`, in some of the pieces."""

    uncertain: cp.Expression
    pieces: np.ndarray
    coefficients: Coefficients


@dataclass(eq=False)
class Expansion:
    """Row i is `outer[i]` plus the largest of the pieces that it owns.

    A piece is `base`, plus linear and quadratic parts in distinct `Uncertain`s, so each part meets
    its own worst case. `corner[j]` says which of `points` was substituted into piece j.
    """

    sets: Sets
    equality: bool
    outer: Rows
    owner: np.ndarray
    base: Rows
    linear: list[Linear]
    quadratics: list[Quadratic] = field(default_factory=list)
    points: Points = field(default_factory=dict)
    corner: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    def bound(self, program: Program) -> Rows:
        """Each row's worst case; or for an equality its value, which the set must not move."""
        size, parts = self.base.size, [self.base]
        for uncertain, pieces, coefficients in self.linear:
            own = self.sets[uncertain]
            part = (own._pin if self.equality else own._bound)(program, coefficients)
            parts.append(part if len(pieces) == size else part.collect(pieces, size))
        parts += [q.bound(program).collect(np.array([q.row]), size) for q in self.quadratics]
        if size == self.outer.size:
            return Rows.total([self.outer, *parts])
        largest = program.variables(self.outer.size)
        program.nonpositive(Rows.total(parts) - largest.take(self.owner))
        return self.outer + largest

    def worst_pieces(
        self, values: np.ndarray, sign: int = 1
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The largest `sign` * piece at the current solution, and each linear part's maximizer."""
        total, maximizers = sign * self.base.evaluate(values), []
        for part in self.linear:
            own = self.sets[part.uncertain]
            largest, points = _maximize(
                own, part.coefficients, part.coefficients.y.scale(sign), values
            )
            total[part.pieces] += largest
            maximizers.append(points)
        for quadratic in self.quadratics:
            total[quadratic.row] += quadratic.worst(values)[0]
        return total, maximizers

    def worst(self, values: np.ndarray, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The largest `sign` * row at the current solution, and the piece that gives it."""
        pieces = self.worst_pieces(values, sign)[0]
        order = np.lexsort((-pieces, self.owner))
        best = order[run_starts(self.owner[order])]
        return sign * self.outer.evaluate(values) + pieces[best], best

    def excess(self, values: np.ndarray) -> np.ndarray:
        """By how much each row fails in its worst case; negative where it has slack."""
        above = self.worst(values)[0]
        return np.maximum(above, self.worst(values, -1)[0]) if self.equality else above

    def scenario(self, values: np.ndarray, row: int) -> Points:
        """A flattened value of each `Uncertain` at which `row` is worst."""
        sides = {sign: self.worst(values, sign) for sign in ((1, -1) if self.equality else (1,))}
        sign = max(sides, key=lambda side: sides[side][0][row])
        piece = sides[sign][1][row]
        found = {u: points[self.corner[piece]] for u, points in self.points.items()}
        found |= {q.uncertain: q.worst(values)[1] for q in self.quadratics if q.row == piece}
        for part in self.linear:
            entries, size = (
                np.flatnonzero(part.pieces[part.coefficients.row] == piece),
                part.uncertain.size,
            )
            if len(entries):
                y = part.coefficients.y.take(entries).collect(part.coefficients.col[entries], size)
                found[part.uncertain] = _maximize(
                    self.sets[part.uncertain], Pattern.full(1, size), y.scale(sign), values
                )[1]
        return found | {u: own._center for u, own in self.sets.items() if u not in found}


def _maximize(
    own: UncertaintySet, pattern: Pattern, y: Rows, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    numbers = y.evaluate(values)
    largest, points = own._maximize(pattern, numbers)
    if (endless := np.isinf(largest)).any():
        # Along an unbounded direction, a solver's error alone reads as an infinite worst case.
        sizes = np.abs(y.weight) * np.maximum(np.abs(values[y.key]), 1.0)
        noise = np.abs(numbers) <= _SOLVER_NOISE * np.bincount(y.row, sizes, minlength=y.size)
        again = own._maximize_solved(pattern, np.where(noise & endless[pattern.row], 0.0, numbers))
        largest, points = (
            np.where(endless, again[0], largest),
            np.where(endless[pattern.row], again[1], points),
        )
    return largest, points


def expand(symbols: Symbols, form: Rows, sets: Sets, equality: bool = False) -> Expansion:
    """Choose an exact method for each curved term of a form, or refuse it."""
    outer, inner, owner = certain_part(form), uncertain_part(form), np.arange(form.size)
    symbols.sources.require_convex(outer)
    curved = symbols.curved(inner)
    if equality:
        symbols.sources.require_convex(-outer)
        if curved:
            reason = "is not affine in the uncertainty, so it cannot stand in an equality."
            raise (
                refusals.unsupported(curved[0])
                if curved[0].fault
                else refusals.refuse(curved[0], reason)
            )
    points: Points | None = None
    quadratics: list[Quadratic] = []
    corner = 0 * owner
    if curved:
        linear = all(t.kind in (Kind.UNCERTAIN, Kind.EXTREME) for t in symbols.beneath(curved))
        if not linear or doublings(symbols, inner) > _FEW_DOUBLINGS:
            points = list_corners(symbols, inner, curved, sets)
        if points is None:
            inner, owner = expand_pieces(symbols, inner)
            rest = [t for t in symbols.curved(inner) if not is_quadratic(symbols, t, sets)]
            points = list_corners(symbols, inner, rest, sets)
        if points:
            copies = Copies(symbols, points)
            corner = np.repeat(np.arange(copies.count), inner.size)
            inner, owner = copies.of(inner), np.tile(owner, copies.count)
        inner, quadratics = extract_quadratics(symbols, inner, sets)
    base = certain_part(inner)
    symbols.sources.require_convex(base)
    parts = [Linear(term.expression, *rest) for term, *rest in symbols.coefficients(inner)]  # type: ignore[arg-type]
    return Expansion(sets, equality, outer, owner, base, parts, quadratics, points or {}, corner)
