"""A set scaled about its centre."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.geometry.base import Ball, UncertaintySet
from rocvx.sets.box import Box


def shrink(own: UncertaintySet, factor: float) -> UncertaintySet:
    if factor == 0:
        return Box(own.center, own.center)
    return own if factor == 1 else Scaled(own, factor)


class Scaled(UncertaintySet):
    """center + factor * (ξ − center), for ξ in another set and a positive factor."""

    def __init__(self, inner: UncertaintySet, factor: float) -> None:
        self._inner, self._factor = inner, factor
        self._shape, self._labels, self._center = inner.shape, inner._labels, inner._center
        self._has_closed_form, self._parameters = inner._has_closed_form, inner._parameters
        self._is_polyhedral = inner._is_polyhedral

    def _moved(self, points: Any, factor: float) -> Any:
        return self._center + factor * (points - self._center)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, points = self._inner._maximize(pattern, y)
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

    def _ball(self) -> Ball | None:
        ball = self._inner._ball()
        return ball and ball._replace(basis=ball.basis * self._factor)

    def _details(self) -> dict[str, Any]:
        return {"set": self._inner, "factor": self._factor}
