"""What the rest of the package asks of a set, grouped by what each answer makes possible.

A new set must have `Required`. The other methods have defaults that are safe, and overriding one
unlocks what its docstring says. All methods work on flattened points and on many rows at once.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, final

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, or_ones
from rocvx.sets.arguments import Radius
from rocvx.sets.conic.form import ConicForm, Unsettled
from rocvx.sets.conic.normalized import Normalized, normalize
from rocvx.sets.conic.shapes import LinearForm, box_vertices, linear_form, vertices
from rocvx.sets.geometry import Ball, Budgeted, EntryMap, Geometry, Intervals, Listed, Sides
from rocvx.sets.norms import NormLike
from rocvx.sets.span import Span
from rocvx.tables.labels import Labels
from rocvx.tables.table import Table

Set: TypeAlias = Any  # an UncertaintySet, which is built from the classes here

_CANCELLED = 1e-10  # of the sum of the sizes of a coefficient's terms: less is only rounding


class Required(ABC):
    """Enough for every row that is linear in the uncertainty, and for checks, plots and `&`."""

    _shape: tuple[int, ...]
    _labels: Labels
    _center: np.ndarray
    _has_closed_form = True  # whether `_maximize` needs no solver, and is always finite
    _parameters: tuple[cp.Parameter, ...] = ()
    _captured: tuple[cp.Variable, ...] = ()  # variables that the description borrowed from outside

    @abstractmethod
    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's largest ξᵀy (inf if unbounded), and the ξ that gives it, entry by entry.

        An entry that the pattern leaves out of a row has the coefficient 0 there, but still varies.
        """

    @abstractmethod
    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        """An upper bound on each row's largest ξᵀy(x) that the solver can make tight."""

    @abstractmethod
    def _contains(self, points: np.ndarray) -> np.ndarray:
        """Which rows of `points` lie in the set."""

    @abstractmethod
    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        """Constraints that put the CVXPY vector `z` in the set, with new helper variables."""

    @abstractmethod
    def _details(self) -> dict[str, Any]:
        """The arguments to display."""

    @property
    def _size(self) -> int:
        return math.prod(self._shape)

    def _extent(self) -> Sides:
        """The least and the largest value of each entry."""
        by_entry = Pattern(self._size, np.arange(self._size), np.arange(self._size))
        low, high = (self._maximize(by_entry, np.full(self._size, way))[0] for way in (-1.0, 1.0))
        return -low, high


