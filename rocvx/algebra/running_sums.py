"""Carrying running sums from one period to the next, in place of writing each one out.

Under a decision rule, the coefficient of period s's demand in period t's stock adds up all the
slopes in between, so T periods hold about T³ terms. With a variable for each coefficient, tied to
its predecessor by an equality, they hold about T². Those equalities only define new variables, so
every row keeps its meaning whichever other rows are imposed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.recurrence import find_links, remainders
from rocvx.algebra.rows import Rows, look_up, run_starts, spans

_LONG = 8  # terms of a coefficient
_LEAST_SAVING = 1_000  # terms in all
_SAVING_PER_VARIABLE = 4  # terms; a new variable and its equality cost about that many
_LEAST_PERIODS = 6  # different lengths of row


def carry(
    program: Program, coefficients: Coefficients, center: np.ndarray | None
) -> tuple[Coefficients, Rows]:
    """Equal coefficients with fewer terms, and a zero to add to their bound.

    The zero trades the new variables for the old terms in the rows' value at `center`. There a
    rule's slopes cancel, which the solver could not see to full precision through the equalities.
    """
    y = coefficients.y
    # Coefficients of known sign need no magnitudes, and new variables would hide that sign.
    hopeless = y.counts[y.counts >= _LONG].sum() < _LEAST_SAVING or program.signs(y).all()
    short = coefficients if hopeless else _shortened(program, coefficients)
    if short is coefficients or center is None:
        return short, Rows.zeros(coefficients.size)
    return short, coefficients.dot(center) - short.dot(center)


def add_up(program: Program, parts: list[Rows]) -> Rows:
    """The sum of the parts of robust rows. Beside carried coefficients, it is carried too."""
    total = Rows.total(parts)
    if not program.has_recurrences:
        return total
    given = (total.key < program.given_keys) & (total.key > 0)
    if program.sources.has_nonlinear:
        given &= program.sources.describe(total.key, lambda source: source.is_affine, 1) == 1
    if given.sum() < _LEAST_SAVING:
        return total
    each = np.arange(total.size)
    nominal = Coefficients(total.size, each, 0 * each, total.terms(given))
    return total.terms(~given) + _shortened(program, nominal).y


def _shortened(program: Program, coefficients: Coefficients) -> Coefficients:
    y, row, col = coefficients.y, coefficients.row, coefficients.col
    span, width = int(y.key.max()) + 1, int(col.max()) + 1
    lengths = coefficients.sum(y.counts)
    chosen = np.unique(row[y.counts >= _LONG])
    if len(np.unique(lengths[chosen])) < _LEAST_PERIODS or len(chosen) * width * span >= 2**63:
        return coefficients
    # A recurrence holds for a whole row, so each (uncertain entry, key) becomes one key.
    varying = y.terms(y.key > 0)
    whole = Rows.build(
        coefficients.size, row[varying.row], col[varying.row] * span + varying.key, varying.weight
    )
    chosen = chosen[np.argsort(whole.counts[chosen], kind="stable")]
    whole = whole.take(chosen)
    sign = np.sign(whole.weight[whole.starts])  # a lower and an upper limit share their variables
    distinct, place = whole.scale(sign).distinct()
    if (carried := _carried_cells(program, distinct, span, width)) is None:
        return coefficients
    cells, variables = carried
    number = np.full(coefficients.size, -1)
    number[chosen] = np.arange(len(chosen))
    number = number[row]
    at, present = look_up(cells, place[number] * width + col)
    new = variables.take(np.where(present & (number >= 0), at, -1)).scale(sign[number])
    return replace(coefficients, y=y.terms((y.key == 0) | (new.counts == 0)[y.row]) + new)


def _carried_cells(
    program: Program, rows: Rows, span: int, width: int
) -> tuple[np.ndarray, Rows] | None:
    """The cells, as row * width + uncertain entry, and the variable of each that is carried."""
    links = find_links(rows)
    if not links.nnz:
        return None
    cells, full = _by_cell(rows, span, width)
    full, same = full.distinct()
    first = cells[np.unique(same, return_index=True)[1]]  # in the shortest row, so no circle forms
    step_cells, steps = _by_cell(remainders(rows, links), span, width)
    at, present = look_up(step_cells, first)
    steps = steps.take(np.where(present, at, -1))

    counts = np.diff(links.indptr)[first // width]
    owner = np.repeat(np.arange(full.size), counts)
    picked = spans(links.indptr[first // width], counts)
    at, present = look_up(cells, links.indices[picked] * np.int64(width) + first[owner] % width)
    saving = full.counts - steps.counts - np.bincount(owner[present], minlength=full.size)
    linked = saving > 0
    present &= linked[owner]
    owner, source, weight = owner[present], same[at[present]], links.data[picked[present]]
    needed = linked.copy()
    needed[source] = True
    if saving[linked].sum() < max(_LEAST_SAVING, _SAVING_PER_VARIABLE * needed.sum()):
        return None

    # Each variable is measured in its largest weight, which makes it about the size of the keys.
    unit, kept = full.largest, np.flatnonzero(needed)
    number = np.where(needed, np.cumsum(needed) - 1, -1)
    own = steps.terms(linked[steps.row]) + full.terms(~linked[full.row])
    ties = weight * unit[source] / unit[owner], (number[owner], number[source])
    variables = program.recurrence(
        sp.csr_array(ties, (len(kept), len(kept))), own.scale(1 / unit).take(kept)
    )
    return cells, variables.take(number).scale(unit).take(same)


def _by_cell(rows: Rows, span: int, width: int) -> tuple[np.ndarray, Rows]:
    """Whole rows taken apart again: their cells in order, and the coefficient in each."""
    col, key = np.divmod(rows.key, span)
    cell = rows.row * width + col
    first = run_starts(cell)
    return cell[first], Rows(int(first.sum()), np.cumsum(first) - 1, key, rows.weight)
