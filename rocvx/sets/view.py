"""The two ways to wrap a set: as it is, or with its entries reordered and scaled.

Each wrapper passes on every method of `rocvx.sets.capabilities.Hooks`, and a `View` also those of
`Variants` and `Distributions`. A test checks that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import ROUNDING, Rows
from rocvx.errors import SetError
from rocvx.sets.arguments import Radius
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.capabilities import Metric
from rocvx.sets.conic import oracle
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.geometry import EntryMap, Geometry, Sides
from rocvx.sets.norms import NormLike
from rocvx.tables.labels import Labels, attach, flat_order
from rocvx.tables.table import Table


def conform(given: object, shape: tuple[int, ...], labels: Labels, what: str) -> UncertaintySet:
    """`given` as a set of this shape, with its entries in the order of `labels`."""
    if not isinstance(given, UncertaintySet):
        raise SetError(
            f"{what} must be a set, such as rx.Box(...) or rx.fit(...); got {type(given).__name__}."
        )
    if isinstance(given, Box) and not given.shape:
        lower, upper = np.full(shape, given._lower[0]), np.full(shape, given._upper[0])
        return box_of(lower, upper, shape, labels)
    if len(given._labels) == len(labels):
        order = flat_order(given._labels, labels, what, SetError)
        if order is not None and isinstance(given, Box):
            return box_of(given._lower[order], given._upper[order], shape, labels)
        if order is not None:
            return reordered(given, order, labels)
    if given.shape != shape:
        raise SetError(f"{what} has shape {given.shape}, but shape {shape} is needed.")
    return given


def box_of(lower: np.ndarray, upper: np.ndarray, shape: tuple[int, ...], labels: Labels) -> Box:
    """The box with these flattened sides."""
    return Box(attach(lower.reshape(shape), labels), attach(upper.reshape(shape), labels))


def reordered(original: UncertaintySet, order: np.ndarray, labels: Labels) -> View:
    """The set whose entry i is entry `order[i]` of `original`."""
    return View(original, EntryMap.reordering(order), labels)


def scaled(original: UncertaintySet, factor: float | np.ndarray) -> UncertaintySet:
    """The set scaled about its centre, by one factor from 0 or by one for each flattened entry."""
    factors = np.broadcast_to(np.asarray(factor, dtype=float), (original._size,))
    return original if (factors == 1).all() else scaled_about(original, factors, original._center)


def scaled_about(
    original: UncertaintySet, factors: np.ndarray, about: np.ndarray
) -> UncertaintySet:
    """The set scaled about any flattened point."""
    if not factors.any():
        return box_of(about, about, original.shape, original._labels)
    return View(original, EntryMap(np.arange(original._size), factors, about), original._labels)


def stretched(
    original: UncertaintySet, factor: float | np.ndarray, about: np.ndarray | None = None
) -> UncertaintySet:
    """Any set, with each entry's distance from the centre, or from `about`, scaled by its factor.

    An ambiguity set stays one: it then holds the distributions of the scaled values.
    """
    factors = np.broadcast_to(np.asarray(factor, dtype=float), (original._size,))
    if (factors == 1).all():
        return original
    by = EntryMap(np.arange(original._size), factors, original._center if about is None else about)
    return original._stretched(by) or scaled_about(original, factors, by.about)


def more_ambiguous(original: UncertaintySet, factor: float) -> UncertaintySet:
    """An ambiguity set with its radius or its spreads multiplied. Its support stays.

    A set of values, such as a part of a `Mixture`, is scaled about its centre.
    """
    return original._grown(factor) or scaled(original, factor)


def shrunk(original: UncertaintySet, factor: float) -> UncertaintySet:
    """Any set with `factor` of its size.

    Risk terms then meet that share of an ambiguity set's radius or spreads. What stands outside
    them meets its support, shrunk towards the mean.
    """
    return original if factor == 1 else original._shrunk(factor) or scaled(original, factor)


def unwrap(given: UncertaintySet) -> tuple[UncertaintySet, np.ndarray]:
    """The set before it was reordered, and for each entry of `given` its place there."""
    order = np.arange(given._size)
    while isinstance(given, View) and not given._map.scales:
        order, given = given._map.order[order], given._inner
    return given, order


class View(UncertaintySet):
    """c + diag(f)(ξ[order] − c), for ξ in another set. Usually c is the centre."""

    def __init__(self, inner: UncertaintySet, by: EntryMap, labels: Labels) -> None:
        self._inner, self._map, self._shape, self._labels = inner, by, inner.shape, labels
        self._built_on(inner)
        self._is_fitted, self._is_windowed = inner._is_fitted, inner._is_windowed
        self._is_ambiguous = inner._is_ambiguous and not by.scales
        self._has_ambiguity_radius = inner._has_ambiguity_radius and not by.scales

    @property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        return self._map.image(self._inner._center)

    @cached_property
    def _held(self) -> np.ndarray:
        """Which entries a factor of 0 holds at c."""
        return self._map.factor == 0

    def _of(self, other: UncertaintySet) -> View:
        """The same view of another set."""
        return View(other, self._map, self._labels)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._search(self._inner._maximize, pattern, y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._search(self._inner._maximize_solved, pattern, y)

    def _search(
        self,
        maximize: Callable[[Pattern, np.ndarray], tuple[np.ndarray, np.ndarray]],
        pattern: Pattern,
        y: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        by, col = self._map, pattern.col
        values, points = maximize(pattern.renumbered(by.order), by.factor[col] * y)
        if not by.scales:
            return values, points
        points = by.scaled(points, col)
        return np.where(np.isinf(values), values, pattern.sum(points * y)), points

    def _maximize_within(self, pattern: Pattern, y: np.ndarray, sides: Sides) -> np.ndarray | None:
        by, col = self._map, pattern.col
        lower, upper = np.where(self._held, [[-np.inf], [np.inf]], sides)
        theirs = by.preimage(lower), by.preimage(upper)
        points = self._inner._maximize_within(
            pattern.renumbered(by.order), by.factor[col] * y, theirs
        )
        return None if points is None else by.scaled(points, col)

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._state(self._inner._dualize, program, coefficients)

    def _bound(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._state(self._inner._bound, program, coefficients)

    def _pin(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._state(self._inner._pin, program, coefficients)

    def _state(
        self,
        bound: Callable[[Program, Coefficients], Rows],
        program: Program,
        coefficients: Coefficients,
    ) -> Rows:
        by = self._map
        if not by.scales:
            return bound(program, coefficients.renumbered(by.order))
        # The largest factor stays outside, so that a tiny set has the rows of the whole one.
        largest, moving = by.factor.max(), coefficients.entries(~self._held[coefficients.col])
        moving = replace(moving, y=moving.y.scale(by.factor[moving.col] / largest))
        theirs = bound(program, moving.renumbered(by.order)).scale(largest)
        return Rows.total([coefficients.dot((1 - by.factor) * by.about), theirs])

    def _contains(self, points: np.ndarray) -> np.ndarray:
        if self._held.any() and not self._resets_to(self._map.about):
            return oracle.contains(self._normalized(), points)  # a projection takes a solver
        return self._keeps_held(points) & self._inner._contains(self._map.preimage(points))

    def _keeps_held(self, points: np.ndarray) -> np.ndarray:
        held = self._held
        return np.isclose(points[..., held], self._map.about[held], ROUNDING, 0).all(axis=-1)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        by, back = self._map, np.argsort(self._map.order)
        if not by.scales:
            return self._inner._describe(z[back])
        if self._held.any():
            move = cp.Variable(self._size)
            inside = self._inner._describe((by.about + move)[back])
            return [z - by.about == cp.multiply(by.factor, move), *inside]
        return self._inner._describe((by.about + cp.multiply(1 / by.factor, z - by.about))[back])

    def _conic_form(self) -> ConicForm:
        if self._map.scales:
            return super()._conic_form()
        form = self._inner._conic_form()
        return form.columns(np.append(self._map.order, np.arange(form.size, form.width)))

    def _geometry(self) -> Geometry | None:
        geometry = self._inner._geometry()
        return None if geometry is None else geometry.mapped(self._map)

    def _corners(self, limit: int) -> np.ndarray | None:
        points = self._inner._corners(limit)
        if not self._held.any():
            return None if points is None else self._map.image(points)
        # With some entries held, corners coincide, and the rest may be few enough to list.
        return (
            super()._corners(limit)
            if points is None
            else np.unique(self._map.image(points), axis=0)
        )

    def _directions(self) -> sp.csr_array | None:
        directions = self._inner._directions()
        return None if directions is None else self._map.columns(directions)

    def _resets_to(self, point: np.ndarray) -> bool:
        return bool(self._keeps_held(point)) and self._inner._resets_to(self._map.preimage(point))

    def _widths(self) -> np.ndarray | None:
        widths = self._inner._widths()
        return None if widths is None else self._map.lengths(widths)

    def _known_center(self) -> np.ndarray | None:
        point = self._inner._known_center()
        return None if point is None else self._map.image(point)

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet | None:
        inner = self._inner._adjusted(norm, radius)
        return inner and self._of(inner)

    def _refittable(self) -> UncertaintySet:
        return self._inner._refittable()

    def _refitted(self, fitted: UncertaintySet) -> UncertaintySet:
        refitted = conform(
            self._inner._refitted(fitted), self._shape, self._labels, "the fitted set"
        )
        return scaled(refitted, self._map.factor)

    def _kept_bounds(self) -> list[np.ndarray]:
        return [self._map.image(side) for side in self._inner._kept_bounds()]

    def _value_set(self) -> UncertaintySet:
        return self._of(self._inner._value_set()) if self._is_ambiguous else self

    def _reachable(self) -> UncertaintySet:
        return self._of(self._inner._reachable()) if self._is_ambiguous else self

    def _finite_points(self) -> np.ndarray | None:
        points = self._inner._finite_points()
        return None if points is None else self._map.image(points)

    def _all_observations(self) -> np.ndarray | None:
        points = self._inner._all_observations() if self._is_ambiguous else None
        return None if points is None else self._map.image(points)

    def _usual_distances(self) -> np.ndarray | None:
        distances = self._inner._usual_distances() if self._is_ambiguous else None
        return None if distances is None else self._map.lengths(distances)

    def _event_sets(self) -> list[UncertaintySet] | None:
        parts = None if self._map.scales else self._inner._event_sets()
        return None if parts is None else [self._of(part) for part in parts]

    def _transport_metric(self) -> Metric | None:
        return self._inner._transport_metric() if self._is_ambiguous else None

    def _useful_radii(self) -> tuple[float, float]:
        return self._inner._useful_radii()

    def _with_observations(self, table: Table, metric: Metric | None = None) -> UncertaintySet:
        labels = self._inner._labels or table.labels
        theirs = Table(self._map.preimage(table.values), self._shape, labels, table.index)
        return self._of(self._inner._with_observations(theirs, metric))

    def _stretched(self, by: EntryMap) -> UncertaintySet | None:
        if not self._is_ambiguous:
            return None
        back = np.argsort(self._map.order)
        return self._of(stretched(self._inner, by.factor[back], by.about[back]))

    def _grown(self, factor: float) -> UncertaintySet | None:
        return self._of(more_ambiguous(self._inner, factor)) if self._is_ambiguous else None

    def _shrunk(self, factor: float) -> UncertaintySet | None:
        return self._of(shrunk(self._inner, factor)) if self._is_ambiguous else None

    def _details(self) -> dict[str, Any]:
        if not self._map.scales:
            return self._inner._details()
        return {"set": repr(self._inner), "factor": self._labelled(self._map.factor)}

    def _remarks(self) -> dict[str, str]:
        return {} if self._map.scales else self._inner._remarks()

    def _title(self) -> str:
        return self._inner._title() + ", scaled" * self._map.scales

    def __repr__(self) -> str:
        return super().__repr__() if self._map.scales else repr(self._inner)


class Proxy(UncertaintySet):
    """A set with more to say than its points, which are those of the set `_values`."""

    _values: UncertaintySet

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._values._maximize(pattern, y)

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._values._maximize_solved(pattern, y)

    def _maximize_within(self, pattern: Pattern, y: np.ndarray, sides: Sides) -> np.ndarray | None:
        return self._values._maximize_within(pattern, y, sides)

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._values._dualize(program, coefficients)

    def _bound(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._values._bound(program, coefficients)

    def _pin(self, program: Program, coefficients: Coefficients) -> Rows:
        return self._values._pin(program, coefficients)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return self._values._contains(points)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self._values._describe(z)

    def _conic_form(self) -> ConicForm:
        return self._values._conic_form()

    def _normalized(self) -> Normalized:
        return self._values._normalized()

    def _geometry(self) -> Geometry | None:
        return self._values._geometry()

    def _corners(self, limit: int) -> np.ndarray | None:
        return self._values._corners(limit)

    def _directions(self) -> sp.csr_array | None:
        return self._values._directions()

    def _resets_to(self, point: np.ndarray) -> bool:
        return self._values._resets_to(point)

    def _widths(self) -> np.ndarray | None:
        return self._values._widths()

    def _known_center(self) -> np.ndarray | None:
        return self._values._known_center()
