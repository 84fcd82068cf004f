"""Lengths and quadratics in one `Uncertain`, over an ellipsoid or an interval, by the S-lemma."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import known_value
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, spans
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.parser.products import (
    TWO_UNCERTAIN,
    Factor,
    factors_of,
    multiply_keys,
    paired,
    row_by_row,
)
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    dependence,
    uncertain_part,
)
from rocvx.counterpart.parts import Expansion
from rocvx.sets.base import UncertaintySet
from rocvx.sets.geometry import Ball

_LEAST_MULTIPLIER = 1e-18  # of the largest that the secular equation can need; less acts as 0
_HALVINGS = 80  # of the logarithm of the multiplier's range, which leaves nothing of it


def over_ellipsoid(context: Context, form: Rows) -> Expansion | None:
    """One semidefinite cone for each row, or two second-order cones where it is a plain length."""
    symbols, varying = context.symbols, uncertain_part(form)
    leaves = symbols.leaves(varying)
    if len(leaves) != 1 or not all(_is_quadratic(symbols, t) for t in symbols.curved(varying)):
        return None
    [leaf], parts = leaves, []
    held = dependence(symbols, varying, leaf)
    for row in np.flatnonzero(varying.counts):
        used = held.indices[held.indptr[row] : held.indptr[row + 1]]
        ball = _ball(context.sets[leaf.expression], used)
        part = ball and _of_row(symbols, varying.take(np.array([row])), int(row), leaf, ball)
        if part is None:
            return None
        parts.append(part)
    return context.of_parts(form, parts)


def _is_quadratic(symbols: Symbols, term: Term) -> bool:
    if term.kind not in (Kind.SQUARE, Kind.LENGTH) and term.fault != TWO_UNCERTAIN:
        return False
    affine = symbols.sources.are_affine(term.pieces.key & SOURCE)
    return bool(affine.all()) and not symbols.curved(term.pieces)


def _ball(uncertainty_set: UncertaintySet, entries: np.ndarray) -> Ball | None:
    """To a row that holds one entry of a box, the set is an interval, and so a ball."""
    ball = uncertainty_set._ball()
    if ball or len(entries) != 1 or not (sides := uncertainty_set._sides()):
        return ball
    half = (sides[1] - sides[0]) / 2
    return Ball(sides[0] + half, sp.csr_array((half[entries], (entries, [0])), (len(half), 1)), 1.0)


def _of_row(symbols: Symbols, form: Rows, row: int, leaf: Term, ball: Ball) -> Quadratic | None:
    roots, lengths, products = [], [], []
    for term, where, entry in symbols.split(form):
        if term is leaf:
            continue
        uses = form.terms(where)
        is_plain = _is_plainly_convex(symbols, uses)
        if term.fault or (term.kind is Kind.SQUARE and not is_plain):
            if not term.fault and symbols.has_variables(term.pieces):
                return None
            with refusals.in_product(term):
                products.append(_monomials(symbols, term, uses, entry, leaf))
        elif is_plain:
            roots.append(_weighted_pieces(symbols, term, uses, entry))
            lengths += [term] * (term.kind is Kind.LENGTH)
        else:
            return None
    if lengths and len(form.row) > 1:
        raise refusals.length_in_a_sum(lengths[0], leaf)
    linear = form.terms(leaf.located(form)[0])
    nominal, moves = _about_center(symbols, Rows.stack([*roots, linear]), ball)
    constant, slopes, second = _in_latent(products, ball)
    last, width = nominal.size - 1, ball.basis.shape[1]
    nominal += constant.collect(np.array([last]), nominal.size)
    if len(slopes.row):
        last_row = slopes.collect(last * width + np.arange(width), nominal.size * width)
        moves = _nonzeros(moves.dense(width) + last_row, width)
    return Quadratic(row, leaf.expression, ball, not lengths, nominal, moves, second)


def _is_plainly_convex(symbols: Symbols, uses: Rows) -> bool:
    """Whether the weights are numbers or Parameters, and none of them is negative."""
    return not symbols.has_variables(uses) and bool((symbols.signs(uses) > 0).all())


def _weighted_pieces(symbols: Symbols, term: Term, uses: Rows, entry: np.ndarray) -> Rows:
    """What stands inside some squares or lengths, once their weights are taken inside too."""
    sources, power = symbols.sources, 0.5 if term.kind is Kind.SQUARE else 1
    factors = uses.key & SOURCE
    for source, where, offsets in list(sources.split(factors)):
        factors[where] = sources.register((source.sign * source.vector) ** power).start + offsets
    pieces = term.pieces.take(spans(entry * term.width, np.full(len(entry), term.width)))
    use = pieces.row // term.width
    keys = multiply_keys(sources, pieces.key, factors[use])
    return Rows.build(pieces.size, pieces.row, keys, pieces.weight * abs(uses.weight[use]) ** power)


def _about_center(symbols: Symbols, form: Rows, ball: Ball) -> tuple[Rows, Coefficients]:
    """Affine rows at the centre, and their coefficients of z."""
    nothing = np.zeros(0, dtype=np.int64)
    spread = Coefficients(form.size, nothing, nothing, Rows.zeros(0))
    for _, rows, slopes in symbols.coefficients(form):
        spread = Coefficients(form.size, rows[slopes.row], slopes.col, slopes.y)
    return certain_part(form) + spread.dot(ball.center), spread.through(ball.basis)


def _monomials(symbols: Symbols, term: Term, uses: Rows, entry: np.ndarray, leaf: Term) -> Rows:
    """The uses of a product, as the flattened matrix M in (1, ξ)ᵀ M (1, ξ)."""
    left, right = _factors(term)
    i, j, out = paired(left, right)
    number = np.arange(len(out))  # as a key, so that `take` hands each use its own pairs
    pairs = Rows.build(term.expression.size, out, number, np.ones(len(out))).take(entry)
    use, i, j = pairs.row, i[pairs.key], j[pairs.key]
    a, b = left.form.key[i], right.form.key[j]
    keys = multiply_keys(symbols.sources, a & SOURCE, b & SOURCE)
    keys = multiply_keys(symbols.sources, keys, uses.key[use] & SOURCE)
    first, second = (np.where(key > SOURCE, (key >> SHIFT) - leaf.start + 1, 0) for key in (a, b))
    side, weight = leaf.expression.size + 1, left.form.weight[i] * right.form.weight[j]
    return Rows.build(side**2, first * side + second, keys, weight * uses.weight[use])


def _factors(term: Term) -> tuple[Factor, Factor]:
    if term.kind is Kind.SQUARE:
        return row_by_row(term.pieces, term.pieces)
    return factors_of(term.expression, *term.inputs)


def _in_latent(products: list[Rows], ball: Ball) -> tuple[Rows, Rows, Coefficients]:
    """c, b and Q, once the centre and the basis are put in for ξ."""
    size, width = ball.basis.shape
    if not products:
        return Rows.zeros(1), Rows.zeros(width), _nonzeros(Rows.zeros(0), width)
    change = sp.block_array([[np.ones((1, 1)), ball.center[None]], [None, ball.basis.T]])
    matrix = Rows.total(products).premultiply(sp.kron(change, sp.eye_array(size + 1)))
    matrix = matrix.premultiply(sp.kron(sp.eye_array(width + 1), change))
    cells = np.arange(matrix.size).reshape(width + 1, -1)
    twice = matrix + matrix.take(cells.T)
    second = _nonzeros(twice.take(cells[1:, 1:]).scale(0.5), width)
    return matrix.take(cells[0, :1]), twice.take(cells[0, 1:]), second


def _nonzeros(matrix: Rows, width: int) -> Coefficients:
    cells = np.unique(matrix.row)
    return Coefficients(matrix.size // width, cells // width, cells % width, matrix.take(cells))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """In one row: ‖a + Bz‖, or ‖a + Bz‖² + bᵀz + c + zᵀQz, at its largest over the unit ball.

    `nominal` is (a, c). At radius 1, `moves` is (B, bᵀ) and `products` is the symmetric Q.
    """

    row: int
    uncertain: cp.Expression
    ball: Ball
    squared: bool
    nominal: Rows
    moves: Coefficients
    products: Coefficients

    @cached_property
    def _latent(self) -> np.ndarray:
        """The entries of z that the row holds."""
        return np.unique(np.append(self.moves.col, self.products.col))

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Among those: the columns of `moves`, and the rows and the columns of `products`."""
        indexes = self.moves.col, self.products.row, self.products.col
        return [np.searchsorted(self._latent, index) for index in indexes]

    def bound(self, program: Program) -> Rows:
        """By the S-lemma, which is exact for one ellipsoid."""
        n, k, radius = self.nominal.size - 1, len(self._latent), self.ball.radius
        a, c = self.nominal.take(np.arange(n)), self.nominal.take(np.array([n]))
        if (common := self._common_move()) is not None:
            # Each entry has its own part of z with the same coefficients w: ‖a‖ + ‖w‖.
            length = program.lengths(a, 1) + program.lengths(program.times(radius, common), 1)
            return program.squared(length) + c if self.squared else length
        # Bounding the length and squaring that is better conditioned, where no other part forbids.
        last, (col, left, right) = self.moves.row == n, self._places
        mixed = bool(last.any() or len(left))
        unit = self._likely_size() if mixed else 1.0
        bound, multiplier = program.variables(1), program.variables(1, nonneg=True)
        y = program.times(radius, self.moves.y).scale(np.where(last, -0.5 / unit, unit**-0.5))
        first, z, entries = np.zeros(1, dtype=np.int64), 1 + np.arange(k), 1 + k + np.arange(n)
        diagonal = Rows.constant(np.ones(1)) if mixed else bound
        blocks = [
            (bound - multiplier, first, first),
            (multiplier.take(0 * z), z, z),
            (diagonal.take(0 * entries), entries, entries),
            (_times_square(program, radius, self.products.y.scale(-1 / unit)), 1 + left, 1 + right),
            (a.scale(unit**-0.5), entries, 0 * entries),
            (y, np.where(last, 0, 1 + k + self.moves.row), 1 + col),
        ]
        side = 1 + k + n
        cells = [rows.collect(i * side + j, side**2) for rows, i, j in blocks]
        cells += [rows.collect(j * side + i, side**2) for rows, i, j in blocks[4:]]
        program.semidefinite(Rows.total(cells))
        return c + (program.squared(bound) if self.squared and not mixed else bound.scale(unit))

    def _likely_size(self) -> float:
        """Of the row without c: its constants' size, or else that of its weights."""
        n, last = self.nominal.size - 1, self.moves.row == self.nominal.size - 1
        roots = Rows.stack([self.nominal.take(np.arange(n)), self.moves.entries(~last).y])
        others = Rows.stack([self.moves.entries(last).y, self.products.y])
        sizes = np.append(roots.weight**2, np.abs(others.weight))
        is_constant = np.append(roots.key, others.key) == 0
        return sizes[is_constant].max(initial=0) or sizes.max(initial=0) or 1.0

    def _common_move(self) -> Rows | None:
        moves, n = self.moves, self.nominal.size - 1
        if not n or len(self.products.col):
            return None
        width = len(moves.col) // n
        if not width:
            return None if len(moves.col) else Rows.zeros(1)
        if len(self._latent) < len(moves.col) or (moves.counts != [width] * n + [0]).any():
            return None
        repeated = moves.y.take(np.tile(np.arange(width), n))
        return None if len((repeated - moves.y).row) else moves.y.take(np.arange(width))

    @property
    def pieces(self) -> np.ndarray:
        return np.array([self.row])

    def worst(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._largest(values)[0]])

    def point(self, values: np.ndarray, place: int) -> dict[cp.Expression, np.ndarray]:
        return {self.uncertain: self._largest(values)[1]}

    def _largest(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The largest value at the current solution, and the uncertain value that gives it."""
        radius = self.ball.radius
        if isinstance(radius, cp.Parameter):
            radius = float(known_value(radius))
        nominal, used = self.nominal.evaluate(values), self._latent
        col, left, right = self._places
        moves, products = np.zeros((len(nominal), len(used))), None
        moves[self.moves.row, col] = radius * self.moves.y.evaluate(values)
        if len(left):
            products = np.zeros((len(used), len(used)))
            products[left, right] = radius**2 * self.products.y.evaluate(values)
        z = np.zeros(self.ball.basis.shape[1])
        if len(used):
            z[used] = _farthest(nominal[:-1], moves[:-1], moves[-1], products)
        at = nominal + moves @ z[used]
        value = np.linalg.norm(at[:-1]) ** (1 + self.squared) + at[-1]
        value += 0.0 if products is None else z[used] @ products @ z[used]
        return float(value), self.ball.center + radius * (self.ball.basis @ z)


def _farthest(a: np.ndarray, B: np.ndarray, b: np.ndarray, Q: np.ndarray | None) -> np.ndarray:
    """The z in the unit ball with the largest ‖a + Bz‖² + bᵀz + zᵀQz, from the secular equation."""
    if Q is None:
        space = np.linalg.qr(np.vstack([B, b]).T)[0]
        hessian = (B @ space).T @ (B @ space)
    else:  # one more axis, which changes nothing, makes every point of the ball one of a sphere
        space = np.eye(len(b), len(b) + 1)
        hessian = space.T @ (B.T @ B + Q) @ space
    curvature, axes = np.linalg.eigh(hessian)
    pull, gap = axes.T @ space.T @ (B.T @ a + b / 2), curvature[-1] - curvature
    high = float(np.linalg.norm(pull))
    z, low = np.zeros(len(pull)), high * _LEAST_MULTIPLIER
    for _ in range(_HALVINGS if high else 0):
        middle = low**0.5 * high**0.5
        low, high = (middle, high) if np.linalg.norm(pull / (gap + middle)) > 1 else (low, middle)
        z = pull / (gap + high)
    # What length is left belongs to the most curved axis.
    z[-1] = np.copysign(np.sqrt(max(1 - float(z[:-1] @ z[:-1]), 0.0)), z[-1])
    return space @ axes @ z


def _times_square(program: Program, radius: float | cp.Parameter, rows: Rows) -> Rows:
    once = program.times(radius, rows)
    if isinstance(radius, cp.Parameter):  # DPP forbids a product of Parameters
        program.zero(once - (once := program.variables(rows.size)))
    return program.times(radius, once)
