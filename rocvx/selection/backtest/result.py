"""What `backtest` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.display import Displayed, percentages
from rocvx.errors import DataError
from rocvx.expressions.uncertain import by_uncertain
from rocvx.fitting.conditional import Conditional
from rocvx.fitting.history import quantiles_of
from rocvx.selection.backtest.journal import Trace
from rocvx.selection.backtest.timeline import split_quantiles
from rocvx.selection.refitting import SetOrSets
from rocvx.sets.base import UncertaintySet
from rocvx.tables.dates import dates_of
from rocvx.tables.labels import listing, positions
from rocvx.tables.reading import to_pandas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = 4  # the display splits the tested rows into this many periods

Value = TypeVar("Value")


class ByName(dict[Any, Value]):
    """Something for each variable, rule or Parameter, looked up by the object or by its name."""

    def __missing__(self, name: object) -> Value:
        for leaf, value in self.items():
            if isinstance(name, str) and leaf.name() == name:
                return value
        raise KeyError(self._unknown(name))

    def _unknown(self, name: object) -> str:
        return f"{name!r} is none of {listing(v.name() for v in self) or 'these: there are none'}."


class Sets(dict):
    """A set for each of several `Uncertain`s, as `over=` takes them."""

    def given(self, row: Any) -> dict[cp.Expression, UncertaintySet]:
        """The sets for one row.

        Parameters
        ----------
        row : Series, dict or DataFrame of one row
            The row's features, or its forecast of all the `Uncertain`s, or `{uncertain: row}`. A
            forecast of quantiles is a dict of those.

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
            u: main
            for u, whole in self.items()
            if isinstance(main := whole._refittable(), Conditional)
        }
        if not moving:
            raise DataError("These sets follow no features or forecast. Use them as they are.")
        if isinstance(row, Mapping) and any(isinstance(key, cp.Expression) for key in row):
            rows = by_uncertain(row, self, "The row")
        elif next(iter(moving.values()))._forecaster.has_features:
            rows = dict.fromkeys(moving, row)
        elif quantiles := isinstance(row, Mapping) and quantiles_of(row):
            rows = split_quantiles(
                {q: _share_forecast(part, moving) for q, part in quantiles.items()}
            )
        else:
            rows = _share_forecast(row, moving)
        if lacking := [u.name() for u in moving if u not in rows]:
            raise DataError(f"The row has nothing for {listing(lacking)}.")
        placed = {u: self[u]._refitted(fitted.given(rows[u])) for u, fitted in moving.items()}
        return {**self, **placed}


