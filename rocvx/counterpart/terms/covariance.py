"""vᵀSv for an uncertain S that the sets keep positive semidefinite.

It is the sum of S times vvᵀ, entry by entry, and no X ⪰ vvᵀ gives less at any S. So a matrix of new
variables X can stand in for vvᵀ, and the row is affine again. Over a polytope with few corners,
`convex.at_corners` comes first and needs no semidefinite cone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.atoms import StandIn
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import Kind, Term, vector_and_matrix
from rocvx.counterpart.parts import Expansion, SideConstraints
from rocvx.counterpart.semidefinite import diagonal_sizes, stays_semidefinite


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
    if not ties:
        return None
    found = context.expand(form)
    return replace(found, nonlinear=[*found.nonlinear, *ties])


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
