"""Turning a table as people bring it into clean numbers, or saying what is wrong with it."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, warn
from rocvx.labels import (
    Labels,
    align,
    entry_names,
    flat_order,
    labels_of,
    listing,
    require_unique,
)

_SEPARATORS = ";\t|,"
_DECIMAL_COMMA = re.compile(r"[+-]?\d[\d. ]*,\d+([eE][+-]?\d+)?")
_DATE = re.compile(r"\d{4}-\d{1,2}(-\d{1,2})?([ T].*)?|\d{1,2}[/.]\d{1,2}[/.]\d{2,4}( .*)?")


@dataclass(frozen=True, eq=False)
class Table:
    """Finite observations, one flattened observation to a row."""

    values: np.ndarray
    shape: tuple[int, ...]
    labels: Labels
    index: pd.Index | None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> Table:
        index = None if self.index is None else self.index[rows]
        return replace(self, values=self.values[rows], index=index)

    def matched(self, shape: tuple[int, ...], labels: Labels, what: str = "data") -> Table:
        """The table laid out for a set of this shape: by label where both have labels."""
        values = self.values
        if labels and self.labels:
            # The cells of a matrix may come as the MultiIndex columns of one table.
            have, want = self.labels, labels
            if len(have) != len(want):
                have, want = (
                    own if len(own) == 1 else (pd.MultiIndex.from_product(own),)
                    for own in (have, want)
                )
            order = flat_order(have, want, what)
            values = values if order is None else values[:, order]
        elif self.shape != shape and not values.shape[1] == 1 == np.prod(shape):
            raise DataError(
                f"{what} has shape {(len(self), *self.shape)}, but the set has shape {shape}. "
                "Give a table with one row per observation and one column per uncertain entry."
            )
        return Table(
            values, shape, labels or (self.labels if self.shape == shape else ()), self.index
        )


def read_table(data: Any, missing: str = "raise", what: str = "data") -> Table:
    """A DataFrame, Series or array as a `Table`. Wholly empty rows are skipped."""
    table = read_unchecked(data, what)
    keep = complete_rows([table], missing, what)
    return table if keep is None else table.take(keep)


def read_unchecked(data: Any, what: str = "data") -> Table:
    """Like `read_table`, but gaps and infinities are still in."""
    if isinstance(data, list | tuple) and any(isinstance(row, pd.DataFrame) for row in data):
        labels = next(labels_of(row) for row in data if isinstance(row, pd.DataFrame))
        matrices = [np.asarray(align(row, labels, f"a table in {what}")) for row in data]
        return replace(_from_array(matrices, what), labels=labels)
    rows_have_labels = isinstance(data, list | tuple) and any(
        isinstance(row, pd.Series | dict) for row in data[:1]
    )
    if rows_have_labels or (isinstance(data, np.ndarray) and data.dtype.names):
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        _check_header(data, what)
        _check_index(data, what)
        table = Table(_numbers(data), (data.shape[1],), (data.columns,), data.index)
        _check_numeric_header(table)
    elif isinstance(data, pd.Series):
        table = Table(
            _numbers(data.to_frame(what if data.name is None else data.name)), (), (), data.index
        )
    else:
        table = _from_array(data, what)
    if not table.values.size:
        raise DataError(f"{what} is empty: it has no rows or no columns.")
    return table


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
            f"{what} must be a DataFrame, Series or array with one row per observation; got "
            f"{type(data).__name__}."
        )
    flat = array.reshape(len(array), int(np.prod(array.shape[1:])))
    values = (
        flat.astype(float, copy=False)
        if flat.dtype.kind in "fiub"
        else _numbers(pd.DataFrame(flat))
    )
    return Table(values, array.shape[1:], (), None)


def _check_header(frame: pd.DataFrame, what: str) -> None:
    require_unique(frame.columns, what)
    for place, label in enumerate(frame.columns):
        name, column = label[0] if isinstance(label, tuple) else label, frame.iloc[:, place]
        if not isinstance(name, str):
            continue
        if name.startswith("Unnamed: ") or (name in ("", "index", "level_0") and _counts(column)):
            raise DataError(
                f"Column {label!r} is a saved row counter or has no header. Drop it, or read the "
                "file with index_col=0 (and skiprows= if a title stands above the header)."
            )
        stem = re.fullmatch(r"(.+)\.1", name)
        if stem and stem[1] in frame.columns and not _is_number(name):
            raise DataError(
                f"Column {name!r} is how pandas reads a duplicate label {stem[1]!r}. "
                "Rename or drop one of the two."
            )
        # With decimal commas, pandas moves all but the last fragment of a line into the index.
        fragments: Any = (
            frame.index.to_frame().iloc[:1].to_numpy().ravel() if frame.shape[1] == 1 else []
        )
        cells = [*column.iloc[:3], *fragments]
        for separator in _SEPARATORS:
            if separator in name and any(isinstance(c, str) and separator in c for c in cells):
                decimal = ', decimal=","' * (separator != "," and frame.index.nlevels > 1)
                raise DataError(
                    f"Column {name!r} holds several fields, so the file was read with the wrong "
                    f"separator. Read it with sep={separator!r}{decimal}."
                )


def _check_index(frame: pd.DataFrame, what: str) -> None:
    index = frame.index
    if len(index) and str(index[-1]).strip().lower() in ("total", "totals", "sum", "grand total"):
        raise DataError(f"The last row of {what}, {index[-1]!r}, is not an observation. Drop it.")
    whole = frame.shape[1] == 1 and frame.dtypes.iloc[0].kind == "i" == index.dtype.kind
    if (
        whole
        and index.name is None
        and index.has_duplicates
        and not index.is_monotonic_increasing
        and index.min() > 0
    ):
        warn(
            f"Column {frame.columns[0]!r} and its index look like numbers that were cut at a "
            'comma. If so, read the file with sep=";" and decimal="," (or thousands=",").'
        )


def _counts(column: pd.Series) -> bool:
    return column.dtype.kind in "iu" and column.is_unique


def _is_number(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"\s*[+-]?\d+(\.\d+)?\s*", text) is not None


def _check_numeric_header(table: Table) -> None:
    header = table.labels[0]
    if len(table) > 1 and all(_is_number(name) for name in header):
        first = np.array([float(name) for name in header])
        low, high = np.fmin.reduce(table.values), np.fmax.reduce(table.values)
        counting = len(first) > 1 and (np.diff(first) == 1).all()
        if not counting and (np.abs(first - (low + high) / 2) <= 1.5 * (high - low)).all():
            warn(
                f"The column labels {listing(header)} look like a row of data. "
                "If the file has no header, read it with header=None."
            )


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes):
        return frame.to_numpy(dtype=float)
    columns = [_column(frame.iloc[:, i], label) for i, label in enumerate(frame.columns)]
    return np.column_stack(columns)


def _column(column: pd.Series, label: object) -> np.ndarray:
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = np.full(len(column), np.nan)
    for i, (cell, gap) in enumerate(zip(column, column.isna(), strict=True)):
        if gap or (isinstance(cell, str) and not cell.strip()):
            continue
        try:
            if isinstance(cell, complex | np.datetime64 | np.timedelta64) or "_" in str(cell):
                raise TypeError
            values[i] = float(cell)
        except (TypeError, ValueError):
            raise DataError(f"Column {label!r} {_complaint(cell)}") from None
    return values


def _complaint(cell: object) -> str:
    text = cell.strip() if isinstance(cell, str) else ""
    times = datetime.date | datetime.time | datetime.timedelta | pd.Period
    if isinstance(cell, times) or _DATE.fullmatch(text):
        return f"holds dates or times, such as {cell}. Make it the index (set_index), or drop it."
    if _DECIMAL_COMMA.fullmatch(text):
        return (
            f'holds text such as {cell!r}. Read the file with decimal="," '
            '(or thousands="," if the comma groups digits).'
        )
    return (
        f"holds text or other non-numbers, such as {cell!r}. Drop it, make it the index, or "
        "convert it with pd.to_numeric. If it holds several fields, check sep= in read_csv."
    )
