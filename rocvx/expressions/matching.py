"""Which labels an axis has after indexing or reshaping, and how two axes meet."""

from __future__ import annotations

import operator
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.labels import UNNAMED, listing, positions

Mode = Literal["either", "label", "position"]


class Extent(IntEnum):
    """What the keys that were written have left of a labelled axis."""

    NONE = 0  # there never were labels
    REARRANGED = 1  # as in x[::-1] or x[[1, 2, 0]], where only positions can be meant
    PART = 2  # as in x[1:], which meets x[:-1] by position and its own labels by label
    WHOLE = 3


class Axis(NamedTuple):
    """One axis of an expression."""

    labels: pd.Index
    extent: Extent = Extent.WHOLE

    @classmethod
    def plain(cls, length: int) -> Axis:
        return cls(UNNAMED if length == 1 else pd.RangeIndex(length), Extent.NONE)

    def at_most(self, extent: Extent) -> Axis:
        return Axis(self.labels, min(self.extent, extent))

    def aligns_with(self, other: Axis) -> bool:
        """Whether the two meet by label, and so must hold the same labels."""
        extent = min(self.extent, other.extent)
        return extent is Extent.WHOLE or (extent is Extent.PART and self.has_labels_of(other))

    def has_labels_of(self, other: Axis) -> bool:
        ours, theirs = self.labels, other.labels
        return ours.equals(theirs) or (len(ours) == len(theirs) == len(set(ours) & set(theirs)))

    def met_by(self, other: Axis) -> Axis:
        """The axis of an entrywise result."""
        if self.aligns_with(other):
            return Axis(self.labels, max(self.extent, other.extent))
        best = max(self, other, key=lambda axis: (len(axis.labels), axis.extent))
        return best.at_most(Extent.PART) if self.extent and other.extent else best


Axes = tuple[Axis, ...]
"""Empty for an expression without labels."""


def reshaped(axes: Axes, shape: tuple[int, ...], order: Any) -> Axes:
    """A flattened matrix has pairs for labels. An axis that is cut up has none."""
    before = tuple(len(axis.labels) for axis in axes)
    long = [axis for axis in axes if axis.extent or len(axis.labels) > 1]
    if shape == before:
        return axes
    if len(long) == 1 and len(shape) <= 2 and len(long[0].labels) in shape:
        place = shape.index(len(long[0].labels))
        return tuple(long[0] if i == place else Axis.plain(1) for i in range(len(shape)))
    if len(long) != 2 or len(shape) != 1:
        return ()
    grids = np.indices(before).reshape(2, -1, order=order)
    pairs = [axis.labels.to_flat_index()[grid] for axis, grid in zip(axes, grids, strict=True)]
    return (Axis(pd.MultiIndex.from_arrays(pairs), min(axis.extent for axis in axes)),)


class Selection(NamedTuple):
    """`key` is for CVXPY, and `axes` are those of the result."""

    key: Any
    axes: Axes
    by_label: bool


def select(axes: Axes, key: Any, mode: Mode) -> Selection:
    if not axes and (mode == "label" or _names_labels(key)):
        raise DataError(f"Cannot look up {key!r}: the set has no labels. Use a position.")
    nested = len(axes) == 1 and isinstance(axes[0].labels, pd.MultiIndex)
    keys = key if isinstance(key, tuple) and not (nested and len(key) > 1) else (key,)
    if len(keys) > len(axes) or any(map(_changes_axes, keys)):
        return Selection(key, (), False)
    keys += (slice(None),) * (len(axes) - len(keys))
    places, kept, by_label = [], [], False
    for (labels, extent), axis_key in zip(axes, keys, strict=True):
        named = _is_label(labels, axis_key, mode)
        places.append(place := (_by_label if named else _by_position)(labels, axis_key))
        by_label |= named
        if not isinstance(place, int):
            left = extent if named else min(extent, _extent(axis_key, mode))
            kept.append(Axis(labels[place], left))
    if by_label and all(isinstance(place, np.ndarray) for place in places):
        places = list(np.ix_(*places))
    return Selection(tuple(places) if len(places) > 1 else places[0], tuple(kept), by_label)


def _extent(key: Any, mode: Mode) -> Extent:
    """What a key of positions leaves. `.iloc[0:]` is how to ask for positions outright."""
    if not isinstance(key, slice):
        return Extent.PART if np.asarray(key).dtype == bool else Extent.REARRANGED
    if key == slice(None):
        return Extent.WHOLE
    is_asked = mode == "position" and key == slice(0, None)
    return Extent.REARRANGED if is_asked or (key.step or 1) < 0 else Extent.PART


def _changes_axes(key: Any) -> bool:
    return key is None or key is Ellipsis or (not isinstance(key, tuple) and np.ndim(key) > 1)


def _names_labels(key: Any) -> bool:
    """Whether a key is anything other than positions."""
    if isinstance(key, slice):
        return _names_labels(key.start) or _names_labels(key.stop)
    if isinstance(key, tuple | list):
        return any(map(_names_labels, key))
    return not (key is None or key is Ellipsis or np.asarray(key).dtype.kind in "iub")


def _is_label(axis: pd.Index, key: Any, mode: Mode) -> bool:
    if mode != "either":
        return mode == "label"
    if isinstance(key, int | np.integer) and axis.dtype.kind in "iu" and key in axis:
        if key > len(axis):  # a year, say
            return True
        if axis.get_loc(key) != key:
            raise DataError(
                f"{key} could be a position or one of the labels {listing(axis)}. "
                f"Write .iloc[{key}] for the position, or .loc[{key}] for the label."
            )
    return isinstance(key, tuple | pd.Series) or _names_labels(key)


def _by_position(axis: pd.Index, key: Any) -> Any:
    if isinstance(key, slice):
        return key
    places = np.arange(len(axis))[key]
    return places if np.ndim(places) else operator.index(places)


def _by_label(axis: pd.Index, key: Any) -> Any:
    if isinstance(key, pd.Series) and key.dtype.kind == "b":
        return np.flatnonzero(key.to_numpy()[positions(key.index, axis, "the mask")])
    try:
        places = pd.Series(np.arange(len(axis)), axis).loc[key]
    except (KeyError, TypeError):
        raise DataError(
            f"{key!r} is not among the labels {listing(axis)}. (A matrix takes [row, column].)"
        ) from None
    return places.to_numpy() if isinstance(places, pd.Series) else int(places)
