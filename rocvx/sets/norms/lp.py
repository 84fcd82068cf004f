"""The ℓp norms."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program, bound_by_mean
from rocvx.algebra.rows import Rows
from rocvx.sets.norms.base import Norm
from rocvx.sets.norms.exposure import Exposure

_TINY = 1e-290  # near the least number that floating point can divide by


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

    def _budget(self, dimension: int) -> float | None:
        return {1.0: 1, np.inf: max(dimension, 1)}.get(self.p)

    def _align_below(self, t: np.ndarray, caps: np.ndarray) -> np.ndarray | None:
        if self._is_polyhedral:
            return super()._align_below(t, caps)
        # Below the caps z keeps its proportions, so the entries meet their caps in a known order.
        free = np.where(caps > 0, self._align(t) ** self.p, 0.0)
        if ((free < _TINY) & (t * caps > 0)).any():
            return None
        full = np.where(free > 0, caps**self.p, 0.0)
        levels = np.divide(full, free, np.zeros(t.shape), where=free > 0)
        order = np.argsort(levels, axis=1)
        capped, rest = (np.take_along_axis(each, order, axis=1) for each in (full, free))
        left, rest = (
            1 - np.cumsum(capped, axis=1) + capped,
            np.cumsum(rest[:, ::-1], axis=1)[:, ::-1],
        )
        level = np.divide(left, rest, np.zeros(t.shape), where=rest > 0).max(axis=1, keepdims=True)
        return np.minimum(full, level * free) ** (1 / self.p)

    def _dual(self, exposure: Exposure) -> Rows:
        if self.p == np.inf:
            return exposure.total()
        program, pattern = exposure.program, exposure.coefficients
        if self.p == 2:
            t = exposure.signed()
            return Rows.total(
                [
                    _lengths(program, t.take(table), len(rows)).collect(rows, pattern.size)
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


def _lengths(program: Program, vectors: Rows, count: int) -> Rows:
    """`program.lengths`, with one cone for an upper and a lower limit on the same expression."""
    width, span = vectors.size // count, int(vectors.key.max(initial=0)) + 1
    row, place = np.divmod(vectors.row, width)
    whole = Rows(count, row, place * span + vectors.key, vectors.weight)
    if not whole.counts.all():
        return program.lengths(vectors, count)
    distinct, same = whole.scale(np.sign(whole.weight[whole.starts])).distinct()
    place, key = np.divmod(distinct.key, span)
    fewer = Rows(distinct.size * width, distinct.row * width + place, key, distinct.weight)
    return program.lengths(fewer, distinct.size).take(same)


def _ratio(z: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    return z / np.where(divisor > 0, divisor, 1.0)[:, None]
