"""Simplifying a conic form, and finding the box that it implies, without a solver."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import ROUNDING
from rocvx.sets.arguments import NO_LIMIT, without_huge
from rocvx.sets.conic.form import ConicForm, largest, row_of_entries, smallest

Bounds = tuple[np.ndarray, np.ndarray]

_PASSES = 12
_SUM_ERROR = 4e-15  # of the sum of the sizes of a row's terms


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
    unlimited = ~form.equal & (form.b >= max(NO_LIMIT, -1e6 * form.b.min(initial=0)))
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


def implied_bounds(form: ConicForm, start: Bounds | None = None) -> Bounds:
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
        new_high = np.minimum(high, smallest(column[above], limit[above], form.width))
        new_low = np.maximum(low, largest(column[below], limit[below], form.width, -np.inf))
        if (new_low > new_high).any():
            break  # the form is empty, which a solver is left to confirm
        closed = np.isinf([low, high]).sum() > np.isinf([new_low, new_high]).sum()
        gained = closed or (new_high - new_low < 0.9 * (high - low)).any()
        low, high = new_low, new_high
        if not gained:
            break
    return low, high


def row_ranges(matrix: sp.csr_array, low: np.ndarray, high: np.ndarray) -> Bounds:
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
