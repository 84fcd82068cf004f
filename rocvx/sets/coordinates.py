"""The geometry of a norm set: a centre, axes, and a deviation each way along each axis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.spectral import Subspaces, subspaces
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.solvers import Unsettled, solver_for
from rocvx.sets.geometry import EntryMap
from rocvx.sets.norms.base import Norm

_CHUNK_CELLS = 200_000
_FLAT_SLACK = 1e-6
_ROUNDING = 4 * np.finfo(float).eps


def chunks(points: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of rows small enough to stay in the processor's cache."""
    step = max(64, _CHUNK_CELLS // points.shape[1])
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
        return total + (1e-7 if self.spaces and self.spaces.kernel.size else 0.0)

    def gauge(self, points: np.ndarray, norm: Norm) -> np.ndarray:
        """The smallest radius at which the set holds each point; inf if none does."""
        inverse = self.spaces.inverse if self.spaces else self.inverse
        slack = _FLAT_SLACK * self.widths + 16 * _ROUNDING * np.abs(self.center)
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
        if (found := solver.minimize(cost)) is None:
            raise Unsettled
        moves.append(found[width : w.size - 1])
    return z + size * (np.array(moves) @ kernel.T)
