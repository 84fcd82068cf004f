"""A conic form in coordinates of its own size, whatever units it was written in.

Bounds passed through the rows tell the size of most columns. The others get a guess from the
distances to the rows, which a few solves then correct.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import ROUNDING
from rocvx.sets.conic.form import ConicForm, largest, row_of_entries, smallest
from rocvx.sets.conic.presolve import (
    implied_bounds,
    simplified,
    with_even_squares,
    without_slack,
)
from rocvx.sets.conic.solvers import Unsettled, solver_for

_AGREE = 100.0  # two sizes of a column within this factor are as good as each other
_HUGE = 1e6  # a width from which a limit may have been meant as no limit
_NOISE = 1e-7  # of a unit: a solver cannot tell less from zero
_FINEST = 1e-6  # of a column's distance from zero: a smaller unit would magnify rounding
_ROUNDS = 4
_MOST_AXES = {True: 60, False: 12}  # columns measured one by one, by whether the form is linear


@dataclass(frozen=True, eq=False)
class Normalized:
    """`form`, with w = origin + unit * v for a v of order one. A fixed column has unit 0.

    Every w of the form lies between `low` and `high`, which may be infinite.
    """

    form: ConicForm
    origin: np.ndarray
    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """What to divide each row of `form.matrix` by, so that it is of order one in v."""
        form, matrix, count = self.form, self.form.matrix, len(self.form.b)
        terms = np.abs(matrix.data) * self.unit[matrix.indices]
        sizes, slack = largest(row_of_entries(matrix), terms, matrix.shape[0]), np.abs(self._slack)
        sizes = np.where((sizes == 0) | (np.arange(len(sizes)) >= count), sizes + slack, sizes)
        sizes[sizes == 0] = 1.0
        if form.is_polyhedral:
            return sizes
        return np.append(sizes[:count], form.cones.row_sizes(sizes[count:]))

    @cached_property
    def _slack(self) -> np.ndarray:
        return self.form.slack(self.origin)

    @cached_property
    def scaled(self) -> ConicForm:
        """The form that v meets."""
        matrix = self.form.matrix
        weights = matrix.data * self.unit[matrix.indices] / self.row_sizes[row_of_entries(matrix)]
        matrix = sp.csr_array((weights, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        matrix.eliminate_zeros()
        moved = self.form.with_matrix(matrix, self._slack / self.row_sizes)
        return replace(
            moved, lower=self.inward(self.form.lower), upper=self.inward(self.form.upper)
        )

    def inward(self, w: np.ndarray) -> np.ndarray:
        """The v of a point w, or of its first entries; 0 for a fixed column."""
        origin, unit = self.origin[: w.shape[-1]], self.unit[: w.shape[-1]]
        return np.divide(w - origin, unit, np.zeros(w.shape), where=unit > 0)

    def outward(self, v: np.ndarray) -> np.ndarray:
        """The set's own entries at v. A solver may overstep a bound by a hair, which is undone."""
        own = slice(self.form.size)
        point = self.origin[own] + self.unit[own] * v[..., own]
        return point.clip(self.form.lower[own], self.form.upper[own])


def as_given(form: ConicForm) -> Normalized:
    """A form whose numbers are of order one already."""
    form = simplified(form)
    return Normalized(form, np.zeros(form.width), np.ones(form.width), form.lower, form.upper)


def normalize(form: ConicForm) -> Normalized | None:
    """The form without needless parts, with coordinates of its own size; None if it is empty."""
    form = simplified(form)
    if (form.lower > form.upper).any():
        return None
    low, high = implied_bounds(form)
    if (even := with_even_squares(form, low, high)) is not form:
        form, (low, high) = even, implied_bounds(even, (low, high))
    found, doubtful = _guessed(form, low, high)
    if len(doubtful):
        found = _measured(found, doubtful)
    found = _without_huge_units(found)
    member = solver_for(found.scaled).minimize(np.zeros(form.width))
    if member is None:
        return None
    # Constraints were dropped as slack all over the box, which says nothing of a point outside it.
    outside = np.maximum(found.inward(found.low) - member, member - found.inward(found.high))
    return None if (outside > 1e-4 * (1 + np.abs(member))).any() else found


def _guessed(form: ConicForm, low: np.ndarray, high: np.ndarray) -> tuple[Normalized, np.ndarray]:
    """Coordinates found with no solver, and the entries whose units are in doubt."""
    origin, width = np.clip(0.0, low, high), high - low
    fixed = width <= ROUNDING * np.abs(origin)
    form, width = without_slack(form, low, high), np.where(fixed, 0.0, width)
    lower, upper = (np.where(fixed, origin, side) for side in (form.lower, form.upper))
    form = replace(form, lower=lower, upper=upper)
    trusted = width <= _AGREE * _units(form, origin, width, np.where(fixed, 0.0, np.inf))
    unit = _units(form, origin, width, np.where(trusted, width, np.inf))
    in_rows = np.bincount(form.matrix.indices, minlength=form.width) > 0
    return Normalized(form, origin, unit, low, high), np.flatnonzero(
        (~trusted & in_rows)[: form.size]
    )


