"""Turning an index into positions, where the axes have labels."""

from __future__ import annotations

import operator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.labels import Labels, listing, positions

Mode = Literal["either", "label", "position"]


class Selection(NamedTuple):
    """`key` is for CVXPY, and `labels` are those of the result."""

    key: Any
    labels: Labels
    by_position: bool


def select(labels: Labels, key: Any, mode: Mode) -> Selection:
    if not labels and (mode == "label" or _names_labels(key)):
        raise DataError(f"Cannot look up {key!r}: the set has no labels. Use a position.")
    nested = len(labels) == 1 and isinstance(labels[0], pd.MultiIndex)
    keys = key if isinstance(key, tuple) and not (nested and len(key) > 1) else (key,)
    if len(keys) > len(labels) or any(map(_changes_axes, keys)):
        return Selection(key, (), True)
    keys += (slice(None),) * (len(labels) - len(keys))
    named = [_is_label(axis, k, mode) for axis, k in zip(labels, keys, strict=True)]
    places = [
        (_by_label if n else _by_position)(*pair)
        for n, *pair in zip(named, labels, keys, strict=True)
    ]
    kept = [
        (axis[p], not n and not _is_whole(p))
        for axis, p, n in zip(labels, places, named, strict=True)
        if not isinstance(p, int)
    ]
    if any(named) and all(isinstance(place, np.ndarray) for place in places):
        places = list(np.ix_(*places))
    by_position = any(moved for _, moved in kept) if kept else not any(named)
    return Selection(
        tuple(places) if len(places) > 1 else places[0],
        tuple(axis for axis, _ in kept),
        by_position,
    )


def _changes_axes(key: Any) -> bool:
    return key is None or key is Ellipsis or (not isinstance(key, tuple) and np.ndim(key) > 1)


def _is_whole(place: Any) -> bool:
    return isinstance(place, slice) and place == slice(None)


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
    found = np.arange(len(axis))[key]
    return found if np.ndim(found) else operator.index(found)


def _by_label(axis: pd.Index, key: Any) -> Any:
    if isinstance(key, pd.Series) and key.dtype.kind == "b":
        return np.flatnonzero(key.to_numpy()[positions(key.index, axis, "the mask")])
    try:
        found = pd.Series(np.arange(len(axis)), axis).loc[key]
    except (KeyError, TypeError):
        raise DataError(
            f"{key!r} is not among the labels {listing(axis)}. (A matrix takes [row, column].)"
        ) from None
    return found.to_numpy() if isinstance(found, pd.Series) else int(found)
