"""Observations in time order, beside what was known before each of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from rocvx.errors import DataError, SetError
from rocvx.fitting.features import gaps_of, read_features
from rocvx.fitting.predictors import picks_columns, require_regressor
from rocvx.tables.dates import require_consecutive
from rocvx.tables.labels import Labels, entry_names, is_foreign, listing
from rocvx.tables.reading import complete_rows, read_unchecked
from rocvx.tables.table import Table, in_time_order, leading, rows_beside


@dataclass(frozen=True, eq=False)
class History:
    """Observations, each with its features, the forecast that was made of it, or neither.

    With `quantiles`, the forecast has a second axis that runs over them.
    """

    table: Table
    features: pd.DataFrame | None = None
    forecast: np.ndarray | None = None
    quantiles: tuple[float, ...] | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def is_conditional(self) -> bool:
        return self.features is not None or self.forecast is not None

    def take(self, rows: np.ndarray) -> History:
        return replace(
            self,
            table=self.table.take(rows),
            features=None if self.features is None else self.features.iloc[rows],
            forecast=None if self.forecast is None else self.forecast[rows],
        )


@dataclass(frozen=True)
class Known:
    """What is known ahead of one table of observations, as the user gave it."""

    features: Any = None
    forecast: Any = None
    predictor: Any = None

    def __post_init__(self) -> None:
        if self.features is not None and self.forecast is not None:
            raise SetError(
                "Give features or forecast, not both. To improve on a forecast with other "
                "features, add its columns to features."
            )
        if self.predictor is not None:
            if self.features is None:
                raise SetError("predictor needs features= to predict from.")
            require_regressor(self.predictor)


def is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_horizon(horizon: Any, step: Any) -> None:
    if horizon is not None and not (is_count(horizon) and horizon > 0):
        raise SetError(f"horizon must be a number of periods, 1 or more; got {horizon!r}.")
    if not (is_count(step) and 0 < step <= (horizon or 1)):
        raise SetError(
            f"step must be a number of periods from 1 to the horizon ({horizon or 1}), so that "
            f"each period has a plan; got {step!r}."
        )


@dataclass(frozen=True, eq=False)
class Periods:
    """The rows of some tables in time order, cut into the windows that make one observation each.

    A window starts every `step` periods, from the period at `phase`. Without a `horizon`, each
    period is a window of its own, and an observation keeps its shape.
    """

    lead: Table  # in time order
    order: np.ndarray  # the row of each period in the tables
    horizon: int | None = None
    step: int = 1
    phase: int = 0

    @staticmethod
    def of(
        tables: Sequence[Table], horizon: int | None = None, step: int = 1, unbroken: bool = False
    ) -> Periods:
        """`unbroken` asks that no period be left out, as a horizon does. Gaps may be in."""
        lead = leading(tables)
        order = in_time_order(lead)
        if horizon is not None or unbroken:
            empty = np.isnan(np.hstack([table.values for table in tables])[order]).all(axis=1)
            order = order[empty.argmin() : len(order) - empty[::-1].argmin()]
            require_consecutive(lead.take(order).index)
        if len(order) < (horizon or 1):
            raise DataError(f"Too few rows: horizon is {horizon}, and data has {len(order)}.")
        return Periods(lead.take(order), order, horizon, step)

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.lead.places()[0]) if self.lead.index is None else self.lead.index

    @cached_property
    def starts(self) -> np.ndarray:
        """The first period of each window."""
        return np.arange(self.phase, len(self.order) - (self.horizon or 1) + 1, self.step)

    @cached_property
    def firsts(self) -> Table:
        """A table with the index of those periods."""
        return self.lead.take(self.starts)

    def windows(self, table: Table) -> Table:
        """From a table with a row for each period in time order, one with a row for each window."""
        if self.horizon is None:
            return replace(self.firsts, values=table.values, shape=table.shape, labels=table.labels)
        if len(table.shape) > 1:
            raise DataError(
                f"With horizon, each period must be a number or a vector, and the data has shape "
                f"{table.shape} in each. Give each entry a column of its own."
            )
        values = table.values[self.starts[:, None] + np.arange(self.horizon)]
        labels = (pd.RangeIndex(self.horizon), *table.labels) if table.labels else ()
        shape, flat = (self.horizon, *table.shape), values.reshape(len(values), -1)
        return replace(self.firsts, values=flat, shape=shape, labels=labels, is_windowed=True)

    def beside(self, given: Any, shape: tuple[int, ...], labels: Labels, what: str) -> Table:
        """A table of numbers with a row of this shape for each window. Gaps are still in.

        `given` has such a row at each window's first period, or else a row for each period.
        """
        table, width = read_unchecked(given, what, screened=False), math.prod(shape)
        index = (
            None if is_foreign(given) and isinstance(table.index, pd.RangeIndex) else table.index
        )
        if shape[:1] == (self.horizon,) and table.values.shape[1] * shape[0] == width:
            table = table.matched(shape[1:], labels[1:], what)
            return self.windows(table.take(rows_beside(self.lead, index, len(table), what)))
        if self.horizon is not None and table.values.shape[1] == width and len(table.shape) == 1:
            table = _by_period(table, shape, labels, what)
        table = table.matched(shape, labels, what)
        return table.take(rows_beside(self.firsts, index, len(table), what))


def _by_period(table: Table, shape: tuple[int, ...], labels: Labels, what: str) -> Table:
    """A table whose columns run over a window's periods in order, whatever they are called."""
    if len(shape) == 2 and labels and table.labels:
        columns = table.labels[0]
        if columns.nlevels != 2:
            raise DataError(
                f"{what} has a column for each period and entry. Label them by a MultiIndex of "
                "(period, entry), or give a row for each period."
            )
        table = table.matched(shape, (columns.unique(0), labels[1]), what)
    return replace(table, shape=shape, labels=labels)


