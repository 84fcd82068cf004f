"""Losses that are convex and piecewise linear in one `Uncertain`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, run_starts, spans

Change = Callable[[Rows, np.ndarray], Rows]
"""Changes some coefficients, given the row of the loss that each belongs to."""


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
        own, branch = np.abs(self.thresholds).sum(axis=1), self.branch[self.block]
        least = np.minimum.reduceat(own, np.flatnonzero(run_starts(self.block)))
        return 1 / np.maximum(np.maximum(own, np.bincount(self.branch, least)[branch]), 1.0)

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
        own = self if whole else self._with_missing_blocks(width)
        slopes = own.slopes
        cells = np.arange(len(own.branch) * width) if whole else own._cells(own.block, width)
        counts = np.bincount(cells // width, minlength=len(own.branch))
        row = np.repeat(np.arange(slopes.size), counts[own.block])
        col = cells[spans((np.cumsum(counts) - counts)[own.block], counts[own.block])] % width
        place = np.searchsorted(row * width + col, slopes.row * width + slopes.col)
        y = slopes.y.collect(place, len(row))
        return replace(own, slopes=Coefficients(slopes.size, row, col, y))

    def _cells(self, owner: np.ndarray, width: int) -> np.ndarray:
        """The pairs of an owner of pieces and an entry that it holds, as owner * width + entry."""
        return np.unique(owner[self.slopes.row] * width + self.slopes.col)

    def _with_missing_blocks(self, width: int) -> Piecewise:
        of_rows = self._cells(self.piece_row, width)
        counts = np.bincount(of_rows // width, minlength=self.size)
        wanted = of_rows[spans((np.cumsum(counts) - counts)[self.row], counts[self.row])] % width
        wanted += np.repeat(np.arange(len(self.row)), counts[self.row]) * width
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
        is_dense = 8 * slopes.nnz >= np.prod(slopes.shape)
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
