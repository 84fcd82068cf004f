"""A set as bounds, linear rows and cones, and minimizing many costs over it.

The solvers here expect a form whose numbers are of order one, as `Normalized.scaled` is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import Compilation
from rocvx.algebra.rows import ROUNDING
from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.cones import Cones
from rocvx.cone.lp import LinearProgram
from rocvx.cone.program import ConeProgram, with_entries
from rocvx.cone.settings import Settings
from rocvx.errors import RocvxError, SetError

_SIMPLEX_OPTIONS: dict[str, Any] = {
    "presolve": "off",
    "simplex_strategy": 0,  # lets HiGHS go on from the last vertex when only the cost has changed
    "dual_feasibility_tolerance": 1e-10,
}
# Clarabel's tolerances: the one to aim for, and the one to accept.
_TRIES = [
    Settings(options=dict.fromkeys(["tol_feas", "tol_gap_rel", "tol_gap_abs"], tolerance))
    for tolerance in (1e-10, 1e-8)
]
_ASYMPTOTIC = 1e7  # a "solution" this far beyond all the limits is chasing an asymptote
_SCALE_STEP = 1e5  # between the sizes at which a solution is sought
_BEYOND_LIMITS = 100  # times the largest limit: the largest such size
_TOO_SMALL = 1e-3  # of that size: a smaller solution would have been found at an earlier one
_UNSETTLED = (
    "The solver could not settle a question about this set. It may be badly scaled, have "
    "no interior, or be unbounded along a curve: rescale it, or intersect it with a Box."
)


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The first `size` entries of the points w that meet all of the following.

    lower <= w <= upper; A w <= b, with equality in the rows marked `equal`; and d − C w lies in
    `cones`, which are all curved. The other entries of w are called helpers.
    """

    size: int
    lower: np.ndarray
    upper: np.ndarray
    A: sp.csr_array
    b: np.ndarray
    equal: np.ndarray
    C: sp.csr_array
    d: np.ndarray
    cones: Cones

    @staticmethod
    def box(lower: np.ndarray, upper: np.ndarray) -> ConicForm:
        empty, none = sp.csr_array((0, len(lower))), np.zeros(0)
        return ConicForm(len(lower), lower, upper, empty, none, none > 0, empty, none, Cones())

    @staticmethod
    def linear(A: sp.sparray, b: np.ndarray, equal: np.ndarray) -> ConicForm:
        endless = np.full(A.shape[1], np.inf)
        return replace(ConicForm.box(-endless, endless), A=sp.csr_array(A), b=b, equal=equal)

    @staticmethod
    def of(z: cp.Variable, constraints: list[cp.Constraint]) -> ConicForm:
        """The values of `z` that CVXPY constraints allow."""
        # The objective only gives each entry of z a column, also if no constraint names it.
        problem = cp.Problem(cp.Minimize(cp.sum(z)), constraints or [cp.Variable() >= 0])
        compiled = Compilation(problem, reuse=False, options={})
        (*_, matrix, b), cones = compiled.data(), Cones(*compiled.cones)
        zero, nonneg = cones.zero, cones.nonneg
        every = np.arange(matrix.shape[1])
        entries = every[compiled.columns[z.id]].reshape(z.shape, order="F").ravel()
        A = sp.csr_array(sp.csc_array(matrix)[:, np.append(entries, np.delete(every, entries))])
        A.eliminate_zeros()
        unlimited = np.isposinf(b) & (np.arange(len(b)) >= zero)
        unlimited[zero + nonneg :] = False
        if not ((np.isfinite(b) | unlimited).all() and np.isfinite(A.data).all()):
            raise SetError("constraints hold NaN or infinite numbers.")
        rows = np.flatnonzero(~unlimited[: zero + nonneg])
        linear = ConicForm.linear(A[rows], b[rows], rows < zero)
        curved = {
            "C": A[zero + nonneg :],
            "d": b[zero + nonneg :],
            "cones": replace(cones, zero=0, nonneg=0),
        }
        return replace(linear, size=z.size, **curved)

    @staticmethod
    def meet(forms: Sequence[ConicForm]) -> ConicForm:
        """The intersection. Each form keeps helpers of its own."""
        size = forms[0].size
        ends = np.cumsum([size, *(form.width - size for form in forms)])
        picks = [
            sp.eye_array(ends[-1], format="csr")[np.r_[:size, start:end]]
            for start, end in pairwise(ends)
        ]
        A, C = (
            sp.csr_array(
                sp.vstack([getattr(f, name) @ p for f, p in zip(forms, picks, strict=True)])
            )
            for name in "AC"
        )
        b, equal, d = (np.concatenate([getattr(f, n) for f in forms]) for n in ("b", "equal", "d"))
        lower = [np.max([f.lower[:size] for f in forms], axis=0), *(f.lower[size:] for f in forms)]
        upper = [np.min([f.upper[:size] for f in forms], axis=0), *(f.upper[size:] for f in forms)]
        order = np.argsort(np.concatenate([form.cones.kinds for form in forms]), kind="stable")
        cones = sum((form.cones for form in forms), Cones())
        bounds = np.concatenate(lower), np.concatenate(upper)
        return ConicForm(size, *bounds, A, b, equal, C[order], d[order], cones)

    @property
    def width(self) -> int:
        return len(self.lower)

    @property
    def is_polyhedral(self) -> bool:
        return not len(self.d)

    @cached_property
    def matrix(self) -> sp.csr_array:
        """A above C."""
        if self.is_polyhedral:
            return self.A
        return sp.csr_array(sp.vstack([self.A, self.C], format="csr"))

    @property
    def limits(self) -> np.ndarray:
        """b above d."""
        return np.append(self.b, self.d)

    def slack(self, point: np.ndarray) -> np.ndarray:
        """`limits − matrix @ point`, with 0 where only rounding is left."""
        slack, terms = self.limits - self.matrix @ point, abs(self.matrix) @ np.abs(point)
        return np.where(np.abs(slack) > ROUNDING * terms, slack, 0.0)

    def with_matrix(self, matrix: sp.sparray, limits: np.ndarray) -> ConicForm:
        rows, count = sp.csr_array(matrix), len(self.b)
        if self.is_polyhedral:
            return replace(self, A=rows, b=limits, C=sp.csr_array((0, rows.shape[1])))
        return replace(self, A=rows[:count], b=limits[:count], C=rows[count:], d=limits[count:])

    def rows(self, keep: np.ndarray) -> ConicForm:
        """With only the marked linear rows."""
        if keep.all():
            return self
        return replace(self, A=self.A[keep], b=self.b[keep], equal=self.equal[keep])

    def columns(self, order: np.ndarray) -> ConicForm:
        """With only these columns, in this order. The others are held at zero."""
        bounded = replace(self, lower=self.lower[order], upper=self.upper[order])
        return bounded.with_matrix(self.matrix[:, order], self.limits)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        """CVXPY constraints that put the vector `z` in the set, with new helper variables."""
        w = cp.hstack([z, cp.Variable(self.width - self.size)]) if self.width > self.size else z
        linear = []
        for sign, side in (-1, self.lower), (1, self.upper):
            if len(finite := np.flatnonzero(np.isfinite(side))):
                linear.append(sign * (w[finite] - side[finite]) <= 0)
        if self.equal.any():
            linear.append(cp.Constant(self.A[self.equal]) @ w == self.b[self.equal])
        if not self.equal.all():
            linear.append(cp.Constant(self.A[~self.equal]) @ w <= self.b[~self.equal])
        if self.is_polyhedral:
            return linear
        curved = self.cones.constraints(self.d - cp.Constant(self.C) @ w)
        return linear + [constraint for constraint, _ in curved]


