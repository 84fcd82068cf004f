"""Asking a solver about a set that has no closed form."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Pattern
from rocvx.errors import RocvxError

_TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
_DECIDED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
_NEAR = 1e-7
_DRAG = 1e-6


def run(problem: cp.Problem) -> str:
    """Solve to high accuracy, or else to the usual accuracy, or else refuse."""
    for options in _TIGHT, dict.fromkeys(_TIGHT, 1e-8), dict.fromkeys(_TIGHT, 1e-7):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=cp.CLARABEL, warm_start=False, **options)
            except cp.SolverError:
                continue
        if problem.status in _DECIDED:
            return problem.status
    raise RocvxError(
        "The solver could not settle a question about this set. It may be badly scaled or have no "
        "interior: rescale it, or state its flat directions as equalities."
    )


class Oracle:
    """Optimizes over `describe(z)`, in coordinates where z = origin + unit * w."""

    def __init__(
        self,
        describe: Callable[[cp.Expression], list[cp.Constraint]],
        origin: np.ndarray,
        unit: np.ndarray,
    ) -> None:
        self._origin, self._unit = origin, unit
        self._w, self._given = cp.Variable(len(origin)), cp.Parameter(len(origin))
        inside = describe(origin + cp.multiply(unit, self._w))
        self._linear = cp.Problem(cp.Maximize(self._given @ self._w), inside)
        damped = self._given @ self._w - _DRAG * cp.norm(self._w, 1)
        self._damped = cp.Problem(cp.Maximize(damped), inside)
        self._nearest = cp.Problem(cp.Minimize(cp.norm(self._w - self._given, "inf")), inside)

    def best(self, y: np.ndarray, lenient: bool = False) -> np.ndarray | None:
        """A maximizer of y·z, or None. `lenient` overlooks growth as slow as a solver's error."""
        scaled = y * self._unit
        self._given.value = scaled / (np.abs(scaled).max() or 1.0)
        for problem in [self._linear, self._damped][: 1 + lenient]:
            if run(problem) == cp.OPTIMAL:
                return self._origin + self._unit * self._w.value
        return None

    def member(self) -> np.ndarray | None:
        """Some point of the set, or None if it is empty."""
        return self.best(np.zeros(len(self._origin)))

    def maximize(
        self, pattern: Pattern, y: np.ndarray, lenient: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        values, points = np.zeros(pattern.size), np.full(len(y), np.nan)
        ends = np.cumsum(pattern.counts)
        for row, end in enumerate(ends):
            own = slice(end - pattern.counts[row], end)
            direction = np.zeros(len(self._origin))
            direction[pattern.col[own]] = y[own]
            point = self.best(direction, lenient)
            values[row] = np.inf if point is None else direction @ point
            if point is not None:
                points[own] = point[pattern.col[own]]
        return values, points

    def contains(self, point: np.ndarray) -> bool:
        self._given.value = scaled = (point - self._origin) / self._unit
        run(self._nearest)
        return bool(self._nearest.value <= _NEAR * max(1.0, np.abs(scaled).max()))

    def middle(self) -> np.ndarray:
        """The mean of the points that are extreme along each axis, or else any member."""
        size = len(self._origin)
        extremes = [
            self.best(sign * (np.arange(size) == axis)) for axis in range(size) for sign in (1, -1)
        ]
        found = [point for point in extremes if point is not None]
        return np.mean(found, axis=0) if found else np.asarray(self.member())
