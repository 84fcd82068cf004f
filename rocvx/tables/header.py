"""Signs in a table's header that its file was read with the wrong options."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rocvx.errors import DataError, warn
from rocvx.tables.labels import listing, require_unique
from rocvx.tables.table import Table

_SEPARATORS = ";\t|,"


def check_header(frame: pd.DataFrame, what: str) -> None:
    """Refuse a table whose labels show that its file was read with the wrong options."""
    require_unique(frame.columns, what)
    _check_swallowed(frame, what)
    _check_cut_numbers(frame)
    for place, label in enumerate(frame.columns):
        name = label[0] if isinstance(label, tuple) else label
        if not isinstance(name, str):
            continue
        counter = name in ("", "index", "level_0") and _counts(frame.iloc[:, place])
        if counter or name.startswith("Unnamed: "):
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
    found = [mark for mark in _SEPARATORS + " " if mark in first and mark in (header or mark)]
    if found:
        separator = r"r'\s+'" if found[0] == " " else repr(found[0])
        decimal = ', decimal=","' * (found[0] != "," and "," in first and "." not in first)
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
