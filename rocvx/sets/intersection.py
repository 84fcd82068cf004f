"""The points that lie in several sets."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError, UnsupportedError
from rocvx.geometry.base import UncertaintySet
from rocvx.geometry.conic_form import ConicForm
from rocvx.geometry.conic_set import ConicSet
from rocvx.geometry.norm_set import NormSet
from rocvx.geometry.oracle import Oracle
from rocvx.geometry.reordered import conform
from rocvx.labels import attach
from rocvx.sets.box import Box

_DENSE_CELLS = 10_000_000


def intersect(*sets: UncertaintySet) -> UncertaintySet:
    """`a & b`, with its entries in the order of a fitted set, or of the first with labels."""
    shape = max((each.shape for each in sets), key=len)
    ranked = sorted(sets, key=lambda each: not each._is_fitted)
    labels = next((each._labels for each in ranked if each._labels), ())
    flat = [p for each in sets for p in (each._parts if isinstance(each, Intersection) else [each])]
    parts = [conform(part, shape, labels, "A set in the intersection") for part in flat]
    sides = [(part._lower, part._upper) for part in parts if isinstance(part, Box)]
    if len(sides) < len(parts):
        return Intersection(parts)
    lower, upper = np.max([s[0] for s in sides], axis=0), np.min([s[1] for s in sides], axis=0)
    return Box(attach(lower.reshape(shape), labels), attach(upper.reshape(shape), labels))


class Intersection(ConicSet):
    """Its support is the least sum of the parts' supports, over all splits of y among them."""

    def __init__(self, parts: list[UncertaintySet]) -> None:
        self._parts, self._shape = parts, parts[0].shape
        self._compiled: tuple[list[Any], Oracle] | None = None
        self._labels = next((part._labels for part in parts if part._labels), ())
        self._is_polyhedral = all(part._is_polyhedral for part in parts)
        self._parameters = tuple(p for part in parts for p in part._parameters)
        self._captured = tuple(v for part in parts for v in part._captured)
        # A radius that is a Parameter may fall to 0, and the set must have members even then.
        smallest = [part._adjusted(None, 0) or part if part._parameters else part for part in parts]
        ranked = sorted(parts, key=lambda part: (not part._is_fitted, isinstance(part, Box)))
        for part in ranked:
            if part._has_closed_form and all(p._contains(part._center[None])[0] for p in smallest):
                self._center = part._center
                return
        if self._parameters:
            raise SetError(
                "The intersection is empty at radius 0, so its radius cannot be a cp.Parameter. "
                "Give a number, or move the centre into the other sets."
            )
        self._require_members("the sets in the intersection do not meet")

    @property
    def _oracle(self) -> Oracle:
        radii = [parameter.value for parameter in self._parameters]
        if self._compiled is None or self._compiled[0] != radii:
            self._compiled = radii, self._compile()
        return self._compiled[1]

    def _compile(self) -> Oracle:
        origin, unit = np.zeros(self._size), np.ones(self._size)
        if sized := [
            (part._center, w) for part in self._parts if (w := part._widths()) is not None
        ]:
            # The narrowest part tells an entry's scale best: a Box may be huge on purpose.
            centers, widths = np.array(sized).transpose(1, 0, 2)
            narrowest = widths.argmin(axis=0), np.arange(self._size)
            origin, unit = (
                centers[narrowest],
                np.where(widths[narrowest] > 0, widths[narrowest], 1.0),
            )
        w = cp.Variable(self._size)
        return Oracle(ConicForm.of(w, self._describe(origin + cp.multiply(unit, w))), origin, unit)

    @cached_property
    def _is_entrywise(self) -> bool:
        """Whether a row can ignore the entries that it does not mention."""
        return self._known_center() is not None and self._resets_to(self._center)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, points = np.full(pattern.size, np.nan), np.zeros(len(y))
        if pattern.size * self._size <= _DENSE_CELLS:
            # One part's maximizer needs no solver if the other parts hold it too.
            full = Pattern.full(pattern.size, self._size)
            dense = pattern.matrix(y, self._size).toarray().ravel()
            for part in (part for part in self._parts if part._has_closed_form):
                value, point = part._maximize(full, dense)
                point = point.reshape(pattern.size, -1)
                rows = np.isnan(values)
                rows[rows] = self._contains(point[rows], skip=part)
                values[rows], own = value[rows], rows[pattern.row]
                points[own] = point[pattern.row[own], pattern.col[own]]
        if (rows := np.isnan(values)).any():
            own = rows[pattern.row]
            rest = Pattern(
                int(rows.sum()), (np.cumsum(rows) - 1)[pattern.row[own]], pattern.col[own]
            )
            values[rows], points[own] = self._oracle.maximize(rest, y[own])
            for part in self._parts:
                if isinstance(part, Box):  # a solver may overstep a bound by a hair
                    points = points.clip(part._lower[pattern.col], part._upper[pattern.col])
        return values, points

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        if not self._is_entrywise:
            full = Pattern.full(coefficients.size, self._size)
            coefficients = Coefficients(
                full.size, full.row, full.col, coefficients.dense(self._size)
            )
        shares = [program.variables(coefficients.y.size) for _ in self._parts[1:]]
        shares.insert(0, coefficients.y - Rows.total(shares))
        pairs = zip(self._parts, shares, strict=True)
        return Rows.total([part._dualize(program, replace(coefficients, y=y)) for part, y in pairs])

    def _contains(self, points: np.ndarray, skip: UncertaintySet | None = None) -> np.ndarray:
        inside = np.ones(len(points), dtype=bool)
        for part in self._parts:
            if part is not skip and inside.any():
                inside[inside] = part._contains(points[inside])
        return inside

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return [constraint for part in self._parts for constraint in part._describe(z)]

    def _resets_to(self, point: np.ndarray) -> bool:
        return all(part._resets_to(point) for part in self._parts)

    @cached_property
    def _main(self) -> int | None:
        """The part that has the norm and radius: a fitted one, or else the first of its kind."""
        fitted = [part._is_fitted for part in self._parts]
        normed = [isinstance(part._refittable(), NormSet) for part in self._parts]
        return next((marks.index(True) for marks in (fitted, normed) if any(marks)), None)

    def _with_main(self, main: UncertaintySet) -> UncertaintySet:
        return intersect(*(main if i == self._main else p for i, p in enumerate(self._parts)))

    def _adjusted(self, norm: Any, radius: Any) -> UncertaintySet | None:
        main = None if self._main is None else self._parts[self._main]._adjusted(norm, radius)
        return main and self._with_main(main)

    def _part_to_refit(self) -> UncertaintySet:
        # A second fitted part would keep what it learnt from the rows that are to test it.
        if self._main is None or sum(part._is_fitted for part in self._parts) > 1:
            raise UnsupportedError(
                f"Cannot tell which part of {self._title()} to refit. Intersect exactly one fitted "
                "set with limits that are known beforehand."
            )
        return self._parts[self._main]

    def _refittable(self) -> UncertaintySet:
        return self._part_to_refit()._refittable()

    def _refitted(self, fitted: UncertaintySet) -> UncertaintySet:
        # Parts without labels go by position, so the entries must stay in this order.
        main = self._part_to_refit()._refitted(fitted)
        return self._with_main(conform(main, self._shape, self._labels, "the fitted set"))

    def _kept_bounds(self) -> list[np.ndarray]:
        boxes = [part for part in self._parts if isinstance(part, Box)]
        return [side for box in boxes for side in (box._lower, box._upper)]

    def _details(self) -> dict[str, Any]:
        return {f"set {i}": repr(part) for i, part in enumerate(self._parts, 1)}

    def _title(self) -> str:
        return " & ".join(part._title() for part in self._parts)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._parts))
