"""The directions in which a set moves by more than rounding.

A column that is constant, or that follows from others, still differs from that by rounding: far
from the origin by as much as 10⁻⁹ of its width. A decision rule that could see the difference
would scale it up, and so tell the observations apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import ROUNDING, or_ones

Set = Any  # an UncertaintySet, whose base class uses this module

_ERROR = 16 * np.finfo(float).eps  # of a value that was computed from others in a few steps
_HARMLESS = 1e-12  # of a width; solvers take differences that are smaller for zero


class Span(NamedTuple):
    """The least flat set that holds a set, up to rounding.

    Attributes
    ----------
    center, widths : ndarray
        A point of it, and the rough extent of each entry: 0 where the entry is constant.
    ties : ndarray or None
        Orthonormal columns that span the moves, in units of `widths`, where some entries follow
        from others. It is looked for only where a solver could see the rounding.
    """

    center: np.ndarray
    widths: np.ndarray
    ties: np.ndarray | None = None

    @staticmethod
    def of(uncertainty_set: Set) -> Span:
        """A radius that is a Parameter counts as positive."""
        if uncertainty_set._parameters:
            uncertainty_set = uncertainty_set._adjusted(None, 1.0) or uncertainty_set
        center, widths = uncertainty_set._known_center(), uncertainty_set._widths()
        if uncertainty_set._parameters or center is None or widths is None:
            return Span(np.zeros(uncertainty_set._size), np.ones(uncertainty_set._size))
        widths = np.where(np.isfinite(widths), widths, np.abs(center) + 1)
        if len(thin := np.flatnonzero(widths <= ROUNDING * np.abs(center))):
            # The widths are only rough, so the set itself must confirm.
            by_entry = Pattern(len(thin), np.arange(len(thin)), thin)
            extent = sum(
                uncertainty_set._maximize(by_entry, np.full(len(thin), way))[0]
                for way in (1.0, -1.0)
            )
            extent = np.nan_to_num(extent, posinf=1.0)
            widths[thin] = np.where(extent <= ROUNDING * np.abs(center[thin]), 0.0, extent)
        span = Span(center, widths)
        if span.error <= _HARMLESS or (widths > 0).sum() < 2 or uncertainty_set._resets_to(center):
            return span
        return span._replace(ties=_ties(uncertainty_set, span))

    @staticmethod
    def union(spans: Sequence[Span]) -> Span:
        first, *others = spans
        if not others:
            return first
        shifts = np.array([each.center - first.center for each in others])
        shifts[np.abs(shifts) <= ROUNDING * np.abs(first.center)] = 0.0
        span = Span(first.center, np.max([*np.abs(shifts), *(s.widths for s in spans)], axis=0))
        if all(each.ties is None for each in spans):
            return span
        moves = np.hstack([shifts.T, *(each.moves for each in spans)]) / span._units[:, None]
        left, sizes, _ = np.linalg.svd(moves, full_matrices=False)
        return span._replace(ties=left[:, sizes > span.error * len(spans)])

    @property
    def error(self) -> float:
        """How far rounding can move a point, in units of the widths."""
        return _ERROR * float(np.linalg.norm((self.center / self._units)[self.widths > 0]))

    @property
    def is_flat(self) -> bool:
        return self.ties is not None or not self.widths.all()

    @property
    def moves(self) -> np.ndarray:
        """Columns that span the moves."""
        return np.diag(self.widths) if self.ties is None else self.widths[:, None] * self.ties

    @property
    def _units(self) -> np.ndarray:
        return or_ones(self.widths)


def independent(rows: np.ndarray, error: float) -> np.ndarray:
    """Marks rows that the others follow from, up to an error of this length in each."""
    marks = np.zeros(len(rows), dtype=bool)
    if rows.size:
        triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
        marks[order[: np.count_nonzero(np.abs(np.diag(triangle)) > error)]] = True
    return marks


def _ties(uncertainty_set: Set, span: Span) -> np.ndarray | None:
    """Search the set along each direction in which it has not yet been seen to move."""
    moving, anchor = span.widths > 0, None
    normals, spanned = np.eye(uncertainty_set._size)[moving], np.zeros((0, uncertainty_set._size))
    while len(normals):
        ways = np.vstack([normals, -normals]) / span._units
        values, points = uncertainty_set._maximize(Pattern.full(*ways.shape), ways.ravel())
        if not np.isfinite(values).all():
            return None
        points = points.reshape(ways.shape)
        anchor = points[0] if anchor is None else anchor
        moves = ((points - anchor) / span._units) @ normals.T
        axes = np.linalg.svd(moves, full_matrices=False)[2]
        real = np.abs(moves @ axes.T).max(axis=0) > span.error
        if not real.any():
            return spanned.T
        spanned, normals = np.vstack([spanned, axes[real] @ normals]), axes[~real] @ normals
    return None
