"""Rows that become affine once new variables stand in for a function of the decisions.

An uncertain weight times a convex function, as in `p @ loss(x)`: where the sets keep the weight
nonnegative, the row rises with the function at every point, so t ≥ loss(x) can stand in for it.

vᵀSv for an uncertain S that the sets keep positive semidefinite: it is the sum of S times vvᵀ,
entry by entry, and no X ⪰ vvᵀ gives less at any S, so X can stand in for vvᵀ. Over a polytope with
few corners, `at_corners` comes first and needs no semidefinite cone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.nodes import Guarded
from rocvx._cvxpy.trees import dense_value
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser import products
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term, vector_and_matrix
from rocvx.counterpart.parts import Expansion, SideConstraints
from rocvx.counterpart.ranges import diagonal_sizes, stays_nonnegative, stays_semidefinite


class StandIn(Guarded):
    """To a solver, a new variable. To whoever reads its value, the vector `definition`.

    Whoever makes one ties the two together by constraints that the solver can make tight. Worst
    cases are then computed from the model's own variables alone.
    """

    def __init__(self, definition: cp.Expression) -> None:
        self._definition, nonneg = definition, definition.is_nonneg()
        nonpos = definition.is_nonpos() and not nonneg
        super().__init__(cp.Variable(definition.size, nonneg=nonneg, nonpos=nonpos), [], 0)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def name(self) -> str:
        return self._definition.name()

    def current_value(self) -> Any:
        return dense_value(self._definition)


@dataclass(frozen=True, eq=False)
class Epigraphs(SideConstraints):
    """Each function less its stand-in, or the reverse for a concave one, must not be positive."""

    gaps: Rows

    def impose(self, program: Program) -> None:
        program.nonpositive(self.gaps)


def weighted(context: Context, form: Rows) -> Expansion | None:
    """Multiply the products out, and put a stand-in for each function that they weight."""
    symbols, sources = context.symbols, context.symbols.sources
    terms = [term for term in symbols.curved(form) if term.fault == products.NONLINEAR_FACTOR]
    if not terms:
        return None
    origins = []
    for term in terms:
        with refusals.in_product(term):
            factors = products.factors_of(term.expression, *term.inputs)
            product = products.join(sources, *factors, term.expression.size, affine=False)
            form = substituted(symbols, form, term, product, affine=False)
        origins.append((term, _functions(symbols, product)))
    gaps, old, key = [], _functions(symbols, form), form.key.copy()
    for source, where, _ in sources.split(old):
        term = next((t for t, held in origins if np.isin(old[where], held).any()), terms[0])
        function, keys = source.expression, old[where]
        side = 1 if function.is_convex() else -int(function.is_concave())
        uses = np.flatnonzero(np.isin(form.key & SOURCE, keys))
        if not side or not stays_nonnegative(context, _weights(form.terms(uses)).scale(side)):
            raise refusals.weight_changes_sign(term, function, side)
        new = sources.rows(StandIn(source.vector[keys - source.start]))
        key[uses] = key[uses] & ~SOURCE | new.key[np.searchsorted(keys, key[uses] & SOURCE)]
        gaps.append((Rows.of_keys(keys) - new).scale(side))
    expansion = context.expand(Rows.build(form.size, form.row, key, form.weight))
    return _with_ties(expansion, [Epigraphs(Rows.stack(gaps))] if gaps else [])


def _with_ties(expansion: Expansion, ties: Sequence[SideConstraints]) -> Expansion:
    return replace(expansion, nonlinear=[*expansion.nonlinear, *ties])


def _functions(symbols: Symbols, form: Rows) -> np.ndarray:
    """The keys of the sources that are not affine, and have an uncertain weight."""
    keys = np.unique(form.key[form.key > SOURCE] & SOURCE)
    return keys[~symbols.sources.are_affine(keys)]


def _weights(uses: Rows) -> Rows:
    """A row for the whole weight of each function in each row, without repeats."""
    cells, cell = compress(uses.row * (SOURCE + 1) + (uses.key & SOURCE))
    return Rows.build(len(cells), cell, uses.key & ~SOURCE, uses.weight).distinct()[0]


@dataclass(frozen=True, eq=False)
class OuterProduct(SideConstraints):
    """X ⪰ vvᵀ, by a Schur complement."""

    vector: Rows
    matrix: Rows

    def impose(self, program: Program) -> None:
        n = self.vector.size
        cells = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
        blocks = [
            (self.matrix, cells[:n, :n]),
            (self.vector, cells[:n, n]),
            (self.vector, cells[n, :n]),
            (Rows.constant(np.ones(1)), cells[n, n]),
        ]
        program.semidefinite(Rows.total([b.collect(np.ravel(at), cells.size) for b, at in blocks]))


def covariance(context: Context, form: Rows) -> Expansion | None:
    """One semidefinite cone for each term."""
    symbols, ties = context.symbols, []
    for term, where, _ in list(symbols.split(original := form)):
        if term.kind is Kind.COVARIANCE:
            signs = np.unique(symbols.signs(original.terms(where)))
            if len(signs) > 1 or not signs[0]:
                raise refusals.not_dcp(term)
            affine, tie = _with_stand_in(context, term, signs[0])
            with refusals.in_product(term):
                form = substituted(symbols, form, term, affine)
            ties.append(tie)
    return _with_ties(context.expand(form), ties) if ties else None


def _with_stand_in(context: Context, term: Term, sign: float) -> tuple[Rows, OuterProduct]:
    sources, (vector, matrix) = context.symbols.sources, vector_and_matrix(term)
    if not stays_semidefinite(context, matrix.scale(sign)):
        raise refusals.not_semidefinite(term)
    # Each entry of v is measured in its deviation, and the largest is as large as the variables.
    unit = np.sqrt(diagonal_sizes(context, matrix))
    unit /= (unit * vector.terms(vector.key > 0).largest).max() or 1.0
    vector, (i, j) = vector.scale(unit), np.triu_indices(vector.size)
    scaled, place = sources.expression(vector), np.zeros((vector.size,) * 2, dtype=np.int64)
    place[i, j] = place[j, i] = np.arange(len(i))
    outer = sources.rows(StandIn(cp.multiply(scaled[i], scaled[j]))).take(place)
    weight = matrix.weight / np.outer(unit, unit).ravel()[matrix.row]
    affine = Rows.build(1, 0 * matrix.row, matrix.key | outer.key[matrix.row], weight)
    return affine, OuterProduct(vector, outer)