def _share_forecast(
    row: Any, sets: Mapping[cp.Expression, Conditional]
) -> dict[cp.Expression, Any]:
    """One forecast of all the `Uncertain`s, split among them by their names or labels."""
    if isinstance(row, Mapping) and set(row) in ({u.name() for u in sets}, set(sets)):
        return by_uncertain(row, sets, "The forecast")
    row = to_pandas(row, "The forecast")
    periods = int(next(iter(sets.values()))._forecaster._is_windowed)  # the axes that run over them
    if not periods and isinstance(row, pd.DataFrame) and len(row) == 1:
        row = row.iloc[0]
    if not isinstance(row, pd.DataFrame if periods else pd.Series):
        raise DataError("Give the forecast as the data is laid out, or as {uncertain: forecast}.")
    labels = {u: fitted._labels[periods:] for u, fitted in sets.items()}
    columns = {u: list(axes[0]) if axes else [u.name()] for u, axes in labels.items()}
    wanted = pd.Index([name for names in columns.values() for name in names], tupleize_cols=False)
    positions(row.keys(), wanted, "the forecast")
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
        With `cost`, that is what is `realized`. With `horizon`, a row stands at its first period.
    violation : float
        The share of the rows that failed, service levels aside. Like `failed`, it is NaN if no
        other row of the model could.
    realized : float
        The objective as it turned out: its mean, or the sample value of its risk terms. With
        `cost`, the mean cost of a step.
    decisions : dict
        For each variable and each `Adjustable`, or its name, a DataFrame of its values. A rule's
        are those that it took at the row's observation, with any periods after the step at their
        centres.
    set : set or dict
        The set for the next row, fitted to the latest rows, at the radius that the walk ended on;
        a dict where there are several `Uncertain`s. With features or a forecast, it has `given`.
    objective : float
        The mean of the promised objective.
    coverage : float
        The share of the observations that lay inside their sets.
    radius : float
        The radius for the next row.
    states : dict
        For each Parameter of `state`, or its name, a DataFrame of its value as each step began.
    state : dict
        Their values after the last step, as the Parameters take them: without labels.
    levels : DataFrame
        A line for each service level: its `constraint` and `level`, its `radius` for the next row,
        its own `violation`, and with `each=True` its `row`. A level whose rows all lie beyond the
        step is never put to the test. It keeps its first radius, and its violation is NaN.
    level_radii, level_failed : DataFrame
        For each row tested and each service level, its radius, and 1 if it failed.

    Examples
    --------
    See `backtest`.
    """

    table: pd.DataFrame
    violation: float
    realized: float
    decisions: ByName[pd.DataFrame]
    set: SetOrSets
    objective: float
    coverage: float
    radius: float
    states: ByName[pd.DataFrame]
    state: ByName[float | np.ndarray]
    levels: pd.DataFrame
    level_radii: pd.DataFrame
    level_failed: pd.DataFrame
    _target: float
    _traces: dict[int, Trace]
    _facts: dict[str, Any]

    def plot(
        self, constraint: int | None = None, ax: Sequence[Axes] | None = None
    ) -> tuple[Axes, ...]:
        """Draw outcome against plan over time, with failures marked, above the failure rate.

        Each Parameter of the state gets a further panel below those.

        Parameters
        ----------
        constraint : int, optional
            Which to draw, by its place in `problem.constraints`. By default it is whichever failed
            most often, of the uncertain constraints and the objective.
        ax : sequence of matplotlib Axes, optional
            Where to draw the panels. A pair leaves the state out.

        Returns
        -------
        tuple of Axes
            The panels, from the top.

        Raises
        ------
        DataError
            If that constraint holds no uncertainty, or no row had a decision.
        """
        from rocvx.plotting.results import Rate, draw_backtest  # loads Matplotlib

        traces = self._traces
        if not traces:
            raise DataError("No row had a decision, so there is nothing to draw. See table.status.")
        if constraint is None:
            trace = max(traces.values(), key=lambda candidate: candidate.failed.sum())
        elif constraint in (drawable := [place - 1 for place in traces if place]):
            trace = traces[constraint + 1]
        else:
            raise DataError(
                "constraint must be the place of an uncertain constraint in problem.constraints "
                f"({listing(sorted(drawable)) or 'there is none'}); got {constraint!r}."
            )
        dates = dates_of(self.table.index)
        times = np.arange(len(self.table)) if dates is None else dates
        rates = [Rate("", self.table["failed"].to_numpy(float), self._target)]
        for level, lines in self.levels.groupby("level"):
            failed = self.level_failed.iloc[:, lines.index].mean(axis=1).to_numpy()
            rates.append(Rate(f"level {level:g}", failed, 1 - level))
        rates = [rate for rate in rates if not np.isnan(rate.failed).all()]
        states = {parameter.name(): table for parameter, table in self.states.items()}
        return draw_backtest(times, *trace, rates, states, ax)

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
        risks = {"violation": self.violation, "target": self._target}
        facts = percentages(**{k: v for k, v in risks.items() if not np.isnan(v + self.violation)})
        means = {"mean objective": self.objective, "realized": self.realized}
        table = self.levels.drop(columns="row") if len(self.levels) else self._periods()
        return "Backtest", {**facts, **means, **self._facts}, table

    def _periods(self) -> pd.DataFrame:
        """A good overall rate can hide a bad stretch, so the display shows it period by period."""
        table, parts = self.table, min(_PARTS, len(self.table))
        period = np.arange(len(table)) * parts // len(table)
        means = table.drop(columns="status").groupby(period).mean()
        means["failed"] = means["failed"].map("{:.1%}".format, na_action="ignore")
        return means.set_axis(table.index[np.searchsorted(period, means.index)]).rename_axis(
            ["from"] if table.index.nlevels == 1 else table.index.names
        )
