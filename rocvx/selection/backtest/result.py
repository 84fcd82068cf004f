"""What `backtest` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.display import Displayed, percentages
from rocvx.errors import DataError
from rocvx.expressions.uncertain import by_uncertain
from rocvx.fitting.conditional import Conditional
from rocvx.selection.backtest.journal import Trace
from rocvx.tables import dates_of, to_pandas
from rocvx.tables.labels import listing, positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = 4  # the display splits the tested rows into this many periods


class Decisions(dict):
    """A table for each variable and rule, looked up by the object or by its name."""

    def __missing__(self, name: object) -> Any:
        for variable, table in self.items():
            if isinstance(name, str) and variable.name() == name:
                return table
        raise KeyError(f"{name!r} is none of the decisions, {listing(v.name() for v in self)}.")


class Sets(dict):
    """A set for each of several `Uncertain`s, as `over=` takes them."""

    def given(self, row: Any) -> dict[cp.Expression, Any]:
        """The sets for one row.

        Parameters
        ----------
        row : Series, dict or DataFrame of one row
            The row's features, or its forecast of all the `Uncertain`s, or `{uncertain: row}`.

        Returns
        -------
        dict
            A set for each `Uncertain`. Those that follow nothing are as they were.

        Raises
        ------
        DataError
            If the row does not match what the backtest was given.
        """
        moving = {
            u: main for u, own in self.items() if isinstance(main := own._refittable(), Conditional)
        }
        if not moving:
            raise DataError("These sets follow no features or forecast. Use them as they are.")
        if isinstance(row, Mapping) and any(isinstance(key, cp.Expression) for key in row):
            rows = by_uncertain(row, self, "The row")
        elif next(iter(moving.values()))._forecaster.has_features:
            rows = dict.fromkeys(moving, row)
        else:
            rows = _share_forecast(row, moving)
        if lacking := [u.name() for u in moving if u not in rows]:
            raise DataError(f"The row has nothing for {listing(lacking)}.")
        return {**self, **{u: self[u]._refitted(own.given(rows[u])) for u, own in moving.items()}}


def _share_forecast(row: Any, sets: Mapping[cp.Expression, Any]) -> dict[cp.Expression, Any]:
    if isinstance(row, Mapping) and set(row) == {u.name() for u in sets}:
        return by_uncertain(row, sets, "The forecast")
    row = to_pandas(row, "The forecast")
    row = row.iloc[0] if isinstance(row, pd.DataFrame) and len(row) == 1 else row
    if not isinstance(row, pd.Series):
        raise DataError("Give the forecast as one labelled row, or as {uncertain: forecast}.")
    columns = {u: list(own._labels[0]) if own._labels else [u.name()] for u, own in sets.items()}
    wanted = pd.Index([name for names in columns.values() for name in names], tupleize_cols=False)
    positions(row.index, wanted, "the forecast")
    return {u: row[names] for u, names in columns.items()}


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Displayed):
    """How the decisions of `backtest` fared.

    Attributes
    ----------
    table : DataFrame
        A row for each one tested, in time order: the `radius` used, the `status`, the `objective`
        as promised and as `realized`, and whether the decision `failed`. The status is CVXPY's,
        "reduced_radius" where the wanted radius was infeasible, or "enlarged_radius" where it left
        an intersection empty or the model unbounded. A row with no decision counts as failed.
    violation : float
        The share of the rows that failed.
    realized : float
        The objective as it turned out: its mean, or the sample value of its risk terms.
    decisions : dict
        For each variable and each `Adjustable`, or its name, a DataFrame of its values. A rule's
        are those that it took at the row's observation.
    set : set or dict
        The set for the next row, fitted to the latest rows, at the radius that the walk ended on;
        a dict where there are several `Uncertain`s. With features or a forecast, it has `given`.
    objective : float
        The mean of the promised objective.
    coverage : float
        The share of the observations that lay inside their sets.
    radius : float
        The radius for the next row.

    Examples
    --------
    See `backtest`.
    """

    table: pd.DataFrame
    violation: float
    realized: float
    decisions: Decisions
    set: Any
    objective: float
    coverage: float
    radius: float
    _target: float
    _traces: dict[int, Trace]
    _facts: dict[str, Any]

    def plot(self, constraint: int | None = None, ax: Any = None) -> tuple[Axes, Axes]:
        """Draw outcome against plan over time, with failures marked, above the failure rate.

        Parameters
        ----------
        constraint : int, optional
            Which to draw, by its place in `problem.constraints`. By default it is whichever failed
            most often, of the uncertain constraints and the objective.
        ax : pair of matplotlib Axes, optional
            Where to draw the two panels.

        Returns
        -------
        tuple of Axes
            The upper and the lower panel.

        Raises
        ------
        DataError
            If that constraint holds no uncertainty, or no row had a decision.
        """
        from rocvx.plotting.backtest import draw_backtest  # loads Matplotlib

        traces = self._traces
        if not traces:
            raise DataError("No row had a decision, so there is nothing to draw. See table.status.")
        if constraint is None:
            trace = max(traces.values(), key=lambda own: own.failed.sum())
        elif constraint in (drawable := [place - 1 for place in traces if place]):
            trace = traces[constraint + 1]
        else:
            raise DataError(
                "constraint must be the place of an uncertain constraint in problem.constraints "
                f"({listing(sorted(drawable)) or 'there is none'}); got {constraint!r}."
            )
        dates = dates_of(self.table.index)
        times = np.arange(len(self.table)) if dates is None else dates
        return draw_backtest(times, *trace, self.table["failed"].to_numpy(), self._target, ax)

    def _summary(self) -> dict[str, Any]:
        """The row of a comparison's table."""
        statuses = self.table["status"]
        others = statuses[statuses != cp.OPTIMAL]
        return {
            "radius": float(self.table["radius"].mean()),
            "status": others.mode()[0] if len(others) else cp.OPTIMAL,
            "objective": self.objective,
            "coverage": self.coverage,
            "violation": self.violation,
            "realized": self.realized,
        }

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        facts = percentages(violation=self.violation, target=self._target)
        means = {"mean objective": self.objective, "realized": self.realized}
        return "Backtest", {**facts, **means, **self._facts}, self._periods()

    def _periods(self) -> pd.DataFrame:
        """A good overall rate can hide a bad stretch, so the display shows it period by period."""
        table, parts = self.table, min(_PARTS, len(self.table))
        period = np.arange(len(table)) * parts // len(table)
        means = table.drop(columns="status").groupby(period).mean()
        means["failed"] = means["failed"].map("{:.1%}".format)
        return means.set_axis(table.index[np.searchsorted(period, means.index)]).rename_axis(
            ["from"] if table.index.nlevels == 1 else table.index.names
        )