def row_of_entries(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def max_by(groups: np.ndarray, values: np.ndarray, count: int, empty: float = 0.0) -> np.ndarray:
    """The largest of the values in each group, and at least `empty`."""
    largest = np.full(count, empty)
    np.maximum.at(largest, groups, values)
    return largest


def min_by(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The smallest of the values in each group; inf where there are none."""
    return -max_by(groups, -values, count, -np.inf)


class Unsettled(RocvxError):
    """The solver gave neither an answer nor a proof that there is none."""

    def __init__(self, message: str = _UNSETTLED) -> None:  # unpickling passes the message
        super().__init__(message)


def solver_for(form: ConicForm) -> Simplex | InteriorPoint:
    """A solver for one caller's use: it holds state, so sets never keep one."""
    return Simplex(form) if form.is_polyhedral else InteriorPoint(form)


class Simplex:
    """One HiGHS model, in which each solve starts from the last one's basis."""

    def __init__(self, form: ConicForm) -> None:
        rows, columns = (np.where(form.equal, form.b, -np.inf), form.b), (form.lower, form.upper)
        self._lp = LinearProgram(np.zeros(form.width), form.A, rows, columns, **_SIMPLEX_OPTIONS)

    def fix(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Give new values to columns whose two bounds are equal."""
        self._lp.set_column_bounds(values, values, columns)

    def minimize(self, cost: np.ndarray) -> np.ndarray | None:
        """The minimizer, or None if the form is empty or the cost has no lower bound."""
        self._lp.set_costs(cost)
        if (status := self._lp.run()) == cp.SOLVER_ERROR:
            raise Unsettled
        return self._lp.x if status == cp.OPTIMAL else None


class InteriorPoint:
    """Clarabel. Where a face is optimal, it ends in the middle of the face."""

    def __init__(self, form: ConicForm) -> None:
        fixed, identity = form.lower == form.upper, sp.eye_array(form.width, format="csr")
        below, above = (np.isfinite(side) & ~fixed for side in (form.lower, form.upper))
        blocks = [
            (identity[fixed], form.lower[fixed]),
            (form.A[form.equal], form.b[form.equal]),
            (form.A[~form.equal], form.b[~form.equal]),
            (-identity[below], -form.lower[below]),
            (identity[above], form.upper[above]),
            (form.C, form.d),
        ]
        self._A = sp.csc_array(sp.vstack([block[0] for block in blocks], format="csr"))
        self._b = np.concatenate([block[1] for block in blocks])
        self._fixed, zero = np.flatnonzero(fixed), int(fixed.sum() + form.equal.sum())
        self._cones = replace(form.cones, zero=zero, nonneg=len(self._b) - len(form.d) - zero)

    def fix(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Give new values to columns whose two bounds are equal."""
        self._b[np.searchsorted(self._fixed, columns)] = values

    def minimize(self, cost: np.ndarray) -> np.ndarray | None:
        """The minimizer, or None if the form is empty or the cost has no lower bound."""
        if not len(self._b):
            return None if cost.any() else np.zeros(len(cost))
        # Distant limits seldom bind, so they are tried at their own scale only if all else fails.
        scale, settled = 1.0, False
        while scale == 1 or scale < _BEYOND_LIMITS * np.abs(self._b).max():
            try:
                point, settled = self._solve(cost, scale), True
            except Unsettled:
                point, settled = None, False
            if point is not None and (scale == 1 or np.abs(point).max() > _TOO_SMALL):
                return point * scale
            scale *= _SCALE_STEP
        if not settled:
            raise Unsettled
        return None

    def _solve(self, cost: np.ndarray, scale: float) -> np.ndarray | None:
        b, A, cones = self._b / scale, self._A, self._cones
        sizes, none = np.ones(len(b)), np.zeros(len(cost), dtype=bool)
        sizes[cones.zero : cones.linear] = np.maximum(b[cones.zero : cones.linear], 1.0)
        A = with_entries(A, A.data / sizes[A.indices])
        for settings in _TRIES:
            answer = run_clarabel(ConeProgram(cost, A, b / sizes, cones, none, none), settings)
            if answer.status in (cp.INFEASIBLE, cp.UNBOUNDED):
                return None
            if answer.status == cp.OPTIMAL and np.abs(answer.point).max() < _ASYMPTOTIC:
                return answer.x
        raise Unsettled


def within(form: ConicForm, distance: float) -> ConicForm:
    """The part of the form whose own entries are at most `distance` in size."""
    limit = np.where(np.arange(form.width) < form.size, distance, np.inf)
    return replace(form, lower=np.maximum(form.lower, -limit), upper=np.minimum(form.upper, limit))
