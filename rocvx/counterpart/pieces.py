"""A row with maxima in it, as the maximum of rows without."""

from __future__ import annotations

import numpy as np

from rocvx.algebra.rows import Rows, run_starts, spans
from rocvx.counterpart import refusals
from rocvx.counterpart.parser.products import multiply_keys
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term


def doublings(symbols: Symbols, form: Rows) -> float:
    """log2 of the most pieces that any row would expand into, found without expanding."""
    known: dict[Term, np.ndarray] = {}

    def of_rows(rows: Rows) -> np.ndarray:
        total = np.zeros(rows.size)
        for term, where, entry in symbols.split(rows):
            if term in known:
                total += np.bincount(rows.row[where], known[term][entry], minlength=rows.size)
        return total

    for term in symbols.beneath(symbols.curved(form)):
        if term.kind is Kind.EXTREME:
            known[term] = np.logaddexp2.reduce(of_rows(term.pieces).reshape(-1, term.width), axis=1)
    return float(of_rows(form).max(initial=0))


def expand_pieces(symbols: Symbols, form: Rows) -> tuple[Rows, np.ndarray]:
    """Rows free of maxima, and for each the row of `form` whose maximum it competes for."""
    count, owner = doublings(symbols, form), np.arange(form.size)
    if count > np.log2(refusals.PIECE_LIMIT) + 1e-9:
        extreme = next(term for term in symbols.curved(form) if term.kind is Kind.EXTREME)
        raise refusals.too_many_pieces(extreme, count)
    while len(chosen := _outermost(symbols, form)):
        form, parent = expand_once(symbols, form, chosen)
        owner = owner[parent]
    return form, owner


def expand_once(symbols: Symbols, form: Rows, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
    """`expand_pieces` for the maxima at the rising positions `chosen`, at most one in a row."""
    ways = np.ones(form.size, dtype=np.int64)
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
    """In each row, the last-made maximum: no other term of the row can hold it."""
    found = [where for term, where, _ in symbols.split(form) if term.kind is Kind.EXTREME]
    backwards = np.sort(np.concatenate([np.zeros(0, dtype=np.int64), *found]))[::-1]
    return backwards[run_starts(form.row[backwards])][::-1]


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
