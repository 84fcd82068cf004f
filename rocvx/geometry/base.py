"""What every uncertainty set answers, for users and for the rest of the package."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.display import call, card
from rocvx.errors import DataError, SetError
from rocvx.geometry.arguments import numbers
from rocvx.labels import Labels, align, attach, public
from rocvx.tables import Table, read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CANCELLED = 1e-10


class Ball(NamedTuple):
    """center + radius * basis @ z, over the Euclidean unit ball."""

    center: np.ndarray
    basis: sp.csr_array
    radius: float | cp.Parameter


class UncertaintySet(ABC):
    """A nonempty closed convex set of scalars, vectors or matrices. Immutable.

    The methods with an underscore work on flattened points and on many rows at once.
    """

    _shape: tuple[int, ...]
    _labels: Labels
    _center: np.ndarray
    _is_fitted = False
    _has_closed_form = True  # whether `_maximize` needs no solver, and is always finite
    _is_polyhedral = True
    _parameters: tuple[cp.Parameter, ...] = ()
    _captured: tuple[cp.Variable, ...] = ()  # variables that the description borrowed from outside

    @abstractmethod
    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's largest ξᵀy (inf if unbounded), and the ξ that gives it, entry by entry."""

    @abstractmethod
    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        """An upper bound on each row's largest ξᵀy(x) that the solver can make tight."""

    @abstractmethod
    def _contains(self, points: np.ndarray) -> np.ndarray:
        """Which rows of `points` lie in the set."""

    @abstractmethod
    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        """Constraints that put the CVXPY vector `z` in the set."""

    @abstractmethod
    def _details(self) -> dict[str, Any]:
        """The arguments to display."""

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_maximize` for a y from a solver, whose error must not read as unboundedness."""
        return self._maximize(pattern, y)

    def _directions(self) -> sp.csr_array | None:
        """Columns that span the set's moves from its centre, where they are known."""
        return None

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The lower and upper corner, if the set is a bounded box."""
        if self._size > 1 or self._parameters:
            return None
        low, high = self._maximize(Pattern.full(2, 1), np.array([-1.0, 1.0]))[0]
        return (np.array([-low]), np.array([high])) if np.isfinite([low, high]).all() else None

    def _vertices(self) -> np.ndarray | None:
        """Points whose convex hull is the set, if they are listed."""
        return None

    def _ball(self) -> Ball | None:
        """The set as an ellipsoid, if it is one."""
        return None

    def _resets_to(self, point: np.ndarray) -> bool:
        """Whether a member stays one when any of its entries are set to those of `point`."""
        return False

    def _known_center(self) -> np.ndarray | None:
        """The centre, unless a solver has yet to find it."""
        return vars(self).get("_center")

    def _widths(self) -> np.ndarray | None:
        """The rough extent of each entry, where it is cheap to tell."""
        return None

    def _adjusted(self, norm: Any, radius: Any) -> UncertaintySet | None:
        """The set under another norm or radius, if it has them."""
        return None

    def _broadcast(self, shape: tuple[int, ...], labels: Labels) -> UncertaintySet:
        """The set stretched to a larger shape, if that has a meaning."""
        return self

    def _refittable(self) -> UncertaintySet:
        """The part that new data replaces."""
        return self

    def _refitted(self, fitted: UncertaintySet) -> UncertaintySet:
        """The set with `fitted` in place of its refittable part."""
        return fitted

    def _kept_bounds(self) -> list[np.ndarray]:
        """The sides of the boxes that refitting keeps."""
        return []

    @property
    def _size(self) -> int:
        return math.prod(self._shape)

    def _bound(self, program: Program, coefficients: Coefficients) -> Rows:
        """`_dualize`, where rows with numbers for coefficients become numbers."""
        fixed = coefficients.is_constant
        if self._parameters or not fixed.any():
            return self._dualize(program, coefficients)
        known = coefficients.only(fixed)
        values = self._maximize(known, known.y.evaluate())[0]
        if np.isinf(values).any():
            program.nonpositive(program.variables(1, nonneg=True) + Rows.constant(np.ones(1)))
            values = np.where(np.isinf(values), 0.0, values)
        bound = Rows.constant(values).collect(np.flatnonzero(fixed), len(fixed))
        if fixed.all():
            return bound
        rest = self._dualize(program, coefficients.only(~fixed))
        return bound + rest.collect(np.flatnonzero(~fixed), len(fixed))

    def _pin(self, program: Program, coefficients: Coefficients) -> Rows:
        """Require each ξᵀy(x) to be the same all over the set, and return that value."""
        directions = self._directions()
        if directions is None:
            value = program.variables(coefficients.size)
            program.nonpositive(self._bound(program, coefficients) - value)
            program.nonpositive(self._bound(program, -coefficients) + value)
            return value
        drift = _without_rounding(coefficients, directions)
        for parameter in self._parameters:
            drift = program.times(parameter, drift)
        program.zero(drift)
        return coefficients.dot(self._center)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member."""
        return self._shape

    @property
    def labels(self) -> Any:
        """An Index for a vector, (index, columns) for a matrix, or None."""
        return public(self._labels)

    @property
    def center(self) -> Any:
        """The nominal point. It lies in the set."""
        return self._labelled(self._center)

    def support(self, y: Any) -> float:
        """The largest ξᵀy over the set; `inf` where the set is unbounded that way."""
        return float(self._maximize(Pattern.full(1, self._size), self._direction(y))[0][0])

    def maximizer(self, y: Any) -> Any:
        """A member of the set at which ξᵀy is largest."""
        value, point = self._maximize(Pattern.full(1, self._size), self._direction(y))
        if np.isinf(value[0]):
            raise SetError("The set is unbounded along y, so it has no maximizer there.")
        return self._labelled(point)

    def contains(self, points: Any) -> Any:
        """Whether one point is in the set, or for a table of points which of its rows are."""
        if np.ndim(points) == len(self._shape) and np.shape(points) == self._shape:
            point = np.asarray(align(points, self._labels, "points"))
            return bool(self._contains(self._read(point[None]).values)[0])
        if np.ndim(points) <= len(self._shape) and not (np.ndim(points) == 1 == self._size):
            align(points, self._labels, "points")
            raise DataError(
                f"points has shape {np.shape(points)}; the set has shape {self._shape}."
            )
        table = self._read(points)
        inside = self._contains(table.values)
        return inside if table.index is None else pd.Series(inside, table.index, name="inside")

    def coverage(self, data: Any, *, missing: str = "raise") -> float:
        """The share of the rows of `data` that lie in the set."""
        return float(self._contains(self._read(data, missing).values).mean())

    def plot(
        self,
        data: Any = None,
        dims: Any = None,
        ax: Axes | None = None,
        *,
        label: str | None = None,
    ) -> Axes:
        """Draw the set's outline, or its shadow on two entries, over `data` shaded by density.

        `dims` picks one or two entries, by label or position; by default the first two.
        """
        from rocvx.plotting.projection import plot_set  # loads Matplotlib

        return plot_set(self, data, dims, ax, label)

    def __and__(self, other: object) -> UncertaintySet:
        from rocvx.sets.intersection import intersect  # a subclass, so not importable above

        return intersect(self, other) if isinstance(other, UncertaintySet) else NotImplemented

    def __repr__(self) -> str:
        return call(type(self).__name__, self._details())

    def _repr_html_(self) -> str:
        return card(self._title(), {"shape": self._shape, **self._details()})

    def _title(self) -> str:
        return type(self).__name__

    def _labelled(self, flat: np.ndarray) -> Any:
        return attach(flat.reshape(self._shape), self._labels)

    def _read(self, data: Any, missing: str = "raise") -> Table:
        return read_table(data, missing).matched(self._shape, self._labels)

    def _direction(self, y: Any) -> np.ndarray:
        array = numbers(align(y, self._labels, "y", SetError), "y")
        if array.shape != self._shape and not array.size == self._size == 1:
            raise SetError(f"y has shape {array.shape}, but the set has shape {self._shape}.")
        return array.ravel()


def _without_rounding(coefficients: Coefficients, directions: sp.csr_array) -> Rows:
    """The coefficients along `directions`, less the terms that only rounding left over.

    In an equality, such a term would force its variable to zero.
    """
    y, width = coefficients.y, directions.shape[1]
    sizes = Rows(y.size, y.row, y.key, np.abs(y.weight))
    whole = Coefficients(coefficients.size, coefficients.row, coefficients.col, sizes)
    whole, net = whole.through(abs(directions)), coefficients.through(directions)
    place = np.searchsorted(whole.row * width + whole.col, net.row * width + net.col)
    span = int(y.key.max(initial=0)) + 1
    at = np.searchsorted(whole.y.row * span + whole.y.key, place[net.y.row] * span + net.y.key)
    drift = net.y.terms(np.abs(net.y.weight) > _CANCELLED * whole.y.weight[at])
    largest = np.zeros(drift.size)
    np.maximum.at(largest, drift.row, np.abs(drift.weight))
    return drift.scale(1 / np.where(largest > 0, largest, 1.0))
