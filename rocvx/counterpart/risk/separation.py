"""From the losses of risk terms to one piecewise-linear loss for each row.

CVaR(l) is the least τ + E(l − τ)₊ / (1 − level). The worst distribution and the least τ can be
taken in either order, so each row needs the worst expectation of one loss, with τ a variable.
"""

from __future__ import annotations

import copy

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import find
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, run_starts
from rocvx.counterpart.dependence import dependence, group_terms
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    entries,
    uncertain_part,
)
from rocvx.counterpart.refusals import PIECE_LIMIT, unsupported
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.losses import Losses, linear_at
from rocvx.counterpart.risk.piecewise import Piecewise, assemble
from rocvx.counterpart.terms.piecewise import doublings, expand_once, expand_pieces
from rocvx.expressions.adjustable import Adjustable
from rocvx.sets.base import UncertaintySet

_FEW_DOUBLINGS = 3  # a block of up to 8 pieces is not worth a branch
_MANY_DOUBLINGS = 6  # a block of more than 64 is, even if that doubles the branches a few times
_FEW_BRANCHINGS = 2


def piecewise(
    symbols: Symbols,
    losses: Losses,
    own: UncertaintySet,
    order: np.ndarray,
    *,
    separate: bool,
    branch: bool = True,
    apart: bool = False,
    needs: str = "",
) -> Piecewise:
    """Entry i of the `Uncertain` becomes entry `order[i]`.

    With `separate`, terms in different entries go in different blocks; with `apart` too, all terms
    do. Without `branch` a row has one branch. `needs` says in a refusal what `separate` would take.
    """
    _require_convex_pieces(symbols, losses.form, own)
    symbols, form, levels = _with_thresholds(symbols, losses)
    row, leaf, center = np.arange(form.size), losses.leaf, own._center[order]
    while separate and branch and len(chosen := _joining_terms(symbols, form, leaf, apart)):
        form, parent = expand_once(symbols, form, chosen)
        row = row[parent]
        if np.bincount(row).max() > PIECE_LIMIT:
            raise refusals.too_many_pieces(losses.origin, own, needs)
    blocks, owner = form, np.arange(form.size)
    if separate:
        # About the centre, so that no block grows with the distance of the set from zero.
        groups, of_group = _groups(symbols, form, leaf, apart)
        groups -= linear_at(symbols, groups, leaf, center)
        rest = certain_part(form) + linear_at(symbols, form, leaf, center)
        needed = np.flatnonzero(rest.counts | (np.bincount(of_group, minlength=form.size) == 0))
        blocks, owner = Rows.stack([groups, rest.take(needed)]), np.append(of_group, needed)
    if doublings(symbols, blocks) > np.log2(PIECE_LIMIT) + 1e-9:
        raise refusals.too_many_pieces(losses.origin, own, needs)
    pieces, block = expand_pieces(symbols, blocks)
    symbols.sources.require_convex(certain_part(pieces))
    slopes, shifts = (_coefficients(symbols, pieces, term) for term in (leaf, levels))
    thresholds = shifts.matrix(shifts.y.evaluate(), losses.tails.size)
    constant = certain_part(pieces) + slopes.dot(center)
    return assemble(row, owner, block, constant, slopes.renumbered(order), thresholds)


def _require_convex_pieces(symbols: Symbols, form: Rows, own: UncertaintySet) -> None:
    terms = symbols.beneath(symbols.curved(form))
    for term in terms:
        if term.kind not in (Kind.UNCERTAIN, Kind.EXTREME):
            if term.fault and find(term.origin, Adjustable):
                raise unsupported(term)
            raise refusals.not_piecewise_linear(term, own)
    for rows in form, *(term.pieces for term in terms):
        for term, where, _ in symbols.split(rows):
            signs = rows.weight[where] * symbols.sources.signs(rows.key[where] & SOURCE)
            if term.kind is Kind.EXTREME and (term.curvature * signs <= 0).any():
                raise refusals.not_convex(term, own)


def _with_thresholds(symbols: Symbols, losses: Losses) -> tuple[Symbols, Rows, Term | None]:
    """Each row's loss with its (l − τ)₊ / (1 − level), and the term that stands for τ.

    τ is a variable of the counterpart, not of the model, so only a copy of the symbols holds it.
    """
    count = losses.tails.size
    if not count:
        return symbols, losses.means, None
    symbols, terms = copy.copy(symbols), symbols.terms.items
    symbols.terms = type(symbols.terms)()
    for term in terms:
        symbols.terms.append(term, term.expression.size)
    thresholds = symbols.add(Term(cp.Parameter(count), Kind.UNCERTAIN))
    pieces = (losses.tails - entries(thresholds)).collect(2 * np.arange(count), 2 * count)
    beyond = Term(cp.Parameter(count), Kind.EXTREME, pieces, 2, origin=losses.origin.origin)
    added = entries(symbols.add(beyond)).scale(1 / (1 - losses.levels))
    return symbols, losses.means + added.collect(losses.owner, losses.means.size), thresholds


def _groups(symbols: Symbols, form: Rows, leaf: Term, apart: bool) -> tuple[Rows, np.ndarray]:
    """A row for each group of uncertain terms, and the row of `form` that it belongs to."""
    form, size = uncertain_part(form), leaf.expression.size
    if not apart:
        return group_terms(symbols, form, {leaf: np.arange(size)}, size)
    name = form.key >> SHIFT
    is_linear = (name >= leaf.start) & (name < leaf.start + size)
    first = run_starts(form.row, np.where(is_linear, 0, name))
    return Rows(int(first.sum()), np.cumsum(first) - 1, form.key, form.weight), form.row[first]


def _joining_terms(symbols: Symbols, form: Rows, leaf: Term, apart: bool) -> np.ndarray:
    """In each row, the widest maximum that holds other maxima, as the CVaR of a sum does.

    Each of its pieces may separate where the whole does not, so it is better made into branches.
    """
    size = doublings(symbols, _groups(symbols, form, leaf, apart)[0])
    nested = np.zeros(len(form.row), dtype=bool)
    for term, where, _ in symbols.split(form):
        nested[where] = term.kind is Kind.EXTREME and bool(symbols.curved(term.pieces))
    where = np.flatnonzero(nested & (size > _FEW_DOUBLINGS))
    if not len(where):
        return where
    widths = np.diff(dependence(symbols, Rows.of_keys(form.key[where]), leaf).indptr)
    if not apart:
        where, widths = where[widths > 1], widths[widths > 1]
    crowded = np.bincount(form.row[where]).max(initial=0) > _FEW_BRANCHINGS
    if crowded and size <= _MANY_DOUBLINGS:
        return where[:0]
    where = where[np.lexsort((-where, -widths, form.row[where]))]
    return where[run_starts(form.row[where])]


def _coefficients(symbols: Symbols, form: Rows, wanted: Term | None) -> Coefficients:
    """Those of one term, in all the rows of a form."""
    for term, rows, own in symbols.coefficients(form):
        if term is wanted:
            return Coefficients(form.size, rows[own.row], own.col, own.y)
    nothing = np.zeros(0, dtype=np.int64)
    return Coefficients(form.size, nothing, nothing, Rows.zeros(0))
