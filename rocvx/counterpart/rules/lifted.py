"""The set of the rises and falls that make up the members of a norm set or a box."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.expressions.rules.axes import Axes, Structure
from rocvx.sets.asymmetric import Asymmetric
from rocvx.sets.base import UncertaintySet
from rocvx.sets.convex import ConvexSet


def lifted_set(found: Structure, axes: Axes, whole: UncertaintySet) -> UncertaintySet:
    """The z = (z⁺, z⁻) for which center + basis @ `along(found, axes)` @ z lies in `whole`.

    Without further parts this is the convex hull of the true rises and falls. With them it may be
    larger, which is safe.
    """
    moves = np.isin(np.arange(axes.count), axes.moving).astype(float)
    sizes = Asymmetric(0 * moves, moves, 0, norm=found.norm, radius=found.radius)
    if not found.others:
        return RisesAndFalls(sizes)
    mu = along(found, axes)
    # An axis rises or falls, so it cannot use the room that the other parts leave it on both sides.
    cells, room = axes.inverse.tocoo(), []
    pattern = Pattern(len(axes.up), cells.row.astype(np.int64), cells.col.astype(np.int64))
    for way in 1.0, -1.0:
        room.append(
            whole._maximize(pattern, way * cells.data)[0] - way * axes.inverse @ axes.center
        )
    widest = np.maximum(*room)
    shares = [1 / np.maximum(each, 1e-6 * np.where(widest > 0, widest, 1.0)) for each in room]
    used = sp.diags_array(shares[0]) @ mu.maximum(0) - sp.diags_array(shares[1]) @ mu.minimum(0)

    def constraints(z: cp.Variable) -> list[cp.Constraint]:
        point = axes.center + (axes.basis @ mu) @ z
        return [used @ z <= 1, *(c for other in found.others for c in other._describe(point))]

    return RisesAndFalls(sizes) & ConvexSet(2 * axes.count, lambda z: [z >= 0, *constraints(z)])


def along(found: Structure, axes: Axes) -> sp.csr_array:
    """The matrix that turns (z⁺, z⁻) into the moves along the axes."""
    size = len(axes.up)
    cells = np.tile(np.arange(size), 2), np.append(axes.moving, axes.count + axes.moving)
    weights = np.append(axes.up, -axes.down)
    return sp.csr_array((weights, cells), (size, 2 * axes.count))


class RisesAndFalls(UncertaintySet):
    """The pairs z⁺, z⁻ ≥ 0 whose sum lies in `sizes`, a set of nonnegative vectors."""

    def __init__(self, sizes: UncertaintySet) -> None:
        self._sizes, self._shape, self._labels = sizes, (2 * sizes._size,), ()
        self._center = np.zeros(self._shape)
        self._is_polyhedral, self._parameters = sizes._is_polyhedral, sizes._parameters

    def _paired(self, pattern: Pattern) -> tuple[Pattern, np.ndarray]:
        """The pattern over the sums, and each entry's place in it."""
        count = self._sizes._size
        cells, place = compress(pattern.row * count + pattern.col % count)
        return Pattern(pattern.size, cells // count, cells % count), place

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs, place = self._paired(pattern)
        larger, chosen = np.zeros(len(pairs.row)), np.full(len(pairs.row), -1)
        np.maximum.at(larger, place, y)
        winners = np.flatnonzero(y == larger[place])
        chosen[place[winners]] = winners
        values, sizes = self._sizes._maximize(pairs, larger)
        return values, np.where(chosen[place] == np.arange(len(y)), sizes[place], 0.0)

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        pairs, place = self._paired(coefficients)
        unit = np.zeros(len(pairs.row))
        np.maximum.at(unit, place, coefficients.y.largest)
        unit[unit == 0] = 1.0
        larger = program.variables(len(unit), nonneg=True)
        program.nonpositive(coefficients.y.scale(1 / unit[place]) - larger.take(place))
        return self._sizes._dualize(
            program, Coefficients(pairs.size, pairs.row, pairs.col, larger.scale(unit))
        )

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return (points >= 0).all(axis=1) & self._sizes._contains(np.add(*np.hsplit(points, 2)))

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        count = self._sizes._size
        return [z >= 0, *self._sizes._describe(z[:count] + z[count:])]

    def _directions(self) -> sp.csr_array:
        return sp.csr_array(sp.block_diag([self._sizes._directions()] * 2))

    def _widths(self) -> np.ndarray | None:
        widths = self._sizes._widths()
        return None if widths is None else np.tile(widths, 2)

    def _resets_to(self, point: np.ndarray) -> bool:
        return not point.any()

    def _details(self) -> dict[str, Any]:
        return {"sizes": self._sizes}
