"""Searching a set that is given by constraints."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import ROUNDING, or_ones, snapped
from rocvx.sets.arguments import ON_BOUNDARY
from rocvx.sets.conic.form import ConicForm, InteriorPoint, Simplex, Unsettled, solver_for, within
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.norms import cheapest_shares

_NEAR = {True: 1e-8, False: 1e-7}  # of a unit, by whether the form is linear and has no helpers
_FAR = 1e3  # units beyond the limits: where to cut off an endless set, to see how a row grows
_NO_GROWTH = 1e-6  # for each unit of that distance: slower growth is a solver's error
_CHUNK_CELLS = 500_000  # of the directions that are made dense at once: 4 MB
_MOST_AXES = 20  # entries for which `middle` takes two solves each
_WIDEST = 1e4  # units; over a wider box, the sums below would lose too many digits


def maximize(
    normalized: Normalized, pattern: Pattern, y: np.ndarray, lenient: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """As `UncertaintySet._maximize`. `lenient` overlooks growth as slow as a solver's error."""
    points = np.zeros(len(y))
    scaled = pattern.matrix(y * normalized.unit[pattern.col], normalized.form.width)
    solver = None if _is_knapsack(normalized) else solver_for(normalized.scaled)
    step = max(1, _CHUNK_CELLS // normalized.form.width)
    for start in range(0, pattern.size, step):
        directions = scaled[start : start + step].toarray()
        if solver is None:
            best = normalized.outward(_maximize_knapsack(normalized, directions))
        else:
            best = normalized.outward(_best_points(normalized, solver, directions, lenient))
        here = slice(*np.searchsorted(pattern.row, [start, start + step]))
        points[here] = best[pattern.row[here] - start, pattern.col[here]]
    values = pattern.sum(points * y)
    return np.where(np.isnan(values), np.inf, values), points


def _best_points(
    normalized: Normalized, solver: Simplex | InteriorPoint, directions: np.ndarray, lenient: bool
) -> np.ndarray:
    """The best v along each direction, or NaN where there is none. Like ones share a solve."""
    costs, solved = -directions / or_ones(np.abs(directions).max(axis=1, keepdims=True)), {}
    for cost in costs:
        if (key := cost.tobytes()) not in solved:
            point = solver.minimize(cost)
            solved[key] = _without_bound(normalized, cost, lenient) if point is None else point
    return np.array([solved[cost.tobytes()] for cost in costs])


def _without_bound(normalized: Normalized, cost: np.ndarray, lenient: bool) -> np.ndarray:
    if np.isfinite([normalized.low, normalized.high])[:, cost != 0].all():
        raise Unsettled  # the set has members, and ends in this direction
    if lenient:
        form = normalized.scaled
        distance = _FAR * (1 + np.abs(form.limits).clip(max=_FAR).max(initial=0))
        near, far = (solver_for(within(form, k * distance)).minimize(cost) for k in (1, 2))
        if near is not None and far is not None and cost @ (near - far) <= _NO_GROWTH * distance:
            return near
    return np.full(len(cost), np.nan)


def contains(normalized: Normalized, points: np.ndarray) -> np.ndarray:
    """Which points are within a hair of the set, measured in its own units."""
    form, size = normalized.scaled, normalized.form.size
    is_direct = form.width == size and not form.cones.kinds.any()
    near, rounding = _NEAR[is_direct and form.is_polyhedral], ROUNDING * np.abs(points)
    slack = near * normalized.unit[:size] + rounding
    inside = (
        (points >= normalized.low[:size] - slack) & (points <= normalized.high[:size] + slack)
    ).all(axis=1)
    v = normalized.inward(points[inside])
    errors = (
        near + normalized.inward(normalized.origin[:size] + rounding[inside]) + ROUNDING * np.abs(v)
    )
    if is_direct:
        inside[inside] = _meets(form, v, errors)
    elif len(v):
        allowed = errors.max(axis=1) + ON_BOUNDARY * np.abs(v).max(axis=1)
        inside[inside] = _distances(form, v) <= allowed
    return inside


def _meets(form: ConicForm, v: np.ndarray, errors: np.ndarray) -> np.ndarray:
    excess = form.A @ v.T - form.b[:, None]
    excess[form.equal] = np.abs(excess[form.equal])
    inside = (excess <= abs(form.A) @ errors.T).all(axis=0)
    if len(heads := form.cones.heads):
        rows = form.d[:, None] - form.C @ v.T
        allowed = rows[heads] + np.sqrt(np.add.reduceat((abs(form.C) @ errors.T) ** 2, heads))
        rows[heads] = 0.0
        inside &= (np.sqrt(np.add.reduceat(rows**2, heads)) <= allowed).all(axis=0)
    return inside


def _distances(form: ConicForm, v: np.ndarray) -> np.ndarray:
    """The largest entry of the shortest move from each point into the set."""
    size, identity = form.size, sp.eye_array(form.size)
    gaps = sp.block_array(
        [[way * identity, -way * identity, sp.csr_array(-np.ones((size, 1)))] for way in (1, -1)]
    )
    ties = ConicForm.linear(gaps, np.zeros(2 * size), np.zeros(2 * size, dtype=bool))
    is_target = np.arange(ties.width) // size == 1
    is_target[-1] = False
    lower, upper = (np.where(is_target, 0.0, side) for side in (ties.lower, ties.upper))
    both = ConicForm.meet([form, replace(ties, size=size, lower=lower, upper=upper)])
    solver, cost = solver_for(both), (np.arange(both.width) == both.width - 1).astype(float)
    distances = []
    for point in v:
        solver.fix(form.width + np.arange(size), point)
        if (solution := solver.minimize(cost)) is None:
            raise Unsettled
        distances.append(solution[-1])
    return np.array(distances)


def middle(normalized: Normalized) -> np.ndarray:
    """The mean of the points that are extreme along each axis that is not fixed.

    That takes two solves an entry, so a larger set gets the interior point of a single solve.
    """
    form, points = normalized.scaled, []
    solver, nothing = InteriorPoint(form), np.zeros(form.width)
    moving = np.flatnonzero(normalized.unit[: form.size])
    axes = np.equal.outer(moving if len(moving) <= _MOST_AXES else [], range(form.width)) * 1.0
    for costs in np.vstack([axes, -axes]), [nothing]:
        for cost in costs:
            with contextlib.suppress(Unsettled):
                points += [point] if (point := solver.minimize(cost)) is not None else []
        if points:
            return snapped(
                normalized.outward(np.mean(points, axis=0)), normalized.unit[: form.size]
            )
    return normalized.outward(np.asarray(solver_for(form).minimize(nothing)))


def _is_knapsack(normalized: Normalized) -> bool:
    """Whether it is a box with at most one linear row, which needs no solver."""
    narrow = (
        normalized.inward(normalized.high) - normalized.inward(normalized.low) <= _WIDEST
    ).all()
    return normalized.form.is_polyhedral and len(normalized.form.b) <= 1 and bool(narrow)


def _maximize_knapsack(normalized: Normalized, directions: np.ndarray) -> np.ndarray:
    """From the box's best corner, move the entries that repair the row most cheaply."""
    form, low, high = (
        normalized.scaled,
        normalized.inward(normalized.low),
        normalized.inward(normalized.high),
    )
    points = np.where(directions > 0, high, low)
    if not len(form.b):
        return points
    row = form.A.toarray()[0]
    excess = points @ row - form.b[0]
    way = np.where(form.equal[0] & (excess < 0), -1.0, 1.0)
    moves = np.where(directions > 0, low - high, high - low)
    repairs = np.maximum(-way[:, None] * row * moves, 0.0)
    prices = np.divide(
        -directions * moves, repairs, np.full(moves.shape, np.inf), where=repairs > 0
    )
    return points + moves * cheapest_shares(prices, repairs, way * excess)
