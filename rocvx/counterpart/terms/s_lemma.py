"""The worst case of a Euclidean length, or of any quadratic, over one ellipsoid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.sets.base import Ball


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
        return [np.searchsorted(self._latent, each) for each in indexes]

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
        radius = radius.value if isinstance(radius, cp.Parameter) else radius
        nominal, used, (col, left, right) = (
            self.nominal.evaluate(values),
            self._latent,
            self._places,
        )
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
    z, low = np.zeros(len(pull)), high * 1e-18
    for _ in range(80 if high else 0):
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
