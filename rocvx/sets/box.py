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
from rocvx.geometry import arguments
from rocvx.geometry.base import UncertaintySet
from rocvx.labels import Labels, attach, entry_names
from rocvx.norms.exposure import Exposure


class Box(UncertaintySet):
    """lower ≤ ξ ≤ upper, entry by entry. A side may be infinite.

    The centre is the midpoint; for a half-line, its end; for a whole line, 0.

    >>> Box([1, 1], [3, 5]).support([1, -1])
    2.0
    """

    def __init__(self, lower: Any, upper: Any) -> None:
        shapes = [
            arguments.numbers(v, n, True).shape for v, n in ((lower, "lower"), (upper, "upper"))
        ]
        try:
            self._shape = shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise SetError(f"lower and upper have shapes {shapes}, which do not match.") from None
        self._labels = labels = arguments.first_labels(len(shape), lower=lower, upper=upper)
        self._lower = low = arguments.entrywise(lower, "lower", shape, labels, infinite=True)
        self._upper = high = arguments.entrywise(upper, "upper", shape, labels, infinite=True)
        if (crossed := (low > high) | (low == np.inf) | (high == -np.inf)).any():
            i = int(crossed.argmax())
            where = f" at entry {entry_names(shape, labels)[i]!r}" if shape else ""
            raise EmptySetError(
                f"The set is empty: lower is {low[i]:g} and upper is {high[i]:g}{where}."
            )
        self._has_closed_form = bool(np.isfinite(low).all() and np.isfinite(high).all())
        if not self._has_closed_form:
            end = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
            low, high = np.where(np.isfinite(low), low, end), np.where(np.isfinite(high), high, end)
        self._center, self._half = (low + high) / 2, (high - low) / 2

    @property
    def lower(self) -> Any:
        """The lower bounds."""
        return self._labelled(self._lower)

    @property
    def upper(self) -> Any:
        """The upper bounds."""
        return self._labelled(self._upper)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        col = pattern.col
        points = np.where(
            y > 0, self._upper[col], np.where(y < 0, self._lower[col], self._center[col])
        )
        return pattern.sum(points * y), points

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        if not self._has_closed_form:
            # Along an endless side the row must not grow.
            rises, falls = (np.isinf(side)[coefficients.col] for side in (self._upper, self._lower))
            program.zero(coefficients.entries(rises & falls).y)
            program.nonpositive(coefficients.entries(rises & ~falls).y)
            program.nonpositive(-coefficients.entries(falls & ~rises).y)
        moving = coefficients.entries(self._half[coefficients.col] > 0)
        return (
            coefficients.dot(self._center)
            + Exposure(program, moving, self._half, self._half).total()
        )

    def _contains(self, points: np.ndarray) -> np.ndarray:
        below, above = (
            np.minimum(1e-9 * self._half + 1e-15 * np.abs(self._center), 1e-9 * np.abs(side))
            for side in (self._lower, self._upper)
        )
        return ((points >= self._lower - below) & (points <= self._upper + above)).all(axis=1)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        constraints = []
        for sign, side in (-1, self._lower), (1, self._upper):
            if len(finite := np.flatnonzero(np.isfinite(side))):
                constraints.append(sign * (z[finite] - side[finite]) <= 0)
        return constraints

    def _directions(self) -> sp.csr_array:
        return sp.csr_array(sp.diags_array((self._upper > self._lower).astype(float)))

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        return (self._lower, self._upper) if self._has_closed_form else None

    def _resets_to(self, point: np.ndarray) -> bool:
        return bool(self._contains(point[None])[0])

    def _widths(self) -> np.ndarray | None:
        return self._half if self._has_closed_form else None

    def _broadcast(self, shape: tuple[int, ...], labels: Labels) -> UncertaintySet:
        if self._shape:
            return self
        return Box(
            *(attach(np.full(shape, side[0]), labels) for side in (self._lower, self._upper))
        )

    def _details(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}
