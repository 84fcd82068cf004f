"""A set scaled about its centre."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import ROUNDING, Rows
from rocvx.sets.base import Ball, UncertaintySet
from rocvx.sets.capabilities import Budgeted, Sides


def shrink(own: UncertaintySet, factor: float) -> UncertaintySet:
    """The set scaled about its centre by a factor from 0."""
    return own if factor == 1 else Scaled(own, factor) if factor else Point(own)


class Point(UncertaintySet):
    """The centre of another set, alone."""

    def __init__(self, inner: UncertaintySet) -> None:
        self._shape, self._labels, self._center = inner.shape, inner._labels, inner._center

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return pattern.sum(self._center[pattern.col] * y), self._center[pattern.col]

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return coefficients.dot(self._center)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return np.isclose(points, self._center, rtol=ROUNDING, atol=0).all(axis=1)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return [z == self._center]

    def _directions(self) -> sp.csr_array:
        return sp.csr_array((self._size, 1))

    def _sides(self) -> Sides:
        return self._center, self._center

    def _widths(self) -> np.ndarray:
        return np.zeros(self._size)

    def _details(self) -> dict[str, Any]:
        return {"center": self.center}


class Scaled(UncertaintySet):
    """center + factor * (ξ − center), for ξ in another set and a positive factor."""

    def __init__(self, inner: UncertaintySet, factor: float) -> None:
        self._inner, self._factor = inner, factor
        self._shape, self._labels, self._center = inner.shape, inner._labels, inner._center
        self._has_closed_form, self._parameters = inner._has_closed_form, inner._parameters
        self._is_polyhedral, self._captured = inner._is_polyhedral, inner._captured

    def _moved(self, points: Any, factor: float) -> Any:
        return self._center + factor * (points - self._center)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._scaled(pattern, y, *self._inner._maximize(pattern, y))

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._scaled(pattern, y, *self._inner._maximize_solved(pattern, y))

    def _scaled(
        self, pattern: Pattern, y: np.ndarray, values: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rest = (1 - self._factor) * self._center[pattern.col]
        return self._factor * values + pattern.sum(rest * y), self._factor * points + rest

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        nominal = coefficients.dot(self._center).scale(1 - self._factor)
        return nominal + self._inner._dualize(program, coefficients).scale(self._factor)

    def _pin(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._inner._pin(program, coefficients)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return self._inner._contains(self._moved(points, 1 / self._factor))

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self._inner._describe(self._moved(z, 1 / self._factor))

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        sides = self._inner._sides()
        return sides and (self._moved(sides[0], self._factor), self._moved(sides[1], self._factor))

    def _vertices(self) -> np.ndarray | None:
        points = self._inner._vertices()
        return None if points is None else self._moved(points, self._factor)

    def _corners(self, limit: int) -> np.ndarray | None:
        points = self._inner._corners(limit)
        return None if points is None else self._moved(points, self._factor)

    def _budget(self) -> Budgeted | None:
        found = self._inner._budget()
        return found and Budgeted(*(self._moved(p, self._factor) for p in found[:3]), found.gamma)  # type: ignore[call-arg]

    def _widths(self) -> np.ndarray | None:
        widths = self._inner._widths()
        return None if widths is None else self._factor * widths

    def _ball(self) -> Ball | None:
        ball = self._inner._ball()
        return ball and Ball(
            self._moved(ball.center, self._factor), ball.basis * self._factor, ball.radius
        )

    def _details(self) -> dict[str, Any]:
        return {"set": self._inner, "factor": self._factor}
