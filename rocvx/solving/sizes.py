"""The size of a row at a solution: the sum of the sizes of its terms."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.cone.accuracy import UNIT
from rocvx.cone.outcome import Units
from rocvx.counterpart.expansion import Expansion
from rocvx.counterpart.risk.part import Risk

_STEP = 1e-6  # of each variable: small enough to stay on one side of most kinks
_PROBES = 4
_FAR = 1e4  # widths from zero: a nearer centre leaves the check its last two digits
_CANCELLED = 1e-7  # of a row's terms: with the check's tolerance, what rounding leaves of them


class Sizes:
    """Measures rows at the point that the variables hold.

    A variable near zero counts as one of its `units`, since a solver's error in it is that large.
    """

    def __init__(self, sources: Sources, units: Units | None) -> None:
        self._sources, self._units = sources, units() if units else {}

    @cached_property
    def values(self) -> np.ndarray:
        """The value of each key."""
        return self._sources.values()

    @cached_property
    def extents(self) -> np.ndarray:
        extents = np.abs(self.values)
        for source in self._sources.items:
            if isinstance(variable := source.expression, cp.Variable):
                extents[source.start : source.start + variable.size] += self._unit(variable)
        return extents

    def _unit(self, variable: cp.Variable) -> np.ndarray | float:
        """In CVXPY's column order."""
        if (units := self._units.get(variable.id)) is None:
            return UNIT
        return units if len(units) == variable.size else units.max()

    def variables(self) -> list[cp.Variable]:
        """Those that the keys depend on."""
        return list({v: None for each in self._sources.items for v in each.expression.variables()})

    def of_rows(self, expansion: Expansion) -> np.ndarray:
        """The terms that are cheap to add up: the certain ones, and the linear ones' centres."""
        pieces, is_far = self._sum(expansion.base), False
        for uncertain, where, own in expansion.linear:
            if (center := expansion.sets[uncertain]._known_center()) is not None:
                pieces[where] += own.sum(np.abs(center[own.col]) * self._sum(own.y))
                is_far |= _is_far(center, expansion.sets[uncertain]._widths())
        for part in expansion.nonlinear:
            if isinstance(part, Risk):
                pieces[part.pieces] += part.sizes(self.extents)
        sizes = self._sum(expansion.outer) + _least(pieces, expansion)
        if is_far and expansion.is_linear:
            about = _least(self._about_centers(expansion), expansion)
            sizes = np.clip(about, _CANCELLED * sizes, sizes)
        return sizes

    def _about_centers(self, expansion: Expansion) -> np.ndarray:
        """A far centre that cancels against the row's own constants is no measure of its errors."""
        size, sets = expansion.base.size, expansion.sets
        moves = (own.dot(sets[u]._center).collect(at, size) for u, at, own in expansion.linear)
        outer = expansion.outer.take(expansion.owner)
        sizes = self._sum(Rows.total([outer, expansion.base, *moves]))
        for uncertain, where, own in expansion.linear:
            if (widths := sets[uncertain]._widths()) is not None:
                sizes[where] += own.sum(widths[own.col] * self._sum(own.y))
        return sizes

    def _sum(self, rows: Rows) -> np.ndarray:
        if not len(rows.row):
            return np.zeros(rows.size)
        return np.bincount(rows.row, np.abs(rows.weight) * self.extents[rows.key], rows.size)

    def probed(
        self, rows: Callable[[], np.ndarray], variables: Callable[[], list[cp.Variable]]
    ) -> np.ndarray:
        """The size of rows of any kind, from how far they move when each variable moves a little.

        The moves are random, so that terms of opposite sign do not cancel in them.
        """
        dense = [v for v in variables() if isinstance(v._value, np.ndarray | np.floating)]
        start, point, rng = rows(), Snapshot(dense), np.random.default_rng(0)
        sizes = np.zeros(len(start))
        for _ in range(_PROBES):
            try:
                for variable in dense:
                    variable._value = variable._value + _STEP * self._move(variable, rng)
                moved = np.abs(rows() - start) / _STEP
            finally:
                point.restore()
            sizes = np.maximum(sizes, np.where(np.isfinite(moved), moved, 0.0))
        return sizes

    def _move(self, variable: cp.Variable, rng: np.random.Generator) -> np.ndarray:
        """It keeps each entry's sign, and a symmetric matrix symmetric."""
        value = np.asarray(variable._value)
        factor = np.asarray(rng.normal(size=value.shape))
        if variable.ndim == 2 and variable.is_symmetric():
            factor = (factor + factor.T) / 2
        unit = self._unit(variable)
        if np.size(unit) == np.size(value):
            unit = np.reshape(unit, np.shape(value), order="F")
        away = -1.0 if variable.is_nonpos() else np.where(np.real(value) < 0, -1.0, 1.0)
        return value * factor + away * unit * np.abs(factor)


def _is_far(center: np.ndarray, widths: np.ndarray | None) -> bool:
    return widths is not None and bool(((np.abs(center) > _FAR * widths) & (widths > 0)).any())


def _least(pieces: np.ndarray, expansion: Expansion) -> np.ndarray:
    """For each row, the least size of its pieces, since it is not known which one binds."""
    if len(pieces) == expansion.outer.size:
        return pieces
    least = np.full(expansion.outer.size, np.inf)
    np.minimum.at(least, expansion.owner, pieces)
    return least
