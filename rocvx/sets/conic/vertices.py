"""The vertices of a polytope, by the double description method (Motzkin et al. 1953).

The polytope is the slice t = 1 of a cone of points (t, v). The cone's extreme rays are kept up to
date while its inequalities are added one by one.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.conic.shapes import flat

_ZERO = 1e-10  # for a row and a ray whose largest entries are 1
_ENDLESS = 1e-7  # a ray with a smaller t leads to infinity, or too far to tell
_MOST_COLUMNS = 1_000
_CHUNK_CELLS = 4_000_000
# On the way there may be more rays than vertices. Both limits are for each vertex allowed.
_RAYS, _PAIRS = 4, 5_000


def box_vertices(lower: np.ndarray, upper: np.ndarray, limit: int) -> np.ndarray | None:
    moves = upper > lower
    if 2 ** int(moves.sum()) > limit:
        return None
    bits = (np.arange(2 ** moves.sum())[:, None] >> np.maximum(np.cumsum(moves) - 1, 0)) & 1
    return np.where(bits, upper, lower)


def vertices(own: Normalized, limit: int) -> np.ndarray | None:
    """Members whose hull is the set; None if it is unbounded or they are more than `limit`.

    Where the form has helpers, these are the projections of its vertices, and some may lie inside.
    """
    form = own.scaled
    if form.width > _MOST_COLUMNS:
        return None
    point, span = flat(form)
    if not span.size:
        return own.outward(point[None])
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
    found = point[: form.size] + moves[ends] / rays[ends, :1]
    found = found[np.unique(found.round(10) + 0.0, axis=0, return_index=True)[1]]
    return own.outward(found.round(14)) if len(found) <= limit else None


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
    work: float = _PAIRS * (limit + 100)
    for row in np.sort(order[width:]):
        values = rays @ cone[row]
        inside, outside = np.flatnonzero(values > _ZERO), np.flatnonzero(values < -_ZERO)
        pairs, work = _edges(tight, inside, outside, width, work)
        if pairs is None or len(rays) - len(outside) + pairs.shape[1] > _RAYS * (limit + 100):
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
    found, within = [np.zeros((2, 0), dtype=np.int64)], marks[inside].T
    for start in range(0, len(outside), step):
        second, first = np.nonzero(marks[outside[start : start + step]] @ within >= width - 2)
        found.append(np.array([inside[first], outside[start + second]]))
    pairs = np.hstack(found)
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
