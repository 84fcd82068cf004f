"""The base of the sets that are given by constraints, and their counterpart by conic duality.

The largest yᵀw over b − A w ∈ K and w ∈ W is the least bᵀλ + max over W of (y − Aᵀλ)ᵀw, for λ in
the dual cone. So the rows are priced first, and what is left of y goes to the bounds or to
another set.
"""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program, bound_by_mean
from rocvx.algebra.rows import Rows, snapped
from rocvx.cone.cones import EXPONENTIAL, POWER, Cones, triangle_weights
from rocvx.errors import EmptySetError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic import oracle
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized, normalize
from rocvx.sets.conic.shapes import as_ball, as_box, separates
from rocvx.sets.exposure import distance_factors, nearest_sides, over_intervals, row_units
from rocvx.sets.geometry import Geometry, Intervals

_FEW_ENTRIES = 6  # with more, listing the vertices costs more than two solves an entry
_FEW_CORNERS = 500  # the same, for a set with few entries but many rows
_SAME_FACE = 1e-7  # of an entry's width: corners this near to its extreme share that face


class ConicSet(UncertaintySet):
    """Answers every question from its conic form, in coordinates of its own size."""

    _has_closed_form = False

    def _hold(self, form: ConicForm, why_empty: str) -> None:
        self._held_form = nonempty(form, why_empty)
        self._is_polyhedral = self._held_form.form.is_polyhedral

    def _normalized(self) -> Normalized:
        return self._held_form

    def _conic_form(self) -> ConicForm:
        return self._normalized().form

    @cached_property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        if (sides := self._sides()) is not None:
            return (sides[0] + sides[1]) / 2
        if ball := self._ball():
            return ball.center
        widths = self._widths()
        corners = self._corners(_FEW_CORNERS) if np.count_nonzero(widths) <= _FEW_ENTRIES else None
        if corners is None:
            return oracle.middle(self._normalized())
        # Where a whole face is extreme, a solver's point on it depends on how the set is written.
        moving = corners[:, widths > 0]
        gaps = np.hstack([moving - moving.min(axis=0), moving.max(axis=0) - moving])
        is_extreme = gaps <= _SAME_FACE * np.tile(widths[widths > 0], 2)
        shares = (is_extreme / is_extreme.sum(axis=0)).mean(axis=1)
        return snapped(corners[0] + shares @ (corners - corners[0]), widths)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return oracle.maximize(self._normalized(), pattern, y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return oracle.maximize(self._normalized(), pattern, y, lenient=True)

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return dualize(self._normalized(), program, coefficients)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return oracle.contains(self._normalized(), points)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        normalized, v = self._normalized(), cp.Variable(self._size)
        point = normalized.origin[: self._size] + cp.multiply(normalized.unit[: self._size], v)
        return [z == point, *normalized.scaled.constraints(v)]

    def _widths(self) -> np.ndarray:
        return self._normalized().unit[: self._size]

    def _known_center(self) -> np.ndarray:
        return _reference(self._normalized())[: self._size]

    def _geometry(self) -> Geometry | None:
        return None if self._parameters else self._recognized

    @cached_property
    def _recognized(self) -> Geometry | None:
        normalized = self._normalized()
        if box := as_box(normalized):
            return box
        ball = None if self._is_polyhedral else as_ball(normalized)
        if self._size == 1 and ball:
            half = np.linalg.norm(ball.basis.toarray(), axis=1)
            return Intervals(ball.center - half, ball.center + half)
        if ball is None and separates(normalized.scaled):
            ways = np.repeat([-1.0, 1.0], self._size)
            values, ends = oracle.maximize(normalized, Pattern.full(2, self._size), ways)
            if np.isfinite(values).all():
                return Intervals(*np.sort(ends.reshape(2, -1), axis=0))
        return ball


def nonempty(form: ConicForm, why_empty: str) -> Normalized:
    """The normalized form, or an `EmptySetError` that gives the reason."""
    if (normalized := normalize(form)) is None:
        raise EmptySetError(f"The set is empty: {why_empty}.")
    return normalized


def dualize(normalized: Normalized, program: Program, coefficients: Coefficients) -> Rows:
    """An upper bound on each row's largest value over the form, that the solver can make tight."""
    priced, rest = price_rows(normalized, program, coefficients)
    return Rows.total([priced, over_bounds(normalized, program, rest)])


def _reference(normalized: Normalized) -> np.ndarray:
    """The point about which the dual is written: a coefficient there appears in the main row."""
    return nearest_sides(normalized.form.lower, normalized.form.upper, normalized.origin)


def over_bounds(normalized: Normalized, program: Program, coefficients: Coefficients) -> Rows:
    sides = normalized.form.lower, normalized.form.upper
    return over_intervals(program, coefficients, *sides, _reference(normalized), normalized.unit)


def price_rows(
    normalized: Normalized, program: Program, coefficients: Coefficients
) -> tuple[Rows, Coefficients]:
    """bᵀλ, and y − Aᵀλ over all columns of the form. Each λ is of the size of the decisions."""
    form, count = normalized.form, coefficients.size
    distances = np.append(distance_factors(normalized.scaled.b), np.ones(len(form.d)))
    sizes = normalized.row_sizes * distances
    full = Pattern.full(count, len(sizes))
    signed = np.append(~form.equal, np.zeros(len(form.d), dtype=bool))[full.col]
    nonneg, free = np.flatnonzero(signed), np.flatnonzero(~signed)
    both = Rows.stack([program.variables(len(nonneg), nonneg=True), program.variables(len(free))])
    multipliers = both.collect(np.append(nonneg, free), len(signed))
    if not form.is_polyhedral:
        curved = multipliers.take(np.flatnonzero(full.col >= len(form.b)))
        _in_dual_cones(program, curved, form.cones, count)
    factors = row_units(coefficients, normalized.unit)[full.row] / sizes[full.col]
    prices = Coefficients(count, full.row, full.col, multipliers.scale(factors))
    rest = coefficients + -prices.through(form.matrix) if len(sizes) else coefficients
    return prices.dot(form.limits), rest


def _in_dual_cones(program: Program, multipliers: Rows, cones: Cones, count: int) -> None:
    def part(rows: np.ndarray) -> Rows:
        return multipliers.take(np.arange(count)[:, None] * len(cones.kinds) + rows.ravel())

    sizes = np.array(cones.second_order, dtype=np.int64)
    for size in np.unique(sizes):
        heads = cones.heads[sizes == size]
        if size == 1:
            program.nonpositive(-part(heads))
        else:
            program.second_order(part(heads), part(heads[:, None] + np.arange(1, size)))
    for rows in cones.matrices():
        for start in np.arange(count) * len(cones.kinds):
            weights = triangle_weights(len(rows)).ravel()
            program.semidefinite(multipliers.take(start + rows).scale(weights))
    if cones.exponential:
        u, v, w = map(part, cones.triples(EXPONENTIAL))
        program.relative_entropy(-u, w, v - u)
    for share in set(cones.power):
        u, v, w = map(part, cones.triples(POWER)[:, np.array(cones.power) == share])
        means = u.scale(1 / share), v.scale(1 / (1 - share))
        bound_by_mean(program, program.magnitude(w), *means, share)
