"""The cuts of one group of robust rows. A cut is one piece of a row at one point of the sets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.cone.settings import ROW_TOLERANCE
from rocvx.counterpart.expansion import Expansion
from rocvx.counterpart.model import Group

_TOLERANCE = 2e-8  # of a row's worst case, against the sum of the sizes of its terms
_BINDING = 1e-4  # a slack below this, measured likewise, counts as none


class Violation(NamedTuple):
    """How the pieces fare in their worst cases at one solution.

    Attributes
    ----------
    excess : ndarray
        By how much each piece exceeds its limit.
    size : ndarray
        The sum of the sizes of its terms.
    known : ndarray
        By how much the worst of its cuts so far exceeds the limit.
    points : list of ndarray
        For each linear part, the worst values of the uncertain entries.
    """

    excess: np.ndarray
    size: np.ndarray
    known: np.ndarray
    points: list[np.ndarray]

    @property
    def new(self) -> np.ndarray:
        """The pieces that are broken at a worst case which is not yet a cut."""
        return self.excess > np.maximum(self.known, 0.0) + _TOLERANCE * self.size

    @property
    def broken(self) -> np.ndarray:
        """Those, and the pieces whose cuts the solver missed by more than it may."""
        return self.new | (self.excess > ROW_TOLERANCE / 2 * self.size)


class Pool:
    """Holds `cuts <= 0`, where cut i stands for piece `piece[i]`. It starts at the sets' centres.

    `outer` is what each row adds to its largest piece; for an objective, minus its level.
    """

    def __init__(self, group: Group, expansion: Expansion, outer: Rows) -> None:
        self.group, self.expansion = group, expansion
        self._outer = outer.take(expansion.owner)
        centers = [expansion.sets[u]._center[own.col] for u, _, own in expansion.linear]
        self.piece = np.arange(expansion.base.size)
        self.cuts = self._at(centers, np.ones(len(self.piece), dtype=bool))

    @property
    def terms(self) -> list[Rows]:
        """Rows that hold every key that a cut can."""
        linear = (part.coefficients.y for part in self.expansion.linear)
        return [self._outer, self.expansion.base, *linear]

    def _at(self, points: list[np.ndarray], chosen: np.ndarray) -> Rows:
        number, kept = np.cumsum(chosen) - 1, np.flatnonzero(chosen)
        parts = [self._outer.take(kept), self.expansion.base.take(kept)]
        for (_, pieces, own), point in zip(self.expansion.linear, points, strict=True):
            entries = np.flatnonzero(chosen[pieces[own.row]] & (point != 0))
            rows = own.y.take(entries).scale(point[entries])
            parts.append(rows.collect(number[pieces[own.row[entries]]], len(kept)))
        return Rows.total(parts)

    def violation(self, values: np.ndarray, units: np.ndarray) -> Violation:
        """`units` holds the size of each key near zero, so that a row of zeros has a size too."""
        worst, points = self.expansion.worst_pieces(values)
        known, size, cuts = np.full(len(worst), -np.inf), np.zeros(len(worst)), self.cuts
        np.maximum.at(known, self.piece, cuts.evaluate(values))
        varying = cuts.terms(cuts.key > 0)
        np.maximum.at(size, self.piece[varying.row], np.abs(varying.weight) * units[varying.key])
        outer = self._outer.evaluate(values)
        size += np.abs(outer) + np.abs(self.expansion.base.evaluate(values))
        for (_, pieces, own), point in zip(self.expansion.linear, points, strict=True):
            size[pieces] += own.sum(np.abs(point * own.y.evaluate(values)))
        unlimited = np.isneginf(outer)
        size = np.where(np.isfinite(size), size, 0.0) + np.finfo(float).tiny
        return Violation(np.where(unlimited, 0.0, worst) + outer, size, known, points)

    def extend(self, violation: Violation, most: int) -> Rows:
        """Add the deepest new cuts, and return them."""
        new = violation.new
        if new.sum() > most:
            new &= _largest(np.where(new, violation.excess / violation.size, -np.inf), most)
        added = self._at(violation.points, new)
        self.cuts = Rows.stack([self.cuts, added])
        self.piece = np.append(self.piece, np.flatnonzero(new))
        return added

    def thin(self, violation: Violation, most: int) -> None:
        """Drop the cuts of pieces that are far from binding. Any that is missed comes back."""
        with np.errstate(over="ignore"):
            nearness = (violation.known / violation.size)[self.piece]
        kept = np.flatnonzero(_largest(nearness, most) | (nearness > -_BINDING))
        self.cuts, self.piece = self.cuts.take(kept), self.piece[kept]


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    return values >= np.sort(values)[-min(count, len(values))]
