"""Recognizing a box or an ellipsoid in a conic form, and reading a linear one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.conic.presolve import row_ranges
from rocvx.sets.geometry import Ball, Intervals

_TOUCH = 1e-11  # of a unit: a constraint that cuts off less than this counts as touching the set
_RANK = 1e-10  # of the largest singular value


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


def linear_form(own: Normalized) -> LinearForm:
    form, size = own.scaled, own.form.size
    basis = sp.csr_array(sp.diags_array(own.unit[:size], shape=(size, form.width)))
    rows = (part[which] for which in (~form.equal, form.equal) for part in (form.A, form.b))
    return LinearForm(own.origin[:size], basis, *rows, form.lower, form.upper)  # type: ignore[call-arg]


def as_box(own: Normalized) -> Intervals | None:
    """The bounds, if there is no row, or they are finite and no row cuts their box."""
    form, bounds = own.scaled, Intervals(own.form.lower, own.form.upper)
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
    for kind in 2, 3:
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


def as_ball(own: Normalized) -> Ball | None:
    """The ellipsoid of a lone bound on a length, if no inequality cuts it."""
    form = own.scaled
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
    return Ball(own.outward(center), sp.csr_array((own.unit[:, None] * basis)[: form.size]), 1.0)
