"""Conic duality: the counterpart of any set that is given by constraints.

The largest yᵀw over b − A w ∈ K and w ∈ W is the least bᵀλ + max over W of (y − Aᵀλ)ᵀw, for λ in
the dual cone. So the rows are priced first, and what is left of y goes to the bounds or to
another set.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program, bound_by_mean
from rocvx.algebra.rows import Rows, compress
from rocvx.cone.cones import EXPONENTIAL, POWER, Cones, triangle_weights
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.exposure import distance_factors, nearest_sides, over_intervals, row_units


def dualize(normalized: Normalized, program: Program, coefficients: Coefficients) -> Rows:
    """An upper bound on each row's largest value over the form, that the solver can make tight."""
    priced, rest = price_rows(normalized, program, coefficients)
    return Rows.total([priced, over_bounds(normalized, program, rest)])


def reference(normalized: Normalized) -> np.ndarray:
    """The point about which the dual is written: a coefficient there appears in the main row."""
    return nearest_sides(normalized.form.lower, normalized.form.upper, normalized.origin)


def over_bounds(normalized: Normalized, program: Program, coefficients: Coefficients) -> Rows:
    sides = normalized.form.lower, normalized.form.upper
    return over_intervals(program, coefficients, *sides, reference(normalized), normalized.unit)


def price_rows(
    normalized: Normalized, program: Program, coefficients: Coefficients
) -> tuple[Rows, Coefficients]:
    """bᵀλ, and y − Aᵀλ over all columns of the form. Each λ is of the size of the decisions."""
    form, count = normalized.form, coefficients.size
    sizes = normalized.row_sizes * np.append(
        distance_factors(normalized.scaled.b), np.ones(len(form.d))
    )
    full = Pattern.full(count, len(sizes))
    signed = np.append(~form.equal, np.zeros(len(form.d), dtype=bool))[full.col]
    nonneg, free = np.flatnonzero(signed), np.flatnonzero(~signed)
    both = Rows.stack([program.variables(len(nonneg), nonneg=True), program.variables(len(free))])
    multipliers = both.collect(np.append(nonneg, free), len(signed))
    if not form.is_polyhedral:
        curved = multipliers.take(np.flatnonzero(full.col >= len(form.b)))
        _in_dual_cones(program, curved, form.cones, count)
    factors = row_units(coefficients, normalized.unit)[full.row] / sizes[full.col]
    prices = Coefficients(count, full.row, full.col, multipliers.scale(factors))
    return prices.dot(form.limits), _difference(coefficients, prices, form.matrix)


def _difference(first: Coefficients, prices: Coefficients, matrix: sp.csr_array) -> Coefficients:
    if not len(prices.row):
        return first
    second, width = prices.through(matrix), matrix.shape[1]
    cells, place = compress(
        np.append(first.row * width + first.col, second.row * width + second.col)
    )
    y = Rows.stack([first.y, -second.y]).collect(place, len(cells))
    return replace(first, row=cells // width, col=cells % width, y=y)


def _in_dual_cones(program: Program, multipliers: Rows, cones: Cones, count: int) -> None:
    def part(rows: np.ndarray) -> Rows:
        return multipliers.take(np.arange(count)[:, None] * len(cones.kinds) + rows.ravel())

    sizes = np.array(cones.second_order, dtype=np.int64)
    for size in np.unique(sizes):
        heads = cones.heads[sizes == size]
        if size == 1:
            program.nonpositive(-part(heads))
        else:
            program.second_order(part(heads), part(heads[:, None] + np.arange(1, size)))
    for rows in cones.matrices():
        for start in np.arange(count) * len(cones.kinds):
            weights = triangle_weights(len(rows)).ravel()
            program.semidefinite(multipliers.take(start + rows).scale(weights))
    if cones.exponential:
        u, v, w = map(part, cones.triples(EXPONENTIAL))
        program.relative_entropy(-u, w, v - u)
    for share in set(cones.power):
        u, v, w = map(part, cones.triples(POWER)[:, np.array(cones.power) == share])
        means = u.scale(1 / share), v.scale(1 / (1 - share))
        bound_by_mean(program, program.magnitude(w), *means, share)
