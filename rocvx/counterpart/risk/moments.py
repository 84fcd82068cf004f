"""Worst expectations over the distributions with given moments.

The worst expectation is the least known mean of a function that lies above the loss all over the
support: an affine function, plus multiples of |δ|, δδᵀ and the `on_average` terms. δ is ξ − mean.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, run_starts
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import (
    OfPieces,
    affine_bound,
    bound_over,
    product_at_least,
    slope_variables,
    split_off_support,
)
from rocvx.counterpart.risk.distribution import (
    NEGLIGIBLE,
    Distribution,
    Trace,
    combine,
    joint_choices,
    kept_pieces,
)
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Piecewise
from rocvx.counterpart.risk.separation import piecewise
from rocvx.sets.ambiguity.base import is_whole_space
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.box import Box
from rocvx.sets.symmetric import Symmetric

_LOST_MEAN = 1e-4  # of an entry's spread
_FAR = 30  # likewise


class OverMoments(OfPieces[Moments]):
    """A piecewise-linear loss over a `Moments` set."""

    @staticmethod
    def of(symbols: Symbols, losses: Losses, own: Moments, order: np.ndarray) -> OverMoments:
        # Limits on each entry alone allow any dependence. A diagonal `cov` allows independence,
        # which is as good for a plain sum, but not for a maximum of sums.
        separate = isinstance(own._support, Box) and own._averaged is None
        separate &= np.array_equal(own._center, own._origin)
        if own._cov is None:
            separate &= own._means is None or isinstance(own._means, Box)
        else:
            diagonal = np.count_nonzero(own._cov) == np.count_nonzero(np.diag(own._cov))
            separate &= own._means is None and diagonal
        loss = piecewise(symbols, losses, own, order, separate=separate, branch=own._cov is None)
        if own._means is not None or loss.most_pieces > 1:
            loss = loss.filled(own._size, whole=not separate)
        return OverMoments(own, order, loss)

    def bound(self, program: Program, thresholds: Rows, trace: Trace | None = None) -> Rows:
        own, loss = self.own, self.loss
        if trace:
            loss = trace.pin_pieces(self, program, loss, own._origin[None], self.units)
        at_mean = loss.offsets(thresholds) + loss.slopes.dot(own._origin)
        if own._means is None and loss.most_pieces == 1:
            return loss.largest(program, at_mean)
        only_cov = own._mad is None and own._averaged is None and is_whole_space(own._support)
        if own._means is None and own._root is not None and only_cov and loss.most_pieces == 2:
            return _scarf(program, loss, at_mean, own._root)
        return self._dual(program, loss, at_mean)

    def _dual(self, program: Program, loss: Piecewise, at_mean: Rows) -> Rows:
        own, slopes, width = self.own, loss.slopes, self.own._size
        cells, cell = compress(loss.piece_row[slopes.row] * width + slopes.col)
        row, col = np.divmod(cells, width)
        tilt = Coefficients(loss.size, row, col, slope_variables(program, self.units[col]))
        slopes = replace(slopes, y=slopes.y - tilt.y.take(cell))
        rest, offsets = split_off_support(program, own._support, slopes, self.units)
        pieces = [at_mean, offsets, rest.dot(own._origin), -slopes.dot(own._origin)]
        means = [Rows.zeros(loss.size)]
        if own._means is not None:
            means.append(bound_over(own._means, program, tilt) - tilt.dot(own._origin))
        # Each known moment takes a share of the slopes that the support leaves.
        left = sum(each is not None for each in (own._mad, own._root, own._averaged))
        units = self.units[rest.col]
        free = [slope_variables(program, units) for _ in range(left - 1)]
        shares = (replace(rest, y=y) for y in [*free, Rows.total([rest.y, *(-y for y in free)])])
        if not left:
            program.zero(rest.y.scale(units))
        if own._mad is not None:
            share, limit = next(shares).y, slope_variables(program, self.units[col])
            for way in 1, -1:
                program.nonpositive((share.scale(way) - limit.take(cell)).scale(units))
            means.append(limit.scale(own._mad[col]).collect(row, loss.size))
        if own._root is not None:
            gains, traces = _second_moment(program, loss, next(shares), own._root)
            pieces.append(gains)
            means.append(traces)
        if own._averaged is not None:
            pieces.append(self._on_average(program, loss, next(shares)))
        return loss.largest(program, Rows.total(pieces)) + Rows.total(means)

    def _on_average(self, program: Program, loss: Piecewise, slopes: Coefficients) -> Rows:
        """The largest slopes·δ − ν·g(ξ) of each piece, with multipliers ν for each row."""
        lifted, width = self.own._averaged, self.own._size
        assert lifted is not None
        extra, full = lifted._size - width, Pattern.full(slopes.size, lifted._size)
        multipliers = program.variables(loss.size * extra)
        own = full.col < width
        y = slopes.dense(width).collect(np.flatnonzero(own), len(own))
        y -= multipliers.take(
            np.where(own, -1, loss.piece_row[full.row] * extra + full.col - width)
        )
        largest = lifted._dualize(program, Coefficients(full.size, full.row, full.col, y))
        return largest - slopes.dot(self.own._origin)

    def confined(self) -> Self:
        """Of many worst cases, a solver's blend may include those that are only approached."""
        own = copy.copy(self.own)
        sides = ((own._center + way * _FAR * self.units).reshape(own.shape) for way in (-1, 1))
        own._stand_for(own._support & Box(*sides))
        return replace(self, own=own)  # type: ignore[arg-type]

    def distribution(self, trace: Trace) -> Distribution | None:
        own, loss, units = self.own, self.loss, self.units
        masses, moves = trace.read_pieces(self, loss, units)
        lost = moves[np.flatnonzero(~kept_pieces(loss, masses))].toarray()
        if (np.abs(lost) > _LOST_MEAN * units).any():
            return None  # ever less probability, ever further out, carries a part of the mean
        found = combine(loss, masses, moves, own._origin[None], units, own._root is not None)
        box = own._support
        if own._root is None and own._averaged is None and isinstance(box, Box):
            found = _spread_to_sides(found, own._origin, box) if box._has_closed_form else found
        points, probabilities = found.tidied(box, units)
        return Distribution(points[:, self.order], probabilities)


