"""The axes along which a set's members rise and fall from its centre."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import ROUNDING, or_ones
from rocvx.expressions.masks import distinct_rows
from rocvx.expressions.rules.affine import moves
from rocvx.expressions.rules.base import digest
from rocvx.sets.arguments import Radius
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.conic.base import ConicSet
from rocvx.sets.intersection import Intersection
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import Norm, as_norm
from rocvx.sets.view import View, box_of, reordered

_NEGLIGIBLE = 1e-10  # of an axis' largest dependence on an entry, over the entries' own widths


class Structure(NamedTuple):
    """A set as `main`, intersected with `others`.

    Entry i of the set is entry `order[i]` of `main`. `others` are in the set's own order.
    """

    main: NormSet | Box
    order: np.ndarray
    others: tuple[UncertaintySet, ...] = ()

    @property
    def norm(self) -> Norm:
        return as_norm("inf") if isinstance(self.main, Box) else self.main._norm

    @property
    def radius(self) -> Radius:
        return 1.0 if isinstance(self.main, Box) else self.main._radius


def structure(given: UncertaintySet) -> Structure | None:
    """None unless the set is a norm set, a bounded box, or an intersection with one of those."""
    given, entries = given._value_set(), np.arange(given._size)
    if isinstance(given, NormSet) or (isinstance(given, Box) and given._sides() is not None):
        return Structure(given, entries)
    if isinstance(given, View) and (within := structure(given._inner)):
        by = given._map._replace(order=within.order[given._map.order])
        if not by.scales:
            others = tuple(reordered(s, given._map.order, given._labels) for s in within.others)
            return Structure(within.main, by.order, others)
        main = within.main
        if isinstance(main, Box):
            main = box_of(*main._geometry().mapped(by), given.shape, ())
        else:
            main = main._mapped(by)
        return Structure(main, entries, (given,) if within.others else ())
    if isinstance(given, Intersection):
        for part in sorted(given._parts, key=lambda p: (not p._is_fitted, isinstance(p, Box))):
            if within := structure(part):
                rest = tuple(other for other in given._parts if other is not part)
                return within._replace(others=within.others + rest)
    if isinstance(given, ConicSet) and (sides := given._sides()):
        return Structure(box_of(*sides, given.shape, ()), entries)
    return None


@dataclass(frozen=True, eq=False)
class Axes:
    """ξ = center + basis @ μ and μ = inverse @ (ξ − center), over the axes that can move.

    μ is in units of the larger deviation, so `up` and `down` are at most 1. The radius plays no
    part. `moving` gives each axis' place among all `count` axes of the set.
    """

    center: np.ndarray
    basis: sp.csr_array
    inverse: sp.csr_array
    up: np.ndarray
    down: np.ndarray
    moving: np.ndarray
    count: int
    is_upright: bool

    @staticmethod
    def of(parts: Structure) -> Axes | None:
        """None where the axes are dependent, so that a point does not tell its moves."""
        main, order = parts.main, parts.order
        if isinstance(main, Box):
            up = down = (main._upper - main._lower) / 2
            basis = inverse = None
        else:
            coordinates = main._coordinates
            up, down = coordinates.up, coordinates.down
            basis, inverse = coordinates.basis, coordinates.inverse
        reach = np.maximum(up, down) * (1 if basis is None else basis.any(axis=0))
        moving = np.flatnonzero(reach > (ROUNDING * np.abs(main._center) if basis is None else 0))
        unit, is_upright = np.maximum(up, down)[moving], basis is None
        if basis is None:
            basis = inverse = sp.eye_array(len(up))
        elif inverse is None and (inverse := _left_inverse(basis, moving)) is None:
            return None
        basis = sp.csr_array(sp.csr_array(basis)[order][:, moving].multiply(unit))
        inverse = sp.csr_array(sp.csr_array(inverse)[moving][:, order].multiply(1 / unit[:, None]))
        sides = up[moving] / unit, down[moving] / unit
        return Axes(main._center[order], basis, inverse, *sides, moving, len(up), is_upright)

    @cached_property
    def key(self) -> bytes:
        return digest([self.center, self.basis, self.up, self.down, self.moving])

    @cached_property
    def two_sided(self) -> np.ndarray:
        """The axes that move both ways. Along the others a split rule is affine."""
        return np.flatnonzero((self.up > 0) & (self.down > 0))

    def at(self, points: np.ndarray) -> np.ndarray:
        """For each point the move μ⁺ − μ⁻ along each axis, and then μ⁻ along the two-sided ones.

        A slope for each is a slope for μ⁺ and one for μ⁻. Written so, a rule carries on straight
        beyond a side that the set does not have.
        """
        return moves(points, self.center, self.inverse, self.two_sided)

    def visible(self, seen: sp.csr_array) -> sp.csr_array | None:
        """For each row of a mask, the moves that it shows.

        None if they tell less than the visible entries do: the other axes would leak hidden ones.
        """
        shown = self._visible_axes(seen)
        return None if shown is None else sp.csr_array(sp.hstack([shown, shown[:, self.two_sided]]))

    def _visible_axes(self, seen: sp.csr_array) -> sp.csr_array | None:
        widths = np.sqrt(self.basis.multiply(self.basis).sum(axis=1))
        needs = sp.csr_array(abs(self.inverse).multiply(widths))
        if self.is_upright or not len(self.moving):
            return sp.csr_array(seen.astype(float) @ needs.T > 0)
        dense = needs.toarray()
        needed = dense > _NEGLIGIBLE * dense.max(axis=1, keepdims=True)
        scaled = self.basis.toarray() / or_ones(widths)[:, None]
        patterns, which = distinct_rows(seen)
        rows = []
        for entries in patterns:
            rows.append(~np.delete(needed, entries, axis=1).any(axis=1))
            if len(entries) and rows[-1].sum() < np.linalg.matrix_rank(scaled[entries]):
                return None
        return sp.csr_array(np.array(rows))[which]


def _left_inverse(basis: np.ndarray, moving: np.ndarray) -> np.ndarray | None:
    basis = sp.csr_array(basis).toarray()
    widths = or_ones(np.linalg.norm(basis, axis=1))
    scaled = basis[:, moving] / widths[:, None]
    if len(moving) and np.linalg.matrix_rank(scaled, _NEGLIGIBLE) < len(moving):
        return None
    inverse = np.zeros(basis.T.shape)
    inverse[moving] = np.linalg.pinv(scaled) / widths
    return inverse
