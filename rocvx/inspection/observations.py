"""Matching tables of data to a model's `Uncertain`s."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.counterpart.model import Model
from rocvx.counterpart.parts import Points
from rocvx.errors import DataError, UnsupportedError, warn
from rocvx.expressions.uncertain import by_uncertain
from rocvx.fitting.guarantees import split_rows, warn_if_dependent
from rocvx.tables.labels import Labels, listing, positions
from rocvx.tables.reading import Data, complete_rows, read_unchecked, to_pandas
from rocvx.tables.table import Table, leading

Layouts = dict[cp.Expression, tuple[tuple[int, ...], Labels]]
"""For each `Uncertain`, the shape and the labels of one row of its data."""


@dataclass(frozen=True, eq=False)
class Observations:
    """A table for each `Uncertain`. Row i of them all is one joint observation."""

    tables: dict[cp.Expression, Table]

    def __len__(self) -> int:
        return len(next(iter(self.tables.values())))

    @property
    def points(self) -> Points:
        """For each `Uncertain`, a flattened observation to a row."""
        return {uncertain: table.values for uncertain, table in self.tables.items()}

    def take(self, rows: np.ndarray) -> Observations:
        return Observations({u: table.take(rows) for u, table in self.tables.items()})

    def split(
        self, held_out: int, split: str, seed: int | None
    ) -> tuple[Observations, Observations]:
        first, second = split_rows(leading(self.tables.values()), held_out, split, seed)
        return self.take(first), self.take(second)

    def warn_if_unfit_to_certify(self, model: Model, split: str) -> None:
        warn_if_dependent(list(self.tables.values()), split)
        self.warn_if_cut_to_data(model)

    def warn_if_cut_to_data(self, model: Model) -> None:
        for uncertain, uncertainty_set in model.sets.items():
            values = self.tables[uncertain].values
            for bound in uncertainty_set._kept_bounds():
                # A physical limit is met by many rows or by none; the data's own range by one.
                if ((values == bound).sum(axis=0) == 1).all():
                    warn(
                        f"The set of `{uncertain.name()}` is cut to the range of this same data, "
                        "so the held-out rows have shaped it and the guarantee does not apply. Use "
                        "limits that are known beforehand."
                    )
                    return


def observe(
    model: Model, data: Data, missing: str, what: str = "data", like: Observations | None = None
) -> Observations:
    """`data` laid out for the model. `like` lends its labels where the sets have none."""
    layouts = layouts_of(model)
    if like:
        layouts = {u: (u.shape, like.tables[u].labels) for u in layouts}
    rows = Observations(read_tables(layouts, data, what))
    keep = complete_rows(list(rows.tables.values()), missing, what)
    return rows if keep is None else rows.take(keep)


def layouts_of(model: Model) -> Layouts:
    return {u: (u.shape, s._labels or getattr(u, "_labels", ())) for u, s in model.sets.items()}


def read_tables(layouts: Layouts, data: Data, what: str = "data") -> dict[cp.Expression, Table]:
    """A table for each `Uncertain`, all with the same rows. Gaps are still in."""
    labels = {u: axes for u, (_, axes) in layouts.items()}
    if not labels:
        raise UnsupportedError(
            "The problem holds no Uncertain, so there is nothing to match data to."
        )
    if names_uncertains(data, labels):
        given = by_uncertain(data, labels, what)
    else:
        given = share_out(data, layouts, what)
    if lacking := [u.name() for u in labels if u not in given]:
        raise DataError(
            f"{what} has nothing for {listing(lacking)}. Pass {{uncertain: table}} for each, by "
            "the Uncertain itself or by its name."
        )
    tables = {u: read_unchecked(given[u], what).matched(*layouts[u], what) for u in labels}
    first = next(iter(tables.values()))
    index = next((table.index for table in tables.values() if table.index is not None), None)
    for uncertain, table in tables.items():
        if len(table) != len(first):
            raise DataError(
                f"The tables in {what} have {len(first)} and {len(table)} rows. Each row must be "
                "one joint observation, so give them the same rows."
            )
        if table.index is not None and table.index is not index:
            name = f"the row index of `{uncertain.name()}`"
            tables[uncertain] = table.take(positions(table.index, index, name))
    return tables


def names_uncertains(data: Data, labels: dict[cp.Expression, Labels]) -> bool:
    """Whether a dict gives a table for each `Uncertain`, and not the columns of one table."""
    if not isinstance(data, Mapping):
        return False
    if any(isinstance(key, cp.Expression) for key in data):
        return True
    columns = {label for axes in labels.values() if len(axes) == 1 for label in axes[0]}
    return any(u.name() in data and u.name() not in columns for u in labels) or any(
        u.name() in data and np.ndim(to_pandas(data[u.name()])) > 1 for u in labels
    )


def share_out(data: Data, layouts: Layouts, what: str) -> dict[cp.Expression, Data]:
    """One table for the only `Uncertain`, or split among several by their labels or names."""
    labels = {u: axes for u, (_, axes) in layouts.items()}
    if len(labels) == 1:
        return dict.fromkeys(labels, data)
    data = to_pandas(data, what)
    columns = {u: list(axes[0]) if axes else [u.name()] for u, axes in labels.items()}
    wanted = [name for names in columns.values() for name in names]
    fits = len(set(wanted)) == len(wanted) == sum(math.prod(shape) for shape, _ in layouts.values())
    if not (fits and isinstance(data, pd.DataFrame) and set(wanted) <= set(data.columns)):
        names = listing(u.name() for u in labels)
        raise DataError(
            f"The problem has several Uncertains ({names}): pass {what} as {{uncertain: table}}."
        )
    positions(data.columns, pd.Index(wanted, tupleize_cols=False), what)
    return {u: data[names] for u, names in columns.items()}
