"""The result of `compare`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from rocvx.display import Displayed
from rocvx.errors import DataError
from rocvx.selection.backtest.result import Backtest, ByName

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Abscissa = Literal["violation", "violation_upper", "coverage", "radius"]
MEASURES = ["coverage", "violation", "violation_upper"]
COLUMNS = ["kind", "norm", "radius", "status", "objective", *MEASURES, "realized"]


class Solution(ByName[Any]):
    """The value of each variable, looked up by the variable or by its name.

    The value of an `rx.Variable` is a Series or DataFrame with its labels.
    """

    _load: Callable[[], None] | None = None

    def _unknown(self, name: object) -> str:
        return f"{name!r} is not a variable of the model. For a rule, call load() first."

    def load(self) -> None:
        """Make this the problem's solution, as `tune` would: to evaluate it, or to use a rule.

        A copy that was pickled only sets the values of its own copies of the variables.

        Examples
        --------
        >>> import rocvx as rx
        >>> problem = rx.examples.reactor().problem
        >>> result = rx.compare(problem, rx.examples.reactor_data(200), radius=2)
        >>> result.solutions[0].load()
        >>> bool(problem.value == result.table.objective[0])
        True
        """
        if self._load:
            self._load()
        else:
            for variable, value in self.items():
                variable.save_value(np.asarray(value))

    def __getstate__(self) -> None:
        """A solved problem cannot be pickled, so a copy keeps only the values."""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """What `compare` found for each combination of kind, norm and size.

    Attributes
    ----------
    table : DataFrame
        A line for each combination: its `kind`, `norm` and `radius`; the `status`, which is
        CVXPY's, "uncertified" or "empty_set"; and the promised `objective`. The other columns are
        measured on the test observations: the share inside the set (`coverage`), the share on
        which the solution fails (`violation`) with its binomial bound (`violation_upper`), and the
        objective as it turned out (`realized`). A column that has no meaning for the model is NaN.
    solutions : list
        For each line, a `Solution`; None if it has none, and after a walk.
    backtests : tuple
        With `split="walk"`, the result of `backtest` for each line. With a `state`, the last line
        is the nominal plan, of kind "nominal".
    levels : DataFrame
        For each line of `table`, under its index, a line for each service level: its `constraint`,
        `level` and `radius`, its `violation` and `violation_upper` on the test observations, and
        with `each=True` its `row`. The `violation` of `table` is that of the other rows.

    Examples
    --------
    >>> import rocvx as rx
    >>> result = rx.compare(rx.examples.reactor().problem, rx.examples.reactor_data(200), radius=2)
    >>> list(result.table.kind), bool(result.solutions[0]["V"] > 0)
    (['symmetric', 'asymmetric'], True)
    """

    table: pd.DataFrame
    solutions: list[Solution | None]
    levels: pd.DataFrame
    _facts: dict[str, Any]
    backtests: tuple[Backtest, ...] = ()
    _over_ambiguity: bool = False
    _has_risk_objective: bool = False
    _has_cost: bool = False

    def plot(self, x: Abscissa | None = None, ax: Axes | None = None) -> Axes:
        """Draw the objective, with a line for each kind and norm.

        An objective with risk terms is drawn twice: as promised, and as realized. After a walk with
        a `cost` or a `state`, the realized cost is drawn in its place. Where service levels are
        the only risks, the violation is their mean.

        Parameters
        ----------
        x : {"violation", "violation_upper", "coverage", "radius"}, optional
            The column along the horizontal axis. By default "violation", or "radius" where that is
            the radius of an ambiguity set.
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib Axes

        Raises
        ------
        DataError
            If `x` is no such column, or is "radius" where that is a tuple.

        Examples
        --------
        >>> import rocvx as rx
        >>> problem, data = rx.examples.reactor().problem, rx.examples.reactor_data(200)
        >>> rx.compare(problem, data, radius=[1, 2]).plot("radius").get_xlabel()
        'radius'
        """
        from rocvx.plotting.results import draw_comparison  # loads Matplotlib

        if not isinstance(x, str | None) and ax is None:
            x, ax = None, x  # `plot(ax)`
        table = self.table
        if self._over_ambiguity and table["radius"].dtype == object:
            table = table.assign(radius=table["radius"].str[0])  # the radii grow together
        if len(self.levels) and table["violation"].isna().all():
            means = self.levels[["violation", "violation_upper"]].groupby(level=0).mean()
            table = table.assign(**means)
        if x is None:
            x = "radius" if self._over_ambiguity else "violation"
        if x not in ("radius", *MEASURES) or table[x].dtype == object:
            raise DataError(
                f"x must be 'radius' (if it is one number) or one of {MEASURES}; got {x!r}."
            )
        if self._has_cost:
            ax = draw_comparison(table.assign(objective=table["realized"]), x, ax)
            ax.set_ylabel("realized cost")
            return ax
        return draw_comparison(table, x, ax, realized=self._has_risk_objective)

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        table = self.table.dropna(axis=1, how="all") if self._over_ambiguity else self.table
        if len(self.levels):
            lines = self.table[["kind", "norm", "status", "objective"]]
            table = lines.join(self.levels.drop(columns=["row", "violation_upper"]))
        return "Comparison", self._facts, table
