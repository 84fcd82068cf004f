"""What the symmetric and asymmetric sets share: a centre, axes, deviations and a norm."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.axes import along_axes
from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.spectral import Subspaces, subspaces
from rocvx.sets.arguments import (
    ON_BOUNDARY,
    Radius,
    present_radius,
    radius_of,
    radius_text,
)
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic.form import ConicForm, Unsettled, solver_for
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.exposure import Exposure, exposure_of, row_units
from rocvx.sets.geometry import Ball, Budgeted, EntryMap, Geometry, Intervals, Sides
from rocvx.sets.norms import Norm, NormLike, as_norm
from rocvx.sets.sparse import MaybeSparse
from rocvx.tables.labels import Labels, entry_names

LevelRadius = tuple[str, str, Any, float, float]
"""A service level's text and fingerprint, its row's label or None, the level, and its radius."""

_CHUNK_CELLS = 200_000  # 1.6 MB, about a processor's cache
_LEAST_CHUNK = 64  # rows: with fewer, a matrix product is slow
_ROUNDING = 4 * np.finfo(float).eps  # of an entry: the error of computing a point from the centre
_FLAT_SLACK = 1e-6  # of an entry's width: how far a member may lie off a flat set
_FLAT_ROUNDING = 16 * _ROUNDING  # of the centre: the same, for an entry that follows from others
_SOLVED_GAUGE = 1e-7  # of the radius: the error of a gauge that takes a solver
_FAR_BEYOND = 0.5  # of the range of the data: a set that reaches further gets a note in its display
_KEPT_BALLS = 32  # a model uses a few sizes and norms


def chunks(points: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of rows small enough to stay in the processor's cache."""
    step = max(_LEAST_CHUNK, _CHUNK_CELLS // points.shape[1])
    return (points[start : start + step] for start in range(0, len(points), step))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """ξ = center + basis @ μ, where μ moves by `up` or `down` per unit of the norm.

    No `basis` means the identity, which is never formed. `inverse` is given where it is known.
    """

    center: np.ndarray
    up: np.ndarray
    down: np.ndarray
    basis: np.ndarray | None = None
    inverse: np.ndarray | None = None

    @cached_property
    def moves(self) -> np.ndarray:
        return (self.up > 0) | (self.down > 0)

    @cached_property
    def sparse_basis(self) -> sp.csr_array:
        """The basis, with the axes that cannot move zeroed."""
        if self.basis is None:
            return sp.csr_array(sp.diags_array(self.moves.astype(float)))
        return sp.csr_array(self.basis * self.moves)

    @cached_property
    def widths(self) -> np.ndarray:
        spread = np.maximum(self.up, self.down)
        return spread if self.basis is None else np.linalg.norm(self.basis * spread, axis=1)

    @cached_property
    def spaces(self) -> Subspaces | None:
        """What stands in for an inverse, where the basis has none."""
        return subspaces(self.basis) if self.basis is not None and self.inverse is None else None

    def mapped(self, by: EntryMap) -> Coordinates:
        center, factor = by.image(self.center), by.factor
        if self.basis is None:
            return Coordinates(center, by.lengths(self.up), by.lengths(self.down))
        inverse = None
        if self.inverse is not None and factor.all():
            inverse = self.inverse[:, by.order] / factor
        return Coordinates(
            center, self.up, self.down, factor[:, None] * self.basis[by.order], inverse
        )

    def rounding(self) -> float:
        """How much rounding of a point near the centre can add to its gauge."""
        error = self._along(_ROUNDING * np.abs(self.center))
        spread = np.maximum(self.up, self.down)
        total = float((error[self.moves] / spread[self.moves]).sum())
        return total + (_SOLVED_GAUGE if self.spaces and self.spaces.kernel.size else 0.0)

    def gauge(self, points: np.ndarray, norm: Norm) -> np.ndarray:
        """The smallest radius at which the set holds each point; inf if none does."""
        inverse = self.spaces.inverse if self.spaces else self.inverse
        slack = _FLAT_SLACK * self.widths + _FLAT_ROUNDING * np.abs(self.center)
        allowed = self._along(slack)
        per_up, per_down = (
            np.divide(1, s, np.zeros(len(s)), where=s > 0) for s in (self.up, self.down)
        )
        no_up, no_down = np.flatnonzero(self.up == 0), np.flatnonzero(self.down == 0)
        even = np.array_equal(self.up, self.down)
        free = self.spaces.kernel if self.spaces and norm._argument != 2 else np.zeros((0, 0))
        lengths = []
        for chunk in chunks(points):
            shift = chunk - self.center
            mu = shift if inverse is None else shift @ inverse.T
            outside = (mu[:, no_up] > allowed[no_up]).any(axis=1)
            outside |= (mu[:, no_down] < -allowed[no_down]).any(axis=1)
            if self.spaces and len(normals := self.spaces.normals):
                outside |= (np.abs(shift @ normals.T) > np.abs(normals) @ slack).any(axis=1)
            if free.size:
                mu = _shortest(mu, free, norm)
            if even:
                np.abs(mu, out=mu)
                mu *= per_up
            else:
                np.maximum(mu * -per_down, np.multiply(mu, per_up, out=mu), out=mu)
            lengths.append(np.where(outside, np.inf, norm._length(mu)))
        return np.concatenate(lengths)

    def _along(self, sizes: np.ndarray) -> np.ndarray:
        """The most that errors of these sizes in a point can move each coordinate."""
        inverse = self.spaces.inverse if self.spaces else self.inverse
        return sizes if inverse is None else np.abs(inverse) @ sizes


def _shortest(z: np.ndarray, kernel: np.ndarray, norm: Norm) -> np.ndarray:
    """For each row, the point of least norm that differs from it by a move in the kernel."""
    size = np.abs(z).max(axis=1, keepdims=True)
    size[size == 0] = 1.0
    width, free = kernel.shape
    w = cp.Variable(width + free + 1)  # the point, the move, and the length
    moved = cp.reshape(w[:width] + kernel @ w[width:-1], (1, width), order="C")
    form = ConicForm.of(w, [norm._expression(moved) <= w[-1]])
    given = np.arange(form.width) < width
    lower, upper = (np.where(given, 0.0, side) for side in (form.lower, form.upper))
    solver, moves = solver_for(replace(form, lower=lower, upper=upper)), []
    cost = (np.arange(form.width) == w.size - 1).astype(float)
    for point in z / size:
        solver.fix(np.arange(width), point)
        if (solution := solver.minimize(cost)) is None:
            raise Unsettled
        moves.append(solution[width : w.size - 1])
    return z + size * (np.array(moves) @ kernel.T)


class NormSet(MaybeSparse, UncertaintySet):
    """ξ = c + Bμ, where the norm of μ, in units of `up` and `down`, is at most the radius Δ.

    The largest ξᵀy is cᵀy + Δ‖t‖*, with t = max(up·Bᵀy, −down·Bᵀy).
    """

    _level_radii: tuple[LevelRadius, ...] = ()  # what `tune` chose; see `rocvx.counterpart.levels`

    def __init__(
        self,
        shape: tuple[int, ...],
        labels: Labels,
        coordinates: Coordinates,
        norm: NormLike,
        radius: Radius,
    ) -> None:
        self._shape, self._labels = shape, labels
        self._coordinates, self._center = coordinates, coordinates.center
        self._resize(norm, radius)

    def _resize(self, norm: NormLike, radius: Radius) -> None:
        self._norm, self._radius = as_norm(norm), radius_of(radius)
        self._norm._check(len(self._coordinates.up))
        self._parameters = (self._radius,) if isinstance(self._radius, cp.Parameter) else ()
        self._is_polyhedral = self._norm._is_polyhedral or len(self._coordinates.up) == 1
        self._last_normalized: tuple[float, Normalized] | None = None  # with its radius

    @property
    def norm(self) -> float | Norm:
        """The norm: a number p, a `DNorm` or a `BudgetNorm`."""
        return self._norm._argument

    @property
    def radius(self) -> Radius:
        """The radius: a number, or a `cp.Parameter`."""
        return self._radius

    def replace(self, *, norm: NormLike | None = None, radius: Radius | None = None) -> NormSet:
        """The same centre, axes and deviations under another norm or radius.

        Parameters
        ----------
        norm : float, "inf", DNorm or BudgetNorm, optional
            The new norm; by default the present one.
        radius : float or cvxpy.Parameter, optional
            The new radius; by default the present one.

        Returns
        -------
        UncertaintySet
            A new set. Under another norm, an `Ellipsoid` becomes a `Symmetric` set, and a `Budget`
            an `Asymmetric` one. It has none of the radii that `tune` chose for service levels.

        Raises
        ------
        SetError
            If the norm or the radius is not valid.

        Examples
        --------
        >>> import rocvx as rx
        >>> rx.Symmetric([0, 0], 1).replace(norm="inf", radius=2).support([1, 1])
        4.0
        """
        other = self._copy() if norm is None else self._under_any_norm()
        other._resize(
            self._norm if norm is None else norm, self._radius if radius is None else radius
        )
        if self._level_radii and not (norm is None and radius is None):
            other._level_radii = ()  # they would silently overrule the new size
        return other

    def _copy(self) -> Self:
        other = copy.copy(self)
        other._coordinates, other._nonzeros = other._coordinates, None  # it is about to differ
        return other

    def _under_any_norm(self) -> NormSet:
        """A fresh copy of a class whose norm is free."""
        return self._copy()

    def _mapped(self, by: EntryMap) -> NormSet:
        """The image of the set, as a norm set without labels."""
        return NormSet(self._shape, (), self._coordinates.mapped(by), self._norm, self._radius)

    def _adjusted(self, norm: NormLike | None, radius: Radius | None) -> UncertaintySet:
        return self.replace(norm=norm, radius=radius)

    @property
    def _radius_now(self) -> float:
        return present_radius(self._radius)

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coordinates = self._coordinates
        if coordinates.basis is None:
            up, down = coordinates.up[pattern.col], coordinates.down[pattern.col]
            z = self._norm._align_entries(pattern, exposure_of(y, up, down))
            move = z * np.where(y > 0, up, -down) * (y != 0)
        else:
            along = pattern.matrix(y, self._size) @ coordinates.basis
            z = self._norm._align(exposure_of(along, coordinates.up, coordinates.down))
            mu = z * np.where(along > 0, coordinates.up, -coordinates.down) * (along != 0)
            move = (mu @ coordinates.basis.T)[pattern.row, pattern.col]
        points = coordinates.center[pattern.col] + self._radius_now * move
        return pattern.sum(points * y), points

    def _maximize_within(self, pattern: Pattern, y: np.ndarray, sides: Sides) -> np.ndarray | None:
        coordinates, col = self._coordinates, pattern.col
        holds_center = ((sides[0] <= self._center) & (self._center <= sides[1])).all()
        if coordinates.basis is not None or not holds_center:
            return None
        move = self._radius_now * np.where(y > 0, coordinates.up[col], -coordinates.down[col])
        room = np.where(y > 0, sides[1][col], sides[0][col]) - coordinates.center[col]
        caps = np.divide(room, move, np.zeros(len(y)), where=move * y != 0).clip(0.0, 1.0)
        z = self._norm._align_entries_below(pattern, move * y, caps)
        return None if z is None else coordinates.center[col] + z * move

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        coordinates, nominal = self._coordinates, coefficients.dot(self._center)
        if not self._parameters and self._radius == 0:
            return nominal
        if coordinates.basis is None:
            along = coefficients.entries(coordinates.moves[coefficients.col])
        else:
            along = along_axes(program, coefficients, coordinates.sparse_basis)
        unit = row_units(along, np.maximum(coordinates.up, coordinates.down))
        if (unit != 1).any():
            along = replace(along, y=along.y.scale(1 / unit[along.row]))
        dual = self._norm._bound(Exposure(program, along, coordinates.up, coordinates.down))
        if (
            self._parameters
            and program.sources.describe(dual.key, lambda s: s.has_parameters, 0).any()
        ):
            # DPP forbids a product of parameters.
            bound = program.variables(dual.size)
            program.nonpositive(dual - bound)
            dual = bound
        return nominal + program.times(self._radius, dual.scale(unit))

    def _contains(self, points: np.ndarray) -> np.ndarray:
        radius = self._radius_now
        limit = radius * (1 + ON_BOUNDARY) + self._coordinates.rounding() * max(1, radius)
        return self._coordinates.gauge(points, self._norm) <= limit

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        coordinates, radius = self._coordinates, self._radius_now
        (up, down), shift = (radius * coordinates.up, radius * coordinates.down), z - self._center
        if self._is_polyhedral or not np.array_equal(up, down):
            rise, fall = (cp.Variable(len(up), nonneg=True) for _ in range(2))
            move, sizes = cp.multiply(up, rise) - cp.multiply(down, fall), rise + fall
        elif coordinates.basis is None and up.all():
            return self._norm._unit_ball(cp.multiply(1 / up, shift))
        else:
            sizes = cp.Variable(len(up))
            move = cp.multiply(up, sizes)
        return [shift == coordinates.sparse_basis @ move, *self._norm._unit_ball(sizes)]

    def _normalized(self) -> Normalized:
        radius, last = self._radius_now, self._last_normalized
        if last is None or last[0] != radius:
            self._last_normalized = last = radius, super()._normalized()
        return last[1]

    def _directions(self) -> sp.csr_array:
        if not self._parameters and self._radius == 0:
            return sp.csr_array((self._size, 1))
        spaces = self._coordinates.spaces
        if spaces and spaces.kernel.size:
            return sp.csr_array(spaces.span)
        return self._coordinates.sparse_basis  # the axes along which a rule's slopes are written

    def _geometry(self) -> Geometry | None:
        coordinates, count = self._coordinates, int(self._coordinates.moves.sum())
        if not self._parameters and not self._radius:
            return Intervals(self._center, self._center)
        gamma = self._norm._budget(count) if count > 1 else 1
        is_budget = gamma is not None and (gamma >= count or not gamma % 1)
        if not self._parameters and (self._size == 1 or (is_budget and self._is_upright)):
            if gamma is None or gamma >= count or self._size == 1:
                return Intervals(*self._extent())
            return Budgeted(self._center, *self._extent(), int(gamma))
        if (self.norm != 2 and count > 1) or not np.array_equal(coordinates.up, coordinates.down):
            return None
        basis = coordinates.sparse_basis
        if (coordinates.up != 1).any():
            basis = sp.csr_array(basis @ sp.diags_array(coordinates.up))
        return Ball(self._center, basis, self._radius)

    def _extent(self) -> Sides:
        coordinates, radius = self._coordinates, self._radius_now
        if coordinates.basis is not None:
            return super()._extent()
        return self._center - radius * coordinates.down, self._center + radius * coordinates.up

    @property
    def _is_upright(self) -> bool:
        """Whether each axis moves one entry, and no two the same."""
        basis = self._coordinates.basis
        if basis is None:
            return True
        used = (basis != 0) & self._coordinates.moves
        return bool(used.sum(axis=0).max() <= 1 and used.sum(axis=1).max() <= 1)

    def _corners(self, limit: int) -> np.ndarray | None:
        coordinates = self._coordinates
        if self._sides() is not None or not self._is_fixed_polyhedron:
            return super()._corners(limit)
        z = self._norm._corners(coordinates.up > 0, coordinates.down > 0, limit)
        if z is None:
            return None
        mu = self._radius_now * z * np.where(z > 0, coordinates.up, coordinates.down)
        return self._center + (mu if coordinates.basis is None else mu @ coordinates.basis.T)

    def _resets_to(self, point: np.ndarray) -> bool:
        return self._coordinates.basis is None and np.array_equal(point, self._center)

    def _widths(self) -> np.ndarray:
        return self._coordinates.widths * (1.0 if self._parameters else self._radius)

    def _details(self) -> dict[str, Any]:
        return {"norm": self.norm}

    def _title(self) -> str:
        return f"{type(self).__name__}, norm {self._norm!r}, radius {radius_text(self._radius)}"

    def _remarks(self) -> dict[str, str]:
        if self._data_range is None or self._parameters:
            return {}
        (low, high), (first, last) = self._extent(), self._data_range
        excess = np.maximum(first - low, high - last)
        shares = np.divide(excess, last - first, np.zeros(self._size), where=last > first)
        if shares[(i := int(shares.argmax()))] <= _FAR_BEYOND:
            return {}
        entry = f"entry {entry_names(self._shape, self._labels)[i]!r}" if self._shape else "it"
        return {
            "note": f"The set extends far beyond the data: {entry} runs from {low[i]:.3g} to "
            f"{high[i]:.3g}, and was seen from {first[i]:.3g} to {last[i]:.3g}. A plan over it may "
            "cost more than it needs to. rx.tune sizes a set by the risk of the decision instead."
        }


@lru_cache(maxsize=_KEPT_BALLS)
def unit_ball(size: int, norm: NormLike = 2) -> NormSet:
    """The vectors of norm at most 1. The largest value of a row over it is the row's dual norm."""
    ones = np.ones(size)
    return NormSet((size,), (), Coordinates(np.zeros(size), ones, ones), norm, 1)
