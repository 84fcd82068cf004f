"""Lining up the rows of a time series with those of the tables beside it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.dates import dates_of, shown
from rocvx.tables.labels import listing
from rocvx.tables.table import Table


def in_time_order(table: Table, what: str = "data") -> np.ndarray:
    """`Table.time_order`, where no two rows may share a date."""
    dates = dates_of(table.index)
    if dates is None:
        return np.arange(len(table))
    if dates.has_duplicates:
        raise DataError(
            f"{what} has repeated dates, such as {shown(dates[dates.duplicated()][0])}, so it is "
            "unclear which rows are earlier. Add the time of day to the index, pivot a long table, "
            f"or keep `{what}[~{what}.index.duplicated()]`."
        )
    return dates.argsort()


def rows_beside(table: Table, index: pd.Index | None, count: int, what: str) -> np.ndarray:
    """For each row of `table`, its place in another table of `count` rows with this `index`.

    The other table may have more rows. Dates match however each index spells them. Where either
    table has no index, the rows go by position.
    """
    if table.index is None or index is None:
        places, given = table.places()
        if count != given:
            raise DataError(
                f"{what} has {count} rows and data has {given}. With no index to align them by, "
                "they must have the same rows. Give both an index, or the same length."
            )
        return places
    if index.equals(table.index):
        return np.arange(count)
    have, want = _comparable(index, table.index, what)
    if have.has_duplicates:
        raise DataError(
            f"{what} has repeated row labels, such as {shown(have[have.duplicated()][0])}. Give it "
            "one row for each row of data."
        )
    places = have.get_indexer(want)
    if (lacking := places < 0).any():
        raise DataError(
            f"{what} does not align with data: its index lacks {lacking.sum()} of the {len(want)} "
            f"rows of data, such as {listing(map(shown, want[lacking][:3]))}, and itself starts at "
            f"{listing(map(shown, have[:1]))}. Give both the same index, or drop those rows."
        )
    return places


def _comparable(have: pd.Index, want: pd.Index, what: str) -> tuple[pd.Index, pd.Index]:
    ours, theirs = dates_of(want), dates_of(have)
    if ours is None or theirs is None:
        return have, want
    if (ours.tz is None) != (theirs.tz is None):
        raise DataError(
            f"Only one of {what} and data has a time zone in its index. Give the other one too, "
            "with tz_localize."
        )
    return theirs, ours
