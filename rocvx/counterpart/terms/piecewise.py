"""Maxima, over any set: the worst case of a maximum is the largest worst case of its pieces."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from rocvx.algebra.rows import Rows, run_starts, spans
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.products import multiply_keys
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Kind, Symbols, Term, uncertain_part
from rocvx.counterpart.parts import Expansion

_FEW_DOUBLINGS = 4  # up to 16 pieces a row, no other counterpart is much smaller
_MOST_DOUBLINGS = math.log2(refusals.PIECE_LIMIT) + 1e-9  # the limit itself, up to rounding


def few_pieces(context: Context, form: Rows) -> Expansion | None:
    """A piecewise-linear form that is small enough to write out whatever the sets are."""
    symbols = context.symbols
    terms = symbols.under_curved(form)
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
    if (count := doublings(context.symbols, maxima)) > _MOST_DOUBLINGS:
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


def doublings(symbols: Symbols, form: Rows) -> float:
    """log2 of the most pieces that any row would expand into, found without expanding."""
    known: dict[Term, np.ndarray] = {}

    def of_rows(rows: Rows) -> np.ndarray:
        total = np.zeros(rows.size)
        for term, where, entry in symbols.split(rows):
            if term in known:
                total += np.bincount(rows.row[where], known[term][entry], minlength=rows.size)
        return total

    for term in symbols.under_curved(form):
        if term.kind is Kind.EXTREME:
            known[term] = np.logaddexp2.reduce(of_rows(term.pieces).reshape(-1, term.width), axis=1)
    # That counts a maximum afresh wherever it stands, which is too often if two terms share it.
    most, largest = of_rows(form), 0.0
    if not any(symbols.curved(term.pieces) for term in known):
        return float(most.max(initial=0))
    for row in np.argsort(-most):
        if most[row] <= largest or largest > _MOST_DOUBLINGS:
            break
        count = _count_pieces(symbols, form.take(np.array([row])))
        largest = max(largest, math.log2(count) if count else most[row])
    return largest


def _count_pieces(symbols: Symbols, row: Rows) -> int | None:
    """Expand a row as `expand_pieces` does, but keep of each piece only the maxima that it holds.

    Pieces that hold the same ones are counted together. None means far too many.
    """

    def maxima(rows: Rows) -> list[set[tuple[int, int]]]:
        held: list[set[tuple[int, int]]] = [set() for _ in range(rows.size)]
        for term, where, entry in symbols.split(rows):
            if term.kind is Kind.EXTREME:
                terms[term.start] = term
                for piece, place in zip(rows.row[where].tolist(), entry.tolist(), strict=True):
                    held[piece].add((term.start, place))
        return held

    @cache
    def ways(start: int, entry: int) -> list[set[tuple[int, int]]]:
        term = terms[start]
        return maxima(term.pieces.take(entry * term.width + np.arange(term.width)))

    terms: dict[int, Term] = {}
    waiting = Counter([tuple(sorted(maxima(row)[0], reverse=True))])
    for _ in range(refusals.PIECE_LIMIT):  # each step adds a piece at least
        if not (held := max(waiting)):
            return waiting[held]
        count = waiting.pop(held)
        for nested in ways(*held[0]):
            waiting[tuple(sorted(nested.union(held[1:]), reverse=True))] += count
    return None


def expand_pieces(symbols: Symbols, form: Rows) -> tuple[Rows, np.ndarray]:
    """Rows free of maxima, and for each the row of `form` whose maximum it competes for."""
    count, owner = doublings(symbols, form), np.arange(form.size)
    if count > _MOST_DOUBLINGS:
        extreme = next(term for term in symbols.curved(form) if term.kind is Kind.EXTREME)
        raise refusals.too_many_pieces(extreme, count)
    while len(chosen := _outermost(symbols, form)):
        form, parent = expand_once(symbols, form, chosen)
        owner = owner[parent]
    return form, owner


def expand_once(symbols: Symbols, form: Rows, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
    """`expand_pieces` for the maxima at the rising positions `chosen`, at most one in a row.

    A row may hold that maximum again with another factor. Both then take the same piece.
    """
    ways, number = np.ones(form.size, dtype=np.int64), np.full(form.size, -1)
    number[form.row[chosen]] = form.key[chosen] >> SHIFT
    again = (form.key >> SHIFT == number[form.row]) & _maxima(symbols, form)
    chosen = np.union1d(chosen, np.flatnonzero(again))
    picked = form.terms(chosen)
    parts = list(symbols.split(picked))
    for term, where, _ in parts:
        ways[picked.row[where]] = term.width
    starts, size = np.cumsum(ways) - ways, int(ways.sum())
    rest = np.ones(len(form.row), dtype=bool)
    rest[chosen] = False
    owner = np.repeat(np.arange(form.size), ways)
    summands = [form.terms(rest).take(owner)]
    for term, where, entry in parts:
        widths = np.full(len(where), term.width)
        pieces = _weighted(symbols, term, picked.terms(where), spans(entry * term.width, widths))
        summands.append(pieces.collect(spans(starts[picked.row[where]], widths), size))
    return Rows.total(summands), owner


def _outermost(symbols: Symbols, form: Rows) -> np.ndarray:
    """In each row, the last-made maximum or minimum, whatever its sign."""
    places = [where for term, where, _ in symbols.split(form) if term.kind is Kind.EXTREME]
    return _last_in_each_row(form, np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *places])))


def _weighted(symbols: Symbols, term: Term, uses: Rows, wanted: np.ndarray) -> Rows:
    """The wanted pieces, each times the weight and source with which its entry was used."""
    weight, factor = uses.weight * term.curvature, uses.key & SOURCE
    if (weight * symbols.sources.signs(factor) <= 0).any():
        raise refusals.wrong_side(term)
    pieces = term.pieces.take(wanted)
    use = pieces.row // term.width
    with refusals.in_product(term):
        keys = multiply_keys(symbols.sources, pieces.key, factor[use])
    return Rows.build(pieces.size, pieces.row, keys, pieces.weight * weight[use])
