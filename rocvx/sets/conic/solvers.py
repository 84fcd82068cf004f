"""Minimizing many costs over one conic form whose numbers are of order one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.lp import LinearProgram
from rocvx.cone.program import ConeProgram, with_entries
from rocvx.cone.settings import Settings
from rocvx.errors import RocvxError
from rocvx.sets.conic.form import ConicForm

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
