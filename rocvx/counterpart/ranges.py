"""What the sets allow a form without variables to be: its range, its sign, its definiteness.

To decide whether a matrix is semidefinite all over a set is NP-hard, even for a box. Each test
here is a proof where it passes.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows, compress, or_ones
from rocvx.cone.cones import triangle_weights
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Kind, certain_part
from rocvx.errors import UnsupportedError
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.conic.shapes import flat

NUMBERS = np.ones(1)
"""The values of the sources, for a form that has none."""

_ROUNDING = 1e-12  # of a row's constant, or of a matrix's largest eigenvalue
_SEARCH_ERROR = 1e-8  # of how far the set moves a row, where a solver finds its least value
_NEGATIVE = 1e-7  # of the size of a matrix's diagonal: a solver's error in the set's description
_FEW_CORNERS = 256  # each takes an eigenvalue; with more, the other proofs are tried alone


def positive_widths(uncertainty_set: UncertaintySet) -> np.ndarray:
    """A positive unit for each entry: its rough extent, or else its size."""
    extent, size = uncertainty_set._widths(), or_ones(np.abs(uncertainty_set._center))
    return size if extent is None else np.where(np.isfinite(extent) & (extent > 0), extent, size)


def entry_ranges(
    uncertainty_set: UncertaintySet, entry: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest value of some entries."""
    used, place = compress(entry)
    pattern = Pattern(len(used), np.arange(len(used)), used)
    ones = np.ones(len(used))
    lower, upper = (s * uncertainty_set._maximize(pattern, s * ones)[0] for s in (-1, 1))
    return lower[place], upper[place]


def stays_nonnegative(context: Context, form: Rows) -> bool:
    """Whether every row is proved nonnegative all over the sets, whatever the Parameters are."""
    sets = {u: _at_any_radius(its_set) for u, its_set in context.sets.items()}
    context, signed = replace(context, sets=sets, last_resorts=()), _term_signs(context, form) > 0
    has_source = (form.key & SOURCE) > 0
    if (has_source & ~signed).any():
        return False
    # Where the least value has no exact counterpart, the terms of known sign may be left out.
    for kept in ~has_source, ~signed | (form.key == 0):
        if not context.symbols.has_inner_sources(rest := form.terms(kept)):
            try:
                return _is_nonnegative(context, rest)
            except UnsupportedError:
                continue
    return False


def _is_nonnegative(context: Context, form: Rows) -> bool:
    deficit = context.expand(-form).worst(NUMBERS)[0]
    error = _ROUNDING * np.abs(form.constants)
    for term, where, entry in context.symbols.split(form):
        its_set = context.sets[term.expression] if term.kind is Kind.UNCERTAIN else None
        if its_set is not None and not isinstance(its_set, Box):  # the sides of a box are exact
            share = _ROUNDING if its_set._has_closed_form else _SEARCH_ERROR
            moves = np.abs(form.weight[where]) * positive_widths(its_set)[entry]
            error += share * np.bincount(form.row[where], moves, minlength=form.size)
    return bool((deficit <= error).all())


def _term_signs(context: Context, form: Rows) -> np.ndarray:
    signs = context.symbols.signs(form)
    for term, where, _ in context.symbols.split(form):
        node: cp.Expression = term.expression
        signs[where] *= 1 if node.is_nonneg() else -int(node.is_nonpos())
    return signs


def _at_any_radius(given: UncertaintySet) -> UncertaintySet:
    """A radius that is a Parameter may change after the proof, so only fixed bounds count."""
    given = given._value_set()  # an ambiguity set's radius does not move its support
    if not given._parameters:
        return given
    endless = np.full(given._size, np.inf)
    bounds = given._kept_bounds()
    return Box(np.max([-endless, *bounds[::2]], axis=0), np.min([endless, *bounds[1::2]], axis=0))


class _Matrix(NamedTuple):
    """The flattened matrix `constant + slopes @ ξ`, for ξ in `set`."""

    constant: np.ndarray
    slopes: sp.csc_array
    set: UncertaintySet

    def at(self, point: np.ndarray) -> np.ndarray:
        return _square(self.constant + self.slopes @ point)


def stays_semidefinite(context: Context, matrix: Rows) -> bool:
    """Whether the symmetric part of a square form is proved positive semidefinite."""
    symbols = context.symbols
    if (matrix.key & SOURCE).any() or symbols.curved(matrix):
        return False
    matrix = (matrix + matrix.take(_square(np.arange(matrix.size)).T)).scale(0.5)
    unit = np.sqrt(diagonal_sizes(context, matrix))
    matrix, leaves = matrix.scale(1 / np.outer(unit, unit).ravel()), symbols.leaves(matrix)
    if len(leaves) == 1:
        [leaf], varying = leaves, matrix.terms(matrix.key > 0)
        cells = varying.row, (varying.key >> SHIFT) - leaf.start
        slopes = sp.csc_array((varying.weight, cells), (matrix.size, leaf.expression.size))
        affine = _Matrix(certain_part(matrix).evaluate(), slopes, context.sets[leaf.expression])
        proofs = [_by_cone] if affine.set._parameters else _PROOFS
        if any(proof(affine) for proof in proofs):
            return True
    fixed = not any(context.sets[leaf.expression]._parameters for leaf in leaves)
    return fixed and _by_intervals(context, matrix)


