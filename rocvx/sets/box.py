"""An interval for each entry."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import EmptySetError, SetError
from rocvx.sets import arguments
from rocvx.sets.arguments import ON_BOUNDARY, LabelledNumbers, Numbers
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.exposure import Exposure, nearest_sides, over_intervals
from rocvx.sets.geometry import Intervals
from rocvx.sets.sparse import MaybeSparse, keeps_sparse
from rocvx.tables.labels import entry_names

# An interval is very wide from this many times its end that is nearer to zero, or times 1.
_WIDE = 1e4
_MIDPOINT_ERROR = 1e-15  # of the centre: a few roundings, as in centre + half the width


class Box(MaybeSparse, UncertaintySet):
    """An interval for each entry: lower ≤ ξ ≤ upper.

    The centre is the midpoint; for a half-line, its end; for a whole line, 0.

    Parameters
    ----------
    lower, upper : float, array_like, Series, DataFrame or sparse matrix
        The bounds. They broadcast against each other, and labels are matched. A bound may be
        infinite, and 1e20 or more counts as infinite. In an intersection, a box of two numbers
        bounds every entry of the other sets.

    Raises
    ------
    SetError
        If the bounds do not match in shape or labels, or a lower bound is above its upper one.

    Examples
    --------
    >>> Box([1, 1], [3, 5]).support([1, -1])
    2.0
    """

    _is_polyhedral = True

    @keeps_sparse("lower", "upper")
    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        shapes = [
            arguments.numbers(v, n, True).shape for v, n in ((lower, "lower"), (upper, "upper"))
        ]
        try:
            self._shape = shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise SetError(f"lower and upper have shapes {shapes}, which do not match.") from None
        self._labels = labels = arguments.first_labels(len(shape), lower=lower, upper=upper)
        low = arguments.entrywise(lower, "lower", shape, labels, infinite=True)
        high = arguments.entrywise(upper, "upper", shape, labels, infinite=True)
        if (crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            i = int(crossed.argmax())
            where = f" at entry {entry_names(shape, labels)[i]!r}" if shape else ""
            raise EmptySetError(
                f"The set is empty: lower is {low[i]:g} and upper is {high[i]:g}{where}."
            )
        self._lower, self._upper = low, high = arguments.without_huge(low, high)
        self._has_closed_form = bool(np.isfinite(low).all() and np.isfinite(high).all())
        if not self._has_closed_form:
            end = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
            low, high = np.where(np.isfinite(low), low, end), np.where(np.isfinite(high), high, end)
        self._center, self._half = (low + high) / 2, (high - low) / 2

    @property
    def lower(self) -> LabelledNumbers:
        """The lower bounds."""
        return self._labelled(self._lower)

    @property
    def upper(self) -> LabelledNumbers:
        """The upper bounds."""
        return self._labelled(self._upper)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        col = pattern.col
        points = np.where(
            y > 0, self._upper[col], np.where(y < 0, self._lower[col], self._center[col])
        )
        return pattern.sum(points * y), points

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        # About the midpoint, rows can share their variables. But the midpoint of a very wide
        # interval would drown its nearer end, so such an entry is written about that end.
        lower, upper = self._lower, self._upper
        start = nearest_sides(lower, upper, np.zeros(self._size))
        near = np.maximum(np.abs(start), 1.0)
        wide = (upper - lower > _WIDE * near)[coefficients.col]
        narrow, half = coefficients.entries(~wide), self._half
        moving = narrow.entries(half[narrow.col] > 0)
        bound = narrow.dot(self._center) + Exposure(program, moving, half, half).total()
        if not wide.any():
            return bound
        unit = np.sqrt(near * np.maximum(half, near))
        return bound + over_intervals(
            program, coefficients.entries(wide), lower, upper, start, unit
        )

    def _contains(self, points: np.ndarray) -> np.ndarray:
        slack = ON_BOUNDARY * self._half + _MIDPOINT_ERROR * np.abs(self._center)
        # The slack of a very wide interval must not swallow its nearer end.
        below, above = np.minimum(slack, ON_BOUNDARY * np.abs([self._lower, self._upper]))
        return ((points >= self._lower - below) & (points <= self._upper + above)).all(axis=1)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self._conic_form().constraints(z)

    def _conic_form(self) -> ConicForm:
        return ConicForm.box(self._lower, self._upper)

    def _directions(self) -> sp.csr_array:
        return sp.csr_array(sp.diags_array((self._upper > self._lower).astype(float)))

    def _geometry(self) -> Intervals:
        return Intervals(self._lower, self._upper)

    def _resets_to(self, point: np.ndarray) -> bool:
        return bool(self._contains(point[None])[0])

    def _widths(self) -> np.ndarray:
        endless = np.isinf(self._upper - self._lower)
        return np.where(endless, np.where(self._center == 0, 1.0, np.abs(self._center)), self._half)

    def _details(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}