def _units(form: ConicForm, origin: np.ndarray, width: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`known`, and where that is infinite the move of a column that uses up one of its rows."""
    matrix, slack, count = form.matrix, np.abs(form.slack(origin)), len(form.b)
    row, column, weight = row_of_entries(matrix), matrix.indices, np.abs(matrix.data)
    is_equality = np.append(form.equal, np.zeros(len(form.d), dtype=bool))[row]

    def largest_terms(unit: np.ndarray) -> np.ndarray:
        return largest(row, weight * np.where(np.isfinite(unit), unit, 0.0)[column], len(slack))

    given, unit = np.maximum(slack, largest_terms(known)), np.where(np.isinf(known), width, known)
    for _ in range(5 * _ROUNDS if np.isinf(known).any() else 0):
        sizes = np.where(given > 0, given, largest_terms(unit))
        sizes[sizes == 0] = np.inf
        sizes[count:] = form.cones.row_sizes(sizes[count:]) if len(form.d) else ()
        moves = sizes[row] / weight
        new = np.minimum(unit, smallest(column[~is_equality], moves[~is_equality], form.width))
        new = np.where(np.isinf(new), smallest(column, moves, form.width), new)
        new = np.where(np.isinf(known), new, known)
        if (new > unit / 2).all(where=np.isfinite(new) & (new > 0)):
            break
        unit = new
    # What is left is a cone with its tip at the origin, which has ratios but no size.
    ratios = smallest(column, largest(row, weight, len(slack))[row] / weight, form.width)
    unit = np.where(np.isfinite(unit), unit, np.where(np.isfinite(ratios), ratios, 1.0))
    return np.where(unit > 0, np.maximum(unit, _FINEST * np.abs(origin)), 0.0)


def _measured(guess: Normalized, doubtful: np.ndarray) -> Normalized:
    """With the doubtful entries sized by the spread of the set's extreme points."""
    form, width = guess.form, guess.high - guess.low
    by_axis = len(doubtful) <= _MOST_AXES[form.is_polyhedral]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(doubtful))
    directions = np.eye(len(doubtful)) if by_axis else np.array([signs, np.abs(signs)])
    for _ in range(_ROUNDS):
        points = _extremes(guess, doubtful, np.vstack([-directions, directions]))
        seen = points[np.isfinite(points[:, 0])]
        if not len(seen):
            break
        first, last = seen.min(axis=0), seen.max(axis=0)
        ratios = (last - first)[doubtful] / guess.unit[doubtful]
        moves = ratios > _NOISE
        ratios = np.where(moves, ratios, np.median(ratios[moves]) if moves.any() else 1.0)
        known = np.where((np.arange(form.width) < form.size) | (width == 0), guess.unit, np.inf)
        known[doubtful] *= ratios
        origin = np.clip(0.0, first, last)
        # A solver's error would become a tiny coefficient, and mislead the counterpart's scaling.
        origin = np.where(np.abs(origin) > _NOISE * guess.unit, origin, 0.0)
        origin = origin.clip(guess.low, guess.high)
        old, guess = guess, replace(guess, origin=origin, unit=_units(form, origin, width, known))
        if (np.abs(np.log(guess.unit[doubtful] / old.unit[doubtful])) < np.log(_AGREE)).all():
            return _bounded(guess, doubtful, points) if by_axis else guess
    return guess


def _extremes(guess: Normalized, columns: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The w that is furthest along each direction of v; NaN where none was found."""
    solver, cost = solver_for(guess.scaled), np.zeros(guess.form.width)
    points = np.full((len(directions), len(cost)), np.nan)
    for point, direction in zip(points, directions, strict=True):
        cost[columns] = -direction
        with contextlib.suppress(Unsettled):
            if (found := solver.minimize(cost)) is not None:
                point[:] = guess.origin + guess.unit * found
    return points


def _bounded(guess: Normalized, columns: np.ndarray, points: np.ndarray) -> Normalized:
    """With the bounds that the least, and then the largest, points along `columns` prove."""
    low, high = guess.low.copy(), guess.high.copy()
    least, most = (np.diag(half[:, columns]) for half in np.split(points, 2))
    margin = 0.01 * guess.unit[columns]  # far more than the solver's error
    low[columns] = np.fmax(low[columns], least - margin)
    high[columns] = np.fmin(high[columns], most + margin)
    low, high = implied_bounds(guess.form, (low, high))
    return replace(guess, form=without_slack(guess.form, low, high), low=low, high=high)


def _without_huge_units(found: Normalized) -> Normalized:
    """Size a column that only a huge limit ends by its rows, lest it drown their other terms."""
    if found.unit.max() < _HUGE:
        return found
    form, origin = found.form, found.origin
    row, column, weight = row_of_entries(form.A), form.A.indices, np.abs(form.A.data)
    terms = weight * found.unit[column]
    least = smallest(row[terms > 0], terms[terms > 0], len(form.b))
    sizes = np.maximum(np.abs(form.slack(origin))[: len(form.b)], least)
    unit = np.maximum(smallest(column, sizes[row] / weight, form.width), _FINEST * np.abs(origin))
    huge = (found.unit >= _HUGE) & (found.unit > _AGREE**2 * unit)
    return replace(found, unit=np.where(huge, unit, found.unit))
