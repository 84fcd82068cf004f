"""What the symmetric and asymmetric sets share."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.errors import SetError
from rocvx.geometry.arguments import radius_of
from rocvx.geometry.base import Ball, UncertaintySet
from rocvx.geometry.coordinates import Coordinates
from rocvx.labels import Labels
from rocvx.norms import NormLike, as_norm
from rocvx.norms.exposure import Exposure, exposure_of

_WELL_SCALED = 1e-6, 1e2


class NormSet(UncertaintySet):
    """ξ = c + Bμ, where the norm of μ, in units of `up` and `down`, is at most the radius Δ.

    The largest ξᵀy is cᵀy + Δ‖t‖*, with t = max(up·Bᵀy, −down·Bᵀy).
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        labels: Labels,
        coordinates: Coordinates,
        norm: NormLike,
        radius: Any,
    ) -> None:
        self._shape, self._labels, self._coordinates, self._center = (
            shape,
            labels,
            coordinates,
            coordinates.center,
        )
        self._resize(norm, radius)

    def _resize(self, norm: NormLike, radius: Any) -> None:
        self._norm, self._radius = as_norm(norm), radius_of(radius)
        self._norm._check(len(self._coordinates.up))
        self._parameters = (self._radius,) if isinstance(self._radius, cp.Parameter) else ()
        self._is_polyhedral = self._norm._is_polyhedral or len(self._coordinates.up) == 1

    @property
    def norm(self) -> Any:
        """The norm: a number p, a `DNorm` or a `BudgetNorm`."""
        return self._norm._argument

    @property
    def radius(self) -> Any:
        """The radius: a number, or a `cp.Parameter`."""
        return self._radius

    def replace(self, *, norm: NormLike | None = None, radius: Any = None) -> NormSet:
        """The same centre, axes and deviations under another norm or radius."""
        other = self._copy() if norm is None else self._under_any_norm()
        other._resize(
            self._norm if norm is None else norm, self._radius if radius is None else radius
        )
        return other

    def _copy(self) -> Self:
        return copy.copy(self)

    def _under_any_norm(self) -> NormSet:
        """A fresh copy of a class whose norm is free."""
        return self._copy()

    def _adjusted(self, norm: Any, radius: Any) -> UncertaintySet:
        return self.replace(norm=norm, radius=radius)

    @property
    def _radius_now(self) -> float:
        value = self._radius.value if isinstance(self._radius, cp.Parameter) else self._radius
        if value is None:
            raise SetError("radius is a cp.Parameter with no value. Give it one first.")
        return float(value)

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

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        coordinates, nominal = self._coordinates, coefficients.dot(self._center)
        if not self._parameters and self._radius == 0:
            return nominal
        if coordinates.basis is None:
            along = coefficients.entries(coordinates.moves[coefficients.col])
        else:
            along = coefficients.through(coordinates.sparse_basis)
        unit = _row_units(along, np.maximum(coordinates.up, coordinates.down))
        if (unit != 1).any():
            along = dataclasses.replace(along, y=along.y.scale(1 / unit[along.row]))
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
        limit = self._radius_now * (1 + 1e-9) + self._coordinates.rounding() * max(
            1, self._radius_now
        )
        return self._coordinates.gauge(points, self._norm) <= limit

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        coordinates = self._coordinates
        rise, fall = (cp.Variable(len(coordinates.up), nonneg=True) for _ in range(2))
        move = coordinates.sparse_basis @ (
            cp.multiply(coordinates.up, rise) - cp.multiply(coordinates.down, fall)
        )
        length = self._norm._expression(cp.reshape(rise + fall, (1, rise.size), order="C"))
        return [z == coordinates.center + self._radius_now * move, length <= 1]

    def _directions(self) -> sp.csr_array:
        if not self._parameters and self._radius == 0:
            return sp.csr_array((self._size, 1))
        spaces = self._coordinates.spaces
        return sp.csr_array(spaces.span) if spaces else self._coordinates.sparse_basis

    def _sides(self) -> tuple[np.ndarray, np.ndarray] | None:
        coordinates = self._coordinates
        if coordinates.basis is None and self.norm == np.inf and not self._parameters:
            return (
                coordinates.center - self._radius * coordinates.down,
                coordinates.center + self._radius * coordinates.up,
            )
        return super()._sides()

    def _ball(self) -> Ball | None:
        coordinates = self._coordinates
        if (self.norm != 2 and len(coordinates.up) > 1) or not np.array_equal(
            coordinates.up, coordinates.down
        ):
            return None
        basis = sp.csr_array(coordinates.sparse_basis @ sp.diags_array(coordinates.up))
        return Ball(coordinates.center, basis, self._radius)

    def _resets_to(self, point: np.ndarray) -> bool:
        return self._coordinates.basis is None and np.array_equal(point, self._center)

    def _widths(self) -> np.ndarray:
        return self._coordinates.widths * (1.0 if self._parameters else self._radius)

    def _title(self) -> str:
        radius = self._radius.name() if self._parameters else f"{self._radius:.3g}"  # type: ignore[union-attr]
        return f"{type(self).__name__}, norm {self._norm!r}, radius {radius}"


def _row_units(along: Coefficients, spread: np.ndarray) -> np.ndarray:
    """A power of 2 to divide each row by, so that its auxiliary variables are of the size of x."""
    y, largest = along.y, np.zeros(along.size)
    np.maximum.at(
        largest, along.row[y.row], np.abs(y.weight) * spread[along.col[y.row]] * (y.key > 0)
    )
    odd = (largest > _WELL_SCALED[1]) | ((largest < _WELL_SCALED[0]) & (largest > 0))
    return np.where(odd, np.ldexp(1.0, np.frexp(largest)[1]), 1.0)
