"""Which uncertain entries each row, or each term of a row, depends on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.parser.symbols import Kind, Symbols, Term


def dependence(symbols: Symbols, form: Rows, target: Term) -> sp.csr_array:
    """Which entries of the `Uncertain` `target` each row of the form depends on."""
    size = target.expression.size
    return joint_dependence(symbols, form, {target: np.arange(size)}, size)


def joint_dependence(
    symbols: Symbols, form: Rows, columns: Mapping[Term, np.ndarray], width: int
) -> sp.csr_array:
    """`dependence` for several `Uncertain`s, with the column that stands for each entry."""
    known = {
        term: _marks(np.arange(len(own)), own, (len(own), width)) for term, own in columns.items()
    }

    def of_rows(rows: Rows) -> sp.csr_array:
        cells = [np.zeros((2, 0), dtype=np.int64)]
        for term, where, entry in symbols.split(rows):
            if term in known:
                held = known[term][entry if term.width or term in columns else 0 * entry]
                row = np.repeat(rows.row[where], np.diff(held.indptr))
                cells.append(np.array([row, held.indices]))
        row, col = np.hstack(cells)
        return _marks(row, col, (rows.size, width))

    for term in symbols.under_curved(form):
        if term.kind is not Kind.UNCERTAIN:
            pieces, run = term.pieces, term.width or max(term.pieces.size, 1)
            count = term.expression.size if term.width else 1
            known[term] = of_rows(Rows(count, pieces.row // run, pieces.key, pieces.weight))
    return of_rows(form)


def group_terms(
    symbols: Symbols, form: Rows, columns: Mapping[Term, np.ndarray], width: int
) -> tuple[Rows, np.ndarray]:
    """Each row as a sum of groups of terms, so that no two groups depend on one column.

    `columns` is as in `joint_dependence`: entries that share a column never part. Returns a row
    for each group, and in rising order the row of `form` that it belongs to.
    """
    count = len(form.row)
    each = Rows(count, np.arange(count), form.key, form.weight)
    held = joint_dependence(symbols, each, columns, width).tocoo()
    cells, cell = compress(form.row[held.row] * width + held.col)
    side = count + len(cells)
    links = _marks(held.row, count + cell, (side, side))
    label = connected_components(links, directed=False)[1][:count]
    names, group = compress(form.row * side + label)
    return Rows.build(len(names), group, form.key, form.weight), names // side


def _marks(row: np.ndarray, col: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    marks = sp.csr_array((np.ones(len(row)), (row, col)), shape)
    marks.data[:] = 1.0
    return marks
