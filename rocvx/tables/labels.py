"""Reading, matching and attaching labels. They are held as pandas holds them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, RocvxError

Labels = tuple[pd.Index, ...]
"""An index for each axis of a vector or matrix; empty where there are no labels."""

UNNAMED = pd.Index([""])
"""The labels of an axis of length 1 that was added for broadcasting. They match any."""

_LISTED = 5  # names in a message
_LIBRARIES = {"polars", "pyarrow", "narwhals", "modin", "cudf", "dask", "duckdb", "_duckdb", "ibis"}


def is_foreign(value: object) -> bool:
    """Whether `value` is a dict, or comes from a table library other than pandas."""
    return isinstance(value, Mapping) or type(value).__module__.partition(".")[0] in _LIBRARIES


def from_foreign(value: Any, what: str = "data") -> Any:
    """A Polars, Arrow or other table, or a dict, as pandas holds it; anything else as it is."""
    if not is_foreign(value):
        return value
    if isinstance(value, Mapping):
        return _from_dict(value, what)
    import narwhals as nw  # only those who bring such a table pay for the import

    if type(value).__name__ == "RecordBatch":
        return value.to_pandas()
    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame | nw.Series):
        return np.asarray(value)
    if not table.implementation.is_polars():
        return table.to_pandas()
    # Polars itself converts through PyArrow, which may not be installed.
    if isinstance(table, nw.Series):
        return _from_polars(table)
    return pd.DataFrame({column.name: _from_polars(column) for column in table.iter_columns()})


def _from_dict(value: Mapping, what: str) -> pd.Series | pd.DataFrame:
    columns = {
        label: np.asarray(from_foreign(cells))
        if is_foreign(cells) and not isinstance(cells, Mapping)
        else cells
        for label, cells in value.items()
    }
    if columns and not any(map(np.iterable, columns.values())):
        return pd.Series(columns)
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise DataError(
            f"{what} is a dict, so it must give each label one number, or a column of the same "
            f"length as the others. ({error}.)"
        ) from None


def _from_polars(column: Any) -> pd.Series:
    import narwhals as nw

    kind = column.dtype
    if kind == nw.Decimal:
        column = column.cast(nw.Float64)
    cells = pd.Series(column.to_list() if kind.is_nested() else column.to_numpy())
    if kind == nw.Enum:
        cells = cells.astype(pd.CategoricalDtype(kind.categories))
    elif kind == nw.Categorical:
        cells = cells.astype("category")
    elif zone := getattr(kind, "time_zone", None):
        cells = cells.dt.tz_localize("UTC").dt.tz_convert(zone)
    return cells.rename(column.name or None)


def as_frame(value: Any, square: bool = False) -> Any:
    """A foreign table that stands for a matrix as a DataFrame; anything else as it is.

    Such a table has no index. Its one column of text or dates, if it has one, labels the rows.
    Otherwise the rows of a `square` matrix, such as a covariance, follow its columns.
    """
    if not is_foreign(value):
        return value
    frame = from_foreign(value, "A labelled argument")
    if isinstance(frame, pd.Series) and not isinstance(value, Mapping):
        return frame.to_numpy()  # a lone column has no labels
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.RangeIndex):
        return frame
    names = [label for label, kind in frame.dtypes.items() if kind.kind not in "fiubc"]
    if len(names) == 1 < frame.shape[1]:
        return frame.set_index(names[0])
    return frame.set_axis(frame.columns) if square and len(frame) == frame.shape[1] else frame


def as_labelled(value: Any) -> Any:
    """A foreign vector or matrix as a Series or DataFrame; anything else as it is.

    A labelled vector is a dict of numbers, a table of one row (as Polars' `mean()` gives), or a
    table of a column of labels and a column of numbers.
    """
    if not is_foreign(value):
        return value
    frame = as_frame(value)
    if not isinstance(frame, pd.DataFrame):
        return frame
    if isinstance(frame.index, pd.RangeIndex):
        return frame.iloc[0].rename(None) if len(frame) == 1 else frame
    return frame.iloc[:, 0] if frame.shape[1] == 1 else frame


def labels_of(value: object) -> Labels:
    value = as_labelled(value)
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
    """A labelled vector or matrix in the order of `want`; anything else as it is.

    A Series meets the last axis, as it does in pandas. A DataFrame meets a vector by its index.
    """
    value = as_labelled(value)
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
