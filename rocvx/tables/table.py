"""Observations as numbers, with their labels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rocvx.errors import DataError
from rocvx.tables.dates import dates_of
from rocvx.tables.labels import Labels, flat_order


@dataclass(frozen=True, eq=False)
class Table:
    """Finite observations, one flattened observation to a row.

    `origin` is set once rows have been picked: where each stood in the table as the user gave it,
    and how many rows that had. It lines up tables that have no index.
    """

    values: np.ndarray
    shape: tuple[int, ...]
    labels: Labels
    index: pd.Index | None
    origin: tuple[np.ndarray, int] | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> Table:
        index = None if self.index is None else self.index[rows]
        places, count = self.places()
        return replace(self, values=self.values[rows], index=index, origin=(places[rows], count))

    def places(self) -> tuple[np.ndarray, int]:
        """Where each row stood in the table as it was given, and the length of that table."""
        return self.origin or (np.arange(len(self)), len(self))

    def time_order(self) -> np.ndarray:
        """The rows from first to last: by date if the index holds dates, else as they stand."""
        dates = dates_of(self.index)
        return np.arange(len(self)) if dates is None else dates.argsort(kind="stable")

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
        labels = labels or (self.labels if self.shape == shape else ())
        return replace(self, values=values, shape=shape, labels=labels)
