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
from rocvx.sets.arguments import LIKE_SIZE, NO_LIMIT, without_huge
from rocvx.sets.conic.form import ConicForm, Unsettled, max_by, min_by, row_of_entries, solver_for
from rocvx.sets.geometry import Sides

_AGREE = 100.0  # two sizes of a column within this factor are as good as each other
_HUGE = 1e6  # a width from which a limit may have been meant as no limit
_NOISE = 1e-7  # of a unit: a solver cannot tell less from zero
_FINEST = 1e-6  # of a column's distance from zero: a smaller unit would magnify rounding
_ROUNDS = 4  # of measuring; each corrects a unit by up to 1 / _NOISE
_UNIT_PASSES = 20  # through the rows; each carries a unit one row further
_MOST_AXES = {True: 60, False: 12}  # columns measured one by one, by whether the form is linear
_OUTSIDE = 1e-4  # of a unit: a point further outside the implied box is no error of the solver
_MARGIN = 0.01  # of a unit: a bound that a solver found is loosened by far more than its error
_PASSES = 12  # of simplifying, or of passing bounds; stopping early only leaves a looser result
_NARROWER = 0.9  # of its width: a pass that narrows no column below this is the last
_SUM_ERROR = 4e-15  # of the sum of the sizes of a row's terms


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
        sizes, slack = max_by(row_of_entries(matrix), terms, matrix.shape[0]), np.abs(self._slack)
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
        entries = slice(self.form.size)
        point = self.origin[entries] + self.unit[entries] * v[..., entries]
        return point.clip(self.form.lower[entries], self.form.upper[entries])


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
    normalized, doubtful = _guessed(form, low, high)
    if len(doubtful):
        normalized = _measured(normalized, doubtful)
    normalized = _without_huge_units(normalized)
    member = solver_for(normalized.scaled).minimize(np.zeros(form.width))
    if member is None:
        return None
    # Constraints were dropped as slack all over the box, which says nothing of a point outside it.
    outside = np.maximum(
        normalized.inward(normalized.low) - member, member - normalized.inward(normalized.high)
    )
    return None if (outside > _OUTSIDE * (1 + np.abs(member))).any() else normalized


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
    doubtful = np.flatnonzero((~trusted & in_rows)[: form.size])
    return Normalized(form, origin, unit, low, high), doubtful


def _units(
    form: ConicForm,
    origin: np.ndarray,
    width: np.ndarray,
    known: np.ndarray,
    errors: np.ndarray | None = None,
) -> np.ndarray:
    """`known`, and where that is infinite the move of a column that uses up one of its rows.

    `errors` are those of an `origin` that a solver found. A slack that they explain is none.
    """
    matrix, slack, count = form.matrix, np.abs(form.slack(origin)), len(form.b)
    if errors is not None:
        slack[slack <= abs(matrix) @ errors] = 0.0
    row, column, weight = row_of_entries(matrix), matrix.indices, np.abs(matrix.data)
    is_equality = np.append(form.equal, np.zeros(len(form.d), dtype=bool))[row]

    def largest_terms(unit: np.ndarray) -> np.ndarray:
        return max_by(row, weight * np.where(np.isfinite(unit), unit, 0.0)[column], len(slack))

    given, unit = np.maximum(slack, largest_terms(known)), np.where(np.isinf(known), width, known)
    for _ in range(_UNIT_PASSES if np.isinf(known).any() else 0):
        sizes = np.where(given > 0, given, largest_terms(unit))
        sizes[sizes == 0] = np.inf
        sizes[count:] = form.cones.row_sizes(sizes[count:]) if len(form.d) else ()
        moves = sizes[row] / weight
        new = np.minimum(unit, min_by(column[~is_equality], moves[~is_equality], form.width))
        new = np.where(np.isinf(new), min_by(column, moves, form.width), new)
        new = np.where(np.isinf(known), new, known)
        if (new > unit / 2).all(where=np.isfinite(new) & (new > 0)):
            break
        unit = new
    # What is left is a cone with its tip at the origin, which has ratios but no size.
    ratios = min_by(column, max_by(row, weight, len(slack))[row] / weight, form.width)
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
        endless = doubtful[np.isnan(points[:, 0]).reshape(2, -1).all(axis=0)] if by_axis else []
        known[endless] = np.inf  # their spread at these points is chance
        origin = np.clip(0.0, first, last)
        # A solver's error would become a tiny coefficient, and mislead the counterpart's scaling.
        origin = np.where(np.abs(origin) > _NOISE * guess.unit, origin, 0.0)
        origin = origin.clip(guess.low, guess.high)
        unit = _units(form, origin, width, known, _AGREE * _NOISE * guess.unit)
        if len(endless):  # the origin is a hair from a corner then, and that hair is such an error
            origin += (origin != 0) * np.isinf(width) * unit * np.linspace(0.2, 0.4, len(unit))
            origin = origin.clip(guess.low, guess.high)
        old, guess = guess, replace(guess, origin=origin, unit=unit)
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
            if (v := solver.minimize(cost)) is not None:
                point[:] = guess.origin + guess.unit * v
    return points