def histories(
    periods: Periods,
    tables: Sequence[Table],
    sources: Sequence[Known],
    missing: str,
    others: Sequence[tuple[str, Table]] = (),
) -> tuple[list[History], np.ndarray]:
    """A history for each of `tables`, and which of the windows they hold: those without a gap.

    `others` are named tables with a row for each window, which must have no gap either.
    """
    pasts, beside = [], list(others)
    whole = np.ones(len(periods.starts), dtype=bool)
    for table, known in zip(tables, sources, strict=True):
        table = table.take(periods.order)
        _complete(table, missing, "data")
        table = periods.windows(table)
        whole &= ~np.isnan(table.values).any(axis=1)
        history = History(table)
        if known.features is not None:
            features = read_features(known.features, table, picks_columns(known.predictor))
            history = replace(history, features=features)
            beside.append(("features", gaps_of(features)))
        if known.forecast is not None:
            quantiles = quantiles_of(known.forecast, table.labels)
            made = [
                periods.beside(forecast, table.shape, table.labels, "forecast")
                for forecast in (quantiles or {0.5: known.forecast}).values()
            ]
            beside += [("forecast", forecast) for forecast in made]
            history = replace(history, forecast=made[0].values)
            if quantiles:
                stacked = np.stack([forecast.values for forecast in made], axis=1)
                history = replace(history, forecast=stacked, quantiles=tuple(quantiles))
                require_rising(stacked, tuple(quantiles), table)
        pasts.append(history)
    for what, table in beside:
        whole &= _complete(table, missing, what)
    kept = np.flatnonzero(whole)
    return [history.take(kept) for history in pasts], kept


def _complete(table: Table, missing: str, what: str) -> np.ndarray:
    """Marks the rows without a gap. Here a wholly empty row is a gap too."""
    complete_rows([table], missing, what)
    whole = ~np.isnan(table.values).any(axis=1)
    if missing == "raise" and not whole.all():
        raise DataError(
            f"{what} has missing values (NaN) in {np.count_nonzero(~whole)} of {len(whole)} rows, "
            f'first at {table.row_name(int(whole.argmin()))}. Fill them, or pass missing="drop".'
        )
    return whole


def quantiles_of(forecast: Any, labels: Labels = ()) -> dict[float, Any] | None:
    """A forecast of quantiles, from the lowest to the highest; None for a forecast of values.

    It is a dict, or for one entry a table, whose keys are numbers that are none of `labels`.
    """
    if not isinstance(forecast, Mapping | pd.DataFrame | pd.Series):
        return None
    keys = list(forecast.keys())
    if not keys or not all(isinstance(key, Real) for key in keys):
        return None
    if labels and set(keys) == set(labels[-1]):
        return None
    if not any(0 < key < 1 for key in keys):
        # Fifty keys or more that hold 50 are more likely to be the numbers of columns.
        if isinstance(forecast, Mapping) and 50 in keys and len(keys) < 50:
            raise DataError(
                f"The keys of forecast, {listing(keys)}, look like percentiles. Write them as "
                "shares, such as {0.1: low, 0.5: median, 0.9: high}."
            )
        return None
    if isinstance(forecast, pd.Series) and not all(0 < key < 1 for key in keys):
        return None
    if not all(0 < key < 1 for key in keys) or 0.5 not in keys or not min(keys) < 0.5 < max(keys):
        raise DataError(
            f"forecast has the quantiles {listing(sorted(keys))}. It needs the median, 0.5, with "
            "one below and one above, all between 0 and 1: {0.1: low, 0.5: median, 0.9: high}."
        )
    return {float(key): forecast[key] for key in sorted(keys)}


def require_rising(forecast: np.ndarray, quantiles: tuple[float, ...], like: Table) -> None:
    """Refuse quantiles that cross. `forecast` runs over rows, quantiles and entries."""
    crossed = np.diff(forecast, axis=1) < 0
    if crossed.any():
        row, low, entry = np.argwhere(crossed)[0]
        where = f" for entry {entry_names(like.shape, like.labels)[entry]!r}" * bool(like.shape)
        if len(forecast) > 1:
            count = crossed.any(axis=(1, 2)).sum()
            where += f" at {like.row_name(row)} ({count} of {len(forecast)} rows have such a fault)"
        raise DataError(
            f"The quantiles of the forecast cross: that of {quantiles[low]:g} is above that of "
            f"{quantiles[low + 1]:g}{where}. If the keys are right, mend the rows that cross. For "
            "three quantiles, write `forecast = {q: np.minimum(t, forecast[0.5]) if q < 0.5 else "
            "np.maximum(t, forecast[0.5]) for q, t in forecast.items()}`."
        )
