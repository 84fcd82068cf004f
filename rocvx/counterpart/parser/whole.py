"""Decision rules that the parser keeps whole for as long as they only meet linear atoms.

However a sum of rules is written, with `cumsum`, a matrix or a loop, it is then a matrix times the
rules' entries. Only at the end is it written in terms of the uncertainty, and a long row never is:
see `rocvx.algebra.slopes`.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, compress, run_starts
from rocvx.algebra.slopes import RowSlopes
from rocvx.algebra.sources import Source
from rocvx.counterpart.parser.products import substituted
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Kind, Symbols, Term, entries
from rocvx.expressions.rules.base import Feature
from rocvx.expressions.uncertain import Uncertain

_GAIN = 4  # how many times fewer terms a row must have as a product
_LEAST_TERMS = 20_000  # in all; fewer are written out in a millisecond


def keep_whole(symbols: Symbols, node: cp.Expression, form: Rows) -> Rows:
    """`form`, with one term for all in it that is linear in the variables."""
    plain = symbols.sources.describe(form.key & SOURCE, _is_plain, 0) == 1
    for term, where, _ in symbols.split(form):
        # A curved term needs to know the sign of its factor.
        plain[where] &= isinstance(term.expression, Uncertain | Feature)
    linear = form.terms(plain)
    if not (linear.key > SOURCE).any():
        return form
    term = symbols.add(Term(node, Kind.RULE, linear))
    return form.terms(~plain) + entries(term).terms(linear.counts > 0)


def is_rule_by_hand(form: Rows, uses: int) -> bool:
    """Whether a form has so many slopes that it is best kept whole, if mixed into `uses` rows."""
    if form.is_simple or uses * len(form.row) < _LEAST_TERMS:
        return False
    return int(np.count_nonzero((form.key > SOURCE) & (form.key & SOURCE > 0))) > _GAIN * form.size


def written(symbols: Symbols, form: Rows) -> Rows:
    """`form` without whole rules."""
    if not (rules := symbols.rules(form)):
        return form
    numeric = np.zeros(len(form.row), dtype=bool)
    for _, where, _ in rules:
        numeric[where] = form.key[where] & SOURCE == 0
    long = numeric & (np.bincount(form.row[numeric], minlength=form.size) >= _GAIN)[form.row]
    terms = sum(term.pieces.counts[entry[long[where]]].sum() for term, where, entry in rules)
    if terms > _LEAST_TERMS and (product := _as_product(symbols, form.terms(long))):
        form = form.terms(~long) + product
    for term, _, _ in rules:
        form = substituted(symbols, form, term, term.pieces)
    return form


def _as_product(symbols: Symbols, form: Rows) -> Rows | None:
    """Rows that hold nothing but rules, with a key for each slope; None if that saves little."""
    rules = list(symbols.split(form))
    starts, column = np.cumsum([0, *(term.pieces.size for term, _, _ in rules)]), 0 * form.key
    for (_, where, entry), start in zip(rules, starts, strict=False):
        column[where] = start + entry
    rows, row = compress(form.row)
    mixing = sp.csr_array((form.weight, (row, column)), (len(rows), starts[-1]))

    # About the centres, a row's nominal value holds no slope, and so is cheap to write.
    pieces = Rows.stack([term.pieces for term, _, _ in rules])
    at_centers = pieces.weight * _centers(symbols, pieces.key)
    pieces += Rows.build(pieces.size, pieces.row, pieces.key & SOURCE, at_centers)
    inputs, col = compress(pieces.key >> SHIFT)
    first = run_starts(pieces.row, col)
    y = Rows(int(first.sum()), np.cumsum(first) - 1, pieces.key & SOURCE, pieces.weight)
    slopes = Coefficients(pieces.size, pieces.row[first], col[first], y)

    product = RowSlopes(symbols.sources.expression(y), mixing, slopes)
    if product.lengths.sum() < _GAIN * product.size:
        return None
    keys, inputs = symbols.sources.rows(product).key, inputs << SHIFT
    row, center = rows[product.row], _centers(symbols, inputs)[product.col]
    moves = Rows.build(form.size, row, inputs[product.col] | keys, np.ones(len(keys)))
    return moves - Rows.build(form.size, row, keys, center)


def _centers(symbols: Symbols, keys: np.ndarray) -> np.ndarray:
    """The declared centre of each key's uncertain entry, or 0."""
    centers = np.zeros(len(keys))
    for term, where, entry in symbols.terms.split(keys >> SHIFT):
        node = term.expression
        if isinstance(node, Uncertain) and (known := node.set._known_center()) is not None:
            centers[where] = known[entry]
    return centers


def _is_plain(source: Source) -> bool:
    is_linear = source.is_affine and source.has_variables and not source.has_parameters
    return is_linear and not isinstance(source.expression, RowSlopes)
