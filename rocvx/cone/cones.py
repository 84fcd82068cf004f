"""A product of cones: the one description that programs and sets share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

SECOND_ORDER, SEMIDEFINITE, EXPONENTIAL, POWER = range(4)


def triangle_weights(side: int) -> np.ndarray:
    """What turns the rows of a semidefinite cone, as `Cones.matrices` places them, into entries."""
    return np.where(np.eye(side), 1.0, 0.5**0.5)


@dataclass(frozen=True)
class Cones:
    """The cones of a program's rows, in the rows' order and in Clarabel's conventions.

    The equalities and inequalities come first. The other rows are called curved, and all the
    methods number them from 0.

    Attributes
    ----------
    zero, nonneg : int
        The numbers of equalities and of inequalities.
    second_order : tuple of int
        The sizes of the cones. The first row of each, its head, bounds the length of the others.
    semidefinite : tuple of int
        The sides of the matrices. Each is its lower triangle row by row, with √2 off the diagonal.
    exponential : int
        The number of triples with y exp(x / y) <= z.
    power : tuple of float
        The exponent a of each triple with |z| <= x**a * y**(1 - a).
    """

    zero: int = 0
    nonneg: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    def __add__(self, other: Cones) -> Cones:
        return Cones(*(a + b for a, b in zip(self.fields, other.fields, strict=True)))

    @property
    def fields(self) -> tuple[Any, ...]:
        curved = self.second_order, self.semidefinite, self.exponential, self.power
        return self.zero, self.nonneg, *curved

    @property
    def linear(self) -> int:
        """The number of rows that are equalities or inequalities."""
        return self.zero + self.nonneg

    @property
    def beyond_second_order(self) -> bool:
        return len(self.sizes) > len(self.second_order)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows of each curved cone."""
        triangles = [side * (side + 1) // 2 for side in self.semidefinite]
        triples = [3] * (self.exponential + len(self.power))
        return np.array([*self.second_order, *triangles, *triples], int)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each curved cone."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each curved row, one of `SECOND_ORDER`, `SEMIDEFINITE`, `EXPONENTIAL` and `POWER`."""
        counts = len(self.second_order), len(self.semidefinite), self.exponential, len(self.power)
        return np.repeat(np.repeat(np.arange(4), counts), self.sizes)

    @property
    def heads(self) -> np.ndarray:
        """The first row of each second-order cone."""
        return self.starts[: len(self.second_order)]

    def triples(self, kind: int) -> np.ndarray:
        """The three rows of each `EXPONENTIAL` or `POWER` cone, a cone to a column."""
        return np.flatnonzero(self.kinds == kind).reshape(-1, 3).T

    def matrices(self) -> list[np.ndarray]:
        """For each semidefinite cone, the row of each entry of its matrix."""
        matrices = []
        for start, side in zip(self.starts[len(self.heads) :], self.semidefinite, strict=False):
            lower, rows = np.tril_indices(side), np.zeros((side, side), dtype=int)
            rows[lower] = rows.T[lower] = start + np.arange(len(lower[0]))
            matrices.append(rows)
        return matrices

    def constraints(self, s: cp.Expression) -> Iterator[tuple[cp.Constraint, list[np.ndarray]]]:
        """CVXPY constraints that put the curved rows `s` in the cones, and each argument's rows."""

        def at(rows: np.ndarray) -> cp.Expression:
            return cp.reshape(s[rows.ravel("F")], rows.shape, order="F")

        for size in sorted(set(self.second_order)):
            heads = self.heads[np.array(self.second_order) == size]
            tails = np.add.outer(np.arange(1, size), heads)
            yield (cp.SOC(s[heads], at(tails)) if size > 1 else s[heads] >= 0), [heads, tails]
        for rows in self.matrices():
            yield cp.multiply(triangle_weights(len(rows)), at(rows)) >> 0, [rows]
        if self.exponential:
            x, y, z = self.triples(EXPONENTIAL)
            yield cp.ExpCone(s[x], s[y], s[z]), [x, y, z]
        if self.power:
            x, y, z = self.triples(POWER)
            yield cp.PowCone3D(s[x], s[y], s[z], np.array(self.power)), [x, y, z]

    @cached_property
    def means(self) -> sp.csr_array:
        """Row i of a member is at most about the geometric mean of the rows, weighted by row i.

        Dividing each row by such a mean of any positive numbers maps the cones onto themselves.
        """
        leads = np.repeat(self.heads, np.array(self.second_order, int))
        parts: list[tuple[np.ndarray, np.ndarray, Any]] = [(np.arange(len(leads)), leads, 1.0)]
        for rows in self.matrices():
            lower = np.tril_indices(len(rows))
            parts += [(rows[lower], np.diag(rows)[end], 0.5) for end in lower]
        triples = self.triples(EXPONENTIAL)
        parts += [(place, triples[lead], 0.5) for place in triples for lead in (1, 2)]
        (x, y, z), share = self.triples(POWER), np.array(self.power)
        parts += [(x, x, 1.0), (y, y, 1.0), (z, x, share), (z, y, 1 - share)]
        weight = np.concatenate([np.broadcast_to(part[2], len(part[0])) for part in parts])
        row, column = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
        return sp.csr_array((weight, (row, column)), shape=(len(self.kinds),) * 2)

    def row_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """The size of each row, from the positive (or unknown, NaN) size of each on its own."""
        return np.exp(self.means @ np.log(sizes))

    @cached_property
    def relaxation(self) -> sp.csr_array:
        """A matrix R with R s >= 0 for every member s."""
        identity = sp.eye_array(len(self.kinds), format="csr")
        x, y, z = (identity[rows] for rows in self.triples(EXPONENTIAL))
        others = self.kinds != EXPONENTIAL
        slack = sp.diags_array(np.where(self.kinds == SEMIDEFINITE, 2**0.5, 1.0)) @ self.means
        leads = identity[others & (self.means.diagonal() == 1)]
        rest = others & (self.means.diagonal() < 1)
        parts = leads, (slack - identity)[rest], (slack + identity)[rest], y, z, z - y - x
        return sp.csr_array(sp.vstack(parts))
