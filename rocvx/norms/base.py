"""What a norm must answer."""

from __future__ import annotations

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows
from rocvx.norms.exposure import Exposure, exposure_of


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

    def _bound(self, exposure: Exposure) -> Rows:
        """`_dual`, with no variables spent on rows that are numbers or have one entry."""
        coefficients = exposure.coefficients
        size, fixed = coefficients.size, coefficients.is_constant
        lone = ~fixed & (coefficients.counts == 1)
        parts = [Rows.zeros(size)]
        if fixed.any():
            numbers = coefficients.only(fixed)
            t = exposure_of(
                numbers.y.evaluate(), exposure.up[numbers.col], exposure.down[numbers.col]
            )
            dual = numbers.sum(t * self._align_entries(numbers, t))
            parts.append(Rows.constant(dual).collect(np.flatnonzero(fixed), size))
        if lone.any():
            unit = float(self._align(np.ones((1, 1)))[0, 0])
            parts.append(
                exposure.only(lone).total().scale(unit).collect(np.flatnonzero(lone), size)
            )
        if (rest := ~fixed & ~lone).any():
            parts.append(self._dual(exposure.only(rest)).collect(np.flatnonzero(rest), size))
        return Rows.total(parts)
