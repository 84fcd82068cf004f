"""Fitting one set to the shape and label order of another."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError
from rocvx.sets.base import Ball, UncertaintySet
from rocvx.sets.capabilities import Budgeted, Sides
from rocvx.sets.conic.form import ConicForm
from rocvx.tables.labels import Labels, flat_order


def conform(given: Any, shape: tuple[int, ...], labels: Labels, what: str) -> UncertaintySet:
    """`given` as a set of this shape, with its entries in the order of `labels`."""
    if not isinstance(given, UncertaintySet):
        raise SetError(
            f"{what} must be a set, such as rx.Box(...) or rx.fit(...); got {type(given).__name__}."
        )
    given = given._broadcast(shape, labels)
    if len(given._labels) == len(labels):
        order = flat_order(given._labels, labels, what, SetError)
        if order is not None:
            return given._reordered(order, labels) or Reordered(given, order, labels)
    if given.shape != shape:
        raise SetError(f"{what} has shape {given.shape}, but shape {shape} is needed.")
    return given


class Reordered(UncertaintySet):
    """Entry i of this set is entry `order[i]` of another."""

    def __init__(self, inner: UncertaintySet, order: np.ndarray, labels: Labels) -> None:
        self._inner, self._order, self._back = inner, order, np.argsort(order)
        self._shape, self._labels = inner.shape, labels
        self._is_fitted, self._has_closed_form = inner._is_fitted, inner._has_closed_form
        self._is_polyhedral, self._parameters = inner._is_polyhedral, inner._parameters
        self._captured = inner._captured

    @property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        return self._inner._center[self._order]

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner._maximize(pattern.renumbered(self._order), y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner._maximize_solved(pattern.renumbered(self._order), y)

    def _maximize_within(self, pattern: Pattern, y: np.ndarray, sides: Sides) -> np.ndarray | None:
        theirs = sides[0][self._back], sides[1][self._back]
        return self._inner._maximize_within(pattern.renumbered(self._order), y, theirs)

    def _conic_form(self) -> ConicForm:
        form = self._inner._conic_form()
        return form.columns(np.append(self._order, np.arange(form.size, form.width)))

    def _known_center(self) -> np.ndarray | None:
        point = self._inner._known_center()
        return None if point is None else point[self._order]

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._inner._dualize(program, coefficients.renumbered(self._order))

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return self._inner._contains(points[:, self._back])

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self._inner._describe(z[self._back])

    def _directions(self) -> sp.csr_array | None:
        directions = self._inner._directions()
        return None if directions is None else directions[self._order]

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        sides = self._inner._sides()
        return sides and (sides[0][self._order], sides[1][self._order])

    def _vertices(self) -> np.ndarray | None:
        points = self._inner._vertices()
        return None if points is None else points[:, self._order]

    def _corners(self, limit: int) -> np.ndarray | None:
        points = self._inner._corners(limit)
        return None if points is None else points[:, self._order]

    def _budget(self) -> Budgeted | None:
        found = self._inner._budget()
        return found and Budgeted(*(each[self._order] for each in found[:3]), found.gamma)  # type: ignore[call-arg]

    def _ball(self) -> Ball | None:
        ball = self._inner._ball()
        return ball and Ball(ball.center[self._order], ball.basis[self._order], ball.radius)

    def _resets_to(self, point: np.ndarray) -> bool:
        return self._inner._resets_to(point[self._back])

    def _widths(self) -> np.ndarray | None:
        widths = self._inner._widths()
        return None if widths is None else widths[self._order]

    def _adjusted(self, norm: Any, radius: Any) -> UncertaintySet | None:
        inner = self._inner._adjusted(norm, radius)
        return inner and Reordered(inner, self._order, self._labels)

    def _refittable(self) -> UncertaintySet:
        return self._inner._refittable()

    def _refitted(self, fitted: UncertaintySet) -> UncertaintySet:
        return conform(self._inner._refitted(fitted), self._shape, self._labels, "the fitted set")

    def _details(self) -> dict[str, Any]:
        return self._inner._details()

    def _remarks(self) -> dict[str, str]:
        return self._inner._remarks()

    def _title(self) -> str:
        return self._inner._title()

    def __repr__(self) -> str:
        return repr(self._inner)
