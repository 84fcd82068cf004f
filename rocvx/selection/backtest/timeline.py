"""The tables of a backtest in time order: which rows are tested, and which each fit sees."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy import Snapshot
from rocvx._cvxpy.trees import find
from rocvx.counterpart.model import Model
from rocvx.errors import DataError, UnsupportedError, warn
from rocvx.expressions.uncertain import Uncertain, by_uncertain
from rocvx.fitting.conditional import Conditional
from rocvx.fitting.history import History, Known, Periods, histories
from rocvx.inspection.observations import names_uncertains, observe, share_out
from rocvx.selection.refitting import uses
from rocvx.sets.ambiguity.base import is_ambiguous
from rocvx.sets.base import UncertaintySet
from rocvx.tables import Table, dates_of
from rocvx.tables.dates import shown
from rocvx.tables.labels import listing

_FIRST_SHARE = 1 / 3  # of the rows: by default these are not tested
_GROWTH = 0.1  # by default a fit serves for this share of the rows that it was fitted to


@dataclass(frozen=True, eq=False)
class Timeline:
    """A history for each `Uncertain`, and the values of the Parameters that are known ahead."""

    histories: dict[cp.Expression, History]
    inputs: dict[cp.Parameter, np.ndarray]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_conditional(self) -> bool:
        return any(history.is_conditional for history in self.histories.values())

    def observation(self, row: int) -> dict[cp.Expression, np.ndarray]:
        """What each `Uncertain` turned out to be, as a table of one row."""
        return {u: own.table.values[row : row + 1] for u, own in self.histories.items()}

    def set_inputs(self, row: int) -> None:
        for parameter, values in self.inputs.items():
            try:
                parameter.value = values[row].reshape(parameter.shape)
            except ValueError as error:
                raise DataError(
                    f"inputs gives `{parameter.name()}` a value that it cannot take, in row "
                    f"{listing([shown(self.index[row])])}: {error}"
                ) from None

    @contextmanager
    def inputs_kept(self) -> Iterator[None]:
        """Put back the Parameters' values afterwards."""
        before = Snapshot(self.inputs)
        try:
            yield
        finally:
            before.restore()


def own_sets(model: Model) -> dict[cp.Expression, UncertaintySet]:
    """Each `Uncertain` with its first set of values, or else with its ambiguity set."""
    return model.sets | dict(reversed(uses(model, ambiguous=False)))


def read_timeline(
    model: Model, data: Any, features: Any, forecast: Any, inputs: Any, missing: str
) -> Timeline:
    """Read the user's tables, and drop or refuse the rows with gaps."""
    observed = observe(model, data, missing)
    observed.warn_if_cut_to_data(model)
    tables = observed.tables
    known, made = _features(features, tables), _forecasts(forecast, tables)
    for uncertain, own in own_sets(model).items():
        _check_follows(uncertain, own, uncertain in known or uncertain in made)
    periods = Periods.of(list(tables.values()))
    ahead = {
        parameter: periods.beside(given, parameter.shape, (), _title(parameter))
        for parameter, given in _inputs(model, inputs).items()
    }
    found, rows = histories(
        periods,
        list(tables.values()),
        [Known(known.get(u), made.get(u)) for u in tables],
        missing,
        [(_title(parameter), table) for parameter, table in ahead.items()],
    )
    values = {parameter: table.values[rows] for parameter, table in ahead.items()}
    return Timeline(dict(zip(tables, found, strict=True)), values, periods.index[rows])


def _title(parameter: cp.Parameter) -> str:
    return f"the table for `{parameter.name()}` in inputs"


def _features(features: Any, tables: dict[cp.Expression, Table]) -> dict[cp.Expression, Any]:
    if isinstance(features, Mapping) and any(isinstance(key, cp.Expression) for key in features):
        return _of_model(features, tables, "features")
    return {} if features is None else dict.fromkeys(tables, features)


def _forecasts(forecast: Any, tables: dict[cp.Expression, Table]) -> dict[cp.Expression, Any]:
    if forecast is None:
        return {}
    labels = {u: table.labels for u, table in tables.items()}
    if names_uncertains(forecast, labels):
        return _of_model(forecast, tables, "forecast")
    return share_out(forecast, labels, "forecast")


def _of_model(given: Mapping, tables: Mapping, what: str) -> dict[cp.Expression, Any]:
    found = by_uncertain(given, tables, what)
    if strangers := [str(key) for key in found if key not in tables]:
        raise DataError(f"{what} has a table for {listing(strangers)}, which the problem lacks.")
    return found


def _check_follows(uncertain: cp.Expression, own: UncertaintySet, follows: bool) -> None:
    if is_ambiguous(own) and follows:
        raise UnsupportedError(
            f"`{uncertain.name()}` has an ambiguity set, which cannot follow features or a "
            "forecast. Give them as {uncertain: table}, for the other Uncertains alone."
        )
    if not follows and isinstance(own._refittable(), Conditional):
        warn(
            f"The set of `{uncertain.name()}` was fitted with features or a forecast, but backtest "
            "got neither, so its sets follow none. Pass features= or forecast= here too."
        )


def _inputs(model: Model, inputs: Any) -> dict[cp.Parameter, Any]:
    items = [*model.certain.values(), *(s.item for g in model.groups for s in g.statements)]
    found = [p for item in items for p in find(item, cp.Parameter) if not isinstance(p, Uncertain)]
    present = dict.fromkeys([*found, *(p for own in model.sets.values() for p in own._parameters)])
    if not isinstance(inputs, Mapping | None):
        raise DataError(f"inputs must be {{parameter: table}}; got {type(inputs).__name__}.")
    given = {}
    for key, table in (inputs or {}).items():
        matches = [p for p in present if p is key or (isinstance(key, str) and p.name() == key)]
        if len(matches) != 1:
            raise DataError(
                f"The keys of inputs must be the problem's cp.Parameters that are known ahead "
                f"({listing(p.name() for p in present) or 'it has none'}); got {key!s}."
            )
        given[matches[0]] = table
    if empty := [p.name() for p in dict.fromkeys(found) if p not in given and p.value is None]:
        raise DataError(
            f"The Parameter {listing(empty)} has no value. Give it one, or a value for each row "
            "with inputs={parameter: table}."
        )
    return given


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
