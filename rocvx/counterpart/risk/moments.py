"""Worst expectations over the distributions with given moments.

The worst expectation is the least known mean of a function that lies above the loss all over the
support: an affine function, plus multiples of |δ|, δδᵀ and the `on_average` terms. δ is ξ − mean.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, or_ones, run_starts
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import (
    OfPieces,
    Worst,
    WorstExpectation,
    affine_bound,
    bound_over,
    product_at_least,
    slope_variables,
    split_off_support,
)
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Change, Piecewise, piecewise
from rocvx.counterpart.risk.primal import (
    NEGLIGIBLE,
    Distribution,
    Primal,
    Reader,
    combine,
    joint_choices,
    kept_pieces,
)
from rocvx.counterpart.rules.lifted import Lift, require_alike
from rocvx.expressions.rules.axes import Axes
from rocvx.expressions.rules.lifted import LiftedInput
from rocvx.expressions.rules.quantities import Quantities
from rocvx.sets.ambiguity.moments import Moments, is_diagonal
from rocvx.sets.base import UncertaintySet, widths_or_ones
from rocvx.sets.box import Box
from rocvx.sets.norm_set import unit_ball

_LOST_MEAN = 1e-4  # of an entry's spread: the most of the mean that points left out may carry
_FAR = 30  # spreads from the centre: where `confined` ends the support
_NEEDS = (
    "the support is a Box and the spread is given by mad (or, without a cvar of the sum, by a "
    "diagonal cov)"
)


class OverMoments(OfPieces[Moments]):
    """A piecewise-linear loss over a `Moments` set. Its constants are its values at δ = 0."""

    @staticmethod
    def of(symbols: Symbols, losses: Losses, moments: Moments, order: np.ndarray) -> OverMoments:
        # Limits on each entry alone allow any dependence. A diagonal `cov` allows independence,
        # which is as good for a plain sum, but not for a maximum of sums.
        separate = isinstance(moments._support, Box) and moments._averaged is None
        separate &= np.array_equal(moments._center, moments._origin)
        if moments._cov is None:
            separate &= moments._means is None or isinstance(moments._means, Box)
        else:
            separate &= moments._means is None and is_diagonal(moments._cov)
        branch = moments._root is None
        loss = piecewise(
            symbols, losses, moments, order, separate=separate, branch=branch, needs=_NEEDS
        )
        if moments._means is not None or loss.most_pieces > 1:
            loss = loss.filled(moments._size, whole=not separate)
        at_origin = loss.constant + loss.slopes.dot(moments._origin - moments._center)
        return OverMoments(moments, order, replace(loss, constant=at_origin))

    @property
    def spread(self) -> np.ndarray:
        return self.set._spread if self._is_affine else self.units * ~self.set._is_fixed

    @property
    def units(self) -> np.ndarray:
        return self.set._units

    @property
    def _is_affine(self) -> bool:
        """Whether the mean alone settles the expectation."""
        return self.set._means is None and self.loss.most_pieces == 1

    @property
    def _is_scarf(self) -> bool:
        """Whether only the mean and `cov` are known, and no block has more than two pieces."""
        return self.set._has_only_cov and self.loss.most_pieces == 2

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        loss, at_mean = self.loss, self.loss.offsets(thresholds)
        if self._is_affine:
            return loss.largest(program, at_mean)
        if self._is_scarf and (root := self.set._root) is not None:
            return _scarf(program, loss, at_mean, root)
        return self._dual(program, loss, at_mean)

    def _dual(self, program: Program, loss: Piecewise, at_mean: Rows) -> Rows:
        moments, slopes, width = self.set, loss.slopes, self.set._size
        cells, cell = compress(loss.piece_row[slopes.row] * width + slopes.col)
        row, col = np.divmod(cells, width)
        tilt = Coefficients(loss.size, row, col, slope_variables(program, self.units[col]))
        slopes = replace(slopes, y=slopes.y - tilt.y.take(cell))
        rest, offsets = split_off_support(
            program, moments._support, slopes, moments._origin, self.units
        )
        pieces = [at_mean, offsets]
        means = [Rows.zeros(loss.size)]
        if moments._means is not None:
            means.append(bound_over(moments._means, program, tilt, moments._origin))
        # Each known moment takes a share of the slopes that the support leaves.
        left = sum(each is not None for each in (moments._mad, moments._root, moments._averaged))
        units = self.units[rest.col]
        free = [slope_variables(program, units) for _ in range(left - 1)]
        shares = (replace(rest, y=y) for y in [*free, Rows.total([rest.y, *(-y for y in free)])])
        if not left:
            program.zero(rest.y.scale(units))
        if moments._mad is not None:
            share, limit = next(shares).y, slope_variables(program, self.units[col])
            for way in 1, -1:
                program.nonpositive((share.scale(way) - limit.take(cell)).scale(units))
            means.append(limit.scale(moments._mad[col]).collect(row, loss.size))
        if moments._root is not None:
            gains, traces = _second_moment(program, loss, bounded := next(shares), moments._root)
            if moments._beyond_cov is not None:
                program.zero(bounded.entries(moments._beyond_cov[bounded.col]).y)
            pieces.append(gains)
            means.append(traces)
        if moments._averaged is not None:
            pieces.append(self._on_average(program, loss, next(shares)))
        return loss.largest(program, Rows.total(pieces)) + Rows.total(means)

    def _on_average(self, program: Program, loss: Piecewise, slopes: Coefficients) -> Rows:
        """The largest slopes·δ − ν·g(ξ) of each piece, with multipliers ν for each row."""
        lifted, width = self.set._averaged, self.set._size
        assert lifted is not None
        extra, full = lifted._size - width, Pattern.full(slopes.size, lifted._size)
        multipliers = program.variables(loss.size * extra)
        is_entry = full.col < width
        y = slopes.dense(width).scale(np.tile(self.units, slopes.size))
        y = y.collect(np.flatnonzero(is_entry), len(is_entry))
        y -= multipliers.take(
            np.where(is_entry, -1, loss.piece_row[full.row] * extra + full.col - width)
        )
        return lifted._dualize(program, Coefficients(full.size, full.row, full.col, y))

    def confined(self) -> Self:
        """Of many worst cases, a solver's blend may include those that are only approached."""
        moments = copy.copy(self.set)
        sides = (
            (moments._center + way * _FAR * self.units).reshape(moments.shape) for way in (-1, 1)
        )
        moments._stand_for(moments._support & Box(*sides))
        return replace(self, set=moments)  # type: ignore[arg-type]

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        if not self._is_affine:
            return None
        at_mean = Distribution(self.set._origin[None], np.ones(1)).ordered(self.order)
        return Worst(self.loss.pick(self.loss.constant.evaluate())[0], lambda: at_mean)

    def primal(self, program: Primal, mass: Rows) -> Reader:
        loss, root = self.loss, self.set._root
        shares = program.choose(loss, mass)
        if self._is_affine:
            moves = program.move(loss, Rows.zeros(loss.slopes.y.size))
        elif self._is_scarf and root is not None:
            moves = program.move(loss, _opposite_moves(program, loss, shares, root))
        elif root is not None:
            steps = _moves_within_cov(program, loss, shares, mass, root)
            if (beyond := self.set._beyond_cov) is not None:
                free = np.flatnonzero(beyond[loss.slopes.col])
                steps += program.variables(len(free)).collect(free, steps.size)
            moves = program.move(loss, steps)
        else:
            units = self.units[loss.slopes.col]
            moves = program.move(loss, program.variables(len(units)).scale(units))
        if not (self._is_affine or self._is_scarf):
            self._limit(program, shares, moves, mass)
        width = self.set._size
        return lambda: self._read(program.read(shares), moves.matrix(program.read(moves.y), width))

    def _limit(self, program: Primal, shares: Rows, moves: Coefficients, mass: Rows) -> None:
        """The set's conditions, other than `cov`."""
        moments, loss, units, width = self.set, self.loss, self.units, self.set._size
        program.within(moments._support, shares, moves, moments._origin, units)
        cells, cell = compress(loss.piece_row[moves.row] * width + moves.col)
        row, col = np.divmod(cells, width)
        shift = Coefficients(loss.size, row, col, moves.y.collect(cell, len(cells)))
        if moments._means is None:
            program.zero(shift.y.scale(1 / units[col]))
        else:
            program.within(moments._means, mass, shift, moments._origin, units)
        if moments._mad is not None:
            sizes = program.variables(len(cell))
            for way in 1, -1:
                program.nonpositive(moves.y.scale(way / units[moves.col]) - sizes)
            allowed = mass.take(row).scale((moments._mad / units)[col])
            program.nonpositive(sizes.collect(cell, len(cells)) - allowed)
        if (lifted := moments._averaged) is not None:
            extra, full = lifted._size - width, Pattern.full(moves.size, lifted._size)
            widths = widths_or_ones(lifted)[width:]
            excess, places = program.variables(moves.size * extra), np.arange(moves.size * extra)
            of_row = loss.piece_row[places // extra] * extra + places % extra
            program.zero(excess.collect(of_row, loss.size * extra))
            excess = excess.scale(np.tile(or_ones(widths), moves.size))
            y = moves.dense(width).scale(np.tile(1 / units, moves.size))
            y = y.collect(np.flatnonzero(full.col < width), len(full.col))
            y += excess.collect(np.flatnonzero(full.col >= width), len(full.col))
            both = Coefficients(full.size, full.row, full.col, y)
            program.within(lifted, shares, both, np.zeros(lifted._size), np.ones(lifted._size))

    def _read(self, masses: np.ndarray, moves: sp.csr_array) -> Distribution | None:
        moments, loss, units = self.set, self.loss, self.units
        total = np.bincount(loss.block, masses)[run_starts(loss.branch)].sum()
        lost = moves[np.flatnonzero(~kept_pieces(loss, np.maximum(masses, 0.0)))].toarray()
        if (np.abs(lost) > _LOST_MEAN * total * units).any():
            return None  # ever less probability, ever further out, carries a part of the mean
        has_cov, box = moments._root is not None, moments._support
        distribution = combine(loss, masses, moves, moments._origin[None], units, has_cov)[0]
        if not (has_cov or moments._averaged) and isinstance(box, Box) and box._has_closed_form:
            distribution = _spread_to_sides(distribution, moments._origin, box)
        distribution = distribution.snapped(box, units)
        return distribution.ordered(self.order) if moments._admits(*distribution) else None


def _opposite_moves(program: Program, loss: Piecewise, shares: Rows, root: np.ndarray) -> Rows:
    """Two pieces part along the direction in which their difference varies most."""
    slopes, first = loss.slopes, run_starts(loss.block)
    paired = np.bincount(loss.block)[loss.block] == 2
    ways = np.where(first, 1.0, -1.0) * paired
    cells = loss.block[slopes.row], slopes.col
    shape = len(loss.branch), len(root)
    along = sp.csr_array((ways[slopes.row] * slopes.y.evaluate(), cells), shape) @ root
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    directions = along / or_ones(lengths) @ root.T
    # Moves of s / p and −s / q have the second moment s²(p + q) / pq.
    pairs = np.flatnonzero(first & paired)
    steps = program.variables(len(pairs))
    product_at_least(program, shares.take(pairs), shares.take(pairs + 1), steps.scale(2.0))
    steps = steps.collect(loss.block[pairs], len(loss.branch))
    return steps.take(cells[0]).scale(ways[slopes.row] * directions[cells])


def _moves_within_cov(
    program: Program, loss: Piecewise, shares: Rows, mass: Rows, root: np.ndarray
) -> Rows:
    """Moves root·η, where Σ ηηᵀ / p is at most the identity over the pieces of each block."""
    slopes, width, entry_block = loss.slopes, len(root), loss.block[loss.slopes.row]
    steps, mass = program.variables(slopes.y.size), mass.take(loss.row[loss.branch])
    sides = slopes.counts[run_starts(loss.block)]
    if len(single := np.flatnonzero(sides[entry_block] == 1)):
        squares = program.variables(len(single))
        product_at_least(
            program, squares, shares.take(slopes.row[single]), steps.take(single).scale(2.0)
        )
        beyond = squares.collect(entry_block[single], mass.size) - mass
        program.nonpositive(beyond.take(np.flatnonzero(sides == 1)))
    for block in np.flatnonzero(sides > 1):
        side, pieces = sides[block], np.flatnonzero(loss.block == block)
        left = mass.take(np.where(np.eye(side, dtype=bool), block, -1))
        # A few pieces to a matrix: its cost grows with the sixth power of its side.
        for run in np.array_split(pieces, -(-len(pieces) // max(side // 2, 3))):
            taken = left if run[-1] == pieces[-1] else _symmetric(program, side)
            left, count = left - taken, len(run)
            border = side**2 + np.arange(count * side).reshape(count, side)
            corner = np.where(np.eye(count, dtype=bool), border.max() + 1 + np.arange(count), -1)
            places = np.block(
                [[np.arange(side**2).reshape(side, side), border.T], [border, corner]]
            )
            moved = steps.take(np.flatnonzero(np.isin(slopes.row, run)))
            program.semidefinite(Rows.stack([taken, moved, shares.take(run)]).take(places))
    moves = replace(slopes, y=steps).through(sp.csr_array(root.T))
    return moves.dense(width).take(slopes.row * width + slopes.col)


def _triangle_places(side: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the lower triangle, row by row."""
    place, lower = np.zeros((side, side), dtype=np.int64), np.tril_indices(side)
    place[lower] = place.T[lower] = np.arange(len(lower[0]))
    return place


def _symmetric(program: Program, side: int) -> Rows:
    """The entries of a new symmetric matrix."""
    return program.variables(side * (side + 1) // 2).take(_triangle_places(side))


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
    lengths = bound_over(unit_ball(width + 1), program, gaps)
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
        place, matrix = _triangle_places(side + 1), program.variables(side * (side + 1) // 2)
        traces.append(matrix.take(np.diag(place)[:-1]).collect(np.full(side, block), len(sides)))
        for piece in np.flatnonzero(loss.block == block):
            border = v.take(np.flatnonzero(slopes.row == piece)).scale(0.5)
            program.semidefinite(
                Rows.stack([matrix, border, gains.take(np.array([piece]))]).take(place)
            )
    return gains, Rows.total(traces).collect(loss.row[loss.branch], loss.size)


def _spread_to_sides(distribution: Distribution, mean: np.ndarray, box: Box) -> Distribution:
    """Each entry at the mean or at a side, with the same mean and mean absolute deviation.

    No convex loss falls by that (Ben-Tal and Hochman 1972), so of the many worst distributions
    this is the one that does not depend on the decisions.
    """
    count, width = distribution.points.shape
    shifts = distribution.points - mean
    ends = np.where(shifts > 0, box._upper, box._lower) - mean
    share = np.clip(np.divide(shifts, ends, out=np.zeros_like(ends), where=ends != 0), 0.0, 1.0)
    owner, probabilities, choices = joint_choices(
        np.repeat(np.arange(count), width),
        np.repeat(np.arange(count * width), 2),
        np.stack([share, 1 - share], axis=-1).ravel(),
    )
    cells = 2 * np.arange(ends.size), np.tile(np.arange(width), count)
    moves = sp.csr_array((ends.ravel(), cells), (2 * ends.size, width))
    probabilities = probabilities * distribution.probabilities[owner]
    real = probabilities > NEGLIGIBLE
    return Distribution(mean + (choices @ moves).toarray()[real], probabilities[real])


@dataclass(frozen=True, eq=False)
class OverLifted(WorstExpectation):
    """A loss that holds a lifted rule, over `Moments`.

    It is piecewise linear in the uncertainty and the rule's quantities together, so `lifted` takes
    it over the distributions of both.
    """

    lifted: OverMoments
    lift: Lift

    @staticmethod
    def of(
        symbols: Symbols, losses: Losses, ambiguity: UncertaintySet, nodes: list[LiftedInput]
    ) -> OverLifted:
        for node in nodes:
            if isinstance(node.lifting, Axes):
                raise node.rule.refuse(
                    'which a risk term over rx.Moments cannot hold. Use rule="lifted", with that '
                    "set throughout."
                )
        require_alike(nodes, quantities := Quantities.of(ambiguity), ambiguity)
        assert quantities is not None
        others = [t for t in symbols.curved(losses.form) if t.expression not in nodes]
        moments = quantities.lifted_moments(ambiguity, with_cov=bool(others or losses.tails.size))
        lift = Lift.of(quantities, nodes[0].args[0].name(), moments)
        [(leaf, _, _)] = symbols.split(Parser(symbols).parse(lift.lifted))
        lifted = replace(losses.with_form(lift.applied(symbols, losses.form, nodes)), leaf=leaf)
        return OverLifted(
            OverMoments.of(symbols, lifted, moments, np.arange(quantities.size)), lift
        )

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        return self.lifted.bound(program, thresholds)

    def primal(self, program: Primal, mass: Rows) -> Reader:
        read = self.lifted.primal(program, mass)

        def lowered() -> Distribution | None:
            worst = read()
            return worst and worst._replace(points=self.lift.lowered(worst.points))

        return lowered

    def changed(self, change: Change) -> Self:
        return replace(self, lifted=self.lifted.changed(change))

    def only(self, row: int) -> Self:
        return replace(self, lifted=self.lifted.only(row))

    def confined(self) -> Self:
        return replace(self, lifted=self.lifted.confined())

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        return self.lifted.amounts()
