"""Conic duality: the counterpart of any set that is an affine slice of a cone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.power import bound_by_mean
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError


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

    @staticmethod
    def of(z: cp.Variable, constraints: list[cp.Constraint]) -> ConicForm:
        # The costs 1, 2, ... mark which columns of the solver's matrix are the entries of z.
        marks = np.arange(1.0, z.size + 1)
        objective = cp.Minimize(marks @ cp.reshape(z, (z.size,), order="C"))
        always = cp.Variable() >= 0  # SCS wants at least one constraint
        data = cp.Problem(objective, constraints or [always]).get_problem_data(cp.SCS)[0]
        if not (np.isfinite(data["b"]).all() and np.isfinite(data["A"].data).all()):
            raise SetError("constraints hold NaN or infinite numbers.")
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        A, cones = sp.csr_array(sp.csc_array(data["A"])[:, order]), data["dims"]
        sizes = tuple(cones.soc), tuple(cones.psd), cones.exp, tuple(cones.p3d)
        return ConicForm(A, data["b"], cones.zero, cones.nonneg, *sizes)

    def balanced(self) -> ConicForm:
        """The same set, with the largest coefficient of each linear row made 1."""
        unit = abs(self.A).max(axis=1).toarray().ravel()
        unit[(unit == 0) | (np.arange(len(unit)) >= self.zero + self.nonneg)] = 1.0
        return replace(self, A=sp.csr_array(sp.diags_array(1 / unit) @ self.A), b=self.b / unit)

    def restricted(self, A: sp.sparray, b: np.ndarray) -> ConicForm:
        """The same with A(z, u) <= b added. `A` may bring further columns."""
        own = sp.csr_array(self.A, copy=True)
        own.resize((len(self.b), A.shape[1]))
        stacked = sp.csr_array(sp.vstack([own[: self.zero], A, own[self.zero :]]))
        return replace(
            self, A=stacked, b=np.insert(self.b, self.zero, b), nonneg=self.nonneg + len(b)
        )

    @staticmethod
    def triangle(side: int) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's place in SCS's scaled triangle of a symmetric matrix, and its weight."""
        place = np.zeros((side, side), dtype=int)
        upper = np.triu_indices(side)
        place[upper] = place.T[upper] = np.arange(len(upper[0]))
        return place.ravel(), np.where(np.eye(side), 1.0, 0.5**0.5).ravel()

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
            place, weight = self.triangle(side)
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
