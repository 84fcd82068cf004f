"""A set that changes between solves, while the counterpart over it stays compiled."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.model import Model
from rocvx.fitting.conditional import placed
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.solving.methods.table import METHODS


class Moving(UncertaintySet):
    """Stands for `current`, which is c + s * z for z in a fixed norm set about 0.

    The largest ξᵀy is cᵀy plus the fixed set's support at s * y, so with c and s as Parameters the
    counterpart is DPP. Where y is a number, the whole support is one Parameter: a linear model
    then stays linear, and `current` may be any bounded set.
    """

    def __init__(self, shape: NormSet, current: UncertaintySet, scale: np.ndarray) -> None:
        self._shape, self._labels = current._shape, current._labels
        self._has_closed_form = current._has_closed_form
        self._is_polyhedral = current._is_polyhedral
        self._fixed = placed(shape, -shape._center, np.ones(shape._size))
        self._origin, self._scale = cp.Parameter(self._size), cp.Parameter(self._size, nonneg=True)
        self._parameters = (self._origin, self._scale)
        self._supports: list[tuple[cp.Parameter, Pattern, np.ndarray]] = []
        self.move(current, scale)

    def move(self, current: UncertaintySet, scale: np.ndarray) -> None:
        """Stand for another set, whose s is `scale`."""
        self.current, self._center = current, current._center
        self._origin.save_value(current._center)
        self._scale.save_value(scale)
        for parameter, pattern, y in self._supports:
            parameter.save_value(current._maximize(pattern, y)[0])

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        known, parts = coefficients.is_constant, []
        for rows, bound in (known, self._support), (~known, self._counterpart):
            if rows.any():
                own = bound(program, coefficients.only(rows))
                parts.append(own.collect(np.flatnonzero(rows), coefficients.size))
        return Rows.total(parts)

    def _support(self, program: Program, coefficients: Coefficients) -> Rows:
        y = coefficients.y.evaluate()
        parameter = cp.Parameter(coefficients.size, value=self._maximize(coefficients, y)[0])
        self._supports.append((parameter, coefficients, y))
        return program.sources.rows(parameter)

    def _counterpart(self, program: Program, coefficients: Coefficients) -> Rows:
        y, col = coefficients.y, coefficients.col
        if program.sources.describe(y.key, lambda source: source.has_parameters, 0).any():
            y = program.variables(y.size)  # DPP forbids a product of parameters
            program.zero(y - coefficients.y)
        vector = program.expression(y)
        nominal = program.sources.rows(cp.multiply(self._origin[col], vector))
        scaled = program.sources.rows(cp.multiply(self._scale[col], vector))
        moves = self._fixed._dualize(program, replace(coefficients, y=scaled))
        return nominal.collect(coefficients.row, coefficients.size) + moves

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.current._maximize(pattern, y)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return self.current._contains(points)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self.current._describe(z)

    def _widths(self) -> np.ndarray | None:
        return self.current._widths()

    def _details(self) -> dict[str, Any]:
        return self.current._details()


def can_move(model: Model, method: str) -> bool:
    """Whether the counterpart of this model is the same over `Moving` sets.

    The way that a curved term, an equality or a nonlinear rule is restated depends on the set.
    """
    if method not in ("auto", "counterpart") or any(
        own.needed(model) or (method == "auto" and own.pays(model)) for own in METHODS.values()
    ):
        return False
    return all(
        group.is_affine
        and not group.is_equality
        and expansion.sets.keys() == group.sets.keys()
        and all(
            isinstance(expansion.sets[part.uncertain], NormSet)
            or part.coefficients.is_constant.all()
            for part in expansion.linear
        )
        for group, expansion in model.parts()
    )
