"""Conic duality: the counterpart of any set that is an affine slice of a cone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.power import bound_by_mean
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The points z for which some u puts b − A(z, u) in a product of cones, in SCS's order.

    The largest yᵀz is the least bᵀλ over λ in the dual cone with Aᵀλ = (y, 0).
    """

    A: sp.csr_array
    b: np.ndarray
    zero: int
    nonneg: int
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()
    exponential: int = 0
    power: tuple[float, ...] = ()

    @property
    def is_polyhedral(self) -> bool:
        return len(self.b) == self.zero + self.nonneg

    def dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        rows, (height, width) = coefficients.size, self.A.shape
        dual = program.variables(rows * height)
        each_row = sp.eye_array(rows)
        program.zero(dual.premultiply(sp.kron(each_row, self.A.T)) - coefficients.dense(width))

        def part(offsets: np.ndarray) -> Rows:
            return dual.take(np.arange(rows)[:, None] * height + offsets)

        at = self.zero + self.nonneg
        program.nonpositive(-part(np.arange(self.zero, at)))
        for size in self.second_order:
            if size == 1:
                program.nonpositive(-part(np.array([at])))
            else:
                program.second_order(part(np.array([at])), part(np.arange(at + 1, at + size)))
            at += size
        for side in self.semidefinite:
            place, weight = _unpack_triangle(side)
            for row in range(rows):
                program.semidefinite(dual.take(row * height + at + place).scale(weight))
            at += side * (side + 1) // 2
        if self.exponential:
            u, v, w = (part(at + 3 * np.arange(self.exponential) + i) for i in range(3))
            program.relative_entropy(-u, w, v - u)
            at += 3 * self.exponential
        for share in self.power:
            u, v, w = (part(np.array([at + i])) for i in range(3))
            reach = program.magnitude(w)
            bound_by_mean(program, reach, u.scale(1 / share), v.scale(1 / (1 - share)), share)
            at += 3
        return dual.premultiply(sp.kron(each_row, sp.csr_array(self.b[None])))


def _unpack_triangle(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry of a symmetric matrix stands in SCS's scaled triangle, and its weight."""
    place = np.zeros((side, side), dtype=int)
    upper = np.triu_indices(side)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    return place.ravel(), np.where(np.eye(side), 1.0, 0.5**0.5).ravel()
