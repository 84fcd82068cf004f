"""What is known before each observation: reading it, and turning it into numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.cells import numbers_of
from rocvx.tables.dates import holds_dates
from rocvx.tables.labels import is_foreign, listing, require_unique
from rocvx.tables.reading import to_pandas
from rocvx.tables.table import Table, rows_beside

_MANY_CATEGORIES = 20  # more than this, in a column that seldom repeats, are ids or numbers
_SELDOM = 4  # rows for each distinct value, or fewer
_SAMPLED_CELLS = 100  # the first of a column, which tell whether it holds text


def read_features(features: Any, table: Table, lenient: bool = False) -> pd.DataFrame:
    """The features of each row of `table`, in the user's own types. Gaps are still in.

    With `lenient`, columns of dates and of free text pass too, for a pipeline that reads them.
    """
    frame, indexed = _as_frame(features)
    frame = frame.iloc[rows_beside(table, frame.index if indexed else None, len(frame), "features")]
    return pd.DataFrame({label: _checked(column, lenient) for label, column in frame.items()})


def gaps_of(frame: pd.DataFrame) -> Table:
    """A table with the gaps and infinities of `frame`, for `complete_rows`."""
    columns = [
        column.to_numpy(float, na_value=np.nan)
        if _is_number(column)
        else np.where(column.isna(), np.nan, 0.0)
        for _, column in frame.items()
    ]
    return Table(np.column_stack(columns), (frame.shape[1],), (frame.columns,), None)


class Encoding:
    """Numbers for a predictor: a column for each numeric feature, and one for each category.

    With `lenient`, columns of dates and of free text get none.
    """

    def __init__(self, frame: pd.DataFrame, lenient: bool = False) -> None:
        self._columns, self._types = frame.columns, frame.dtypes
        self._numeric = [label for label, column in frame.items() if _is_number(column)]
        self._shares = {}
        for label, column in frame.items():
            if not (_is_number(column) or (lenient and (_is_time(column) or _is_varied(column)))):
                shares = column.astype("category").value_counts(normalize=True, sort=False)
                self._shares[label] = shares[shares > 0]

    @property
    def names(self) -> list[str]:
        levels = [
            f"{label}={category}"
            for label, shares in self._shares.items()
            for category in shares.index
        ]
        return [*map(str, self._numeric), *levels]

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """A category that was not seen counts as the average of those that were."""
        parts = [frame[self._numeric].to_numpy(float)]
        for label, shares in self._shares.items():
            codes = shares.index.astype(object).get_indexer(frame[label].astype(object))
            parts.append(np.vstack([np.eye(len(shares)), shares.to_numpy()])[codes])
        return np.hstack(parts)

    def row(self, row: Any) -> pd.DataFrame:
        """One row of features from the user, checked against those that were seen."""
        frame = self._one_row(row)
        lacking = [label for label in self._columns if label not in frame.columns]
        unseen = [label for label in frame.columns if label not in self._columns]
        if lacking or unseen:
            faults = [f"lacks {listing(lacking)}"] * bool(lacking)
            faults += [f"has {listing(unseen)}, which the fit has not seen"] * bool(unseen)
            raise DataError(
                f"The row {' and '.join(faults)}. Give exactly the features "
                f"{listing(self._columns)}."
            )
        cells = {label: self._cell(label, frame[label]) for label in self._columns}
        return pd.DataFrame({label: _of_type(c, self._types[label]) for label, c in cells.items()})

    def _one_row(self, row: Any) -> pd.DataFrame:
        if isinstance(row, Mapping) and not any(map(np.ndim, row.values())):
            row = pd.Series(row, dtype=object)
        row = to_pandas(row, "The row")
        if isinstance(row, pd.Series):
            lone = len(self._columns) == 1 == len(row) and row.index[0] != self._columns[0]
            row = row.to_frame() if lone and row.name == self._columns[0] else row.to_frame().T
        elif not isinstance(row, pd.DataFrame):
            cells = np.array(row, dtype=object).reshape(-1)
            if len(cells) != len(self._columns):
                raise DataError(
                    f"The row has {len(cells)} values, but there are {len(self._columns)} "
                    f"features: {listing(self._columns)}."
                )
            row = pd.DataFrame([cells], columns=self._columns)
        if len(row) != 1:
            raise DataError(
                f"given() takes one row of features, and got {len(row)}. Call it for each row."
            )
        require_unique(row.columns, "The row")
        return row

    def _cell(self, label: Any, column: pd.Series) -> Any:
        cell = column.iloc[0]
        if column.isna().any():
            raise DataError(f"The row has no value for the feature {label!r}. Fill it.")
        if label in self._shares and cell not in (seen := self._shares[label].index.tolist()):
            raise DataError(
                f"The feature {label!r} is {listing([cell])}, a category that the fit has not "
                f"seen. Give one of {listing(seen)}."
            )
        if label not in self._numeric:
            return cell
        number = pd.to_numeric(pd.Series([cell], dtype=object), errors="coerce").iloc[0]
        if not np.isfinite(number):
            raise DataError(f"The feature {label!r} must be a finite number; got {cell!r}.")
        return float(number)


def _as_frame(features: Any) -> tuple[pd.DataFrame, bool]:
    """The table, and whether its index is the user's own."""
    frame = to_pandas(features, "features")
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    indexed = isinstance(frame, pd.DataFrame)
    if not indexed:
        try:
            frame = pd.DataFrame(frame).infer_objects()
        except ValueError:
            raise DataError(
                "features must be a table with one row for each row of data; got "
                f"{type(features).__name__}."
            ) from None
    if frame.empty:
        raise DataError("features is empty: it has no rows or no columns.")
    require_unique(frame.columns, "features")
    return frame, indexed and not (is_foreign(features) and isinstance(frame.index, pd.RangeIndex))


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "fiub"


def _is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or holds_dates(column)


def _is_varied(column: pd.Series) -> bool:
    return column.nunique() > max(_MANY_CATEGORIES, len(column) / _SELDOM)


def _checked(column: pd.Series, lenient: bool) -> Any:
    """The column as it is, but for numbers that are held as text or as objects."""
    if _is_number(column) or isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    is_text = any(isinstance(cell, str) for cell in column.dropna().iloc[:_SAMPLED_CELLS])
    if _is_time(column.infer_objects()):
        if not lenient:
            raise DataError(
                f"The feature {column.name!r} holds dates or times. Make it the index, and give "
                "what matters about it, such as the weekday as a category, in columns of their own."
            )
    elif not is_text or (_is_varied(column) and not lenient):
        return numbers_of(column.to_frame(), name="features")[:, 0]  # refuses what is no number
    return column.reset_index(drop=True)


def _of_type(cell: Any, kind: Any) -> pd.Series:
    """A column of one cell. A fraction stays one, though the feature was whole in the past."""
    fraction = kind.kind in "iub" and (cell % 1 or (kind.kind == "b" and cell not in (0, 1)))
    return pd.Series([cell]) if fraction else pd.Series([cell]).astype(kind)
