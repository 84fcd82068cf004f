"""A cone program as arrays, and a solver's answer to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from rocvx.cone.cones import Cones

ROUNDED_ZERO = 1e-11  # absolute: a row without variables has nothing else to be measured against


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimize ½xᵀPx + cᵀx + offset, with b − Ax in `cones`.

    `integer` marks the whole entries of x, and `boolean` those of them that are 0 or 1. Every
    other bound is a row. `P` is None for a linear objective. The user's own objective is `unit`
    times this one, so `unit` is negative where the user maximizes.
    """

    c: np.ndarray
    A: sp.csc_array
    b: np.ndarray
    cones: Cones
    integer: np.ndarray
    boolean: np.ndarray
    P: sp.csc_array | None = None
    offset: float = 0.0
    unit: float = 1.0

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

    def reduced_costs(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Px + c + Aᵀz, which is zero at an optimum and its multipliers."""
        priced = np.bincount(self.column, self.A.data * z[self.A.indices], len(x))
        return self.c + priced + (0.0 if self.P is None else self.P @ x)

    def users_value(self, objective: float) -> float:
        """A value of `objective`, as one of the user's own objective."""
        return self.unit * (objective + self.offset)

    def users_gap(self, objective: float, bound: float) -> float:
        """The gap between two values of `objective`, against the user's own value of the first."""
        size, gap = abs(objective + self.offset), abs(float(objective) - float(bound))
        return gap / size if 0 < size < np.inf else np.inf if gap else 0.0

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
        holds = np.where(equal, np.abs(self.b), -self.b) <= ROUNDED_ZERO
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
        at, rows = self.cones.linear, sp.csr_array(self.A)
        blocks = [rows, A] if at == len(self.b) else [rows[:at], A, rows[at:]]
        matrix = sp.csc_array(sp.vstack(blocks, format="csr"))
        cones = replace(self.cones, nonneg=self.cones.nonneg + len(b))
        return replace(self, A=matrix, b=np.insert(self.b, at, b), cones=cones).settled()

    def with_offset_column(self) -> ConeProgram:
        """The same, with the offset as the cost of a last column, which is held at 1."""
        none, last = sp.csc_array((len(self.b), 1)), sp.eye_array(1, len(self.c) + 1, k=len(self.c))
        wider = ConeProgram(
            *(np.append(self.c, self.offset), sp.csc_array(sp.hstack([self.A, none])), self.b),
            *(self.cones, np.append(self.integer, False), np.append(self.boolean, False)),
            None if self.P is None else sp.csc_array(sp.block_diag([self.P, [[0.0]]])),
            unit=self.unit,
        )
        return wider.with_equalities(last, np.ones(1))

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
        b[np.abs(b) <= ROUNDED_ZERO * (abs(self.A) @ np.abs(whole))] = 0.0
        c, P, none = self.c, self.P, np.zeros(len(free), dtype=bool)
        if P is not None:
            c, P = c + P @ whole, sp.csc_array(P[:, free][free])
        return ConeProgram(c[free], self.A[:, free], b, self.cones, none, none, P).settled()


class BoundRows:
    """A program's inequalities that have one entry, as the bounds that most solvers prefer.

    Attributes
    ----------
    lower, upper : ndarray
        The bounds of the columns, those of booleans too. Bounds that would cross stay rows.
    rest : ndarray
        The places of the other rows.
    """

    def __init__(self, program: ConeProgram) -> None:
        A, cones, self._b = program.A, program.cones, program.b
        single = np.bincount(A.indices, A.data != 0, len(program.b)) == 1
        single[: cones.zero] = single[cones.linear :] = False
        entries = np.flatnonzero(single[A.indices] & (A.data != 0))
        self._take(program, entries)
        if (crossed := self.lower > self.upper).any():
            self._take(program, entries[~crossed[self._column]])
        self.rest = np.delete(np.arange(len(program.b)), self._row)

    def _take(self, program: ConeProgram, entries: np.ndarray) -> None:
        self._row, self._column = program.A.indices[entries], program.column[entries]
        self._weight = weight = program.A.data[entries]
        self._limit = limit = program.b[self._row] / weight
        self.lower, self.upper = np.where(program.boolean, [[0.0], [1.0]], [[-np.inf], [np.inf]])
        np.maximum.at(self.lower, self._column[weight < 0], limit[weight < 0])
        np.minimum.at(self.upper, self._column[weight > 0], limit[weight > 0])

    def multipliers(self, of_rest: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
        """Those of all rows. A reduced cost goes to one of the rows that gave the binding bound."""
        column, z = self._column, np.zeros(len(self._b))
        z[self.rest] = of_rest
        price = -reduced_costs[column] / self._weight
        bound = np.where(self._weight > 0, self.upper[column], self.lower[column])
        binding = np.flatnonzero((price > 0) & (self._limit == bound))
        binding = binding[np.unique(column[binding], return_index=True)[1]]
        z[self._row[binding]] = price[binding]
        return z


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


def with_entries(matrix: sp.csc_array, data: np.ndarray) -> sp.csc_array:
    """A matrix of the same pattern."""
    return sp.csc_array((data, matrix.indices, matrix.indptr), matrix.shape)


def columns_of(matrix: sp.csc_array) -> np.ndarray:
    """The column of each stored entry."""
    return np.repeat(np.arange(matrix.shape[1]), matrix.indptr[1:] - matrix.indptr[:-1])
