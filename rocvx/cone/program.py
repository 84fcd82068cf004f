"""A cone program as arrays, and a solver's answer to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import with_entries

_ROUNDED_ZERO = 1e-11  # absolute: a row without variables has nothing else to be measured against


@dataclass(frozen=True, eq=False)
class Cones:
    """The cones of the rows, in the rows' order and in Clarabel's conventions."""

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()  # their sizes
    semidefinite: tuple[int, ...] = ()  # their sides; each is a triangle, with √2 off the diagonal
    exponential: int = 0
    power: tuple[tuple[float, ...], ...] = ()  # the exponents of all rows but the last

    @property
    def linear(self) -> int:
        """The number of rows that are equalities or inequalities. They come first."""
        return self.zero + self.nonneg

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows of each curved cone."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        powers = [len(exponents) + 1 for exponents in self.power]
        return np.array([*self.second_order, *triangles, *[3] * self.exponential, *powers], int)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each curved cone."""
        return self.linear + np.cumsum(self.sizes) - self.sizes

    @property
    def beyond_second_order(self) -> bool:
        return len(self.sizes) > len(self.second_order)


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimize ½xᵀPx + cᵀx + offset, with b − Ax in `cones`.

    `integer` marks the whole entries of x, and `boolean` those of them that are 0 or 1. Every
    other bound is a row. `P` is None for a linear objective.
    """

    c: np.ndarray
    A: sp.csc_array
    b: np.ndarray
    cones: Cones
    integer: np.ndarray
    boolean: np.ndarray
    P: sp.csc_array | None = None
    offset: float = 0.0

    @cached_property
    def column(self) -> np.ndarray:
        """The column of each entry of `A.data`; `A.indices` holds its row."""
        return columns_of(self.A)

    @property
    def shared(self) -> np.ndarray:
        """Whether each entry of `A.data` shares its row with another, and so is no mere bound."""
        return (np.bincount(self.A.indices) > 1)[self.A.indices]

    @cached_property
    def is_mixed_integer(self) -> bool:
        return bool(self.integer.any())

    @property
    def is_linear(self) -> bool:
        return self.P is None and self.cones.linear == len(self.b)

    def objective(self, x: np.ndarray) -> float:
        """Without the offset."""
        return float(self.c @ x + (0.0 if self.P is None else x @ (self.P @ x) / 2))

    def settled(self) -> ConeProgram:
        """The same, with each row that no x can change written as 0 ≤ 1, 0 = 0 or 0 ≤ −1.

        A solver could not tell rounding in such a row from a small unit.
        """
        linear, A = self.cones.linear, self.A
        fixed = np.bincount(A.indices, A.data != 0, len(self.b)) == 0
        fixed |= np.isinf(self.b)
        fixed[linear:] = False
        if not fixed.any():
            return self
        equal = np.arange(len(self.b)) < self.cones.zero
        holds = np.where(equal, np.abs(self.b), -self.b) <= _ROUNDED_ZERO
        b = np.where(fixed, np.where(holds, 1.0 - equal, -1.0), self.b)
        return replace(self, A=with_entries(A, A.data * ~fixed[A.indices]), b=b)

    def with_equalities(self, A: sp.sparray, b: np.ndarray) -> ConeProgram:
        """The same, with the rows Ax = b put first."""
        cones = replace(self.cones, zero=self.cones.zero + len(b))
        stacked = sp.csc_array(sp.vstack([A, self.A]))
        return replace(self, A=stacked, b=np.append(b, self.b), cones=cones)

    def with_inequalities(self, A: sp.sparray, b: np.ndarray) -> ConeProgram:
        """The same, with the rows Ax <= b after its own linear rows."""
        if not len(b):
            return self
        at, own = self.cones.linear, sp.csr_array(self.A)
        blocks = [own, A] if at == len(self.b) else [own[:at], A, own[at:]]
        matrix = sp.csc_array(sp.vstack(blocks, format="csr"))
        cones = replace(self.cones, nonneg=self.cones.nonneg + len(b))
        return replace(self, A=matrix, b=np.insert(self.b, at, b), cones=cones).settled()

    def without_integers(self) -> ConeProgram:
        """The continuous relaxation."""
        picked = sp.eye_array(len(self.c), format="csr")[np.flatnonzero(self.boolean)]
        limits = np.repeat([1.0, 0.0], picked.shape[0])
        none = np.zeros_like(self.integer)
        relaxed = replace(self, integer=none, boolean=none)
        return relaxed.with_inequalities(sp.vstack([picked, -picked], format="csr"), limits)

    def at_integers(self, x: np.ndarray) -> ConeProgram:
        """The program in the continuous entries, with the integers fixed as in `x`."""
        free, whole = np.flatnonzero(~self.integer), x * self.integer
        b = self.b - self.A @ whole
        b[np.abs(b) <= _ROUNDED_ZERO * (abs(self.A) @ np.abs(whole))] = 0.0
        c, P, none = self.c, self.P, np.zeros(len(free), dtype=bool)
        if P is not None:
            c, P = c + P @ whole, sp.csc_array(P[:, free][free])
        return ConeProgram(c[free], self.A[:, free], b, self.cones, none, none, P).settled()


@dataclass(frozen=True)
class Answer:
    """What a solver said of a `ConeProgram`.

    Attributes
    ----------
    status : str
        One of CVXPY's statuses.
    x, z, slack : ndarray or None
        The point; the rows' multipliers, or a proof of infeasibility; the solver's own b − Ax.
    bound : float or None
        What the objective, without its offset, is proved not to beat.
    units : ndarray or None
        For each entry of x, the size that its error is measured against where it is near zero.
    """

    status: str
    x: np.ndarray | None = None
    z: np.ndarray | None = None
    slack: np.ndarray | None = None
    stats: Any = None
    bound: float | None = None
    units: np.ndarray | None = None
    reason: str = ""

    @property
    def point(self) -> np.ndarray:
        """`x`, of an answer that has one."""
        assert self.x is not None
        return self.x


def columns_of(matrix: sp.csc_array) -> np.ndarray:
    """The column of each stored entry."""
    return np.repeat(np.arange(matrix.shape[1]), matrix.indptr[1:] - matrix.indptr[:-1])
