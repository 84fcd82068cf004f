"""The worst case of a Euclidean length, or a sum of squares, over an ellipsoid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, spans
from rocvx.counterpart import refusals
from rocvx.geometry.base import Ball, UncertaintySet
from rocvx.parsing.symbols import SOURCE, Kind, Symbols, Term, certain_part


@dataclass(frozen=True, eq=False)
class Quadratic:
    """In one row: ‖a + Bz‖, or ‖a + Bz‖² + bᵀz + c, at its largest over the unit ball.

    `nominal` is (a, c), and `moves` is (B, bᵀ) at radius 1.
    """

    row: int
    uncertain: cp.Expression
    ball: Ball
    squared: bool
    nominal: Rows
    moves: Coefficients

    @cached_property
    def _latent(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self.moves.col, return_inverse=True)

    def bound(self, program: Program) -> Rows:
        """By the S-lemma, which is exact for one ellipsoid."""
        n, k = self.nominal.size - 1, len(self._latent[0])
        a, c = self.nominal.take(np.arange(n)), self.nominal.take(np.array([n]))
        if (common := self._common_move()) is not None:
            # Each entry has its own part of z with the same coefficients w: ‖a‖ + ‖w‖.
            length = program.lengths(a, 1)
            length += program.lengths(program.times(self.ball.radius, common), 1)
            return program.squared(length) + c if self.squared else length
        # Bounding the length and squaring that is better conditioned, where no linear part forbids.
        last, col = self.moves.row == n, self._latent[1]
        mixed = self.squared and bool(last.any())
        unit = np.abs(a.weight[a.key == 0]).max(initial=0) or 1.0  # the likely size of a
        bound, multiplier, side = program.variables(1), program.variables(1), 1 + k + n
        y = program.times(self.ball.radius, self.moves.y).scale(np.where(last, -0.5 / unit, 1.0))
        first, z, entries = np.zeros(1, dtype=np.int64), 1 + np.arange(k), 1 + k + np.arange(n)
        blocks = [
            (bound - multiplier, first, first),
            (multiplier.take(0 * z), z, z),
            (
                (Rows.constant(np.array(unit)) if mixed else bound).take(0 * entries),
                entries,
                entries,
            ),
            (a, entries, 0 * entries),
            (y, np.where(last, 0, 1 + k + self.moves.row), 1 + col),
        ]
        cells = [rows.collect(i * side + j, side**2) for rows, i, j in blocks]
        cells += [rows.collect(j * side + i, side**2) for rows, i, j in blocks[3:]]
        program.semidefinite(Rows.total(cells))
        return c + (
            bound.scale(unit) if mixed else program.squared(bound) if self.squared else bound
        )

    def _common_move(self) -> Rows | None:
        moves, n = self.moves, self.nominal.size - 1
        width = len(moves.col) // n
        if not width:
            return None if len(moves.col) else Rows.zeros(1)
        if len(self._latent[0]) < len(moves.col) or (moves.counts != [width] * n + [0]).any():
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
        radius = radius.value if isinstance(radius, cp.Parameter) else radius
        nominal, (used, col) = self.nominal.evaluate(values), self._latent
        moves = np.zeros((len(nominal), len(used)))
        moves[self.moves.row, col] = radius * self.moves.y.evaluate(values)
        z = np.zeros(self.ball.basis.shape[1])
        if len(used):
            z[used] = _farthest(nominal[:-1], moves[:-1], moves[-1])
        at = nominal + moves @ z[used]
        value = np.linalg.norm(at[:-1]) ** (1 + self.squared) + at[-1]
        return float(value), self.ball.center + radius * (self.ball.basis @ z)


def _farthest(a: np.ndarray, B: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The unit z with the largest ‖a + Bz‖² + bᵀz, from the secular equation."""
    space = np.linalg.qr(np.vstack([B, b]).T)[0]
    curvature, axes = np.linalg.eigh((B @ space).T @ (B @ space))
    pull, gap = axes.T @ space.T @ (B.T @ a + b / 2), curvature[-1] - curvature
    high = float(np.linalg.norm(pull))
    z, low = np.zeros(len(pull)), high * 1e-18
    for _ in range(80 if high else 0):
        middle = low**0.5 * high**0.5
        low, high = (middle, high) if np.linalg.norm(pull / (gap + middle)) > 1 else (low, middle)
        z = pull / (gap + high)
    # What length is left belongs to the most curved axis.
    z[-1] = np.copysign(np.sqrt(max(1 - float(z[:-1] @ z[:-1]), 0.0)), z[-1])
    return space @ axes @ z


