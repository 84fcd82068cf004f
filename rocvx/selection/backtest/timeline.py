"""The tables of a backtest in time order: which rows are tested, and which each fit sees."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.state import Snapshot
from rocvx._cvxpy.trees import find
from rocvx.counterpart.model import Model
from rocvx.errors import DataError, UnsupportedError, warn
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.uncertain import by_uncertain
from rocvx.fitting.conditional import Conditional
from rocvx.fitting.guarantees import overlap_note
from rocvx.fitting.history import History, Known, Periods, histories, is_count, quantiles_of
from rocvx.inspection.observations import (
    Layouts,
    Observations,
    layouts_of,
    names_uncertains,
    observe,
    read_tables,
    share_out,
)
from rocvx.selection.backtest.operation import Marks, Operation, parameter_named
from rocvx.sets.base import UncertaintySet
from rocvx.tables.dates import dates_of, shown
from rocvx.tables.labels import listing
from rocvx.tables.reading import Data, Missing
from rocvx.tables.table import Table

_FIRST_SHARE = 1 / 3  # of the rows: by default these are not tested
_GROWTH = 0.1  # by default a fit serves for this share of the rows that it was fitted to


class Block(NamedTuple):
    """The sets are fitted to the rows `first` to `seen`, and used from `start` to `stop`.

    The rows from `seen` to `start` have periods that are not yet past.
    """

    first: int
    seen: int
    start: int
    stop: int

    @property
    def past(self) -> np.ndarray:
        return np.arange(self.first, self.seen)


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a walk goes through. A row is one window of periods, and one decision.

    Attributes
    ----------
    histories, inputs : dict
        For each `Uncertain` its history, and for each Parameter that is known ahead its values.
    starts : ndarray
        The first period of each row, by its place in `periods`. A row with a gap is left out.
    first : int or None
        The first row to test, if the user named it.
    later : dict
        The entries of each `Uncertain` that are still open when a step ends.
    """

    histories: dict[cp.Expression, History]
    inputs: dict[cp.Parameter, np.ndarray]
    periods: Periods
    starts: np.ndarray
    first: int | None
    later: Marks
    operation: Operation

    @property
    def index(self) -> pd.Index:
        return self.periods.index[self.starts]

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def is_conditional(self) -> bool:
        return any(history.is_conditional for history in self.histories.values())

    @property
    def varies(self) -> bool:
        """Whether what is known ahead differs from row to row."""
        return self.is_conditional or bool(self.inputs)

    def observation(self, row: int) -> dict[cp.Expression, np.ndarray]:
        """What each `Uncertain` turned out to be, as a table of one row."""
        return {u: history.table.values[row : row + 1] for u, history in self.histories.items()}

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
    def parameters_kept(self) -> Iterator[None]:
        """Put back the Parameters' values afterwards."""
        before = Snapshot([*self.inputs, *self.operation.state])
        try:
            yield
        finally:
            before.restore()

    def blocks(self, refit: Any, window: Any, fewest: int) -> list[Block]:
        """The blocks of tested rows, and a last, empty one for the row that is still to come.

        `refit` and `window` count periods, and `fewest` the rows that a fit needs.
        """
        count, step, length = len(self), self.periods.step, self.periods.horizon or 1
        shortest = length + step * (fewest - 1)
        if window is not None and (not is_count(window) or window < shortest):
            raise DataError(f"window must be a number of rows, {shortest} or more; got {window!r}.")
        window = count if window is None else (window - length) // step + 1
        seen = np.append(np.searchsorted(self.starts + length, self.starts, side="right"), count)
        earliest = int(np.searchsorted(seen[:-1], fewest))
        first = max(earliest, int(_FIRST_SHARE * count)) if self.first is None else self.first
        if earliest == count or first < earliest:
            unit = "rows" if self.periods.horizon is None else "whole windows"
            raise DataError(
                f"Too short a history: the first set needs {fewest} {unit} before the first that "
                f"is tested, and there are {seen[min(first, count - 1)]}. "
                f"{'Get more data.' if earliest == count else 'Start later.'}"
            )
        if self.operation.state and (skips := np.diff(self.starts[first:]) != step).any():
            raise DataError(
                'A state cannot be carried across the rows that missing="drop" leaves out, as '
                f"after {shown(self.index[first + skips.argmax()])}. Fill them, or start later."
            )
        refit = math.ceil(refit / step) if is_count(refit) and refit > 0 else refit
        starts = [*_refit_rows(self.index, first, refit, window), count]
        return [
            Block(max(int(seen[a]) - window, 0), int(seen[a]), a, b)
            for a, b in zip(starts, [*starts[1:], count], strict=True)
        ]


