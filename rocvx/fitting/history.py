"""Observations in time order, beside what was known before each of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, SetError
from rocvx.fitting.features import gaps_of, read_features
from rocvx.fitting.predictors import require_regressor
from rocvx.tables import Table, complete_rows, in_time_order, read_unchecked, rows_beside
from rocvx.tables.labels import Labels, is_foreign


@dataclass(frozen=True, eq=False)
class History:
    """Observations, each with its features, the forecast that was made of it, or neither."""

    table: Table
    features: pd.DataFrame | None = None
    forecast: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def is_conditional(self) -> bool:
        return self.features is not None or self.forecast is not None

    def take(self, rows: np.ndarray) -> History:
        return History(
            self.table.take(rows),
            None if self.features is None else self.features.iloc[rows],
            None if self.forecast is None else self.forecast[rows],
        )


def check_sources(features: Any, forecast: Any, predictor: Any) -> None:
    """Refuse the combinations of these arguments that have no meaning."""
    if features is not None and forecast is not None:
        raise SetError(
            "Give features or forecast, not both. To improve on a forecast with other features, "
            "add its columns to features."
        )
    if predictor is not None:
        if features is None:
            raise SetError("predictor needs features= to predict from.")
        require_regressor(predictor)


def histories(
    tables: Sequence[Table],
    features: Sequence[Any],
    forecasts: Sequence[Any],
    missing: str,
    others: Sequence[tuple[str, Table]] = (),
) -> tuple[list[History], np.ndarray]:
    """A history for each of `tables`, which share their rows, and which of those rows it holds.

    `features` and `forecasts` hold the user's table, or None, for each. The rows must also have no
    gap in `others`, which are tables with their names.
    """
    lead = next((table for table in tables if table.index is not None), tables[0])
    order, found, beside = in_time_order(lead), [], list(others)
    for table, known, forecast in zip(tables, features, forecasts, strict=True):
        history = History(replace(table, index=lead.index))
        if known is not None:
            history = replace(history, features=read_features(known, lead))
            beside.append(("features", gaps_of(history.features)))
        if forecast is not None:
            made = read_beside(forecast, lead, table.shape, table.labels, "forecast")
            history = replace(history, forecast=made.values)
            beside.append(("forecast", made))
        found.append(history)
    for what, table in beside:
        order = order[_complete(table, missing, what)[order]]
    return [history.take(order) for history in found], order


def read_beside(
    given: Any, rows: Table, shape: tuple[int, ...], labels: Labels, what: str
) -> Table:
    """A table of numbers with a row for each of `rows`. Gaps are still in."""
    own = read_unchecked(given, what, screened=False).matched(shape, labels, what)
    counted = is_foreign(given) and isinstance(own.index, pd.RangeIndex)
    return own.take(rows_beside(rows, None if counted else own.index, len(own), what))


def _complete(table: Table, missing: str, what: str) -> np.ndarray:
    """Marks the rows without a gap. Beside an observation, a wholly empty row is a gap too."""
    complete_rows([table], missing, what)
    whole = ~np.isnan(table.values).any(axis=1)
    if missing == "raise" and not whole.all():
        raise DataError(
            f"{what} has missing values (NaN) in {np.count_nonzero(~whole)} of {len(whole)} rows "
            'for which there is data. Fill them, or pass missing="drop".'
        )
    return whole
