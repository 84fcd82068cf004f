"""The ℓp norms."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rocvx.algebra.power import bound_by_mean
from rocvx.algebra.rows import Rows
from rocvx.norms.base import Norm
from rocvx.norms.exposure import Exposure


@dataclass(frozen=True, repr=False)
class Lp(Norm):
    """(Σ|z|^p)^(1/p). Its dual is ℓq, with 1/p + 1/q = 1."""

    p: float

    @property
    def _is_polyhedral(self) -> bool:  # type: ignore[override]
        return self.p in (1, np.inf)

    @property
    def _argument(self) -> float:
        return int(self.p) if self.p.is_integer() else self.p

    def __repr__(self) -> str:
        return str(self._argument)

    def _length(self, z: np.ndarray) -> np.ndarray:
        if self.p == 2:
            return np.sqrt(np.einsum("ij,ij->i", z, z))
        if self.p == 1:
            return z.sum(axis=1)
        top = z.max(axis=1, initial=0.0)
        if self.p == np.inf:
            return top
        return top * (_ratio(z, top) ** self.p).sum(axis=1) ** (1 / self.p)

    def _align(self, t: np.ndarray) -> np.ndarray:
        if self.p == np.inf:
            return np.ones_like(t)
        if self.p == 1:
            return (np.arange(t.shape[1]) == t.argmax(axis=1)[:, None]).astype(float)
        z = _ratio(t, t.max(axis=1)) ** (1 / (self.p - 1))
        return _ratio(z, self._length(z))

    def _dual(self, exposure: Exposure) -> Rows:
        if self.p == np.inf:
            return exposure.total()
        program, pattern = exposure.program, exposure.coefficients
        if self.p == 2:
            t = exposure.signed()
            return Rows.total(
                [
                    program.lengths(t.take(table), len(rows)).collect(rows, pattern.size)
                    for rows, table in pattern.buckets()
                ]
            )
        bound = program.variables(pattern.size)
        if self.p == 1:
            exposure.at_most(bound.take(pattern.row))
        else:
            # Σ t^q <= bound^q holds when each t^q <= share * bound^(q - 1) and Σ share = bound.
            shares = program.variables(len(pattern.row))
            program.nonpositive(shares.collect(pattern.row, pattern.size) - bound)
            bound_by_mean(
                program, exposure.value(), shares, bound.take(pattern.row), 1 - 1 / self.p
            )
        return bound

    def _expression(self, z: cp.Expression) -> cp.Expression:
        if self.p in (1, 2, np.inf):
            return cp.sum(cp.norm(z, self._argument, axis=1))
        return cp.sum([cp.pnorm(z[i], self.p, max_denom=2**20) for i in range(z.shape[0])])


def _ratio(z: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return z / np.where(divisor > 0, divisor, 1.0)[:, None]