def _bounded(guess: Normalized, columns: np.ndarray, points: np.ndarray) -> Normalized:
    """With the bounds that the least, and then the largest, points along `columns` prove."""
    low, high = guess.low.copy(), guess.high.copy()
    least, most = (np.diag(half[:, columns]) for half in np.split(points, 2))
    margin = _MARGIN * guess.unit[columns]
    low[columns] = np.fmax(low[columns], least - margin)
    high[columns] = np.fmin(high[columns], most + margin)
    low, high = implied_bounds(guess.form, (low, high))
    return replace(guess, form=without_slack(guess.form, low, high), low=low, high=high)


def _without_huge_units(normalized: Normalized) -> Normalized:
    """Size a column that only a huge limit ends by its rows, lest it drown their other terms."""
    if normalized.unit.max() < _HUGE:
        return normalized
    form, origin = normalized.form, normalized.origin
    row, column, weight = row_of_entries(form.A), form.A.indices, np.abs(form.A.data)
    terms = weight * normalized.unit[column]
    least = min_by(row[terms > 0], terms[terms > 0], len(form.b))
    sizes = np.maximum(np.abs(form.slack(origin))[: len(form.b)], least)
    unit = np.maximum(min_by(column, sizes[row] / weight, form.width), _FINEST * np.abs(origin))
    huge = (normalized.unit >= _HUGE) & (normalized.unit > _AGREE**2 * unit)
    return replace(normalized, unit=np.where(huge, unit, normalized.unit))


# The presolve: simplifying a conic form, and finding the box that it implies, without a solver.


def simplified(form: ConicForm) -> ConicForm:
    """The same set, with rows of one entry as bounds, and without helpers whose value is plain.

    So `cp.abs(z) <= 1` becomes a box, and the head of `cp.norm(z) <= 1` becomes a number.
    """
    for _ in range(_PASSES):
        form = _as_bounds(form)
        if (fewer := _without_plain_helpers(form)) is form:
            break
        form = fewer
    return form


def _as_bounds(form: ConicForm) -> ConicForm:
    counts = np.diff(form.A.indptr)
    single = np.flatnonzero(counts == 1)
    column, weight = form.A.indices[form.A.indptr[single]], form.A.data[form.A.indptr[single]]
    limit, lower, upper = form.b[single] / weight, form.lower.copy(), form.upper.copy()
    above, below = (weight > 0) | form.equal[single], (weight < 0) | form.equal[single]
    np.minimum.at(upper, column[above], limit[above])
    np.maximum.at(lower, column[below], limit[below])
    lower, upper = without_huge(lower, upper)
    touch = (lower > upper) & (lower - upper <= ROUNDING * np.abs(lower))
    empty_and_false = (counts == 0) & np.where(form.equal, form.b != 0, form.b < 0)
    # Beside a negative limit of like size, a huge one is meant as it is written.
    unlimited = ~form.equal & (form.b >= max(NO_LIMIT, -LIKE_SIZE * form.b.min(initial=0)))
    keep = ((counts > 1) & ~unlimited) | empty_and_false
    return replace(form.rows(keep), lower=np.where(touch, upper, lower), upper=upper)


def _without_plain_helpers(form: ConicForm) -> ConicForm:
    """Put a helper at a bound if moving towards it only loosens its rows."""
    if form.width == form.size:
        return form
    matrix, row = form.matrix, row_of_entries(form.matrix)
    one_sided = np.append(~form.equal, np.isin(np.arange(len(form.d)), form.cones.heads))[row]

    def some(marked: np.ndarray) -> np.ndarray:
        return np.bincount(matrix.indices[marked], minlength=form.width) > 0

    rises, falls = (~some(~one_sided | (way * matrix.data > 0)) for way in (1, -1))
    value = np.where(rises, form.upper, form.lower)
    plain = (rises | falls | (form.lower == form.upper)) & (form.lower <= form.upper)
    plain &= (np.arange(form.width) >= form.size) & (np.isfinite(value) | ~some(row >= len(form.b)))
    if not plain.any():
        return form
    moved = form.with_matrix(matrix, form.slack(np.where(plain & np.isfinite(value), value, 0.0)))
    binding = abs(form.A) @ (plain & np.isinf(value)).astype(float) == 0
    return moved.rows(binding).columns(np.flatnonzero(~plain))


