"""A table's cells as numbers, or the remedy for a column that holds something else."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.dates import holds_dates

_DECORATED = re.compile(r"[^\d]{0,5}\d[\d.,'’\s]*[^\d]{0,5}")
_UNIT = r"[^\d.,+-]"
_COMMA_IS_DECIMAL = re.compile(r",(\d{1,2}|\d{4,})(?!\d)|\.\d{3},|(?<![\d.,])(0|\d{4,}),")
_COMMA_GROUPS = re.compile(r",\d{3}[.,]|\.(\d{1,2}|\d{4,})(?!\d)")
_UNIT_SIGNS = r"[\d.,'’\s()+−–-]"
_MOSTLY_NUMBERS = 0.5  # of a column's cells: its text is then likely to mark gaps


def numbers_of(frame: pd.DataFrame, start: str = "", name: str = "data") -> np.ndarray:
    """The cells as floats, with NaN for gaps.

    Remedies call the table `name`, and begin with `start`: code that makes it a DataFrame.
    """
    if is_numeric(frame):
        return frame.to_numpy(dtype=float)
    columns = [_column(column, label, start, name) for label, column in frame.items()]
    return np.column_stack(columns)


def is_numeric(frame: pd.DataFrame) -> bool:
    return all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes)


def _column(column: pd.Series, label: object, start: str, name: str) -> np.ndarray:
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
            complaint = _complaint(column, i, label, start, name)
            raise DataError(f"Column {label!r} {complaint}") from None
    return values


def _complaint(column: pd.Series, place: int, label: object, start: str, name: str) -> str:
    """What is wrong with a column whose first odd cell stands at `place`, and the remedy."""
    cell, target = column.iloc[place], f"{name}[{label!r}]"
    if isinstance(cell, datetime.time | datetime.timedelta) or holds_dates(column.iloc[place:]):
        return (
            f"holds dates or times, such as {cell}. Drop it, or make it the index: "
            f"`{start}{name} = {name}.set_index({label!r})`."
        )
    text = [cell.strip() for cell in column.dropna() if isinstance(cell, str) and cell.strip()]
    written = [number for number in text if re.search(r"\d", number)]
    odd = [number for number in written if not _is_float(number)]
    if odd and all(map(_DECORATED.fullmatch, odd)) and _has_one_unit(written):
        return f"holds numbers as text, such as {odd[0]!r}. {_conversion(written, target, start)}"
    if (
        isinstance(cell, str)
        and pd.to_numeric(column, errors="coerce").notna().mean() >= _MOSTLY_NUMBERS
    ):
        return (
            f"holds text among its numbers, such as {cell!r} in row {column.index[place]}. If that "
            f"marks a gap, write `{start}{target} = pd.to_numeric({target}, errors='coerce')` and "
            'pass missing="drop".'
        )
    return (
        f"holds text or other non-numbers, such as {cell!r}. Drop it, or make it the index. If it "
        "holds several fields, check sep= in read_csv."
    )


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _has_one_unit(cells: list[str]) -> bool:
    """Whether stripping the unit is safe: it is not for "900 kW" beside "1.2 MW", or "1.2k"."""
    units = {re.sub(_UNIT_SIGNS, "", cell) for cell in cells}
    if len(units) == 2 and "" in units:  # a currency sign may be left out; a multiplier may not
        return not re.search(r"[\w%]", max(units))
    is_name = re.fullmatch(r"[^\W\d]+[ _-]?\d+", cells[0]) and not re.match("[A-Z]{3} ", cells[0])
    return len(units) == 1 and not is_name


def _conversion(cells: list[str], target: str, start: str) -> str:
    """Code that turns such cells into the numbers that they mean. `target` names their column."""
    joined = "\n".join(cells)
    decimal = bool(_COMMA_IS_DECIMAL.search(joined))
    if "," in joined and not decimal and not _COMMA_GROUPS.search(joined):
        grouping, marking = (_code(joined, target, start, comma) for comma in (False, True))
        return (
            f'If the comma groups digits (thousands="," in read_csv), write {grouping}; if it is '
            f'the decimal mark (decimal=","), write {marking}.'
        )
    option = ""
    if not re.search(_UNIT, joined.replace("\n", "")) and "," in joined:
        grouped = ', thousands="."' * ("." in joined)
        option = f'decimal=","{grouped}' if decimal else 'thousands=","'
    code = _code(joined, target, start, decimal)
    return f"Read the file with {option}, or write {code}." if option else f"Write {code}."


def _code(cells: str, target: str, start: str, decimal_comma: bool) -> str:
    steps = []
    # Accountants put a negative number in brackets, or its sign last.
    if re.search(r"[(−–]", cells):
        steps.append(("[(−–]", "-"))
    if re.search(r"\d[^\d\n]*[−–-]", cells):
        steps.append(("(.*[0-9].*)-", r"-\1"))
    steps += [("[^0-9,-]", ""), (",", ".")] if decimal_comma else [("[^0-9.-]", "")]
    cleaned = target + "".join(f".replace({old!r}, {new!r}, regex=True)" for old, new in steps)
    gaps = ", errors='coerce'"
    return f"`{start}{target} = pd.to_numeric({cleaned}{gaps}){' / 100' * ('%' in cells)}`"
