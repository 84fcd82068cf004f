"""Maxima, over any set: the worst case of a maximum is the largest worst case of its pieces."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from rocvx.algebra.rows import Rows, run_starts
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.symbols import Kind, Symbols, uncertain_part
from rocvx.counterpart.parts import Expansion
from rocvx.counterpart.pieces import doublings, expand_once

_FEW_DOUBLINGS = 4  # up to 16 pieces a row, no other method is much smaller


def few_pieces(context: Context, form: Rows) -> Expansion | None:
    """A piecewise-linear form that is small enough to write out whatever the sets are."""
    symbols = context.symbols
    terms = symbols.beneath(symbols.curved(form))
    if any(term.kind not in (Kind.UNCERTAIN, Kind.EXTREME) for term in terms):
        return None
    if doublings(symbols, form) > _FEW_DOUBLINGS or not _maxima(symbols, form).any():
        return None
    return _expanded(context, form, _last_in_each_row)


def many_pieces(context: Context, form: Rows) -> Expansion | None:
    """Any form with maxima. The pieces of a row's only maximum may be sums that separate."""
    maxima = form.terms(_maxima(context.symbols, form))
    if not len(maxima.row):
        return None
    if (maxima.counts == 1).any():
        return _expanded(context, form, _alone_in_their_rows)
    if (count := doublings(context.symbols, maxima)) > math.log2(refusals.PIECE_LIMIT) + 1e-9:
        raise refusals.too_many_pieces(context.symbols.curved(maxima)[0], count)
    return _expanded(context, form, _last_in_each_row)


def _expanded(
    context: Context, form: Rows, choose: Callable[[Rows, np.ndarray], np.ndarray]
) -> Expansion:
    symbols, pieces, owner = context.symbols, uncertain_part(form), np.arange(form.size)
    while len(chosen := choose(pieces, np.flatnonzero(_maxima(symbols, pieces)))):
        pieces, parent = expand_once(symbols, pieces, chosen)
        owner = owner[parent]
        if np.bincount(owner).max() > refusals.PIECE_LIMIT:
            raise refusals.too_many_pieces(symbols.curved(form)[-1], doublings(symbols, form))
    return context.of_pieces(form, pieces, owner)


def _maxima(symbols: Symbols, form: Rows) -> np.ndarray:
    """Marks the maxima with a positive weight, and the minima with a negative one."""
    marked = np.zeros(len(form.row), dtype=bool)
    for term, where, _ in symbols.split(form):
        if term.kind is Kind.EXTREME:
            marked[where] = term.curvature * symbols.signs(form.terms(where)) > 0
    return marked


def _last_in_each_row(form: Rows, places: np.ndarray) -> np.ndarray:
    """No other term of the row can hold the maximum that was made last."""
    return places[::-1][run_starts(form.row[places[::-1]])][::-1]


def _alone_in_their_rows(form: Rows, places: np.ndarray) -> np.ndarray:
    rows = form.row[places]
    return places[np.bincount(rows, minlength=form.size)[rows] == 1]