def implied_bounds(form: ConicForm, start: Sides | None = None) -> Sides:
    """A box that holds every w of the form, by passing bounds through its rows."""
    low, high = start or (form.lower, form.upper)
    parts = [(form.A, form.b)]
    if form.equal.any():
        parts.append((-form.A[form.equal], -form.b[form.equal]))
    if not form.is_polyhedral:
        parts.append((form.cones.relaxation @ form.C, form.cones.relaxation @ form.d))
    matrix = sp.csr_array(sp.vstack([part[0] for part in parts], format="csr"))
    matrix.eliminate_zeros()
    limits, row = np.concatenate([part[1] for part in parts]), row_of_entries(matrix)
    column, weight, count = matrix.indices, matrix.data, len(limits)
    for _ in range(_PASSES):
        least = weight * np.where(weight > 0, low[column], high[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        error = _SUM_ERROR * (np.bincount(row, np.abs(least), count) + np.abs(limits))
        limit = ((limits + error - np.bincount(row, least, count))[row] + least) / weight
        known = np.bincount(row, endless, count)[row] == endless
        above, below = known & (weight > 0), known & (weight < 0)
        new_high = np.minimum(high, min_by(column[above], limit[above], form.width))
        new_low = np.maximum(low, max_by(column[below], limit[below], form.width, -np.inf))
        if (new_low > new_high).any():
            break  # the form is empty, which a solver is left to confirm
        closed = np.isinf([low, high]).sum() > np.isinf([new_low, new_high]).sum()
        gained = closed or (new_high - new_low < _NARROWER * (high - low)).any()
        low, high = new_low, new_high
        if not gained:
            break
    return low, high


def row_ranges(matrix: sp.csr_array, low: np.ndarray, high: np.ndarray) -> Sides:
    """The least and the largest value of each row of `matrix @ w` over a box."""
    row, ends = row_of_entries(matrix), matrix.data * [low[matrix.indices], high[matrix.indices]]
    least, most = (
        np.bincount(row, pick(ends, axis=0), matrix.shape[0]) for pick in (np.min, np.max)
    )
    return least, most


def without_slack(form: ConicForm, low: np.ndarray, high: np.ndarray) -> ConicForm:
    """Without the constraints that no point of a box around the set comes up to.

    A convex set is the same without all the constraints that are slack at each of its points.
    """
    lower = np.where(low > form.lower, -np.inf, form.lower)
    upper = np.where(high < form.upper, np.inf, form.upper)
    form = form.rows(form.equal | (row_ranges(form.A, low, high)[1] >= form.b))
    sizes, heads = np.array(form.cones.second_order), form.cones.heads
    if len(sizes):
        most, least = (form.d - each for each in row_ranges(form.C, low, high))
        squares = np.maximum(least**2, most**2)[: sizes.sum()]
        squares[heads] = 0.0
        needed = least[heads] <= np.sqrt(np.add.reduceat(squares, heads))
        keep = np.append(np.repeat(needed, sizes), np.ones(len(form.d) - sizes.sum(), dtype=bool))
        cones = replace(form.cones, second_order=tuple(sizes[needed].tolist()))
        form = replace(form, C=form.C[keep], d=form.d[keep], cones=cones)
    return replace(form, lower=lower, upper=upper)


def with_even_squares(form: ConicForm, low: np.ndarray, high: np.ndarray) -> ConicForm:
    """Rewrite each cone of the form ‖v‖² <= p·q so that p and q are of one size.

    CVXPY states `square(z) <= t` with the rows 1 + t and 1 − t, which lose the 1 when t is large.
    """
    heads = form.cones.heads[np.array(form.cones.second_order) > 2]
    if not len(heads):
        return form
    pairs = [
        (form.C[heads] + way * form.C[heads + 1], form.d[heads] + way * form.d[heads + 1])
        for way in (1, -1)
    ]
    p, q = (limits - row_ranges(matrix, low, high)[0] for matrix, limits in pairs)
    is_square = (np.diff(pairs[0][0].indptr) == 0) != (np.diff(pairs[1][0].indptr) == 0)
    is_square &= np.isfinite([p, q]).all(axis=0) & (np.minimum(p, q) > 0)
    if not is_square.any():
        return form
    factor = np.sqrt(np.where(is_square, q, 1.0) / np.where(is_square, p, 1.0))
    (P, p), (Q, q) = (
        (sp.diags_array(scale / 2) @ matrix, scale / 2 * limits)
        for (matrix, limits), scale in zip(pairs, (factor, 1 / factor), strict=True)
    )
    order = np.arange(len(form.d))
    order[np.append(heads, heads + 1)] = len(order) + np.arange(2 * len(heads))
    C = sp.csr_array(sp.vstack([form.C, P + Q, P - Q], format="csr"))[order]
    return replace(form, C=C, d=np.concatenate([form.d, p + q, p - q])[order])
