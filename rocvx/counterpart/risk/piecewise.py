"""The risk terms of each row as one loss, which is convex and piecewise linear in an `Uncertain`.

CVaR(l) is the least τ + E(l − τ)₊ / (1 − level). The worst distribution and the least τ can be
taken in either order, so each row needs the worst expectation of one loss, with τ a variable.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import find
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, run_starts, spans
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    dependence,
    entries,
    group_terms,
    uncertain_part,
)
from rocvx.counterpart.refusals import PIECE_LIMIT, unsupported
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.losses import Losses, linear_at
from rocvx.counterpart.terms.piecewise import doublings, expand_once, expand_pieces
from rocvx.expressions.adjustable import Adjustable
from rocvx.sets.base import UncertaintySet

Change = Callable[[Rows, np.ndarray], Rows]
"""Changes some coefficients, given the row of the loss that each belongs to."""

_FEW_DOUBLINGS = 3  # a block of up to 8 pieces is not worth a branch
_MANY_DOUBLINGS = 6  # a block of more than 64 is, even if that doubles the branches a few times
_FEW_BRANCHINGS = 2  # in a row: the "few times" of the line above
_DENSE = 1 / 8  # of a matrix's cells: from here a dense product is faster than a sparse one
_LOG_ERROR = 1e-9  # rounding in a sum of logarithms, so that exactly `PIECE_LIMIT` pieces pass


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Each row is a maximum of branches, a branch a sum of blocks, and a block a maximum of pieces.

    Piece k is `constant[k]` + `slopes[k]`·δ + `thresholds[k]`·τ, where δ is ξ less the centre of
    its set, and τ has an entry for each CVaR. Each block meets its own worst case, so a sum of n
    maxima of two pieces takes 2n pieces, not 2ⁿ. Each array of owners rises, and leaves none out.
    """

    row: np.ndarray  # of each branch
    branch: np.ndarray  # of each block
    block: np.ndarray  # of each piece
    constant: Rows
    slopes: Coefficients
    thresholds: sp.csr_array

    @property
    def size(self) -> int:
        return int(self.row[-1]) + 1

    @cached_property
    def piece_row(self) -> np.ndarray:
        return self.row[self.branch[self.block]]

    @cached_property
    def shares(self) -> np.ndarray:
        """The most probability that each piece can have: a tail's, if it lies in that of a CVaR."""
        factors, branch = np.abs(self.thresholds).sum(axis=1), self.branch[self.block]
        least = np.minimum.reduceat(factors, np.flatnonzero(run_starts(self.block)))
        return 1 / np.maximum(np.maximum(factors, np.bincount(self.branch, least)[branch]), 1.0)

    @property
    def most_pieces(self) -> float:
        """The most pieces in a block, if no row has several branches; or else infinity."""
        return np.bincount(self.block).max() if len(self.row) == self.size else np.inf

    def changed(self, change: Change) -> Piecewise:
        slopes = replace(self.slopes, y=change(self.slopes.y, self.piece_row[self.slopes.row]))
        return replace(self, constant=change(self.constant, self.piece_row), slopes=slopes)

    def only(self, row: int) -> Piecewise:
        kept = self.piece_row == row
        blocks, block = compress(self.block[kept])
        branches, branch = compress(self.branch[blocks])
        pieces = np.flatnonzero(kept)
        return Piecewise(
            0 * branches,
            branch,
            block,
            self.constant.take(pieces),
            self.slopes.only(kept),
            self.thresholds[pieces],
        )

    def repeated(self, count: int) -> Piecewise:
        """All the rows, `count` times over."""

        def owners(of_each: np.ndarray, size: int) -> np.ndarray:
            return (np.arange(count)[:, None] * size + of_each).ravel()

        slopes, pieces = self.slopes, np.tile(np.arange(len(self.block)), count)
        return Piecewise(
            owners(self.row, self.size),
            owners(self.branch, len(self.row)),
            owners(self.block, len(self.branch)),
            self.constant.take(pieces),
            Coefficients(
                len(pieces),
                owners(slopes.row, slopes.size),
                np.tile(slopes.col, count),
                slopes.y.take(np.tile(np.arange(slopes.y.size), count)),
            ),
            self.thresholds[pieces],
        )

    def filled(self, width: int, whole: bool) -> Piecewise:
        """With explicit zero slopes: in every entry if `whole`, where a branch has one block.

        Otherwise each piece gets the entries of its block, and each branch those of its row.
        """
        loss = self if whole else self._with_missing_blocks(width)
        slopes = loss.slopes
        cells = np.arange(len(loss.branch) * width) if whole else loss._cells(loss.block, width)
        cell, row = members_of(cells // width, loss.block, len(loss.branch))
        col = cells[cell] % width
        place = np.searchsorted(row * width + col, slopes.row * width + slopes.col)
        y = slopes.y.collect(place, len(row))
        return replace(loss, slopes=Coefficients(slopes.size, row, col, y))

    def _cells(self, owner: np.ndarray, width: int) -> np.ndarray:
        """The pairs of an owner of pieces and an entry that it holds, as owner * width + entry."""
        return np.unique(owner[self.slopes.row] * width + self.slopes.col)

    def _with_missing_blocks(self, width: int) -> Piecewise:
        of_rows = self._cells(self.piece_row, width)
        cell, branch = members_of(of_rows // width, self.row, self.size)
        wanted = branch * width + of_rows[cell] % width
        missing = np.setdiff1d(wanted, self._cells(self.branch[self.block], width))
        if not len(missing):
            return self
        new, slopes = np.arange(len(missing)), self.slopes
        return assemble(
            self.row,
            np.append(self.branch, missing // width),
            np.append(self.block, len(self.branch) + new),
            Rows.stack([self.constant, Rows.zeros(len(new))]),
            Coefficients(
                slopes.size + len(new),
                np.append(slopes.row, slopes.size + new),
                np.append(slopes.col, missing % width),
                Rows.stack([slopes.y, Rows.zeros(len(new))]),
            ),
            sp.vstack([self.thresholds, sp.csr_array((len(new), self.thresholds.shape[1]))]),
        )

    def offsets(self, thresholds: Rows) -> Rows:
        """Each piece at the centre."""
        if not self.thresholds.nnz:
            return self.constant
        return self.constant + thresholds.premultiply(self.thresholds)

    def largest(self, program: Program, pieces: Rows) -> Rows:
        """A bound on each row that the solver can make tight, given one on each piece."""
        branches = largest(program, pieces, self.block).collect(self.branch, len(self.row))
        return largest(program, branches, self.row)

    def at(self, shifts: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Each piece at τ = 0 and at each of some δ, given the value of each key."""
        slopes = self.slopes.matrix(self.slopes.y.evaluate(values), shifts.shape[1])
        is_dense = slopes.nnz >= _DENSE * np.prod(slopes.shape)
        moved = (slopes.toarray() if is_dense else slopes) @ shifts.T
        return moved + self.constant.evaluate(values)[:, None]

    def chosen(self, pieces: np.ndarray) -> np.ndarray:
        """Which pieces make up each row's value, from a row of numbers for each piece."""
        numbers = np.broadcast_to(np.arange(len(pieces))[:, None], pieces.shape)
        by_block, best = at_maximum([pieces, numbers], self.block)
        by_branch = np.add.reduceat(by_block, np.flatnonzero(run_starts(self.branch)))
        branch = at_maximum([by_branch, numbers[: len(by_branch)]], self.row)[1]
        return (best[self.block] == numbers) & (
            branch[self.piece_row] == self.branch[self.block, None]
        )

    def pick(self, pieces: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
        """Each row's value, from a row of numbers for each piece; and `others` at its maximum."""
        by_block = at_maximum([pieces, *others], self.block)
        starts = np.flatnonzero(run_starts(self.branch))
        return at_maximum([np.add.reduceat(each, starts) for each in by_block], self.row)


def assemble(
    row: np.ndarray,
    branch: np.ndarray,
    block: np.ndarray,
    constant: Rows,
    slopes: Coefficients,
    thresholds: sp.sparray,
) -> Piecewise:
    """A `Piecewise` from blocks and pieces in any order."""
    blocks = np.argsort(branch, kind="stable")
    block = np.argsort(blocks)[block]
    pieces = np.argsort(block, kind="stable")
    piece = np.argsort(pieces)[slopes.row]
    entries = np.lexsort((slopes.col, piece))
    slopes = Coefficients(slopes.size, piece[entries], slopes.col[entries], slopes.y.take(entries))
    thresholds = sp.csr_array(thresholds)[pieces]
    return Piecewise(row, branch[blocks], block[pieces], constant.take(pieces), slopes, thresholds)


def members_of(owner: np.ndarray, wanted: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The members of each of the `wanted` owners in turn, and that owner's place in `wanted`.

    `owner` rises, and gives one of `size` owners for each member.
    """
    counts = np.bincount(owner, minlength=size)
    members = spans((np.cumsum(counts) - counts)[wanted], counts[wanted])
    return members, np.repeat(np.arange(len(wanted)), counts[wanted])


def largest(program: Program, rows: Rows, owner: np.ndarray) -> Rows:
    """A bound on the largest of each owner's rows. Only a real choice takes a variable."""
    size = int(owner[-1]) + 1 if len(owner) else 0
    if size == rows.size:
        return rows
    if rows.is_constant:
        starts = np.flatnonzero(run_starts(owner))
        return Rows.constant(np.maximum.reduceat(rows.evaluate(), starts))
    several = np.bincount(owner) > 1
    competing = np.flatnonzero(several[owner])
    bound = program.variables(int(several.sum())).collect(np.flatnonzero(several), size)
    program.nonpositive(rows.take(competing) - bound.take(owner[competing]))
    return bound + rows.terms(~several[owner[rows.row]]).collect(owner, size)


def at_maximum(arrays: list[np.ndarray], owner: np.ndarray) -> list[np.ndarray]:
    """For each owner and column, every array where the first one is largest."""
    starts, counts = np.flatnonzero(run_starts(owner)), np.bincount(owner)
    best = [each[starts] for each in arrays]
    for step in range(1, counts.max()):
        rival = starts + np.minimum(step, counts - 1)
        better = arrays[0][rival] > best[0]
        best = [np.where(better, each[rival], old) for each, old in zip(arrays, best, strict=True)]
    return best


def piecewise(
    symbols: Symbols,
    losses: Losses,
    uncertainty_set: UncertaintySet,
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
    _require_convex_pieces(symbols, losses.form, uncertainty_set)
    symbols, form, levels = _with_thresholds(symbols, losses)
    row, leaf, center = np.arange(form.size), losses.leaf, uncertainty_set._center[order]
    while separate and branch and len(chosen := _joining_terms(symbols, form, leaf, apart)):
        form, parent = expand_once(symbols, form, chosen)
        row = row[parent]
        if np.bincount(row).max() > PIECE_LIMIT:
            raise refusals.too_many_pieces(losses.origin, uncertainty_set, needs)
    blocks, owner = form, np.arange(form.size)
    if separate:
        # About the centre, so that no block grows with the distance of the set from zero.
        groups, of_group = _groups(symbols, form, leaf, apart)
        groups -= linear_at(symbols, groups, leaf, center)
        rest = certain_part(form) + linear_at(symbols, form, leaf, center)
        needed = np.flatnonzero(rest.counts | (np.bincount(of_group, minlength=form.size) == 0))
        blocks, owner = Rows.stack([groups, rest.take(needed)]), np.append(of_group, needed)
    if doublings(symbols, blocks) > np.log2(PIECE_LIMIT) + _LOG_ERROR:
        raise refusals.too_many_pieces(losses.origin, uncertainty_set, needs)
    pieces, block = expand_pieces(symbols, blocks)
    symbols.sources.require_convex(certain_part(pieces))
    slopes, shifts = (coefficients_of(symbols, pieces, term) for term in (leaf, levels))
    thresholds = shifts.matrix(shifts.y.evaluate(), losses.tails.size)
    constant = certain_part(pieces) + slopes.dot(center)
    return assemble(row, owner, block, constant, slopes.renumbered(order), thresholds)


def _require_convex_pieces(symbols: Symbols, form: Rows, uncertainty_set: UncertaintySet) -> None:
    terms = symbols.under_curved(form)
    for term in terms:
        if term.kind not in (Kind.UNCERTAIN, Kind.EXTREME):
            if term.fault and find(term.origin, Adjustable):
                raise unsupported(term)
            raise refusals.not_piecewise_linear(term, uncertainty_set)
    for rows in form, *(term.pieces for term in terms):
        for term, where, _ in symbols.split(rows):
            signs = rows.weight[where] * symbols.sources.signs(rows.key[where] & SOURCE)
            if term.kind is Kind.EXTREME and (term.curvature * signs <= 0).any():
                raise refusals.not_convex(term, uncertainty_set)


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


def coefficients_of(symbols: Symbols, form: Rows, wanted: Term | None) -> Coefficients:
    """The coefficients of one term, in all the rows of a form. None is a term in no row."""
    for term, rows, coefficients in symbols.coefficients(form):
        if term is wanted:
            return Coefficients(form.size, rows[coefficients.row], coefficients.col, coefficients.y)
    nothing = np.zeros(0, dtype=np.int64)
    return Coefficients(form.size, nothing, nothing, Rows.zeros(0))
