"""Lengths and quadratics in one `Uncertain`, over an ellipsoid or an interval."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy import rule_for
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.rows import Rows, spans
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import has_variables
from rocvx.counterpart.dependence import dependence
from rocvx.counterpart.parser.products import PRODUCTS, TWO_UNCERTAIN, Factor, multiply_keys, paired
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    uncertain_part,
)
from rocvx.counterpart.parts import Expansion, is_box
from rocvx.counterpart.terms.s_lemma import Quadratic
from rocvx.sets.base import Ball, UncertaintySet


def over_ellipsoid(context: Context, form: Rows) -> Expansion | None:
    """One semidefinite cone for each row, or two second-order cones where it is a plain length."""
    symbols, inner = context.symbols, uncertain_part(form)
    leaves = symbols.leaves(inner)
    if len(leaves) != 1 or not all(_is_quadratic(symbols, t) for t in symbols.curved(inner)):
        return None
    [leaf], parts = leaves, []
    held = dependence(symbols, inner, leaf)
    for row in np.flatnonzero(inner.counts):
        ball = _ball(
            context.sets[leaf.expression], held.indices[slice(*held.indptr[row : row + 2])]
        )
        part = ball and _of_row(symbols, inner.take(np.array([row])), int(row), leaf, ball)
        if part is None:
            return None
        parts.append(part)
    return context.of_parts(form, parts)


def _is_quadratic(symbols: Symbols, term: Term) -> bool:
    if term.kind not in (Kind.SQUARE, Kind.LENGTH) and term.fault != TWO_UNCERTAIN:
        return False
    affine = symbols.sources.describe(term.pieces.key & SOURCE, lambda s: s.is_affine, 1)
    return bool(affine.all()) and not symbols.curved(term.pieces)


def _ball(own: UncertaintySet, entries: np.ndarray) -> Ball | None:
    """To a row that holds one entry of a box, the set is an interval, and so a ball."""
    ball = own._ball()
    if ball or len(entries) != 1 or not is_box(own) or not (sides := own._sides()):
        return ball
    half = (sides[1] - sides[0]) / 2
    return Ball(sides[0] + half, sp.csr_array((half[entries], (entries, [0])), (own._size, 1)), 1.0)


def _of_row(symbols: Symbols, form: Rows, row: int, leaf: Term, ball: Ball) -> Quadratic | None:
    roots, lengths, products = [], [], []
    for term, where, entry in symbols.split(form):
        if term is leaf:
            continue
        uses = form.terms(where)
        if term.fault or (term.kind is Kind.SQUARE and not _is_plainly_convex(uses)):
            if not term.fault and has_variables(symbols, term):
                return None
            with refusals.in_product(term):
                products.append(_monomials(symbols, term, uses, entry, leaf))
        elif _is_plainly_convex(uses):
            factor = uses.weight ** (0.5 if term.kind is Kind.SQUARE else 1)
            pieces = term.pieces.take(spans(entry * term.width, np.full(len(entry), term.width)))
            roots.append(pieces.scale(np.repeat(factor, term.width)))
            lengths += [term] * (term.kind is Kind.LENGTH)
        else:
            return None
    if lengths and len(form.row) > 1:
        raise refusals.length_in_a_sum(lengths[0], leaf)
    number = (form.key >> SHIFT) - leaf.start
    linear = form.terms((number >= 0) & (number < leaf.expression.size))
    nominal, moves = _about_center(symbols, Rows.stack([*roots, linear]), ball)
    constant, slopes, second = _in_latent(products, ball)
    last, width = nominal.size - 1, ball.basis.shape[1]
    nominal += constant.collect(np.array([last]), nominal.size)
    if len(slopes.row):
        cells = moves.dense(width) + slopes.collect(
            last * width + np.arange(width), nominal.size * width
        )
        moves = _nonzeros(cells, width)
    return Quadratic(row, leaf.expression, ball, not lengths, nominal, moves, second)


def _is_plainly_convex(uses: Rows) -> bool:
    return not (uses.key & SOURCE).any() and bool((uses.weight > 0).all())


def _about_center(symbols: Symbols, form: Rows, ball: Ball) -> tuple[Rows, Coefficients]:
    """Affine rows at the centre, and their coefficients of z."""
    nothing = np.zeros(0, dtype=np.int64)
    spread = Coefficients(form.size, nothing, nothing, Rows.zeros(0))
    for _, rows, own in symbols.coefficients(form):
        spread = Coefficients(form.size, rows[own.row], own.col, own.y)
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
    node: cp.Expression = term.expression
    if term.kind is Kind.SQUARE:
        return Factor(term.pieces, lambda r: (r, r)), Factor(term.pieces, lambda r: (r, 0 * r))
    pair = rule_for(node, PRODUCTS)
    assert pair
    return pair(node, *term.inputs)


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