def _later_entries(model: Model, horizon: int | None, step: int) -> Marks:
    """The entries of each `Uncertain` that belong to the periods after a step."""
    for uncertain in model.sets if horizon else ():
        if uncertain.shape[:1] != (horizon,):
            raise DataError(
                f"With horizon={horizon}, each Uncertain has its periods along its first axis, and "
                f"`{uncertain.name()}` has shape {uncertain.shape}. Declare it with "
                f"rx.fit(data, horizon={horizon})."
            )
    return {u: np.arange(u.size) >= step * u.size // (horizon or 1) for u in model.sets}


class Tables(NamedTuple):
    """The user's tables, and how they are to be cut."""

    data: Data
    known: Known
    inputs: Mapping[Any, Data] | None
    missing: Missing
    start: Hashable | None
    horizon: int | None
    step: int


def read_timeline(
    model: Model, sets: dict[cp.Expression, UncertaintySet], given: Tables, state: Any, cost: Any
) -> Timeline:
    """Read the user's tables, and drop or refuse the rows with gaps. `sets` are those declared."""
    later, whole = _later_entries(model, given.horizon, given.step), layouts_of(model)
    if given.horizon:
        _require_periods_first(model)
    operation = Operation(model, state, cost, later)
    layouts = {u: (s[1:], axes[1:]) for u, (s, axes) in whole.items()} if given.horizon else whole
    if given.horizon or operation.state:  # no period may be dropped before the windows are cut
        tables = read_tables(layouts, given.data)
    else:
        tables = observe(model, given.data, given.missing).tables
    periods = Periods.of(list(tables.values()), given.horizon, given.step, bool(operation.state))
    if given.horizon and given.start is not None:
        start = _position(periods.index, given.start)
        periods = replace(periods, phase=start % given.step)
    features = _features(given.known.features, tables)
    forecasts = _forecasts(
        given.known.forecast, {u: (t.shape, t.labels) for u, t in tables.items()}
    )
    for uncertain, declared in sets.items():
        _check_follows(uncertain, declared, uncertain in features or uncertain in forecasts)
    ahead = {
        parameter: periods.beside(table, parameter.shape, (), _title(parameter))
        for parameter, table in _inputs(model, given.inputs, operation).items()
    }
    known = [
        Known(features.get(u), forecasts.get(u), given.known.predictor if u in features else None)
        for u in tables
    ]
    others = [(_title(parameter), table) for parameter, table in ahead.items()]
    pasts, rows = histories(periods, list(tables.values()), known, given.missing, others)
    pasts = [
        replace(past, table=replace(past.table, labels=labels or past.table.labels))
        for past, (_, labels) in zip(pasts, whole.values(), strict=True)
    ]
    windows = Observations({u: past.table for u, past in zip(tables, pasts, strict=True)})
    windows.warn_if_cut_to_data(model)
    if note := overlap_note([table.take(periods.order) for table in tables.values()]):
        warn(
            f"{note} So each decision has seen its own outcome in an earlier row, and the failures "
            "will be too few. Pass the series itself, with horizon=; lagged values go in features."
        )
    starts, first = periods.starts[rows], None
    if given.start is not None and not given.horizon:
        first = _position(periods.index[starts], given.start)
    elif given.start is not None and (first := int(np.searchsorted(starts, start))) == len(rows):
        raise DataError(f"start={given.start!r} leaves no whole window of {given.horizon} periods.")
    values = {parameter: table.values[rows] for parameter, table in ahead.items()}
    by_input = dict(zip(tables, pasts, strict=True))
    return Timeline(by_input, values, periods, starts, first, later, operation)


def _require_periods_first(model: Model) -> None:
    for rule in (
        rule for statement in model.statements for rule in find(statement.item, Adjustable)
    ):
        for uncertain, axis in rule._time_axes.items():
            if axis:
                raise UnsupportedError(
                    f"The mask of `{rule.name()}` takes axis {axis} of `{uncertain.name()}` for "
                    "time, but with a horizon its periods run along axis 0, so the rule would see "
                    "the future. Name the rule's axis of periods and that one, as in "
                    "time_axis=(0, 0)."
                )


def _title(parameter: cp.Parameter) -> str:
    return f"the table for `{parameter.name()}` in inputs"


def _features(features: Any, tables: dict[cp.Expression, Table]) -> dict[cp.Expression, Any]:
    if isinstance(features, Mapping) and any(isinstance(key, cp.Expression) for key in features):
        return _of_model(features, tables, "features")
    return {} if features is None else dict.fromkeys(tables, features)


def _forecasts(forecast: Any, layouts: Layouts) -> dict[cp.Expression, Any]:
    """The forecast of each `Uncertain` that has one: a table, or a table for each quantile."""
    if forecast is None:
        return {}
    labels = {u: axes for u, (_, axes) in layouts.items()}
    if names_uncertains(forecast, labels):
        return _of_model(forecast, layouts, "forecast")
    if len(layouts) > 1 and isinstance(forecast, Mapping) and (tables := quantiles_of(forecast)):
        return split_quantiles({q: _forecasts(table, layouts) for q, table in tables.items()})
    return share_out(forecast, layouts, "forecast")


def split_quantiles(
    by_quantile: dict[float, dict[cp.Expression, Any]],
) -> dict[cp.Expression, dict[float, Any]]:
    """From each quantile's forecast of the `Uncertain`s, each `Uncertain`'s quantiles."""
    return {
        u: {q: part[u] for q, part in by_quantile.items() if u in part} for u in by_quantile[0.5]
    }


def _of_model(given: Mapping, tables: Mapping, what: str) -> dict[cp.Expression, Any]:
    keyed = by_uncertain(given, tables, what)
    if strangers := [str(key) for key in keyed if key not in tables]:
        raise DataError(f"{what} has a table for {listing(strangers)}, which the problem lacks.")
    return keyed


def _check_follows(uncertain: cp.Expression, declared: UncertaintySet, follows: bool) -> None:
    if declared._is_ambiguous and follows:
        raise UnsupportedError(
            f"`{uncertain.name()}` has an ambiguity set, which cannot follow features or a "
            "forecast. Give them as {uncertain: table}, for the other Uncertains alone."
        )
    if not follows and isinstance(declared._refittable(), Conditional):
        warn(
            f"The set of `{uncertain.name()}` was fitted with features or a forecast, but backtest "
            "got neither, so its sets follow none. Pass features= or forecast= here too."
        )


def _inputs(model: Model, inputs: Any, operation: Operation) -> dict[cp.Parameter, Any]:
    """The user's table for each Parameter. Every other Parameter must have a value."""
    if not isinstance(inputs, Mapping | None):
        raise DataError(f"inputs must be {{parameter: table}}; got {type(inputs).__name__}.")
    present = operation.parameters
    chances = filter(None, (level.statement.chance for level in model.levels))
    targets = {p for chance in chances for p in chance.level.parameters()}
    if moved := [p.name() for p in (*(inputs or ()), *operation.state) if p in targets]:
        raise UnsupportedError(
            f"{listing(moved)} is a service level, which is the target of a whole walk and cannot "
            "change from step to step. Leave it out of inputs and state."
        )
    given = {
        parameter_named(key, present, "inputs"): table for key, table in (inputs or {}).items()
    }
    if both := [p.name() for p in given if p in operation.state]:
        raise DataError(f"{listing(both)} is in both inputs and state. Keep one of the two.")
    replaced = {p for declared in model.sets.values() for p in declared._parameters}
    if empty := [p.name() for p in present if p.value is None and p not in {*given, *replaced}]:
        raise DataError(
            f"The Parameter {listing(empty)} has no value. Give it one, or a value for each row "
            "with inputs={parameter: table}."
        )
    return given


def _position(index: pd.Index, start: Any) -> int:
    """A whole number is a label if the index holds it, and otherwise a position."""
    count = len(index)
    if is_count(start) and not (index.dtype.kind in "iu" and start in index):
        if not -count <= start < count:
            raise DataError(
                f"start={start} is no row's label, and as a position it lies beyond the {count} "
                'rows. Write a year as text, such as "2020".'
            )
        return int(start) % count
    if (dates := dates_of(index)) is not None and not is_count(start):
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


def _refit_rows(index: pd.Index, first: int, refit: Any, window: int) -> list[int]:
    """The first row of each block."""
    count = len(index)
    if refit is None:
        starts = [first]
        while (later := starts[-1] + max(1, int(_GROWTH * min(starts[-1], window)))) < count:
            starts.append(later)
        return starts
    if is_count(refit) and refit > 0:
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
