"""Minimizing many costs over one conic form whose numbers are of order one."""

from __future__ import annotations

from dataclasses import replace

import clarabel
import highspy
import numpy as np
import scipy.sparse as sp

from rocvx.cone.threads import run_small
from rocvx.errors import RocvxError
from rocvx.sets.conic.form import ConicForm

_SIMPLEX_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_strategy": 0,  # lets HiGHS go on from the last vertex when only the cost has changed
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
_TOLERANCES = (1e-10, 1e-8)  # Clarabel's: the one to aim for, and the one to accept
_ASYMPTOTIC = 1e7  # a "solution" this far beyond all the limits is chasing an asymptote
_SCALE_STEP = 1e5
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
        lp, self._highs = highspy.HighsLp(), highspy.Highs()
        lp.num_row_, lp.num_col_ = form.A.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = np.zeros(form.width), form.lower, form.upper
        lp.row_lower_, lp.row_upper_ = np.where(form.equal, form.b, -np.inf), form.b
        matrix, by_column = lp.a_matrix_, sp.csc_array(form.A)
        matrix.start_, matrix.index_ = by_column.indptr, by_column.indices
        matrix.value_ = by_column.data
        for name, value in _SIMPLEX_OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._highs.passModel(lp)
        self._columns = np.arange(form.width, dtype=np.int32)

    def fix(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Give new values to columns whose two bounds are equal."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), values, values)

    def minimize(self, cost: np.ndarray) -> np.ndarray | None:
        """The minimizer, or None if the form is empty or the cost has no lower bound."""
        highs, known = self._highs, highspy.HighsModelStatus
        highs.changeColsCost(len(cost), self._columns, cost)
        for _ in range(2):
            run_small(highs)
            status = highs.getModelStatus()
            if status == known.kOptimal:
                return np.array(highs.getSolution().col_value)
            if status in (known.kInfeasible, known.kUnbounded, known.kUnboundedOrInfeasible):
                return None
            highs.clearSolver()
        raise Unsettled


class InteriorPoint:
    """Clarabel. Where a face is optimal, it ends in the middle of the face."""

    def __init__(self, form: ConicForm) -> None:
        fixed, identity = form.lower == form.upper, sp.eye_array(form.width, format="csr")
        below, above = (np.isfinite(side) & ~fixed for side in (form.lower, form.upper))
        order = np.arange(len(form.d))
        for rows in form.cones.matrices():  # Clarabel reads the other triangle
            order[rows.min() : rows.max() + 1] = rows[np.tril_indices(len(rows))]
        blocks = [
            (identity[fixed], form.lower[fixed]),
            (form.A[form.equal], form.b[form.equal]),
            (form.A[~form.equal], form.b[~form.equal]),
            (-identity[below], -form.lower[below]),
            (identity[above], form.upper[above]),
            (form.C[order], form.d[order]),
        ]
        self._A = sp.csc_matrix(sp.vstack([block[0] for block in blocks], format="csr"))
        self._b = np.concatenate([block[1] for block in blocks])
        self._form, self._fixed = form, np.flatnonzero(fixed)
        self._zero = int(fixed.sum() + form.equal.sum())
        self._linear = len(self._b) - len(form.d)
        self._no_squares = sp.csc_matrix((form.width, form.width))

    def fix(self, columns: np.ndarray, values: np.ndarray) -> None:
        """Give new values to columns whose two bounds are equal."""
        self._b[np.searchsorted(self._fixed, columns)] = values

    def minimize(self, cost: np.ndarray) -> np.ndarray | None:
        """The minimizer, or None if the form is empty or the cost has no lower bound."""
        if not len(self._b):
            return None if cost.any() else np.zeros(len(cost))
        # Distant limits seldom bind, so they are tried at their own scale only if all else fails.
        scale, settled = 1.0, False
        while scale == 1 or scale < 100 * np.abs(self._b).max():
            try:
                found, settled = self._solve(cost, scale), True
            except Unsettled:
                found, settled = None, False
            if found is not None and (scale == 1 or np.abs(found).max() > 1e-3):
                return found * scale
            scale *= _SCALE_STEP
        if not settled:
            raise Unsettled
        return None

    def _solve(self, cost: np.ndarray, scale: float) -> np.ndarray | None:
        b, A = self._b / scale, self._A.copy()
        sizes = np.ones(len(b))
        sizes[self._zero : self._linear] = np.maximum(b[self._zero : self._linear], 1.0)
        A.data /= sizes[A.indices]
        for tolerance in _TOLERANCES:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
            data = self._no_squares, cost, A, b / sizes, self._cones(), settings
            result = clarabel.DefaultSolver(*data).solve()
            if str(result.status) in ("PrimalInfeasible", "DualInfeasible"):
                return None
            if str(result.status) == "Solved" and np.abs(result.x).max() < _ASYMPTOTIC:
                return np.array(result.x)
        raise Unsettled

    def _cones(self) -> list:
        curved = self._form.cones
        return [
            clarabel.ZeroConeT(self._zero),
            clarabel.NonnegativeConeT(self._linear - self._zero),
            *map(clarabel.SecondOrderConeT, curved.second_order),
            *map(clarabel.PSDTriangleConeT, curved.semidefinite),
            *[clarabel.ExponentialConeT()] * curved.exponential,
            *map(clarabel.PowerConeT, curved.power),
        ]


def within(form: ConicForm, distance: float) -> ConicForm:
    """The part of the form whose own entries are at most `distance` in size."""
    limit = np.where(np.arange(form.width) < form.size, distance, np.inf)
    return replace(form, lower=np.maximum(form.lower, -limit), upper=np.minimum(form.upper, limit))
