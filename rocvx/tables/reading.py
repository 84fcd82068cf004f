"""Reading any table into a `Table`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from rocvx.errors import DataError, warn
from rocvx.tables.cells import is_numeric, numbers_of
from rocvx.tables.dates import holds_dates
from rocvx.tables.labels import (
    align,
    as_labelled,
    entry_names,
    from_foreign,
    is_foreign,
    labels_of,
    listing,
    require_unique,
)
from rocvx.tables.layout import (
    check_header,
    check_numeric_header,
    is_saved_index,
    refuse_long,
    warn_of_repeats,
)
from rocvx.tables.screening import screen
from rocvx.tables.table import Table

Data: TypeAlias = Any
"""A table of any library, an array, or a dict of them. They share no type that could be named."""

Missing = Literal["raise", "drop"]

_LARGE_DROP = 0.2  # of the rows that hold anything: to leave out more gets a warning


def to_pandas(data: Any, what: str = "data") -> Any:
    """A Polars or Arrow table, or a dict of columns, as a DataFrame; a lone column as a Series.

    Text, booleans and categories are kept. Such a table has no index, so its column of dates, if it
    has exactly one, becomes the index; or else the columns in which pandas saved its own. Anything
    else, pandas and arrays included, comes back as it is. A dict of numbers is one labelled row,
    and gives a Series.
    """
    if not is_foreign(data):
        return data
    require_unique(pd.Index(getattr(data, "column_names", [])), what)  # Arrow allows repeats
    frame = from_foreign(data, what)
    if isinstance(frame, pd.DataFrame) and isinstance(frame.index, pd.RangeIndex):
        others = [label for label, kind in frame.dtypes.items() if kind.kind not in "fiub"]
        dated = [label for label in others if holds_dates(frame[label])]
        saved = [label for label in frame.columns if is_saved_index(label)]
        if len(dated) == 1 and dated[0] not in saved:
            return frame.drop(columns=saved).set_index(dated[0])
        if saved:
            return frame.set_index(saved).rename_axis([None] * len(saved))
    return frame


def read_table(
    data: Any, missing: str = "raise", what: str = "data", *, screened: bool = True
) -> Table:
    """A table, Series or array as a `Table`. Wholly empty rows are skipped.

    Pass `screened=False` for points that someone chose, which need not look like observations.
    """
    table = read_unchecked(data, what, screened=screened)
    keep = complete_rows([table], missing, what)
    return table if keep is None else table.take(keep)


def read_unchecked(data: Any, what: str = "data", *, screened: bool = True) -> Table:
    """Like `read_table`, but gaps and infinities are still in."""
    table = _read(data, what)
    if not table.values.size:
        raise DataError(f"{what} is empty: it has no rows or no columns.")
    if screened:
        screen(table, what)
        if table.index is not None:
            warn_of_repeats(table.index, what)
    return table


def _read(data: Any, what: str) -> Table:
    if isinstance(data, list | tuple) and data:
        if isinstance(data[0], Mapping) and not any(map(np.ndim, data[0].values())):
            data = dict(pd.DataFrame(data).items())
        elif is_foreign(data[0]):
            data = [as_labelled(row) for row in data]
    if isinstance(data, list | tuple) and data:
        if any(isinstance(row, pd.DataFrame) for row in data):
            labels = next(labels_of(row) for row in data if isinstance(row, pd.DataFrame))
            matrices = [np.asarray(align(row, labels, f"a table in {what}")) for row in data]
            return replace(_from_array(matrices, what), labels=labels)
        if isinstance(data[0], pd.Series):
            data = pd.DataFrame(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    frame, start = to_pandas(data, what), _conversion(data)
    if isinstance(frame, pd.DataFrame):
        check_header(frame, what)
        if not is_numeric(frame):
            refuse_long(from_foreign(data), what, start)
        table = Table(numbers_of(frame, start), (frame.shape[1],), (frame.columns,), frame.index)
        check_numeric_header(table)
        return table
    if not isinstance(frame, pd.Series):
        return _from_array(frame, what)
    if isinstance(data, Mapping):
        raise DataError(f"{what} gives each label one number. Give each a column of observations.")
    column = frame.to_frame(what if frame.name is None else frame.name)
    start += f"data = data.to_frame({column.columns[0]!r}); "
    return Table(numbers_of(column, start), (), (), frame.index)


def _conversion(data: Any) -> str:
    """The code that a remedy in terms of pandas must start with."""
    if isinstance(data, Mapping):
        return "data = pd.DataFrame(data); "
    return "data = data.to_pandas(); " * is_foreign(data)


def complete_rows(tables: list[Table], missing: str, what: str = "data") -> np.ndarray | None:
    """The rows to keep of tables that stand side by side, or None for all of them."""
    if missing not in ("raise", "drop"):
        raise DataError(f'missing must be "raise" or "drop"; got {missing!r}.')
    with np.errstate(all="ignore"):
        if all(np.isfinite(np.ones(len(table)) @ table.values).all() for table in tables):
            return None
    values = np.hstack([table.values for table in tables])
    names = [name for table in tables for name in entry_names(table.shape, table.labels)]
    if (infinite := np.isinf(values).any(axis=0)).any():
        raise DataError(
            f"{_columns(names, infinite)} of {what}: infinite values. Drop those rows, or "
            'replace the values by NaN and pass missing="drop".'
        )
    gaps = np.isnan(values)
    if (blank := gaps.all(axis=0)).any():
        raise DataError(
            f"{_columns(names, blank)} of {what}: no values at all. Drop what is empty. If the "
            "file's lines end with a separator, read it with index_col=False."
        )
    partial = gaps.any(axis=1) & ~gaps.all(axis=1)
    if missing == "raise" and partial.any():
        raise DataError(
            f"{_columns(names, gaps[partial].any(axis=0))} of {what}: missing values (NaN) in "
            f'{partial.sum()} of {len(values)} rows. Fill them, or pass missing="drop".'
        )
    if gaps.any(axis=1).all():
        raise DataError(f"Every row of {what} has a gap. Fill them, or drop the sparsest columns.")
    if partial.sum() > _LARGE_DROP * (filled := np.count_nonzero(~gaps.all(axis=1))):
        counts = gaps[partial].sum(axis=0)
        warn(
            f'missing="drop" leaves out {partial.sum()} of the {filled} rows of {what} '
            f"({partial.sum() / filled:.0%}), and the rest may not be typical. "
            f"{_columns(names, counts >= counts.max() / 2)}: up to {counts.max()} gaps. Fill "
            "them, or drop what is sparse."
        )
    return np.flatnonzero(~gaps.any(axis=1))


def _columns(names: list[Any], marked: np.ndarray) -> str:
    return (
        f"Column{'s' * int(marked.sum() > 1)} {listing(names[i] for i in np.flatnonzero(marked))}"
    )


def _from_array(data: Any, what: str) -> Table:
    try:
        array = np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else np.asarray(data)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length. Give a full table.") from None
    if array.ndim == 0:
        raise DataError(
            f"{what} must be a DataFrame, Series, dict of columns or array with one row per "
            f"observation; got {type(data).__name__}."
        )
    flat = array.reshape(len(array), int(np.prod(array.shape[1:])))
    values = (
        flat.astype(float, copy=False)
        if flat.dtype.kind in "fiub"
        else numbers_of(pd.DataFrame(flat))
    )
    return Table(values, array.shape[1:], (), None)
