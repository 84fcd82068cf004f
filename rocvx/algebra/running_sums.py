"""Carrying running sums from one period to the next, in place of writing each one out.

Under a decision rule, the coefficient of period s's demand in period t's stock adds up all the
slopes in between, so T periods hold about T³ terms. With a variable for each coefficient, tied to
its predecessor by an equality, they hold about T². Those equalities only define new variables, so
every row keeps its meaning whichever other rows are imposed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import LEAST_SAVING, Program
from rocvx.algebra.rows import Rows, compress

LONG = 8  # terms of a coefficient, from which it may be part of a running sum


def carry(
    program: Program, coefficients: Coefficients, center: np.ndarray | None
) -> tuple[Coefficients, Rows]:
    """Equal coefficients with fewer terms, and a zero to add to their bound.

    The zero trades the new variables for the old terms in the rows' value at `center`. There a
    rule's slopes cancel, which the solver could not see to full precision through the equalities.
    """
    short = coefficients
    if (y := program.written(coefficients.y)) is not coefficients.y:
        short = replace(coefficients, y=y).entries(y.counts > 0)
    # Coefficients of known sign need no magnitudes, and new variables would hide that sign.
    if y.counts[y.counts >= LONG].sum() >= LEAST_SAVING and not program.signs(y).all():
        short = _shortened(program, short)
    if short is coefficients or center is None:
        return short, Rows.zeros(coefficients.size)
    return short, coefficients.dot(center) - short.dot(center)


def add_up(program: Program, parts: list[Rows]) -> Rows:
    """The sum of the parts of robust rows. Beside carried coefficients, it is carried too."""
    total = program.written(Rows.total(parts))
    if not program.has_recurrences:
        return total
    given = (total.key < program.given_keys) & (total.key > 0)
    given &= program.sources.are_affine(total.key)
    if given.sum() < LEAST_SAVING:
        return total
    row = np.arange(total.size)
    nominal = Coefficients(total.size, row, 0 * row, total.terms(given))
    return total.terms(~given) + _shortened(program, nominal).y


def _shortened(program: Program, coefficients: Coefficients) -> Coefficients:
    """For sums that were written out term by term, as the parser leaves all but a rule's."""
    y, row, col = coefficients.y, coefficients.row, coefficients.col
    long = coefficients.sum(y.counts >= LONG + y.any_term(y.key == 0)) > 0
    varying, span = y.terms((y.key > 0) & long[row[y.row]]), int(y.key.max()) + 1
    if not len(varying.row):
        return coefficients
    # A recurrence holds for a whole row, so each pair of an uncertain entry and a key is a column.
    pairs, pair = compress(col[varying.row] * span + varying.key)
    number = np.cumsum(long) - 1
    matrix = Rows.build(number[-1] + 1, number[row[varying.row]], pair, varying.weight)
    keys = Coefficients(
        len(pairs), np.arange(len(pairs)), pairs // span, Rows.of_keys(pairs % span)
    )
    cells = np.flatnonzero(long[row])
    new = program.carried(matrix.matrix(len(pairs)), keys, number[row[cells]], col[cells])
    if not len(new.row):
        return coefficients
    new = new.collect(cells, y.size)
    return replace(coefficients, y=y.terms((y.key == 0) | (new.counts == 0)[y.row]) + new)
