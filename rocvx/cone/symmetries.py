"""The changes of the rows' units that leave a program's cones as they are."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from rocvx.cone.program import ConeProgram


class Symmetries:
    """Which logarithms of row factors are allowed: `freedom @ θ`, for any θ.

    One factor for a whole cone is not enough. CVXPY writes x² ≤ t as ‖(1 − t, 2x)‖ ≤ 1 + t, where
    no such factor can give x and t units of their own. So that cone is read as 4x² ≤ 2 · 2t, whose
    sides scale apart; a semidefinite matrix is scaled as DMD; and the last row of an exponential
    cone is scaled by adding to the first.

    Attributes
    ----------
    A, b : sparse array and ndarray
        The rows that the factors apply to.
    freedom : sparse array or None
        None where every row is linear, and so has a factor of its own.
    """

    def __init__(self, program: ConeProgram) -> None:
        self.A, self.b, self.freedom, self._size = program.A, program.b, None, len(program.b)
        cones, self._sides = program.cones, None
        if not len(cones.sizes):
            return
        kinds = np.cumsum([len(cones.second_order), len(cones.semidefinite), cones.exponential])
        second, semidefinite, self._exponential, power = np.split(cones.starts, kinds)
        rotated = _rotated(program, second[np.array(cones.second_order, int) > 2])
        if len(rotated):
            self._sides = _sum_and_difference(rotated, self._size)
            self.A, self.b = sp.csc_array(self._sides @ program.A), self._sides @ program.b
        cone = np.repeat(cones.linear + np.arange(len(cones.sizes)), cones.sizes)
        parts = [
            self._columns(np.arange(self._size), np.append(np.arange(cones.linear), cone), 1.0),
            self._each(rotated, [0, 1], [1.0, -1.0]),
            self._each(self._exponential, [2], [1.0]),
        ]
        for start, side in zip(semidefinite, cones.semidefinite, strict=True):
            rows = np.tile(start + np.arange(side * (side + 1) // 2), 2)
            parts.append(self._columns(rows, np.concatenate(np.tril_indices(side)), 1.0))
        if len(power):  # a factor f on a base is a factor f ** exponent on the last row
            counts = np.array([len(exponents) for exponents in cones.power])
            last, each = np.repeat(power + counts, counts), np.arange(counts.sum())
            bases = last + each - np.repeat(np.cumsum(counts), counts)
            weights = np.append(np.ones(len(each)), np.concatenate(cones.power))
            parts.append(self._columns(np.append(bases, last), np.tile(each, 2), weights))
        self.freedom = sp.hstack([part for part in parts if part.shape[1]], format="csr")

    def _columns(
        self, row: np.ndarray, column: np.ndarray, weight: np.ndarray | float
    ) -> sp.coo_array:
        shape = self._size, int(column.max(initial=-1)) + 1
        return sp.coo_array((np.ones(len(row)) * weight, (row, column)), shape)

    def _each(self, starts: np.ndarray, offsets: list[int], weights: list[float]) -> sp.coo_array:
        column = np.repeat(np.arange(len(starts)), len(offsets))
        return self._columns(
            np.add.outer(starts, offsets).ravel(), column, np.tile(weights, len(starts))
        )

    def transform(self, logs: np.ndarray) -> np.ndarray | list[sp.csr_array]:
        """The factors 2 ** `logs` as a map of the program's own rows: a vector, if it is diagonal.

        Otherwise it is some matrices to apply in turn. Their product would round small factors off.
        """
        factors = np.exp2(logs)
        if self.freedom is None or (self._sides is None and not len(self._exponential)):
            return factors
        first = self._exponential
        shift = np.log(2) * (logs[first + 2] - logs[first]) * factors[first]
        matrix = sp.diags_array(factors) + sp.coo_array(
            (shift, (first, first + 1)), (self._size,) * 2
        )
        if (sides := self._sides) is None:
            return [matrix]
        return [sides, matrix, sp.diags_array(1 / (sides @ sides).diagonal()) @ sides]


def _rotated(program: ConeProgram, starts: np.ndarray) -> np.ndarray:
    """The second-order cones whose first two rows are a sum and a difference."""
    if not len(starts):
        return starts
    rows = sp.csr_array(program.A)
    first, second = rows[starts], rows[starts + 1]
    differ = abs(abs(first) - abs(second)).sum(axis=1)
    return starts[(differ == 0) & (np.abs(program.b[starts]) == np.abs(program.b[starts + 1]))]


def _sum_and_difference(starts: np.ndarray, size: int) -> sp.csr_array:
    diagonal = np.ones(size)
    diagonal[starts + 1] = -1.0
    above = sp.coo_array((np.ones(len(starts)), (starts, starts + 1)), (size, size))
    return sp.csr_array(sp.diags_array(diagonal) + above + above.T)
