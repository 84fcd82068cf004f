"""Asking a solver about a set that has no closed form."""

from __future__ import annotations

import contextlib

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from rocvx.algebra.coefficients import Pattern
from rocvx.errors import RocvxError
from rocvx.geometry.conic_form import ConicForm

_TOLERANCES = (1e-10, 1e-8)
_NEAR = 1e-7
_FAR = 1e3
_ASYMPTOTIC = 1e7
_UNSETTLED = (
    "The solver could not settle a question about this set. It may be badly scaled, have "
    "no interior, or be unbounded along a curve: rescale it, or intersect it with a Box."
)


class Unsettled(RocvxError):
    """The solver gave neither an answer nor a proof that there is none."""

    def __init__(self, message: str = _UNSETTLED) -> None:  # unpickling passes the message
        super().__init__(message)


class Oracle:
    """Optimizes over the points origin + unit * w, for w in a conic form."""

    def __init__(self, form: ConicForm, origin: np.ndarray, unit: np.ndarray) -> None:
        self._form, self._origin, self._unit = form.balanced(), origin, unit
        self._size = len(origin)

    def best(
        self, y: np.ndarray, lenient: bool = False, central: bool = False
    ) -> np.ndarray | None:
        """A maximizer of y·z, or None.

        `lenient` overlooks growth as slow as a solver's error. `central` asks for the middle of
        the optimal face instead of one of its corners.
        """
        cost = np.zeros(self._form.A.shape[1])
        cost[: self._size] = -y * self._unit / (np.abs(y * self._unit).max() or 1.0)
        found = _minimize(self._form, cost, central)
        if found is None and lenient:
            reach = _FAR * (1 + np.abs(self._form.b).max(initial=0))
            near, far = (_minimize(self._within(k * reach), cost) for k in (1, 2))
            if near is not None and far is not None and cost @ (near - far) <= 10 * _NEAR * reach:
                found = near
        return None if found is None else self._origin + self._unit * found[: self._size]

    def _sides(self) -> sp.csr_array:
        entries = sp.eye_array(self._size, self._form.A.shape[1])
        return sp.vstack([entries, -entries])

    def _within(self, reach: float) -> ConicForm:
        return self._form.restricted(self._sides(), np.full(2 * self._size, reach))

    def member(self) -> np.ndarray | None:
        """Some point of the set, or None if it is empty."""
        return self.best(np.zeros(self._size))

    def maximize(
        self, pattern: Pattern, y: np.ndarray, lenient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        values, points = np.zeros(pattern.size), np.full(len(y), np.nan)
        for row, end in enumerate(np.cumsum(pattern.counts)):
            own = slice(end - pattern.counts[row], end)
            direction = np.zeros(self._size)
            direction[pattern.col[own]] = y[own]
            point = self.best(direction, lenient)
            values[row] = np.inf if point is None else direction @ point
            if point is not None:
                points[own] = point[pattern.col[own]]
        return values, points

    def contains(self, point: np.ndarray) -> bool:
        """Whether some member is within a relative hair of `point`, entry by entry."""
        w = (point - self._origin) / self._unit
        sizes = np.abs(w) + min(1.0, np.abs(self._form.b).max(initial=0) or 1.0)
        gap = sp.hstack([self._sides(), sp.csr_array(-np.tile(sizes, 2)[:, None])])
        cost = np.append(np.zeros(self._form.A.shape[1]), 1.0)
        found = _minimize(self._form.restricted(gap, np.append(w, -w)), cost)
        return found is not None and bool(found[-1] <= _NEAR)

    def middle(self) -> np.ndarray:
        """The mean of the points that are extreme along each axis, or else any member."""
        found = []
        for axis in range(self._size):
            for sign in 1, -1:
                with contextlib.suppress(Unsettled):
                    found.append(self.best(sign * (np.arange(self._size) == axis), central=True))
        points = [point for point in found if point is not None]
        return np.mean(points, axis=0) if points else np.asarray(self.member())


def _minimize(form: ConicForm, cost: np.ndarray, central: bool = False) -> np.ndarray | None:
    """The minimizer, or None if the form is empty or the cost has no lower bound."""
    scale = np.abs(form.b).max(initial=0) or 1.0
    if form.is_polyhedral and not central:
        return _by_simplex(form, cost, min(scale, 1.0))
    # A cone is the same at any scale, so b can be brought to about 1, where tolerances mean most.
    found = _by_interior_point(form, cost, scale)
    for _ in range(3):
        size = 0.0 if found is None else np.abs(found).max()
        if not 0 < size < scale / _FAR or scale <= 1:
            break
        scale = max(size, 1.0)  # the large limits are far away; the ones that bind are smaller
        with contextlib.suppress(Unsettled):
            again = _by_interior_point(form, cost, scale)
            found = found if again is None else again
    return found


def _by_simplex(form: ConicForm, cost: np.ndarray, scale: float) -> np.ndarray | None:
    A, b, split = form.A, form.b / scale, form.zero
    options = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-10}
    data = cost, A[split:], b[split:], A[:split], b[:split], (None, None)
    result = linprog(*data, options=options)
    if result.status == 4:  # presolve could not tell an empty problem from an unbounded one
        result = linprog(*data, options={**options, "presolve": False})
    if result.status not in (0, 2, 3):
        raise Unsettled
    return result.x * scale if result.status == 0 else None


def _by_interior_point(form: ConicForm, cost: np.ndarray, scale: float) -> np.ndarray | None:
    order, at = np.arange(len(form.b)), form.zero + form.nonneg + sum(form.second_order)
    for side in form.semidefinite:  # Clarabel reads the other triangle
        place = form.triangle(side)[0].reshape(side, side)[np.tril_indices(side)]
        order[at : at + len(place)], at = at + place, at + len(place)
    cones = [clarabel.ZeroConeT(form.zero), clarabel.NonnegativeConeT(form.nonneg)]
    cones += map(clarabel.SecondOrderConeT, form.second_order)
    cones += map(clarabel.PSDTriangleConeT, form.semidefinite)
    cones += [clarabel.ExponentialConeT()] * form.exponential
    cones += map(clarabel.PowerConeT, form.power)
    data = (
        sp.csc_matrix((len(cost),) * 2),
        cost,
        sp.csc_matrix(form.A[order]),
        form.b[order] / scale,
    )
    for tolerance in _TOLERANCES:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        result = clarabel.DefaultSolver(*data, cones, settings).solve()
        if str(result.status) in ("PrimalInfeasible", "DualInfeasible"):
            return None
        # A "solution" far beyond all the limits is chasing an asymptote.
        if str(result.status) == "Solved" and np.abs(result.x).max() < _ASYMPTOTIC:
            return np.array(result.x) * scale
    raise Unsettled