class Hooks(Required):
    """What else can be asked about a set's points.

    `View` and `Proxy`, in `rocvx.sets.view`, must each pass on a new method, unless it is `final`.
    """

    def _geometry(self) -> Geometry | None:
        """The set as a box, a budget set, a ball or a list of points, in that order of preference.

        Unlocks terms that are not linear in the uncertainty, and scenario trees.
        """
        return None

    def _corners(self, limit: int) -> np.ndarray | None:
        """At most `limit` members whose convex hull is the set. For any convex term."""
        if (listed := self._vertices()) is not None:
            return listed if len(listed) <= limit else None
        if (sides := self._sides()) is not None:
            return box_vertices(*sides, limit)
        return vertices(self._normalized(), limit) if self._is_fixed_polyhedron else None

    def _widths(self) -> np.ndarray | None:
        """The rough extent of each entry, which makes units harmless. None counts as 1."""
        return None

    def _known_center(self) -> np.ndarray | None:
        """The centre, or where that takes a solver, the point about which the dual is written."""
        return vars(self).get("_center")

    # The next methods make counterparts smaller and searches faster. The answers stay the same.

    def _maximize_solved(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_maximize` for a y from a solver, whose error must not read as unboundedness."""
        return self._maximize(pattern, y)

    def _maximize_within(self, pattern: Pattern, y: np.ndarray, sides: Sides) -> np.ndarray | None:
        """The maximizers over the part of the set inside a box, if they have a closed form."""
        return None

    def _directions(self) -> sp.csr_array | None:
        """Columns that span the set's moves from its centre, for robust equalities."""
        return None

    def _resets_to(self, point: np.ndarray) -> bool:
        """Whether a member stays one when any of its entries are set to those of `point`."""
        return False

    def _conic_form(self) -> ConicForm:
        """`_describe`, as matrices."""
        z = cp.Variable(self._size)
        return ConicForm.of(z, self._describe(z))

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
            if (center := self._known_center()) is not None:
                value += coefficients.dot(center)  # so that a far centre cancels in the row
            program.nonpositive(self._bound(program, coefficients) - value)
            program.nonpositive(self._bound(program, -coefficients) + value)
            return value
        if (span := Span.of(self)).ties is not None:
            directions = sp.csr_array(span.moves)
        elif span.is_flat:
            directions = sp.csr_array(directions.multiply(span.widths[:, None] > 0))
            directions.eliminate_zeros()
        error = _CANCELLED if span.ties is None else max(_CANCELLED, span.error)
        drift = _without_rounding(coefficients, directions, error)
        for parameter in self._parameters:
            drift = program.times(parameter, drift)
        program.zero(drift)
        return coefficients.dot(self._center)

    # The rest follows from the methods above.

    @cached_property
    def _is_polyhedral(self) -> bool:
        """Whether `_describe` holds no cone. A set that knows may say so, and spare the work."""
        with suppress(Exception):  # one that was never intersected may have no true `_describe`
            return self._conic_form().is_polyhedral
        return False

    def _normalized(self) -> Normalized:
        """`_conic_form`, in coordinates of the set's own size. A set may keep it."""
        if (normalized := normalize(self._conic_form())) is None:
            raise Unsettled
        return normalized

    @final
    def _sides(self) -> Sides | None:
        """The lower and upper corner, if the set is a bounded box. For sums that separate."""
        geometry = self._geometry()
        if not isinstance(geometry, Intervals):
            if self._size > 1 or self._parameters:
                return None
            geometry = Intervals(*self._extent())
        return geometry if all(np.isfinite(side).all() for side in geometry) else None

    @final
    def _budget(self) -> Budgeted | None:
        """The set as a budget set with a whole Γ, if it is one. Also for sums that separate."""
        geometry = self._geometry()
        if isinstance(geometry, Intervals) and np.isfinite(geometry).all():
            moving = int((geometry.upper > geometry.lower).sum())
            return Budgeted(self._center, *geometry, max(1, moving))
        return geometry if isinstance(geometry, Budgeted) else None

    @final
    def _ball(self) -> Ball | None:
        """The set as an ellipsoid, if it is one, as an interval is. For quadratics and lengths."""
        geometry = self._geometry()
        if isinstance(geometry, Intervals) and np.isfinite(geometry).all():
            half = (geometry.upper - geometry.lower) / 2
            if np.count_nonzero(half) <= 1:
                return Ball(geometry.lower + half, sp.csr_array(half[:, None]), 1.0)
        return geometry if isinstance(geometry, Ball) else None

    @final
    def _vertices(self) -> np.ndarray | None:
        """Points whose convex hull is the set, if the user listed them. For scenario trees."""
        return geometry.points if isinstance(geometry := self._geometry(), Listed) else None

    @final
    def _linear_form(self) -> LinearForm | None:
        """The set as linear constraints, if it is polyhedral. For searches by integer programs."""
        return linear_form(self._normalized()) if self._is_fixed_polyhedron else None

    @property
    def _is_fixed_polyhedron(self) -> bool:
        return self._is_polyhedral and not self._parameters


class Variants(Required):
    """Unlocks `norm=` and `radius=`, and refitting by `tune`, `compare` and `backtest`."""

    _is_fitted = False
    _recipe: Any = None  # how a fitted set was fitted
    _is_windowed = False  # fitted with a horizon, so that periods run along the first axis
    _data_range: Sides | None = None  # the least and largest observation of each entry

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> Set | None:
        """The set under another norm or radius, if it has them."""
        return None

    def _refittable(self) -> Set:
        """The part that new data replaces."""
        return self

    def _refitted(self, fitted: Set) -> Set:
        """The set with `fitted` in place of its refittable part."""
        return fitted

    def _kept_bounds(self) -> list[np.ndarray]:
        """The sides of the boxes that refitting keeps."""
        return []


class Metric(NamedTuple):
    """The `norm` and the `shape` of a `Wasserstein` set. In a change, None keeps the old one."""

    norm: NormLike | None
    shape: Set | None


class Distributions(Hooks):
    """What an ambiguity set answers differently. The defaults are those of a set of values.

    A `View` that only reorders must pass each of these on. One that scales is a set of values.
    """

    _is_ambiguous = False
    _has_ambiguity_radius = False

    def _value_set(self) -> Set:
        """The set of values that a constraint outside a risk term must hold over."""
        return self

    def _reachable(self) -> Set:
        """A set that spans the values which can have any probability."""
        return self._value_set()

    def _finite_points(self) -> np.ndarray | None:
        """The scenarios of a set that lists them or is a single point, one to a row."""
        points = self._vertices()
        if points is None and (sides := self._sides()) and np.array_equal(*sides):
            return sides[0][None]
        return points

    def _all_observations(self) -> np.ndarray | None:
        """The observations that the set or its parts are built on, flattened and one to a row."""
        return None

    def _usual_distances(self) -> np.ndarray | None:
        """How far each entry usually lies from the centre, if the distributions tell."""
        return None

    def _event_sets(self) -> list[Set] | None:
        """The set of each event of a `Mixture`."""
        return None

    def _transport_metric(self) -> Metric | None:
        """What a `Wasserstein` set measures a move by."""
        return None

    def _useful_radii(self) -> tuple[float, float]:
        """An ambiguity radius that hardly changes a decision, and one that swamps the data."""
        raise NotImplementedError

    def _with_observations(self, table: Table, metric: Metric | None = None) -> Set:
        """The same kind of ambiguity set about other observations, which are laid out as it is.

        Only a set that has a `_transport_metric` takes a new one.
        """
        raise NotImplementedError

    # The next three are asked by `stretched`, `more_ambiguous` and `shrunk`, in `rocvx.sets.view`.
    # A set of values gives None, and is then simply scaled.

    def _stretched(self, by: EntryMap) -> Set | None:
        """The distributions of the values after they are scaled. `by` does not reorder."""
        return None

    def _grown(self, factor: float) -> Set | None:
        """The set with its radius or its spreads multiplied."""
        return None

    def _shrunk(self, factor: float) -> Set | None:
        """The set with `factor` of its ambiguity, and its support shrunk towards the mean."""
        return None


def _without_rounding(coefficients: Coefficients, directions: sp.csr_array, error: float) -> Rows:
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
    drift = net.y.terms(np.abs(net.y.weight) > error * whole.y.weight[at])
    largest = np.zeros(drift.size)
    np.maximum.at(largest, drift.row, np.abs(drift.weight))
    return drift.scale(1 / or_ones(largest))
