"""The result of `tune`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from rocvx.display import Displayed, percentages


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Displayed):
    """What `tune` chose. The solution itself is in the problem's variables.

    Attributes
    ----------
    set : set or dict
        The set that the solution is robust over, or `{uncertain: set}` for several. An `Uncertain`
        that has both a set of values and an ambiguity set appears with its set of values.
    radius : float
        The radius of the sets of values, or where there are none, of the ambiguity set.
    objective : float
        The optimal value over `set`.
    violation : float
        The share of the certifying observations on which the solution fails.
    violation_upper : float
        The certified bound on its chance of failing. Like `violation`, it is NaN for a model with
        ambiguity sets alone, of which nothing is certified.
    options : dict
        The chosen keywords of `fit`: `fit(data, radius=radius, **options)` builds the same kind of
        set on all of `data`. For ambiguity sets alone, only those that you gave.
    ambiguity_radius : float, tuple or None
        The radius that cross-validation chose; a tuple for several ambiguity sets.
    validation : DataFrame or None
        A line for each ambiguity radius that was tried, with means over the folds: the promised
        `objective`, the `realized` one on the observations that were left out, and the `excess` by
        which a constraint with a risk term failed there.

    Examples
    --------
    >>> import rocvx as rx
    >>> data = rx.examples.reactor_data(500)
    >>> tuned = rx.tune(rx.examples.reactor().problem, data, 0.1, norm=2, spread="std")
    >>> rx.fit(data, radius=tuned.radius, **tuned.options).radius == tuned.set.radius
    True
    """

    set: Any
    radius: Any
    objective: float
    violation: float
    violation_upper: float
    options: dict[str, Any]
    _facts: dict[str, Any]
    ambiguity_radius: Any = None
    validation: pd.DataFrame | None = None

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        facts = {"objective": self.objective, **({} if math.isnan(self.violation) else risk)}
        facts |= {"radius": self.radius, **self.options, **self._facts}
        return "Tuning", facts, self.validation
