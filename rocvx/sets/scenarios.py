"""The convex hull of a list of points."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, snapped
from rocvx.algebra.spectral import subspaces
from rocvx.errors import DataError, SetError
from rocvx.sets.arguments import ON_BOUNDARY, LabelledNumbers, Numbers, entrywise
from rocvx.sets.base import UncertaintySet
from rocvx.sets.exposure import row_units
from rocvx.sets.geometry import Listed
from rocvx.tables.labels import attach, listing
from rocvx.tables.reading import read_table

_TINY = 1e-300  # the unit of an entry that is always 0: small, but safe to divide by
_RESIDUAL = 1e-8  # of an entry's range: how far an average of the points may miss a member
_NNLS_STEPS = 50  # for each row or column; SciPy's default of 3 can stop short


class Scenarios(UncertaintySet):
    """Every weighted average of a list of points. By default the centre is their mean.

    A row that is convex in the uncertainty holds over this set if it holds at each point. A term
    that is concave in it is bounded over all the averages too. Any other arithmetic, such as
    `z[0] * z[1]`, and an exact rule, hold at the listed points alone.

    Parameters
    ----------
    points : array_like or DataFrame
        A point in each row. A DataFrame's columns label the set.
    center : array_like, Series or label, optional
        The nominal case, such as "no outage": a point of the set, or the label of a row of
        `points`. A number always stands for the value of every entry, never for a row.

    Raises
    ------
    SetError
        If `points` is empty or holds anything but finite numbers, or `center` is not in the set.

    Examples
    --------
    >>> Scenarios([[0, 0], [2, 1], [1, 3]]).support([1, 1])
    4.0
    >>> Scenarios([[1, 1], [0, 1], [1, 0]], center=[1, 1]).center
    array([1., 1.])
    """

    _is_polyhedral = True

    def __init__(self, points: Numbers, *, center: Numbers | Hashable | None = None) -> None:
        try:
            table = read_table(points, what="points")
        except DataError as error:
            raise SetError(str(error).replace('pass missing="drop"', "drop those rows")) from None
        self._shape, self._labels, self._index = table.shape, table.labels, table.index
        self._points = table.values.copy()
        low, high = self._points.min(axis=0), self._points.max(axis=0)
        self._range = high - low
        self._center = np.clip(snapped(self._points.mean(axis=0), self._range), low, high)
        self._origin = np.clip(0.0, low, high)  # near the points, and keeps their zeros
        self._names_center = center is not None
        if center is not None:
            self._center = self._read_center(center)

    def _read_center(self, center: Any) -> np.ndarray:
        rows = [] if self._index is None else list(self._index)
        if isinstance(center, Hashable) and not isinstance(center, Real):
            if rows.count(center) == 1:
                return self._points[rows.index(center)]
            if not isinstance(center, tuple) or center in rows:
                known = f"Its rows are {listing(rows)}" if rows else "Its rows have no labels"
                raise SetError(
                    f"center is {center!r}, which does not name exactly one row of points. {known}."
                )
        point = entrywise(center, "center", self._shape, self._labels)
        if not ((self._points == point).all(axis=1).any() or self._contains(point[None])[0]):
            raise SetError(
                "center is no weighted average of the points, so it lies outside the set. Add it "
                "to points as a row; or to choose a row by its number, pass that row itself."
            )
        return point

    @property
    def points(self) -> LabelledNumbers:
        """The scenarios, one to a row."""
        labels = () if self._index is None else (self._index, *self._labels)
        return attach(self._points.reshape(-1, *self._shape), labels)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = pattern.matrix(y, self._size) @ self._points.T
        return values.max(axis=1), self._points[values.argmax(axis=1)[pattern.row], pattern.col]

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        count, unit = len(self._points), row_units(coefficients, self._range)
        scaled = replace(coefficients, y=coefficients.y.scale(1 / unit[coefficients.row]))
        at_points = scaled.through(sp.csr_array((self._points - self._origin).T)).dense(count)
        bound = program.variables(coefficients.size)
        program.nonpositive(at_points - bound.take(np.arange(at_points.size) // count))
        return coefficients.dot(self._origin) + bound.scale(unit)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        unit = np.where(self._range > 0, self._range, np.maximum(np.abs(self._center), _TINY))
        hull = np.vstack([((self._points - self._center) / unit).T, np.ones(len(self._points))])
        near = (np.abs(points - self._center) <= self._range + ON_BOUNDARY * unit).all(axis=1)
        for i in np.flatnonzero(near):
            target = np.append((points[i] - self._center) / unit, 1.0)
            weights = nnls(hull, target, maxiter=_NNLS_STEPS * max(hull.shape))[0]
            near[i] = np.abs(hull @ weights - target).max() <= _RESIDUAL
        return near

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        weights = cp.Variable(len(self._points), nonneg=True)
        return [z - self._origin == (self._points - self._origin).T @ weights, cp.sum(weights) == 1]

    def _directions(self) -> sp.csr_array:
        moves = np.asarray(np.linalg.qr(self._points - self._points[0], mode="r")).T
        return sp.csr_array(subspaces(moves).span)

    def _geometry(self) -> Listed:
        return Listed(self._points)

    def _widths(self) -> np.ndarray:
        return self._range

    def _details(self) -> dict[str, Any]:
        return {"points": self.points, **({"center": self.center} if self._names_center else {})}

    def _title(self) -> str:
        return f"Scenarios, {len(self._points)} points"
