"""The base of the sets that are given by constraints."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, snapped
from rocvx.errors import EmptySetError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic import duality, oracle
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized, normalize
from rocvx.sets.conic.shapes import as_ball, as_box, separates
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
        return duality.dualize(self._normalized(), program, coefficients)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return oracle.contains(self._normalized(), points)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        normalized, v = self._normalized(), cp.Variable(self._size)
        point = normalized.origin[: self._size] + cp.multiply(normalized.unit[: self._size], v)
        return [z == point, *normalized.scaled.constraints(v)]

    def _widths(self) -> np.ndarray:
        return self._normalized().unit[: self._size]

    def _known_center(self) -> np.ndarray:
        return duality.reference(self._normalized())[: self._size]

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
