"""Terms that are convex in the uncertainty, over a polytope: some corner is a worst case."""

from __future__ import annotations

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import rule_for
from rocvx._cvxpy.trees import dense_value, known_value, rebuilt
from rocvx.algebra.rows import Rows, combinations
from rocvx.algebra.spectral import signed_root
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser.curved import is_entrywise
from rocvx.counterpart.parser.linear import broadcast, groups
from rocvx.counterpart.parser.products import (
    DIVISOR,
    Factor,
    NotBiaffine,
    entry_pairs,
    join,
    multiply_keys,
)
from rocvx.counterpart.parser.symbols import (
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    dependence,
    uncertain_part,
    vector_and_matrix,
)
from rocvx.counterpart.parts import Expansion, Points, row_units
from rocvx.expressions.deferred import Deferred
from rocvx.expressions.uncertain import Uncertain
from rocvx.sets.base import UncertaintySet

_BITS = int(math.log2(refusals.PIECE_LIMIT))  # entries of a box whose corners are within the limit
_SQUARED_NEAR_ONE = 30  # a factor from 1, within which the root of a square keeps its units
_ROOT_NEAR_ONE = 2  # the same for the root of a covariance, which is thus nearly always scaled
_ROUNDING = 1e-9  # of the largest argument of an atom, by which one may leave its domain
_ROW_WISE: dict[str, Callable[..., cp.Expression]] = {
    "max": cp.max,
    "min": cp.min,
    "norm_inf": cp.norm_inf,
    "log_sum_exp": cp.log_sum_exp,
}


def at_corners(context: Context, form: Rows) -> Expansion | None:
    """A piece for each row at each corner."""
    symbols, varying = context.symbols, uncertain_part(form)
    lists = {}
    for leaf in symbols.under_curved(varying):
        if leaf.kind is Kind.UNCERTAIN:
            corners = corners_of(symbols, varying, leaf, context.sets[leaf.expression])
            if corners is None:
                return None
            lists[leaf.expression] = corners
    points = joint(lists)
    if points is None or not is_all_convex(symbols, varying, points):
        return None
    copies = Copies(symbols, points)
    owner = np.tile(np.arange(form.size), copies.count)
    corner = np.repeat(np.arange(copies.count), form.size)
    base = copies.of(varying)
    return Expansion(context.sets, False, certain_part(form), owner, base, [], [], points, corner)


def without_cancelled(context: Context, form: Rows) -> Expansion | None:
    """A term whose uncertainty cancelled, as in `cp.norm(0 * z - x)`, is certain."""
    symbols = context.symbols
    if all(symbols.uncertains([term]) for term in symbols.curved(form)):
        return None
    return context.expand(Copies(symbols, {}).of(form))


def is_all_convex(symbols: Symbols, form: Rows, points: Points) -> bool:
    return all(
        is_convex(symbols, term, symbols.signs(form.terms(where)), points)
        for term, where, _ in symbols.split(form)
    )


def corners_of(
    symbols: Symbols, form: Rows, leaf: Term, uncertainty_set: UncertaintySet
) -> np.ndarray | None:
    """Values of one `Uncertain` that include the worst case of each row that is convex in it."""
    if (points := uncertainty_set._vertices()) is not None:
        return points
    if sides := uncertainty_set._sides():
        return _box_corners(*sides, dependence(symbols, form, leaf))
    return uncertainty_set._corners(refusals.PIECE_LIMIT)


def joint(lists: Points) -> Points | None:
    """Every choice of a point from each list; None if those are too many, or there is no list."""
    counts = [len(points) for points in lists.values()]
    if not counts or math.prod(counts) > max(refusals.PIECE_LIMIT, *counts):
        return None
    return dict(zip(lists, combinations(list(lists.values())), strict=True))


