"""The mean of a piecewise-linear loss under the observations' own distribution.

The counterpart needs rows only for the observations at which the largest piece is in doubt.
Observations at which one piece is taken to be the largest are merged into their mean. The loss is
convex, so that can only lower its mean, and it changes nothing if the guess is right.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts, snapped
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import OfPieces, Worst, affine_bound, as_variables, slope_variables
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Piecewise, largest, members_of, piecewise
from rocvx.counterpart.risk.primal import Distribution, Primal, Reader
from rocvx.errors import UnsupportedError
from rocvx.sets.ambiguity.sample import Sample

IN_DOUBT = -1
_SHORTER = 0.75  # of the terms of some pieces: halfway between sharing all variables and none
_MANY_OBSERVATIONS = 2_000  # from here, merging saves more than repeating a few terms costs
_FEW_PIECES = 8  # more than were written, which never cost enough to matter

Observed = TypeVar("Observed", bound=Sample)


@dataclass(eq=False)
class Guess:
    """Which `branch` of each row and `piece` of each block is largest, at some observations.

    Each has a column for each of `observations`, and holds `IN_DOUBT` where the solver is to
    choose. `stated` is the loss as it was last given to a program, in that program's keys.
    """

    observations: np.ndarray | slice
    branch: np.ndarray
    piece: np.ndarray
    stated: Piecewise | None = None

    @staticmethod
    def none(loss: Piecewise, count: int, observations: np.ndarray | slice = slice(None)) -> Guess:
        """All is in doubt, wherever there is a choice."""

        def only_choice(owner: np.ndarray) -> np.ndarray:
            first = np.where(np.bincount(owner) == 1, np.flatnonzero(run_starts(owner)), IN_DOUBT)
            return np.broadcast_to(first[:, None], (len(first), count))

        return Guess(observations, only_choice(loss.row), only_choice(loss.block))

    def counted(self, loss: Piecewise) -> np.ndarray:
        """For each block, the observations at which its branch is taken to be the largest."""
        return self.branch[loss.row[loss.branch]] == loss.branch[:, None]


@dataclass(frozen=True, eq=False)
class OverSample(OfPieces[Observed]):
    """A piecewise-linear loss under the observations' own distribution.

    `shifts` are the observations less their centre. With a `guess`, `bound` is a relaxation.
    """

    shifts: np.ndarray = field(repr=False)
    guess: Guess | None = None

    @staticmethod
    def where_short(
        symbols: Symbols, losses: Losses, sample: Sample, order: np.ndarray
    ) -> OverSample[Sample] | None:
        """None if the loss has no pieces, or many more than its terms as they were written."""
        try:
            loss = piecewise(symbols, losses, sample, order, separate=True, apart=True)
        except UnsupportedError:
            return None
        terms = symbols.under_curved(losses.form)
        written = sum(term.pieces.size for term in terms) + 3 * losses.form.size
        allowed = written * (3 if len(sample._points) >= _MANY_OBSERVATIONS else 1) + _FEW_PIECES
        if len(loss.block) > allowed:
            return None
        return OverSample(sample, order, loss, sample._points - sample._center)

    @property
    def spread(self) -> np.ndarray:
        return self.set._spread

    @property
    def takes_guess(self) -> bool:
        """Whether the bound is a mean of maxima of affine functions of the observations."""
        return True

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        return self._mean(program, replace(self.loss, constant=self.loss.offsets(thresholds)))

    def _mean(self, program: Program, loss: Piecewise) -> Rows:
        """A bound on each row's mean, where the constants of `loss` hold the thresholds."""
        guess = self.guess or Guess.none(loss, len(self.shifts))
        shifts, weights = self.shifts[guess.observations], self.set._weights[guess.observations]
        weights, block_row = weights / weights.sum(), loss.row[loss.branch]
        plain = np.flatnonzero(
            (np.bincount(loss.block) == 1) & (np.bincount(loss.row)[block_row] == 1)
        )
        repeated = ~np.isin(loss.block, plain)
        guess.stated = loss = self._shortened(program, loss, repeated)
        counted = guess.counted(loss)
        counted[plain] = False

        def part(
            blocks: np.ndarray, points: np.ndarray, at: np.ndarray, shares: np.ndarray
        ) -> Rows:
            bounds = _blocks_at(program, loss, blocks, points, at)
            return bounds.scale(shares).collect(block_row[blocks], loss.size)

        mean = snapped(weights @ shifts, self.spread)[None]
        parts = [part(plain, mean, 0 * plain, np.ones(len(plain)))]
        block, at = np.nonzero(counted & (guess.piece == IN_DOUBT))
        parts.append(part(block, shifts, at, weights[at]))
        block, at = np.nonzero(counted & (guess.piece != IN_DOUBT))
        cells = guess.piece[block, at], at
        members = sp.csr_array((weights[at], cells), (len(loss.block), len(weights)))
        merged = np.flatnonzero(shares := members.sum(axis=1))
        means = snapped(members[merged] @ shifts / shares[merged, None], self.spread)
        parts.append(part(loss.block[merged], means, np.arange(len(merged)), shares[merged]))
        row, at = np.nonzero(guess.branch == IN_DOUBT)
        whole = _rows_at(program, loss, row, shifts, at)
        return Rows.total([*parts, whole.scale(weights[at]).collect(row, loss.size)])

    def _shortened(self, program: Program, loss: Piecewise, pieces: np.ndarray) -> Piecewise:
        """With a variable for each long sum in these pieces, which every observation repeats."""
        slopes = loss.slopes
        y, units = slopes.y, self.set._units[slopes.col]
        long = (_variables_in(y) > 1) & pieces[slopes.row]
        named = slope_variables(program, units, long)
        program.zero((y.terms(long[y.row]) - named).scale(units))
        constant = as_variables(program, loss.constant, (_variables_in(loss.constant) > 2) & pieces)
        repeated = constant.terms(pieces[constant.row])
        constant = constant.terms(~pieces[constant.row]) + affine_bound(program, repeated)
        return replace(
            loss, constant=constant, slopes=replace(slopes, y=y.terms(~long[y.row]) + named)
        )

    def primal(self, program: Primal, mass: Rows) -> Reader:
        self._choose(program, self.loss, mass)
        return self._observed

    def _choose(self, program: Primal, loss: Piecewise, mass: Rows) -> tuple[Piecewise, Rows]:
        """The loss about each observation in turn, and the probability of each of its pieces."""
        count, at_each = len(self.shifts), Rows.constant(loss.at(self.shifts).T)
        masses = mass.take(np.tile(np.arange(loss.size), count))
        weights = np.repeat(self.set._weights, loss.size)
        loss = replace(loss.repeated(count), constant=at_each)
        return loss, program.choose(loss, masses.scale(weights), weights)

    def _observed(self) -> Distribution:
        return Distribution(self.set._points, self.set._weights.copy()).ordered(self.order)

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        return Worst(self._at(quantiles()), self._observed)

    def _at(self, thresholds: np.ndarray) -> np.ndarray:
        """Each row's Στ + mean loss."""
        loss = self.loss
        pieces = loss.at(self.shifts) + (loss.thresholds @ thresholds)[:, None]
        total, tails = loss.pick(pieces)[0] @ self.set._weights, loss.thresholds.tocoo()
        held, first = np.unique(tails.col, return_index=True)
        return total + np.bincount(loss.piece_row[tails.row[first]], thresholds[held], loss.size)


