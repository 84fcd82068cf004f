"""Signs that a table is not one observation to a row: a misread header, a long or stacked table."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rocvx.errors import DataError, warn
from rocvx.tables.dates import dates_of, holds_dates
from rocvx.tables.labels import listing, require_unique
from rocvx.tables.table import Table

_SEPARATORS = ";\t|,"
_COUNTERS = "", "index", "level_0", "row_nr", "__UNNAMED__0"
_SAVED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_DUPLICATES = {"pandas": re.compile(r"(.+)\.1"), "Polars": re.compile(r"(.*)_duplicated_\d+")}
_REPEATED_SHARE = 0.1  # of the rows; fewer repeats are slips, or the hour that daylight saving adds
_IN_SEQUENCE = 0.8  # of the repeats: these follow each other as they did the first time
_SHORTEST_STACK = 13  # rows; shorter cycles are weekdays or months
_NEAR = 1.5  # times a column's range, from its middle: a label so near could be one of its cells


def is_saved_index(label: object) -> bool:
    """Whether this is the name under which a Parquet or Feather file holds an unnamed index."""
    return isinstance(label, str) and _SAVED_INDEX.fullmatch(label) is not None


def check_header(frame: pd.DataFrame, what: str) -> None:
    """Refuse a table whose labels show that its file was read with the wrong options."""
    require_unique(frame.columns, what)
    _check_swallowed(frame, what)
    _check_cut_numbers(frame)
    for place, label in enumerate(frame.columns):
        name = label[0] if isinstance(label, tuple) else label
        if not isinstance(name, str):
            continue
        counter = name in _COUNTERS and _counts(frame.iloc[:, place])
        if counter or name.startswith("Unnamed: ") or is_saved_index(name):
            raise DataError(
                f"Column {label!r} is a saved row counter or has no header. Drop it, or read the "
                "file with index_col=0 (and skiprows= if a title stands above the header)."
            )
        for reader, renamed in _DUPLICATES.items():
            stem = renamed.fullmatch(name)
            if stem and stem[1] in frame.columns and not _is_number(name):
                raise DataError(
                    f"Column {name!r} is how {reader} reads a duplicate label {stem[1]!r}. "
                    "Rename or drop one of the two."
                )
        if any(separator in name for separator in _SEPARATORS):
            _check_separator(frame, place, name)


def _check_separator(frame: pd.DataFrame, place: int, name: str) -> None:
    # With decimal commas, pandas moves all but the last fragment of a line into the index.
    fragments = frame.index[:1].to_frame().to_numpy().ravel() if frame.shape[1] == 1 else []
    cells = [*frame.iloc[:3, place], *fragments]
    for separator in _SEPARATORS:
        if separator in name and any(isinstance(c, str) and separator in c for c in cells):
            cut = any(isinstance(cell, str) and separator in cell for cell in fragments)
            decimal = ', decimal=","' * (separator != "," and cut)
            raise DataError(
                f"Column {name!r} holds several fields, so the file was read with the wrong "
                f"separator. Read it with sep={separator!r}{decimal}."
            )


def _check_swallowed(frame: pd.DataFrame, what: str) -> None:
    """With the wrong separator a line is one field, and `index_col=0` takes it."""
    if frame.shape[1] or not len(frame):
        return
    header, first = str(frame.index.name or ""), str(frame.index[0])
    marks = [mark for mark in _SEPARATORS + " " if mark in first and mark in (header or mark)]
    if marks:
        separator = r"r'\s+'" if marks[0] == " " else repr(marks[0])
        decimal = ', decimal=","' * (marks[0] != "," and "," in first and "." not in first)
        raise DataError(
            f"{what} has no columns: each whole line, such as {first[:40]!r}, went into its index, "
            f"so the file was read with the wrong separator. Read it with sep={separator}{decimal}."
        )


def _check_cut_numbers(frame: pd.DataFrame) -> None:
    index = frame.index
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


def check_numeric_header(table: Table) -> None:
    """Warn where a file had no header, so that its first row became the labels."""
    header = table.labels[0]
    if len(table) > 1 and all(_is_number(name) for name in header):
        first = np.array([float(name) for name in header])
        low, high = np.fmin.reduce(table.values), np.fmax.reduce(table.values)
        counting = len(first) > 1 and (np.diff(first) == 1).all()
        if not counting and (np.abs(first - (low + high) / 2) <= _NEAR * (high - low)).all():
            warn(
                f"The column labels {listing(header)} look like a row of data. "
                "If the file has no header, read it with header=None."
            )


def refuse_long(frame: pd.DataFrame, what: str, start: str) -> None:
    """Refuse a table in which a column of text says which entry each row is about."""
    keys = [label for label, kind in frame.dtypes.items() if kind.kind != "f"]
    flat = [frame[label] for label in keys]
    if frame.index.nlevels == 1:
        flat.append(frame.index.to_series(name=None).rename(None))
    flat.sort(key=lambda column: not holds_dates(column))
    for item in filter(_names_entries, flat):
        for time in flat:
            if item.name is None or time is item or not _crosses(time, item):
                continue
            values = [label for label in frame.columns if label not in (time.name, item.name)]
            index = "" if time.name is None else f"index={time.name!r}, "
            raise DataError(
                f"{what} is a long table: column {item.name!r} says which entry each row is about. "
                f"Give each entry a column of its own: `{start}data = data.pivot({index}"
                f"columns={item.name!r}, values={values[0] if len(values) == 1 else values!r})`."
            )


def warn_of_repeats(index: pd.Index, what: str) -> None:
    """Warn where the row labels suggest that rows of different entries follow each other."""
    if isinstance(index, pd.MultiIndex) and _warn_of_long_index(index, what):
        return
    if index.is_unique or (index := index.dropna()).is_unique:  # empty lines have no label
        return
    codes, labels = index.factorize()
    again, counts = np.flatnonzero(index.duplicated()), np.bincount(codes)
    if len(again) < _REPEATED_SHARE * len(index) or len(labels) < _SHORTEST_STACK:
        return
    dated = holds_dates(index)
    in_sequence = np.mean(codes[again] == codes[again - 1] + 1) >= _IN_SEQUENCE
    stacked = in_sequence and (dated or len(labels) >= counts.max())
    if stacked or (dated and counts.min() == counts.max()):
        warn(
            f"{len(again)} of the {len(index)} rows of {what} repeat an earlier row's label, such "
            f"as {index[again[0]]}, as if several tables were stacked. If they describe different "
            "entries, set them side by side with pd.concat(..., axis=1) or pivot. If they overlap, "
            "keep `data[~data.index.duplicated()]`. If each row is an observation of its own, "
            "pass `data.reset_index(drop=True)`."
        )


def _warn_of_long_index(index: pd.MultiIndex, what: str) -> bool:
    for level in range(index.nlevels):
        item = index.get_level_values(level).to_series()
        if not _names_entries(item):
            continue
        rest = pd.Series(index.droplevel(level).factorize()[0])
        if _crosses(rest, item) and not _are_distinct_dates(index):
            name = level if item.name is None else item.name
            warn(
                f"{what} looks like a long table: level {name!r} of its index says which entry "
                "each row is about, yet all rows are read as observations of the same entries. "
                f"To pivot it, write `data = data.unstack({name!r})`. If each row is an "
                "observation of its own, pass `data.reset_index(drop=True)`."
            )
            return True
    return False


def _are_distinct_dates(index: pd.MultiIndex) -> bool:
    """As in (year, "Jan"), where the text is a part of the date."""
    try:
        dates = dates_of(index)
    except DataError:
        return False
    return dates is not None and dates.is_unique


def _names_entries(column: pd.Series) -> bool:
    first = next(iter(column.dropna().iloc[:1]), None)
    if not isinstance(first, str) or holds_dates(column):
        return False
    is_number = pd.to_numeric(pd.Series([first]), errors="coerce").notna().all()
    return not is_number and 2 <= column.nunique() <= len(column) / 2


def _crosses(time: pd.Series, item: pd.Series) -> bool:
    """Whether each pair of the two comes at most once, and most pairs do come."""
    if time.dtype == object and not pd.api.types.is_hashable(time.iloc[0]):
        return False
    (rows, times), (columns, items) = pd.factorize(time), pd.factorize(item)
    once = len(np.unique(rows * len(items) + columns)) == len(rows)
    return once and len(rows) > len(times) * len(items) / 2
