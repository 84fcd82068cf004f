"""The value of a form at the current solution, for many scenarios at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import value_from
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.parser.curved import is_entrywise
from rocvx.counterpart.parser.symbols import (
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    uncertain_part,
    vector_and_matrix,
)
from rocvx.expressions.deferred import Deferred
from rocvx.expressions.rules.events import InSomeEvent
from rocvx.expressions.rules.exact import Decision

_OUTSIDE = 1e-9  # by which an argument may leave its atom's domain, in the argument's own units
_DENSE_CELLS = 8  # of a dense product, which cost about as much as one term of a sparse one
_CALL_TERMS = 125  # of a sparse product, which cost about as much as the call to SciPy


class Evaluator:
    """Evaluates forms where each `Uncertain` takes the rows of its own array in `points`."""

    def __init__(
        self, symbols: Symbols, points: Mapping[cp.Expression, np.ndarray], values: np.ndarray
    ) -> None:
        self._symbols, self._points, self._values = symbols, points, values
        self._count = len(next(iter(points.values()))) if points else 1
        self._known: dict[Term, np.ndarray] = {}

    @np.errstate(all="ignore")
    def evaluate(self, form: Rows) -> np.ndarray:
        """A row for each scenario, a column for each row of the form."""
        self._prepare(form)
        return self._combine(form, self._values, self._known.__getitem__)

    def _prepare(self, form: Rows) -> None:
        if len(self._known) == len(self._symbols.terms.items):
            return  # quicker than to look through the form
        for term in self._symbols.within(form):
            if term not in self._known:
                self._known[term] = self._term(term)

    @np.errstate(all="ignore")
    def sizes(self, form: Rows, sources: np.ndarray, about: Evaluator | None = None) -> np.ndarray:
        """The sum of the sizes of the form's terms; with `about`, of their changes from there."""
        form = Rows(form.size, form.row, form.key, np.abs(form.weight))
        self._prepare(form)
        if about is None:
            return self._combine(form, sources, self._size)
        about._prepare(form)
        return self._combine(
            uncertain_part(form), sources, lambda t: np.abs(self._known[t] - about._known[t])
        )

    def _size(self, term: Term) -> np.ndarray:
        """A solver's error in one entry of a response is in proportion to the largest."""
        sizes = np.abs(self._known[term])
        if isinstance(term.expression, Decision | InSomeEvent):
            return np.broadcast_to(sizes.max(axis=1, keepdims=True), sizes.shape)
        return sizes

    def _combine(
        self, form: Rows, values: np.ndarray, of_term: Callable[[Term], np.ndarray]
    ) -> np.ndarray:
        total = np.tile(certain_part(form).evaluate(values), (self._count, 1))
        for term, where, col in self._symbols.split(form):
            weight = form.weight[where] * values[form.key[where] & SOURCE]
            if self._count == 1:  # a matrix would take longer to build than to apply
                total[0] += np.bincount(form.row[where], weight * of_term(term)[0, col], form.size)
                continue
            rows, row = compress(form.row[where])
            cells, shape = (row, col), (len(rows), term.expression.size)
            is_dense = math.prod(shape) < _DENSE_CELLS * (len(row) + _CALL_TERMS)
            if term.kind is Kind.UNCERTAIN and is_dense:
                matrix = np.bincount(row * shape[1] + col, weight, math.prod(shape)).reshape(shape)
            else:
                matrix = sp.csr_array((weight, cells), shape)
            total[:, rows if len(rows) < form.size else slice(None)] += of_term(term) @ matrix.T
        return total

    def _term(self, term: Term) -> np.ndarray:
        if term.kind is Kind.UNCERTAIN:
            return self._points[term.expression]
        node = term.atom
        if isinstance(node, Deferred):
            return node.realize([self.evaluate(form) for form in term.inputs])
        if term.kind is Kind.COVARIANCE:
            vector, matrix = vector_and_matrix(term)
            v = vector.evaluate(self._values)
            return self.evaluate(matrix) @ np.outer(v, v).reshape(-1, 1)
        if term.kind is Kind.OTHER and not is_entrywise(node):
            inputs = [self.evaluate(form) for form in term.inputs]
            shapes = [arg.shape for arg in node.args]
            by_scenario = (
                [v.reshape(s) for v, s in zip(row, shapes, strict=True)]
                for row in zip(*inputs, strict=True)
            )
            return np.array([np.ravel(value_from(node, args)) for args in by_scenario])
        pieces = self._combine(term.pieces, self._values, self._known.__getitem__).reshape(
            self._count, node.size, term.width
        )
        if term.kind is Kind.EXTREME:
            return term.curvature * pieces.max(axis=2)
        if term.kind is Kind.LENGTH:
            return np.linalg.norm(pieces, axis=2)
        args = list(np.moveaxis(pieces, 2, 0))
        return np.where(outside_domain(node, args), np.nan, node.numeric(args))


def outside_domain(node: cp.Expression, args: list[np.ndarray]) -> np.ndarray:
    """Where an entrywise atom is undefined. CVXPY's `numeric` gives inv_pos(-1) as -1."""
    outside = np.zeros(args[0].shape, dtype=bool)
    for constraint in node.copy([cp.Constant(arg) for arg in args]).domain:
        outside |= constraint.residual > _OUTSIDE
    return outside
