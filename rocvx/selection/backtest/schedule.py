"""Which rows are tested, when the sets are refitted, and to which rows."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables import dates_of

_FIRST_SHARE = 1 / 3  # of the rows: by default these are not tested
_GROWTH = 0.1  # by default a fit serves for this share of the rows that it was fitted to


class Block(NamedTuple):
    """The sets are fitted to the rows `first` to `start`, and used from `start` to `stop`."""

    first: int
    start: int
    stop: int


def blocks(index: pd.Index, start: Any, refit: Any, window: Any, fewest: int) -> list[Block]:
    """The blocks of tested rows, and a last, empty one for the row that is still to come."""
    count = len(index)
    if window is not None and (not _is_count(window) or window < fewest):
        raise DataError(f"window must be a number of rows, {fewest} or more; got {window!r}.")
    window = window or count
    first = max(fewest, int(_FIRST_SHARE * count)) if start is None else _position(index, start)
    if count <= fewest or first < fewest:
        remedy = "Get more data." if count <= fewest else "Start later."
        raise DataError(
            f"Too short a history: the first set needs {fewest} rows before the first that is "
            f"tested, and there are {min(first, count - 1)}. {remedy}"
        )
    starts = [*_starts(index, first, refit, window), count]
    stops = [*starts[1:], count]
    return [Block(max(a - window, 0), a, b) for a, b in zip(starts, stops, strict=True)]


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _position(index: pd.Index, start: Any) -> int:
    """A whole number is a label if the index holds it, and otherwise a position."""
    count = len(index)
    if _is_count(start) and not (index.dtype.kind in "iu" and start in index):
        if not -count <= start < count:
            raise DataError(
                f"start={start} is no row's label, and as a position it lies beyond the {count} "
                'rows. Write a year as text, such as "2020".'
            )
        return int(start) % count
    if (dates := dates_of(index)) is not None and not _is_count(start):
        if (stamp := _timestamp(start, index, dates)) > dates[-1]:
            raise DataError(f"start={start!r} is after the last row, which is at {dates[-1]}.")
        return int(dates.searchsorted(stamp))
    if start not in index:
        raise DataError(f"start={start!r} is not the label of a row. Give a label or a position.")
    return int(np.atleast_1d(np.arange(count)[index.get_loc(start)])[0])


def _timestamp(start: Any, index: pd.Index, dates: pd.DatetimeIndex) -> pd.Timestamp:
    if not isinstance(index, pd.DatetimeIndex) and start in index:
        return dates[np.atleast_1d(np.arange(len(index))[index.get_loc(start)])[0]]
    try:
        stamp = start.to_timestamp() if isinstance(start, pd.Period) else pd.Timestamp(start)
    except (TypeError, ValueError):
        stamp = pd.NaT
    if stamp is pd.NaT or isinstance(start, float | bool):
        raise DataError(f"start must be a date, a row's label or a position; got {start!r}.")
    return stamp.tz_localize(dates.tz) if stamp.tz is None or dates.tz is None else stamp


def _starts(index: pd.Index, first: int, refit: Any, window: int) -> list[int]:
    count = len(index)
    if refit is None:
        starts = [first]
        while (later := starts[-1] + max(1, int(_GROWTH * min(starts[-1], window)))) < count:
            starts.append(later)
        return starts
    if _is_count(refit) and refit > 0:
        return list(range(first, count, refit))
    try:
        frequency = pd.tseries.frequencies.to_offset(refit)
    except (TypeError, ValueError):
        frequency = None
    if frequency is None or frequency.n <= 0:
        raise DataError(
            f'refit must be a number of rows, or a pandas frequency such as "MS" (each month) or '
            f'"YS" (each year); got {refit!r}.'
        )
    if (dates := dates_of(index)) is None:
        raise DataError(
            f"refit={refit!r} needs dates in the index of data. Give it dates, or give refit as a "
            "number of rows."
        )
    rows = pd.Series(np.arange(first, count), dates[first:])
    return rows.resample(frequency).first().dropna().astype(int).tolist()