def _box_corners(lower: np.ndarray, upper: np.ndarray, rows: sp.csr_array) -> np.ndarray | None:
    """Corners that give each row all its combinations. Entries that never meet share a bit."""
    rows = sp.csr_array(rows.multiply(upper > lower))
    rows.eliminate_zeros()
    if np.diff(rows.indptr).max(initial=0) > _BITS:
        return None
    meets, bit = sp.csr_array(rows.T @ rows), np.full(len(lower), -1)
    for entry in np.flatnonzero(np.diff(meets.indptr)):
        taken = set(bit[meets.indices[meets.indptr[entry] : meets.indptr[entry + 1]]])
        bit[entry] = next(b for b in range(len(taken) + 1) if b not in taken)
    if bit.max() >= _BITS:
        return None
    high = (np.arange(2 ** (bit.max() + 1))[:, None] >> np.maximum(bit, 0)) & 1
    return np.where(bit < 0, (lower + upper) / 2, np.where(high, upper, lower))


class Copies:
    """Forms with the `Uncertain`s in `points` fixed: all rows at the first point, then the next."""

    def __init__(self, symbols: Symbols, points: Points) -> None:
        self._symbols, self._points = symbols, points
        self.count = len(next(iter(points.values()), [0]))
        self._fixed: dict[Term, Rows] = {}

    def of(self, form: Rows) -> Rows:
        symbols = self._symbols
        for term in symbols.outermost(form):
            inside = [u in self._points for u in symbols.uncertains([term])]
            if inside and not any(inside):  # a term whose uncertainty cancelled is fixed too
                continue
            if not all(inside):
                raise refusals.unsupported(term)
            for below in symbols.beneath([term]):
                if below not in self._fixed:
                    self._fixed[below] = self._fix(below)
        return self._substitute(form)

    def _substitute(self, form: Rows) -> Rows:
        copy = np.arange(self.count)[:, None]
        size, kept, parts = self.count * form.size, np.ones(len(form.row), dtype=bool), []
        for term, where, entry in self._symbols.split(form):
            if term in self._fixed:
                kept[where] = False
                values = self._fixed[term].take(copy * term.expression.size + entry)
                use = where[values.row % len(where)]
                with refusals.in_product(term):
                    keys = multiply_keys(self._symbols.sources, values.key, form.key[use] & SOURCE)
                row = values.row // len(where) * form.size + form.row[use]
                parts.append(Rows.build(size, row, keys, values.weight * form.weight[use]))
        return Rows.total(
            [form.terms(kept).take(np.tile(np.arange(form.size), self.count)), *parts]
        )

    def _fix(self, term: Term) -> Rows:
        node, sources = term.expression, self._symbols.sources
        if term.kind is Kind.UNCERTAIN:
            return Rows.constant(self._points[node])
        if isinstance(node, Deferred):
            return node.at_points(sources, self._points)
        if term.kind is Kind.COVARIANCE:
            return self._variances(term)
        if term.fault:
            return self._product(term)
        if term.kind is Kind.SQUARE and self._symbols.has_variables(term.pieces):
            return self._squares(term)
        whole = self._rebuild(term)
        if whole.variables() or whole.parameters():
            return self._source(term, whole)
        with np.errstate(all="ignore"):
            value = dense_value(whole)
            defined = all(_is_met(constraint) for constraint in whole.domain)
        if value is None or not defined or not np.isfinite(value).all():
            raise refusals.outside_domain(term)
        return Rows.constant(value)

    def _source(self, term: Term, whole: cp.Expression) -> Rows:
        if not whole.is_dcp():
            raise refusals.not_dcp(term)
        return self._symbols.sources.rows(whole)

    def _product(self, term: Term) -> Rows:
        """Multiplied out, so that each copy has a sign and a curvature of its own."""
        node, sources = term.atom, self._symbols.sources
        left, right = (self._substitute(form) for form in term.inputs)
        if term.fault == DIVISOR:
            if self._symbols.has_variables(right):
                raise refusals.not_dcp(term)
            if not right.counts.all():
                raise refusals.zero_divisor(term)
            if right.is_constant:
                right = Rows.constant(1 / right.weight)
            else:
                right = sources.rows(1 / sources.expression(right))
        copy, (i, j, out) = np.arange(self.count)[:, None], entry_pairs(node, *term.inputs)
        target = (copy * node.size + out).ravel()
        first = Factor(left.take(copy * node.args[0].size + i), lambda row: (row, target[row]))
        second = Factor(right.take(copy * node.args[1].size + j), lambda row: (row, 0 * row))
        try:
            return join(sources, first, second, self.count * node.size)
        except NotBiaffine:
            raise refusals.not_dcp(term) from None

    def _squares(self, term: Term) -> Rows:
        """Each is measured in how far the points move it, since a cone loses digits far from 1."""
        inside = certain_part(self._substitute(term.pieces))
        constants = inside.constants.reshape(self.count, -1)
        unit = np.tile(row_units(np.ptp(constants, axis=0), _SQUARED_NEAR_ONE), self.count)
        scaled = self._symbols.sources.expression(inside.scale(1 / unit))
        return self._source(term, cp.square(scaled)).scale(unit**2)

    def _variances(self, term: Term) -> Rows:
        """vᵀSv at each point, as the squared length of a root of S times v."""
        vector, matrix = vector_and_matrix(term)
        fixed, side = self._substitute(matrix), vector.size
        if not fixed.is_constant:
            raise refusals.not_semidefinite(term)
        roots = [signed_root(cov) for cov in fixed.evaluate().reshape(-1, side, side)]
        signs = {root[0] for root in roots if root and root[1].any()}
        if not all(roots) or len(signs) > 1:
            raise refusals.not_semidefinite(term)
        stacked = np.vstack([root[1] for root in roots if root])
        unit = row_units(np.abs(stacked).max(), _ROOT_NEAR_ONE)
        rows = self._symbols.sources.expression(vector.premultiply(sp.csr_array(stacked / unit)))
        lengths = cp.norm(cp.reshape(rows, (self.count, side), order="C"), axis=1)
        return self._source(term, cp.square(lengths)).scale(min(signs, default=1) * unit**2)

    def _rebuild(self, term: Term) -> cp.Expression:
        """The term at every point, as one CVXPY vector. One atom serves all where it can."""
        node = term.atom

        def copies(form: Rows) -> cp.Expression:
            return self._symbols.sources.expression(certain_part(self._substitute(form)))

        pairs = list(zip(term.inputs, node.args, strict=True))
        if is_entrywise(node):
            return node.copy(
                [copies(broadcast(form, arg.shape, node.shape)) for form, arg in pairs]
            )
        if reduce := cp.norm if term.kind is Kind.LENGTH else rule_for(node, _ROW_WISE):
            runs = copies(term.inputs[0].take(groups(node)))
            return reduce(cp.reshape(runs, (self.count * node.size, -1), order="C"), axis=1)
        inputs = [self._substitute(form) for form in term.inputs]
        values = []
        for copy in range(self.count):
            args = [
                self._argument(rows, arg, copy) for rows, arg in zip(inputs, node.args, strict=True)
            ]
            values.append(cp.reshape(rebuilt(node, args), (node.size,), order="C"))
        return cp.hstack(values)

    def _argument(self, rows: Rows, arg: cp.Expression, copy: int) -> cp.Expression:
        if not any(isinstance(parameter, Uncertain) for parameter in arg.parameters()):
            return arg
        fixed = rows.take(copy * arg.size + np.arange(arg.size))
        if fixed.is_constant:
            return cp.Constant(fixed.evaluate().reshape(arg.shape))
        return cp.reshape(self._symbols.sources.expression(fixed), arg.shape, order="C")


def _is_met(constraint: cp.Constraint) -> bool:
    size = max(np.abs(known_value(side)).max(initial=0) for side in constraint.args)
    return bool(np.max(constraint.violation()) <= _ROUNDING * size)
