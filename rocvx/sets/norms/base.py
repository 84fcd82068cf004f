"""What a norm must answer."""

from __future__ import annotations

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.rows import Rows
from rocvx.sets.norms.corners import budget_corners
from rocvx.sets.norms.exposure import Exposure, exposure_of


class Norm(ABC):
    """A norm that ignores signs, order and extra zeros. Arrays hold one vector per row."""

    _is_polyhedral = True

    @abstractmethod
    def _length(self, z: np.ndarray) -> np.ndarray:
        """The norm of each nonnegative row. May overwrite `z`."""

    @abstractmethod
    def _align(self, t: np.ndarray) -> np.ndarray:
        """For each nonnegative row t, a nonnegative z in the unit ball with the largest z·t."""

    @abstractmethod
    def _dual(self, exposure: Exposure) -> Rows:
        """An upper bound on the dual norm of each row's exposure that the solver can make tight."""

    @abstractmethod
    def _expression(self, z: cp.Expression) -> cp.Expression:
        """The sum of the norms of a CVXPY matrix's rows, to minimize or to bound above."""

    def _unit_ball(self, z: cp.Expression) -> list[cp.Constraint]:
        """That the vector `z` has norm at most 1. For a polyhedral norm, `z` is nonnegative."""
        if (gamma := self._budget(z.size)) is not None:
            return [z <= 1] * (gamma > 1 or z.size == 1) + [cp.sum(z) <= gamma] * (gamma < z.size)
        return [self._expression(cp.reshape(z, (1, z.size), order="C")) <= 1]

    def _budget(self, dimension: int) -> float | None:
        """Γ, if in this dimension the unit ball is ‖z‖∞ <= 1 with ‖z‖₁ <= Γ."""
        return None

    def _corners(self, rises: np.ndarray, falls: np.ndarray, limit: int) -> np.ndarray | None:
        """The unit ball's vertices, up to `limit`, where entries only rise or fall as marked."""
        gamma = self._budget(int((rises | falls).sum()))
        return None if gamma is None else budget_corners(rises, falls, gamma, limit)

    def _align_below(self, t: np.ndarray, caps: np.ndarray) -> np.ndarray | None:
        """`_align` with z <= caps <= 1, if that has a closed form."""
        gamma = self._budget(t.shape[1])
        return None if gamma is None else caps * cheapest_shares(-t, caps, np.full(len(t), gamma))

    def _check(self, dimension: int) -> None:  # noqa: B027 (most norms suit any dimension)
        """Raise `SetError` if the norm makes no sense in this dimension."""

    @property
    def _argument(self) -> float | Norm:
        """The norm as users write it."""
        return self

    def _align_entries(self, pattern: Pattern, t: np.ndarray) -> np.ndarray:
        """`_align` for ragged rows."""
        z, padded = np.zeros(len(t) + 1), np.append(t, 0.0)
        for _, table in pattern.buckets():
            z[table] = self._align(padded[table])
        return z[:-1]

    def _align_entries_below(
        self, pattern: Pattern, t: np.ndarray, caps: np.ndarray
    ) -> np.ndarray | None:
        """`_align_below` for ragged rows."""
        z, t, caps = np.zeros(len(t) + 1), np.append(t, 0.0), np.append(caps, 0.0)
        for _, table in pattern.buckets():
            if (found := self._align_below(t[table], caps[table])) is None:
                return None
            z[table] = found
        return z[:-1]

    def _bound(self, exposure: Exposure) -> Rows:
        """`_dual`, with no cone for a row that is numbers, or has one entry or one decision."""
        coefficients = exposure.coefficients
        size, fixed = coefficients.size, coefficients.is_constant
        lone = ~fixed & (coefficients.counts == 1)
        parts = [Rows.zeros(size)]
        if fixed.any():
            numbers = exposure.only(fixed)
            dual = self._dual_at(numbers, numbers.coefficients.y.evaluate())
            parts.append(Rows.constant(dual).collect(np.flatnonzero(fixed), size))
        if lone.any():
            unit = float(self._align(np.ones((1, 1)))[0, 0])
            parts.append(
                exposure.only(lone).total().scale(unit).collect(np.flatnonzero(lone), size)
            )
        if (multiples := ~fixed & ~lone & _is_multiple(coefficients)).any():
            # The worst case is then linear in that decision, on either side of zero.
            own = exposure.only(multiples)
            y, counts = own.coefficients.y, own.coefficients.counts
            up, down = (self._dual_at(own, way * y.weight) for way in (1, -1))
            each, keys = np.arange(len(counts)), Rows.of_keys(y.key[np.cumsum(counts) - 1])
            short = Exposure(own.program, Coefficients(len(each), each, each, keys), up, down)
            parts.append(short.total().collect(np.flatnonzero(multiples), size))
        if (rest := ~fixed & ~lone & ~multiples).any():
            parts.append(self._dual(exposure.only(rest)).collect(np.flatnonzero(rest), size))
        return Rows.total(parts)

    def _dual_at(self, exposure: Exposure, y: np.ndarray) -> np.ndarray:
        """Each row's dual norm, with numbers for its coefficients."""
        pattern = exposure.coefficients
        t = exposure_of(y, exposure.up[pattern.col], exposure.down[pattern.col])
        return pattern.sum(t * self._align_entries(pattern, t))


def _is_multiple(coefficients: Coefficients) -> np.ndarray:
    """Marks the rows in which each coefficient is a number times one and the same key."""
    y, row = coefficients.y, coefficients.row
    marks = coefficients.sum(y.counts != 1) == 0
    differs = (y.key[1:] != y.key[:-1]) & (np.diff(row[y.row]) == 0)
    marks[row[y.row[1:][differs]]] = False
    return marks


def cheapest_shares(prices: np.ndarray, amounts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """In each row, the share to take of each amount, cheapest first, to make up the total."""
    order = np.argsort(prices, axis=1)
    amounts = np.take_along_axis(amounts, order, axis=1)
    taken = np.clip(totals[:, None] - (np.cumsum(amounts, axis=1) - amounts), 0.0, amounts)
    shares = np.empty(prices.shape)
    np.put_along_axis(shares, order, taken / np.where(amounts > 0, amounts, 1.0), axis=1)
    return shares
