"""The points that lie in several sets, and how those share the work of a counterpart."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError, UnsupportedError
from rocvx.sets.arguments import Radius
from rocvx.sets.base import PROVIDERS, UncertaintySet, numbered
from rocvx.sets.box import Box
from rocvx.sets.conic.base import ConicSet, nonempty, over_bounds, price_rows
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.exposure import distance_factors, price_bounds, share_units
from rocvx.sets.geometry import Intervals
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import NormLike
from rocvx.sets.view import Proxy, box_of, conform
from rocvx.tables.reading import Data

_ROOM = 0.01  # of a part's width: a step that `_contains` can tell from none
_DENSE_CELLS = 10_000_000  # 80 MB: the largest dense array that a shortcut may make
_APART = "the sets in the intersection do not meet"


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
    return box_of(lower, upper, shape, labels)


PROVIDERS["intersect"] = intersect


class Intersection(Proxy):
    """The points that lie in every part. Where one part lies within the others, it is that part."""

    def __init__(self, parts: list[UncertaintySet]) -> None:
        self._parts, self._shape = parts, parts[0].shape
        self._labels = next((part._labels for part in parts if part._labels), ())
        self._built_on(*parts)
        self._has_closed_form = False
        self._is_windowed = any(part._is_windowed for part in parts)
        self._shared_center = _shared_center(parts)
        if self._shared_center is None and self._parameters:
            raise SetError(
                "The intersection is empty at radius 0, so its radius cannot be a cp.Parameter. "
                "Give a number, or move the centre into the other sets."
            )
        if self._shared_center is None:
            self._normalized()  # raises if the parts do not meet

    @cached_property
    def _values(self) -> UncertaintySet:  # type: ignore[override]
        split = Parts.of(self._parts)
        return split.sole or _Cut(self, split)

    @property
    def _center(self) -> np.ndarray:  # type: ignore[override]
        return self._values._center if self._shared_center is None else self._shared_center

    @property
    def given(self) -> Callable[[Data], UncertaintySet]:
        """Where the fitted part has `given`: its set for one row, within the other parts."""
        given = self._parts[self._main or 0].given  # type: ignore[attr-defined]
        return lambda row: self._refitted(given(row))

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return _in_all(self._parts, points)

    @cached_property
    def _main(self) -> int | None:
        """The part that has the norm and radius: a fitted one, or else the first of its kind."""
        fitted = [part._is_fitted for part in self._parts]
        normed = [isinstance(part._refittable(), NormSet) for part in self._parts]
        return next((marks.index(True) for marks in (fitted, normed) if any(marks)), None)

    def _with_main(self, main: UncertaintySet) -> UncertaintySet:
        return intersect(*(main if i == self._main else p for i, p in enumerate(self._parts)))

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet | None:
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
        bounds: list[np.ndarray] = []
        for place, part in enumerate(self._parts):
            geometry = part._geometry() if isinstance(part, Box) or place != self._main else None
            bounds += geometry if isinstance(geometry, Intervals) else part._kept_bounds()
        return bounds

    def _details(self) -> dict[str, Any]:
        return numbered(self._parts)

    def _remarks(self) -> dict[str, str]:
        return self._values._remarks()

    def _title(self) -> str:
        return " & ".join(part._title() for part in self._parts)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._parts))


class _Cut(ConicSet):
    """The points of an intersection whose parts do cut each other."""

    def __init__(self, whole: Intersection, split: Parts) -> None:
        self._parts, self._split, self._shared_center = whole._parts, split, whole._shared_center
        self._shape, self._labels = whole._shape, whole._labels
        self._built_on(whole)
        self._compiled: tuple[list[Any], Normalized] | None = None
        if self._shared_center is not None:
            self._center = self._shared_center

    def _conic_form(self) -> ConicForm:
        return self._split.conic_form()

    def _normalized(self) -> Normalized:
        radii, compiled = [parameter.value for parameter in self._parameters], self._compiled
        if compiled is None or compiled[0] != radii:
            self._compiled = compiled = radii, nonempty(self._conic_form(), _APART)
        return compiled[1]

    def _directions(self) -> sp.csr_array | None:
        """Those of a flat part, if the others leave it room along each. A dual would blur a tie."""
        center = self._shared_center
        for part in () if center is None or self._parameters else self._parts:
            moves, widths = part._directions(), part._widths()
            if moves is None or widths is None or len(np.unique(moves.nonzero()[1])) >= self._size:
                continue
            if self._size * moves.shape[1] <= _DENSE_CELLS:
                steps = moves.toarray().T
                lengths = (np.abs(steps) / np.where(widths > 0, widths, np.inf)).max(axis=1)
                steps *= _ROOM / np.where(lengths > 0, lengths, np.inf)[:, None]
                others = [other for other in self._parts if other is not part]
                if _in_all(others, center + np.vstack([steps, -steps])).all():
                    return moves
        return None

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        split = self._split
        if not split.closed:
            return super()._maximize(pattern, y)
        if (points := split.maximize_within_bounds(pattern, y)) is not None:
            return pattern.sum(points * y), points
        values, points = np.full(pattern.size, np.nan), np.zeros(len(y))
        if pattern.size * self._size <= _DENSE_CELLS:
            # One part's maximizer needs no solver if the other parts hold it too.
            full = Pattern.full(pattern.size, self._size)
            dense = pattern.matrix(y, self._size).toarray().ravel()
            for part in (part for part in split.closed if part._has_closed_form):
                value, point = part._maximize(full, dense)
                point = point.reshape(pattern.size, -1)
                rows = np.isnan(values)
                rows[rows] = _in_all([p for p in self._parts if p is not part], point[rows])
                values[rows], cells = value[rows], rows[pattern.row]
                points[cells] = point[pattern.row[cells], pattern.col[cells]]
        if (rows := np.isnan(values)).any():
            cells = rows[pattern.row]
            rest = Pattern(
                int(rows.sum()), (np.cumsum(rows) - 1)[pattern.row[cells]], pattern.col[cells]
            )
            values[rows], points[cells] = super()._maximize(rest, y[cells])
        return values, points

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        if not self._split.closed:
            return super()._dualize(program, coefficients)
        # Where the other entries can be reset to the centre, a row needs only those that it holds.
        sparse = self._shared_center is not None and self._resets_to(self._shared_center)
        return self._split.dualize(program, coefficients, self._known_center(), sparse)

    def _widths(self) -> np.ndarray:
        return self._split.widths if self._split.closed else super()._widths()

    def _known_center(self) -> np.ndarray:
        if self._split.closed and self._shared_center is not None:
            return self._shared_center
        return super()._known_center()

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return _in_all(self._parts, points)

    def _resets_to(self, point: np.ndarray) -> bool:
        return all(part._resets_to(point) for part in self._parts)

    def _details(self) -> dict[str, Any]:
        return numbered(self._parts)


def _in_all(parts: list[UncertaintySet], points: np.ndarray) -> np.ndarray:
    inside = np.ones(len(points), dtype=bool)
    for part in parts:
        if inside.any():
            inside[inside] = part._contains(points[inside])
    return inside


def _shared_center(parts: list[UncertaintySet]) -> np.ndarray | None:
    """A part's centre that lies in all the parts, a fitted part's first."""
    # A radius that is a Parameter may fall to 0, and the set must have members even then.
    smallest = [part._adjusted(None, 0) or part if part._parameters else part for part in parts]
    for part in sorted(parts, key=lambda part: (not part._is_fitted, isinstance(part, Box))):
        if part._has_closed_form and all(p._contains(part._center[None])[0] for p in smallest):
            return part._center
    return None


@dataclass(frozen=True, eq=False)
class Parts:
    """The parts that have a counterpart of their own (`closed`), and the others as one form.

    Beside closed parts, only the constraints that cut them are kept: `lower` and `upper` hold the
    bounds, and `rows` the rest, if there is any. With no closed part, `merged` is the whole set.
    """

    closed: list[UncertaintySet]
    merged: ConicForm
    lower: np.ndarray
    upper: np.ndarray
    rows: Normalized | None
    widths: np.ndarray

    @staticmethod
    def of(parts: list[UncertaintySet]) -> Parts:
        size, closed = parts[0]._size, []
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        forms = [ConicForm.box(low, high)]
        for part in parts:
            if not part._has_closed_form and not part._parameters:
                forms.append(part._conic_form())
            elif (sides := part._sides()) is not None:
                forms.append(ConicForm.box(*sides))
            else:
                closed.append(part)
        form = ConicForm.meet(forms)
        if not closed:
            return Parts(closed, form, low, high, None, high)
        for first, last in (part._extent() for part in closed if not part._parameters):
            low, high = np.maximum(low, first), np.minimum(high, last)
        box, rows = ConicForm.box(low, high), None
        cut = ConicForm.meet([form, box])
        sizes = [(cut.upper - cut.lower)[:size].clip(0.0), *(part._widths() for part in closed)]
        if len(form.limits):
            rows = nonempty(cut, _APART)
            sizes.append(np.where(np.isfinite(rows.high - rows.low), rows.unit, np.inf)[:size])
            cut, rows = rows.form, rows if len(rows.form.limits) else None
        lower = np.where(cut.lower[:size] > low, cut.lower[:size], -np.inf)
        upper = np.where(cut.upper[:size] < high, cut.upper[:size], np.inf)
        widths = np.min([each for each in sizes if each is not None], axis=0)
        return Parts(closed, form, lower, upper, rows, np.where(np.isfinite(widths), widths, 1.0))

    @property
    def sole(self) -> UncertaintySet | None:
        """The part that is the whole intersection, if nothing cuts it."""
        is_cut = self.rows or np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return self.closed[0] if len(self.closed) == 1 and not is_cut else None

    def conic_form(self) -> ConicForm:
        return ConicForm.meet([self.merged, *(part._conic_form() for part in self.closed)])

    def maximize_within_bounds(self, pattern: Pattern, y: np.ndarray) -> np.ndarray | None:
        """The maximizers in closed form, where only bounds cut one part."""
        part, *others = self.closed
        if others or self.rows:
            return None
        points = part._maximize_within(pattern, y, (self.lower, self.upper))
        return (
            None
            if points is None
            else points.clip(self.lower[pattern.col], self.upper[pattern.col])
        )

    def dualize(
        self, program: Program, coefficients: Coefficients, center: np.ndarray, sparse: bool
    ) -> Rows:
        """The least sum of the parts' largest values, over all ways to split y among them.

        `center` is a point near the set. With `sparse`, only a row's own entries are split.
        """
        size, (first, *others), terms = len(self.lower), self.closed, []
        if self.rows:
            priced, rest = price_rows(self.rows, program, coefficients)
            terms += [priced, over_bounds(self.rows, program, rest.entries(rest.col >= size))]
            coefficients = rest.entries(rest.col < size)
        if not sparse:
            full, y = Pattern.full(coefficients.size, size), coefficients.dense(size)
            coefficients = Coefficients(full.size, full.row, full.col, y)
        for part in others:
            units = share_units(coefficients, self.widths) / self._distances(part)[coefficients.col]
            share = program.variables(len(units)).scale(units)
            terms.append(part._dualize(program, replace(coefficients, y=share)))
            coefficients = replace(coefficients, y=coefficients.y - share)
        priced, rest = price_bounds(
            program, coefficients, self.lower, self.upper, center, self.widths
        )
        return Rows.total(
            [*terms, priced, first._dualize(program, rest.entries(rest.y.counts > 0))]
        )

    def _distances(self, part: UncertaintySet) -> np.ndarray:
        """The factors for a part that is far wider than the intersection."""
        theirs, ours = part._widths(), np.where(self.widths > 0, self.widths, np.inf)
        return np.ones(len(ours)) if theirs is None else distance_factors(theirs / ours)