def _blocks_at(
    program: Program, loss: Piecewise, blocks: np.ndarray, points: np.ndarray, at: np.ndarray
) -> Rows:
    """A bound on block `blocks[i]` at point `at[i]`, for each i."""
    slopes = loss.slopes
    pieces, copy = members_of(loss.block, blocks, len(loss.branch))
    entries, piece = members_of(slopes.row, pieces, slopes.size)
    moved = slopes.y.take(entries).scale(points[at[copy[piece]], slopes.col[entries]])
    values = loss.constant.take(pieces) + moved.collect(piece, len(pieces))
    # As f + max(0, g − f), a maximum of two takes one row, and a bound on a variable. That pays
    # where f and g share their variables, so that the one row is hardly longer than either.
    first = values.take(np.flatnonzero(run_starts(copy)))
    paired = first.terms((np.bincount(copy, minlength=len(blocks)) == 2)[first.row])
    gaps = values - paired.take(copy)
    if len(gaps.key) > _SHORTER * len(values.key):
        return largest(program, values, copy)
    return paired + largest(program, gaps, copy)


def _rows_at(
    program: Program, loss: Piecewise, rows: np.ndarray, points: np.ndarray, at: np.ndarray
) -> Rows:
    """`_blocks_at` for whole rows."""
    branches, copy = members_of(loss.row, rows, loss.size)
    blocks, branch = members_of(loss.branch, branches, len(loss.row))
    by_block = _blocks_at(program, loss, blocks, points, at[copy[branch]])
    return largest(program, by_block.collect(branch, len(branches)), copy)


def _variables_in(rows: Rows) -> np.ndarray:
    return np.bincount(rows.row[rows.key > 0], minlength=rows.size)