def is_quadratic(
    symbols: Symbols, term: Term, sets: Mapping[cp.Expression, UncertaintySet]
) -> bool:
    if term.kind not in (Kind.SQUARE, Kind.LENGTH) or symbols.curved(term.pieces):
        return False
    inside = symbols.uncertains([term])
    return len(inside) == 1 and sets[inside[0]]._ball() is not None


def extract_quadratics(
    symbols: Symbols, form: Rows, sets: Mapping[cp.Expression, UncertaintySet]
) -> tuple[Rows, list[Quadratic]]:
    """Take every curved term out of the form, with the affine terms that share its `Uncertain`."""
    uses: dict[tuple[int, Term], list[tuple[Term, Rows]]] = {}
    kept = np.ones(len(form.row), dtype=bool)
    for term, where, entry in symbols.split(form):
        if term.kind is Kind.UNCERTAIN:
            continue
        if not is_quadratic(symbols, term, sets) or (form.key[where] & SOURCE).any():
            raise refusals.unsupported(term)
        if (form.weight[where] < 0).any():
            raise refusals.wrong_side(term)
        if not symbols.sources.describe(term.pieces.key & SOURCE, lambda s: s.is_affine, 1).all():
            raise refusals.unsupported(term)
        kept[where] = False
        factor = form.weight[where] ** (0.5 if term.kind is Kind.SQUARE else 1)
        for row in np.unique(form.row[where]):
            own = form.row[where] == row
            pieces = term.pieces.take(
                spans(entry[own] * term.width, np.full(own.sum(), term.width))
            )
            use = term, pieces.scale(np.repeat(factor[own], term.width))
            uses.setdefault((row, symbols.beneath([term])[0]), []).append(use)
    places = {term: where for term, where, _ in symbols.split(form)}
    found = []
    for (row, leaf), parts in uses.items():
        shared = places.get(leaf, np.zeros(0, dtype=np.int64))
        shared = shared[form.row[shared] == row]
        kept[shared] = False
        for term, pieces in parts:
            if term.kind is Kind.LENGTH and (
                len(parts) > 1 or len(shared) or pieces.size > term.width
            ):
                raise refusals.refuse(
                    term,
                    f"shares `{leaf.expression.name()}` with another term of its row. Over an "
                    "ellipsoid that is exact only for sums of squares; use sum_squares.",
                )
        linear = Rows(1, 0 * shared, form.key[shared], form.weight[shared])
        whole = Rows.stack([*(pieces for _, pieces in parts), linear])
        found.append(_over_ball(symbols, row, leaf, whole, parts[0][0].kind is Kind.SQUARE, sets))
    return form.terms(kept), found


def _over_ball(
    symbols: Symbols,
    row: int,
    leaf: Term,
    form: Rows,
    squared: bool,
    sets: Mapping[cp.Expression, UncertaintySet],
) -> Quadratic:
    ball = sets[leaf.expression]._ball()
    assert ball
    nothing = np.zeros(0, dtype=np.int64)
    spread = Coefficients(form.size, nothing, nothing, Rows.zeros(0))
    for _, rows, own in symbols.coefficients(form):
        spread = Coefficients(form.size, rows[own.row], own.col, own.y)
    nominal = certain_part(form) + spread.dot(ball.center)
    return Quadratic(row, leaf.expression, ball, squared, nominal, spread.through(ball.basis))
