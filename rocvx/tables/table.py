"""Observations as numbers with their labels, and how the rows of two tables line up."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.dates import dates_of, shown
from rocvx.tables.labels import Labels, flat_order, listing


@dataclass(frozen=True, eq=False)
class Table:
    """Finite observations, one flattened observation to a row.

    `origin` is set once rows have been picked: where each stood in the table as the user gave it,
    and how many rows that had. It lines up tables that have no index. With `is_windowed`, each row
    covers several periods, which run along the first axis of `shape`.
    """

    values: np.ndarray
    shape: tuple[int, ...]
    labels: Labels
    index: pd.Index | None
    origin: tuple[np.ndarray, int] | None = None
    is_windowed: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> Table:
        index = None if self.index is None else self.index[rows]
        places, count = self.places()
        return replace(self, values=self.values[rows], index=index, origin=(places[rows], count))

    def places(self) -> tuple[np.ndarray, int]:
        """Where each row stood in the table as it was given, and the length of that table."""
        return self.origin or (np.arange(len(self)), len(self))

    def row_name(self, row: int) -> Any:
        """What a message calls a row: its label, or its position in the table as it was given."""
        return int(self.places()[0][row]) if self.index is None else shown(self.index[row])

    def time_order(self) -> np.ndarray:
        """The rows from first to last: by date if the index holds dates, else as they stand."""
        dates = dates_of(self.index)
        return np.arange(len(self)) if dates is None else dates.argsort(kind="stable")

    def matched(self, shape: tuple[int, ...], labels: Labels, what: str = "data") -> Table:
        """The table laid out for a set of this shape: by label where both have labels."""
        values = self.values
        is_one_period = bool(shape) and shape[0] > 1 and shape[1:] == self.shape
        if labels and self.labels and not is_one_period:
            # The cells of a matrix may come as the MultiIndex columns of one table.
            have, want = self.labels, labels
            if len(have) != len(want):
                have, want = (
                    axes if len(axes) == 1 else (pd.MultiIndex.from_product(axes),)
                    for axes in (have, want)
                )
            order = flat_order(have, want, what)
            values = values if order is None else values[:, order]
        elif self.shape != shape and not values.shape[1] == 1 == np.prod(shape):
            advice = " For a row to each period of a plan, pass horizon= to backtest."
            advice *= what == "data" and is_one_period
            raise DataError(
                f"{what} has shape {(len(self), *self.shape)}, but the set has shape {shape}. "
                "Give a table with one row per observation and one column per uncertain entry."
                + advice
            )
        labels = labels or (self.labels if self.shape == shape else ())
        return replace(self, values=values, shape=shape, labels=labels)


def leading(tables: Collection[Table]) -> Table:
    """Of tables with the same rows, the one that tells their times: the first with an index."""
    return min(tables, key=lambda table: table.index is None)


def in_time_order(table: Table) -> np.ndarray:
    """`Table.time_order`, where no two rows may share a date."""
    dates = dates_of(table.index)
    if dates is None:
        return np.arange(len(table))
    if dates.has_duplicates:
        raise DataError(
            f"data has repeated dates, such as {shown(dates[dates.duplicated()][0])}, so it is "
            "unclear which rows are earlier. Add the time of day to the index, pivot a long table, "
            "or keep `data[~data.index.duplicated()]`."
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