def _scarf(program: Program, loss: Piecewise, at_mean: Rows, root: np.ndarray) -> Rows:
    """E max(f, g) is at most (Ef + Eg) / 2 + √E(f − g)² / 2, which needs no matrix variable."""
    counts, width = np.bincount(loss.block), len(root)
    paired = counts[loss.block] == 2
    at_mean, first = affine_bound(program, at_mean), run_starts(loss.block)
    halves = np.where(first, 0.5, -0.5) * paired
    slopes = loss.slopes.through(sp.csr_array(root))
    cells = np.append(
        loss.block[slopes.row] * (width + 1) + slopes.col, loss.block * (width + 1) + width
    )
    cells, cell = compress(cells)
    y = Rows.stack([slopes.y.scale(halves[slopes.row]), at_mean.scale(halves)]).collect(
        cell, len(cells)
    )
    gaps = Coefficients(len(counts), *np.divmod(cells, width + 1), y).entries(y.counts > 0)
    lengths = bound_over(Symmetric(np.zeros(width + 1), 1), program, gaps)
    blocks = lengths + at_mean.scale(1 / counts[loss.block]).collect(loss.block, len(counts))
    return blocks.collect(loss.branch, loss.size)


def _second_moment(
    program: Program, loss: Piecewise, slopes: Coefficients, root: np.ndarray
) -> tuple[Rows, Rows]:
    """For δ = root·η: each piece's largest v·η − ηᵀQη, with a Q for each block; each row's tr Q."""
    width, entry_block = len(root), loss.block[slopes.row]
    v = slopes.through(sp.csr_array(root)).dense(width).take(slopes.row * width + slopes.col)
    moving = np.flatnonzero(slopes.counts)
    gains = program.variables(len(moving)).collect(moving, slopes.size)
    sides = slopes.counts[run_starts(loss.block)]
    lone = np.flatnonzero(sides == 1)
    traces = [program.variables(len(lone)).collect(lone, len(sides))]
    if len(single := np.flatnonzero(sides[entry_block] == 1)):
        curvature = traces[0].take(entry_block[single])
        product_at_least(program, curvature, gains.take(slopes.row[single]), v.take(single))
    for block in np.flatnonzero(sides > 1):
        side = sides[block]
        place = np.zeros((side + 1, side + 1), dtype=np.int64)
        upper = np.tril_indices(side + 1)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        matrix = program.variables(side * (side + 1) // 2)
        traces.append(matrix.take(np.diag(place)[:-1]).collect(np.full(side, block), len(sides)))
        for piece in np.flatnonzero(loss.block == block):
            border = v.take(np.flatnonzero(slopes.row == piece)).scale(0.5)
            program.semidefinite(
                Rows.stack([matrix, border, gains.take(np.array([piece]))]).take(place)
            )
    return gains, Rows.total(traces).collect(loss.row[loss.branch], loss.size)


def _spread_to_sides(found: Distribution, mean: np.ndarray, box: Box) -> Distribution:
    """Each entry at the mean or at a side, with the same mean and mean absolute deviation.

    No convex loss falls by that (Ben-Tal and Hochman 1972), so of the many worst distributions
    this is the one that does not depend on the decisions.
    """
    count, width = found.points.shape
    shifts = found.points - mean
    ends = np.where(shifts > 0, box._upper, box._lower) - mean
    share = np.clip(np.divide(shifts, ends, out=np.zeros_like(ends), where=ends != 0), 0.0, 1.0)
    owner, probabilities, choices = joint_choices(
        np.repeat(np.arange(count), width),
        np.repeat(np.arange(count * width), 2),
        np.stack([share, 1 - share], axis=-1).ravel(),
    )
    cells = 2 * np.arange(ends.size), np.tile(np.arange(width), count)
    moves = sp.csr_array((ends.ravel(), cells), (2 * ends.size, width))
    probabilities = probabilities * found.probabilities[owner]
    real = probabilities > NEGLIGIBLE
    return Distribution(mean + (choices @ moves).toarray()[real], probabilities[real])