def diagonal_sizes(context: Context, matrix: Rows) -> np.ndarray:
    """The rough size of each diagonal entry of a square form that is affine in the uncertainty."""
    diagonal = matrix.take(np.diag(_square(np.arange(matrix.size))))
    sizes = np.abs(diagonal.weight)
    for term, where, entry in context.symbols.split(diagonal):
        its_set = context.sets[term.expression]
        sizes[where] *= (np.abs(its_set._center) + positive_widths(its_set))[entry]
    sizes = np.bincount(diagonal.row, sizes, minlength=diagonal.size)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _square(flat: np.ndarray) -> np.ndarray:
    return flat.reshape(math.isqrt(flat.size), -1)


def _least(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


def _by_cone(matrix: _Matrix) -> bool:
    """The set's description says M(ξ) ⪰ 0, and the matrix is a multiple of M plus a constant.

    Both are affine, so a few random points that meet the set's equalities can show that.
    """
    its_set = matrix.set
    if its_set._is_polyhedral:
        return False
    its_set = (its_set._parameters and its_set._adjusted(None, 1.0)) or its_set
    normalized = its_set._normalized()
    conic, side = normalized.scaled, math.isqrt(len(matrix.constant))
    if side not in conic.cones.semidefinite:
        return False
    start, span = flat(conic)
    points = start + np.random.default_rng(0).normal(size=(4, span.shape[1])) @ span.T
    members = (normalized.origin + normalized.unit * points)[:, : its_set._size]
    values = np.array([matrix.at(member).ravel() for member in members])
    slack = conic.d - points @ conic.C.T
    return any(
        _follows(values, slack[:, rows.ravel()] * triangle_weights(side).ravel())
        for rows in conic.cones.matrices()
        if len(rows) == side
    )


def _follows(values: np.ndarray, cone: np.ndarray) -> bool:
    """Whether values = D cone D + C in every row, for one diagonal D and a constant C ⪰ 0."""
    moves, others = values[1:] - values[0], cone[1:] - cone[0]
    diagonal = np.diag(_square(np.arange(values.shape[1])))
    lengths = (others[:, diagonal] ** 2).sum(axis=0)
    common = (moves * others).sum() / ((others**2).sum() or 1.0)
    ratios = (moves * others)[:, diagonal].sum(axis=0) / or_ones(lengths)
    ratios = np.where(lengths > _NEGATIVE**2 * lengths.max(), ratios, common)
    if (ratios < 0).any():
        return False
    rest = values - cone * np.sqrt(np.outer(ratios, ratios)).ravel()
    return bool(np.ptp(rest, axis=0).max() <= _NEGATIVE and _least(_square(rest[0])) >= -_NEGATIVE)


def _by_ball(matrix: _Matrix) -> bool:
    """Measured in the matrix at the centre, no move has a Frobenius norm above 1."""
    ball = matrix.set._ball()
    if ball is None:
        return False
    values, axes = np.linalg.eigh(matrix.at(ball.center))
    if values[0] <= _NEGATIVE:
        return False
    whiten, side = axes / np.sqrt(values), len(values)
    moves = (matrix.slopes @ ball.basis).toarray().T.reshape(-1, side, side)
    moves = (whiten.T @ moves @ whiten).reshape(len(moves), -1)
    return bool(ball.radius * np.linalg.norm(moves, 2) <= 1 + _NEGATIVE)


def _by_corners(matrix: _Matrix) -> bool:
    if (points := matrix.set._vertices()) is None:
        points = matrix.set._corners(_FEW_CORNERS)
    return points is not None and all(_least(matrix.at(point)) >= -_NEGATIVE for point in points)


def _by_entries(matrix: _Matrix) -> bool:
    """Each uncertain entry adds at least its worst along each eigenvector of its own slope."""
    used = np.flatnonzero(np.diff(matrix.slopes.indptr))
    lower, upper = entry_ranges(matrix.set, used)
    floor = _square(matrix.constant).copy()
    for entry, low, high in zip(used, lower, upper, strict=True):
        slope = _square(matrix.slopes[:, [entry]].toarray())
        held = np.flatnonzero(slope.any(axis=0))
        values, axes = np.linalg.eigh(slope[np.ix_(held, held)])
        kept = np.abs(values) > _ROUNDING * np.abs(values).max()
        least = values[kept] * np.where(values[kept] > 0, low, high)
        if not np.isfinite(least).all():
            return False
        floor[np.ix_(held, held)] += (axes[:, kept] * least) @ axes[:, kept].T
    return _least(floor) >= -_NEGATIVE


def _by_intervals(context: Context, matrix: Rows) -> bool:
    """No matrix within half-widths H of a middle one lowers an eigenvalue by more than ‖H‖."""
    upper, lower = (s * context.expand(matrix.scale(s)).worst(NUMBERS)[0] for s in (1, -1))
    if not np.isfinite([lower, upper]).all():
        return False
    middle, half = _square(upper + lower) / 2, _square(upper - lower) / 2
    return _least(middle) + _least(-half) >= -_NEGATIVE


_PROOFS = [_by_cone, _by_ball, _by_corners, _by_entries]
