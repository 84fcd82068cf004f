"""The tables of a backtest, lined up in time order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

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
from rocvx.tables import Table
from rocvx.tables.dates import shown
from rocvx.tables.labels import listing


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
