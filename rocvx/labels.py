"""Reading, matching and attaching pandas labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, RocvxError

Labels = tuple[pd.Index, ...]
"""An index for each axis of a vector or matrix; empty where there are no labels."""

_LISTED = 5


def labels_of(value: object) -> Labels:
    return tuple(value.axes) if isinstance(value, pd.Series | pd.DataFrame) else ()


def listing(names: Iterable[object]) -> str:
    """A few names for a message."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    more = f" and {len(shown) - _LISTED} more" if len(shown) > _LISTED else ""
    return ", ".join(shown[:_LISTED]) + more


def require_unique(index: pd.Index, what: str, error: type[RocvxError] = DataError) -> None:
    if index.has_duplicates:
        repeats = listing(index[index.duplicated()].unique())
        raise error(f"{what} has duplicate labels: {repeats}. Rename or drop the repeats.")


def positions(
    have: pd.Index, want: pd.Index, what: str, error: type[RocvxError] = DataError
) -> np.ndarray:
    """Where each label of `want` stands in `have`. The two must hold the same labels."""
    if have.equals(want):
        return np.arange(len(want))
    require_unique(have, what, error)
    place = {label: i for i, label in enumerate(have)}
    wanted = set(want)
    missing = [label for label in want if label not in place]
    extra = [label for label in have if label not in wanted]
    if missing or extra:
        faults = [f"lacks {listing(missing)}"] * bool(missing)
        faults += [f"has unmatched {listing(extra)}"] * bool(extra)
        raise error(
            f"Labels do not match: {what} {' and '.join(faults)}. "
            f"Rename or select them to give exactly {listing(want)}."
        )
    return np.array([place[label] for label in want])


def flat_order(
    have: Labels, want: Labels, what: str, error: type[RocvxError] = DataError
) -> np.ndarray | None:
    """`positions` for the flattened entries, or None where nothing needs to move."""
    if not have or not want or all(a.equals(b) for a, b in zip(have, want, strict=True)):
        return None
    axes = [positions(a, b, what, error) for a, b in zip(have, want, strict=True)]
    return np.ravel_multi_index(np.ix_(*axes), [len(axis) for axis in axes]).ravel()


def align(value: Any, want: Labels, what: str, error: type[RocvxError] = DataError) -> Any:
    """A Series or DataFrame in the order of `want`; anything else as it is.

    A Series meets the last axis, as it does in pandas. A DataFrame meets a vector by its index.
    """
    have = labels_of(value)
    if not have or not want:
        return value
    if len(have) == 1:
        return value.iloc[positions(have[0], want[-1], what, error)]
    order = [positions(a, b, what, error) for a, b in zip(have, want, strict=False)]
    return value.iloc[order[0], order[1] if len(order) > 1 else slice(None)]


def attach(values: np.ndarray, labels: Labels) -> Any:
    """A fresh copy of `values`: a float, a Series, a DataFrame or a bare array."""
    if values.ndim == 0:
        return float(values)
    if not labels:
        return values.copy()
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values.copy(), *labels)


def public(labels: Labels) -> pd.Index | Labels | None:
    """Labels as users see them: an Index for a vector, (index, columns) for a matrix."""
    return labels[0] if len(labels) == 1 else labels or None


def entry_names(shape: tuple[int, ...], labels: Labels) -> list[Any]:
    """What to call each flattened entry."""
    if len(shape) == 1:
        return list(labels[0] if labels else range(shape[0]))
    if not shape:
        return [0]
    return [
        tuple(axis[i] for axis, i in zip(labels, place, strict=True)) if labels else place
        for place in np.ndindex(shape)
    ]
