"""The simple kinds of set that unlock exact methods, and the map that each kind survives.

A set says which kind it is through `_geometry`, however the user spelled it.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import or_ones

Sides = tuple[np.ndarray, np.ndarray]


class EntryMap(NamedTuple):
    """ξ ↦ about + factor · (ξ[order] − about), with a factor from 0 for each entry.

    `order` is a permutation. Points are flattened, along the last axis.
    """

    order: np.ndarray
    factor: np.ndarray
    about: np.ndarray

    @staticmethod
    def reordering(order: np.ndarray) -> EntryMap:
        return EntryMap(order, np.ones(len(order)), np.zeros(len(order)))

    @property
    def scales(self) -> bool:
        return bool((self.factor != 1).any())

    def image(self, points: np.ndarray) -> np.ndarray:
        return self.scaled(points[..., self.order])

    def scaled(self, values: np.ndarray, entry: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values of some entries, moved. A factor of 0 takes even infinity to `about`."""
        factor, about = self.factor[entry], self.about[entry]
        moved = about + factor * np.where(factor > 0, values - about, 0.0)
        return np.where(factor == 1, values, moved)

    def preimage(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `image`. An entry with a factor of 0 keeps its value."""
        inverse = self._replace(factor=1 / or_ones(self.factor))
        return inverse.scaled(points)[..., np.argsort(self.order)]

    def lengths(self, lengths: np.ndarray) -> np.ndarray:
        """The image of a distance along each entry."""
        return self.factor * np.where(self.factor > 0, lengths[self.order], 0.0)

    def columns(self, directions: sp.csr_array) -> sp.csr_array:
        """The image of a direction in each column."""
        return sp.csr_array(sp.diags_array(self.factor) @ directions[self.order])


class Intervals(NamedTuple):
    """A box. A side may be infinite."""

    lower: np.ndarray
    upper: np.ndarray

    def mapped(self, by: EntryMap) -> Intervals:
        return Intervals(by.image(self.lower), by.image(self.upper))


class Budgeted(NamedTuple):
    """The hull of the points with at most `gamma` entries at a side, and the rest at the centre."""

    center: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    gamma: int

    def mapped(self, by: EntryMap) -> Budgeted | Intervals:
        lower, upper = by.image(self.lower), by.image(self.upper)
        if (upper > lower).sum() <= self.gamma:
            return Intervals(lower, upper)
        return Budgeted(by.image(self.center), lower, upper, self.gamma)


class Ball(NamedTuple):
    """center + radius * basis @ z, over the Euclidean unit ball."""

    center: np.ndarray
    basis: sp.csr_array
    radius: float | cp.Parameter

    def mapped(self, by: EntryMap) -> Ball:
        return Ball(by.image(self.center), by.columns(self.basis), self.radius)


class Listed(NamedTuple):
    """The convex hull of the points that the user listed, one to a row."""

    points: np.ndarray

    def mapped(self, by: EntryMap) -> Listed:
        return Listed(by.image(self.points))


Geometry = Intervals | Budgeted | Ball | Listed
