"""The result of `compare`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from rocvx.display import Displayed
from rocvx.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = ["coverage", "violation", "violation_upper"]
COLUMNS = ["kind", "norm", "radius", "status", "objective", *MEASURES]


class Solution(dict):
    """The value of each variable, looked up by the variable or by its name."""

    _adopt: Callable[[], None] | None = None

    def __missing__(self, name: object) -> Any:
        for variable, value in self.items():
            if isinstance(name, str) and variable.name() == name:
                return value
        raise KeyError(f"{name!r} is not a variable of the model. For a rule, call load() first.")

    def load(self) -> None:
        """Make this the problem's solution, as `tune` would: to evaluate it, or to use a rule."""
        for variable, value in self.items():
            variable.save_value(value)
        if self._adopt:
            self._adopt()

    def __getstate__(self) -> None:
        """A solved problem cannot be pickled, so a copy keeps only the values."""


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Displayed):
    """A row of `table`, and an entry of `solutions`, for each combination; None if unsolved."""

    table: pd.DataFrame
    solutions: list[Solution | None]
    _facts: dict[str, Any]

    def plot(self, x: str = "violation", ax: Axes | None = None) -> Axes:
        """Draw the objective over "violation", "violation_upper", "coverage" or "radius"."""
        from rocvx.plotting.figures import draw_comparison

        if not isinstance(x, str) and ax is None:
            x, ax = "violation", x
        if x not in ("radius", *MEASURES) or self.table[x].dtype == object:
            raise DataError(
                f"x must be 'radius' (if it is one number) or one of {MEASURES}; got {x!r}."
            )
        return draw_comparison(self.table, x, ax)

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        return "Comparison", self._facts, self.table
