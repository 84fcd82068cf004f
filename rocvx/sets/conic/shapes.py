"""The shape of a conic form: whether it is a box or an ellipsoid, and its vertices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr
from scipy.sparse.csgraph import connected_components

from rocvx.cone.cones import EXPONENTIAL, POWER
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized, row_ranges
from rocvx.sets.geometry import Ball, Intervals

_TOUCH = 1e-11  # of a unit: a constraint that cuts off less than this counts as touching the set
_RANK = 1e-10  # of the largest singular value
_ZERO = 1e-10  # for a row and a ray whose largest entries are 1
_ENDLESS = 1e-7  # a ray with a smaller t leads to infinity, or too far to tell
_MOST_COLUMNS = 1_000  # of a form whose vertices are listed, which takes dense matrices
_CHUNK_CELLS = 4_000_000  # pairs of rays that are compared at once: 16 MB
_SAME_VERTEX, _DIGITS = 10, 14  # decimals of a unit: in which two vertices agree, and that are kept
# On the way there may be more rays than vertices. Both limits are for each vertex allowed,
# and for some spare ones, so that a small limit still leaves room.
_RAYS, _PAIRS, _SPARE = 4, 5_000, 100


class LinearForm(NamedTuple):
    """origin + basis @ u, for A u <= b, A_eq u = b_eq and lower <= u <= upper; u is near 1."""

    origin: np.ndarray
    basis: sp.csr_array
    A: sp.csr_array
    b: np.ndarray
    A_eq: sp.csr_array
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def linear_form(normalized: Normalized) -> LinearForm:
    form, size = normalized.scaled, normalized.form.size
    basis = sp.csr_array(sp.diags_array(normalized.unit[:size], shape=(size, form.width)))
    below, equal = ((form.A[which], form.b[which]) for which in (~form.equal, form.equal))
    return LinearForm(normalized.origin[:size], basis, *below, *equal, form.lower, form.upper)


def as_box(normalized: Normalized) -> Intervals | None:
    """The bounds, if there is no row, or they are finite and no row cuts their box."""
    form, bounds = normalized.scaled, Intervals(normalized.form.lower, normalized.form.upper)
    if form.width > form.size or len(form.d):
        return None
    if np.isinf(bounds).any():
        return None if len(form.b) else bounds
    least, most = row_ranges(form.A, form.lower, form.upper)
    cuts = (most > form.b + _TOUCH) | (form.equal & (least < form.b - _TOUCH))
    return None if cuts.any() else bounds


def separates(form: ConicForm) -> bool:
    """Whether no chain of rows, cones and helpers ties one entry to another, as in a box."""
    linear, cones = len(form.b), form.cones
    first = np.arange(len(form.d))  # for each row of a cone, the cone's first row
    first[: sum(cones.second_order)] = np.repeat(cones.heads, cones.second_order)
    for rows in cones.matrices():
        first[rows] = rows.min()
    for kind in EXPONENTIAL, POWER:
        first[cones.triples(kind)] = cones.triples(kind)[0]
    cells = form.matrix.tocoo()
    tie = form.width + np.append(np.arange(linear), linear + first)[cells.row]
    links = sp.coo_array(
        (np.ones(len(tie)), (cells.col, tie)), (form.width + len(form.limits),) * 2
    )
    groups = connected_components(links, directed=False)[1][: form.size]
    return len(np.unique(groups)) == form.size


def flat(form: ConicForm) -> tuple[np.ndarray, np.ndarray]:
    """A point and columns that span the solutions of the equalities and the fixed bounds."""
    free, point = form.lower < form.upper, np.where(form.lower < form.upper, 0.0, form.lower)
    span = np.eye(form.width)[:, free]
    if form.equal.any() and free.any():
        rows = form.A[form.equal].toarray()
        point[free] = np.linalg.lstsq(rows[:, free], form.b[form.equal] - rows @ point, _RANK)[0]
        span = span @ null_space(rows[:, free], _RANK)
    return point, span


def as_ball(normalized: Normalized) -> Ball | None:
    """The ellipsoid of a lone bound on a length, if no inequality cuts it."""
    form = normalized.scaled
    if form.cones.second_order != (len(form.d),) or form.C.indptr[1] > 0:
        return None
    point, span = flat(form)
    matrix, gap = form.C[1:] @ span, form.d[1:] - form.C[1:] @ point
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    if not 0 < span.shape[1] <= len(singular) or singular[-1] <= _RANK * singular[0]:
        return None
    # A plain inverse keeps the zeros of a diagonal matrix, which keep a counterpart sparse.
    is_square = len(matrix) == len(singular)
    axes = np.linalg.inv(matrix) if is_square else right.T / singular
    shift = axes @ (gap if is_square else left.T @ gap)
    radius = np.sqrt(max(form.d[0] ** 2 - np.sum((gap - matrix @ shift) ** 2), 0.0))
    center, basis = point + span @ shift, radius * span @ axes
    extent, rows = np.linalg.norm(basis, axis=1), form.A[~form.equal]
    excess = (
        rows @ center + np.linalg.norm(rows @ basis, axis=1) - form.b[~form.equal],
        center + extent - form.upper,
        form.lower - center + extent,
    )
    if np.concatenate(excess).max() > _TOUCH:
        return None
    return Ball(
        normalized.outward(center),
        sp.csr_array((normalized.unit[:, None] * basis)[: form.size]),
        1.0,
    )


def box_vertices(lower: np.ndarray, upper: np.ndarray, limit: int) -> np.ndarray | None:
    moves = upper > lower
    if 2 ** int(moves.sum()) > limit:
        return None
    bits = (np.arange(2 ** moves.sum())[:, None] >> np.maximum(np.cumsum(moves) - 1, 0)) & 1
    return np.where(bits, upper, lower)


def vertices(normalized: Normalized, limit: int) -> np.ndarray | None:
    """Members whose hull is the set; None if it is unbounded or they are more than `limit`.

    Where the form has helpers, these are the projections of its vertices, and some may lie inside.
    The method is double description (Motzkin et al. 1953): the polytope is the slice t = 1 of a
    cone, whose extreme rays are kept up to date while its inequalities are added one by one.
    """
    form = normalized.scaled
    if form.width > _MOST_COLUMNS:
        return None
    point, span = flat(form)
    if not span.size:
        return normalized.outward(point[None])
    below, above, identity = np.isfinite(form.lower), np.isfinite(form.upper), np.eye(form.width)
    # Starting from the lower bounds, the rows cut away most of the box before its corners appear.
    rows = np.vstack([-identity[below], form.A[~form.equal].toarray(), identity[above]])
    limits = np.concatenate([-form.lower[below], form.b[~form.equal], form.upper[above]])
    cone = np.column_stack([limits - rows @ point, -rows @ span])
    cone = cone[np.abs(cone[:, 1:]).max(axis=1) > _ZERO]
    rays = _extreme_rays(_unit_rows(np.vstack([np.eye(1, cone.shape[1]), cone])), limit)
    if rays is None:
        return None
    moves, ends = rays[:, 1:] @ span[: form.size].T, rays[:, 0] > _ENDLESS
    if (np.abs(moves[~ends]) > _ZERO).any() or not ends.any():
        return None
    corners = point[: form.size] + moves[ends] / rays[ends, :1]
    corners = corners[np.unique(corners.round(_SAME_VERTEX) + 0.0, axis=0, return_index=True)[1]]
    return normalized.outward(corners.round(_DIGITS)) if len(corners) <= limit else None


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.abs(matrix).max(axis=1, keepdims=True)


def _extreme_rays(cone: np.ndarray, limit: int) -> np.ndarray | None:
    """Of the points x with `cone @ x >= 0`; None if these hold a line, or the work is too much."""
    count, width = cone.shape
    triangular, order = qr(cone.T * np.geomspace(1, 1e-2, count), mode="r", pivoting=True)
    if count < width or abs(triangular[width - 1, width - 1]) < _ZERO:
        return None
    rays, tight = _unit_rows(np.linalg.inv(cone[order[:width]]).T), np.zeros((width, count), bool)
    tight[:, order[:width]] = ~np.eye(width, dtype=bool)
    work: float = _PAIRS * (limit + _SPARE)
    for row in np.sort(order[width:]):
        values = rays @ cone[row]
        inside, outside = np.flatnonzero(values > _ZERO), np.flatnonzero(values < -_ZERO)
        pairs, work = _edges(tight, inside, outside, width, work)
        if pairs is None or len(rays) - len(outside) + pairs.shape[1] > _RAYS * (limit + _SPARE):
            return None
        (first, second), kept = pairs, values >= -_ZERO
        new = values[first, None] * rays[second] - values[second, None] * rays[first]
        rays = np.vstack([rays[kept], _unit_rows(new)])
        tight = np.vstack([tight[kept], tight[first] & tight[second]])
        tight[:, row] = np.append(values[kept] <= _ZERO, np.ones(len(new), dtype=bool))
    return rays


def _edges(
    tight: np.ndarray, inside: np.ndarray, outside: np.ndarray, width: int, work: float
) -> tuple[np.ndarray | None, float]:
    """The pairs of a ray inside and a ray outside that are neighbours, and the work left."""
    if (work := work - len(inside) * len(outside)) < 0:
        return None, work
    marks, step = tight.astype(np.float32), max(1, _CHUNK_CELLS // len(tight))
    candidates, within = [np.zeros((2, 0), dtype=np.int64)], marks[inside].T
    for start in range(0, len(outside), step):
        second, first = np.nonzero(marks[outside[start : start + step]] @ within >= width - 2)
        candidates.append(np.array([inside[first], outside[start + second]]))
    pairs = np.hstack(candidates)
    # Sharing enough rows proves it where one ray lies on no more rows than it must. Otherwise no
    # third ray may lie on all the shared rows.
    doubtful = np.flatnonzero((tight.sum(axis=1)[pairs] >= width).all(axis=0))
    if (work := work - len(doubtful) * len(tight) / 4) < 0:
        return None, work
    keep = np.ones(pairs.shape[1], dtype=bool)
    for start in range(0, len(doubtful), step):
        some = doubtful[start : start + step]
        shared = marks[pairs[0, some]] * marks[pairs[1, some]]
        keep[some] = (shared @ marks.T == shared.sum(axis=1, keepdims=True)).sum(axis=1) == 2
    return pairs[:, keep], work
