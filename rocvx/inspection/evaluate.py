"""`evaluate`: how often the current solution fails on rows of data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.cone.outcome import SOLVED
from rocvx.counterpart.levels import present_sets
from rocvx.counterpart.model import Model
from rocvx.counterpart.parts import Points
from rocvx.counterpart.statement import describe
from rocvx.display import Displayed, brief, percentages
from rocvx.errors import warn
from rocvx.expressions.uncertain import Uncertain
from rocvx.fitting.guarantees import as_share, dependence_note, upper_bound
from rocvx.inspection.failures import can_fail, levels_table, nominal_note, outcomes
from rocvx.inspection.observations import observe
from rocvx.inspection.risk import risk_table
from rocvx.solving.record import holds_solution, statement_in_force, value_is_current
from rocvx.tables.reading import Data, Missing

_RATES = "violation", "violation_upper", "confidence", "constraints broken", "objective missed"
_SHOWN = 6  # risk terms, in the display


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Displayed):
    """How a solution fared on some observations. `evaluate` returns it.

    Attributes
    ----------
    violation : float
        The share of the observations that broke a constraint or missed the promised objective.
        Service levels are left out. It is NaN if no other row holds uncertainty outside `nominal`.
    violation_upper : float
        The exact one-sided (Clopper–Pearson) bound on that probability.
    table : DataFrame
        The same for the objective and for each constraint alone, with its `largest_excess`.
    realized : float
        The objective as it turned out: its mean, or the sample value of its risk terms.
    risks : DataFrame
        A line for each entry of each `expectation` and `cvar`. `promised` is the worst case of
        that term alone, and `realized` its sample value over all the observations.
    levels : DataFrame
        A line for each service level: its `constraint` and `level`, its own `violation` and
        `violation_upper`, and with `each=True` its `row`.
    """

    violation: float
    violation_upper: float
    table: pd.DataFrame
    realized: float
    risks: pd.DataFrame
    levels: pd.DataFrame
    _facts: dict[str, Any]

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame]:
        risk = percentages(violation=self.violation, violation_upper=self.violation_upper)
        facts = {**risk, **self._facts}
        if np.isnan(self.violation) or self.table["violation"].isna().all():  # none could fail
            facts = {name: value for name, value in facts.items() if name not in _RATES}
        only_levels = np.isnan(self.violation) and len(self.levels)
        return "Evaluation", facts, self.levels.drop(columns="row") if only_levels else self.table


def evaluate(
    problem: cp.Problem, data: Data, confidence: float = 0.95, *, missing: Missing = "raise"
) -> Evaluation:
    """Test the values now in the variables against each observation in `data`.

    An observation fails if it breaks any uncertain constraint, or makes an uncertain objective
    worse than promised. The promise is `problem.value`; or if the variables or Parameters have
    changed since, the objective's worst case at their present values.

    One observation cannot break an expectation or a CVaR. A line whose uncertainty is all inside
    such terms has no `violation`, and its `largest_excess` is that of their sample values. Where
    some stands outside them, each observation is judged with the risk terms as promised.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not.
    data : table or dict
        One observation to a row. With several `Uncertain`s, one table with the columns of them
        all, or `{uncertain: table}`, where a name serves as a key too.
    confidence : float
        The confidence of `violation_upper`. That bound holds for independent observations that
        the solution has not seen.
    missing : {"raise", "drop"}
        What to do with an observation that has a gap.

    Returns
    -------
    Evaluation
        With `violation`, `violation_upper`, `realized`, `table`, `risks` and `levels`.

    Raises
    ------
    DataError
        If `data` cannot be read, or does not match the `Uncertain`s.
    RocvxError
        If a variable has no value.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, stock = rx.Uncertain(rx.Box(4, 6)), cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(stock), [stock >= demand])
    >>> _ = rx.solve(problem)
    >>> evaluate(problem, [3, 5, 6, 7]).violation
    0.25
    """
    confidence = as_share(confidence, "confidence")
    model = Model(problem, statement_in_force, as_solved=True, level_sets=present_sets)
    rows = observe(model, data, missing)
    is_solution = value_is_current(problem)
    promise = _promise(problem, model, is_solution)
    fared = outcomes(model, rows.points, promise, is_solution and problem.status == cp.OPTIMAL)

    def rates(failures: np.ndarray) -> dict[str, np.ndarray]:
        upper = upper_bound(failures, len(rows), confidence)
        return {"violation": failures / len(rows), "violation_upper": upper}

    violation, upper = map(float, rates(np.array(fared.total)).values())
    if not can_fail(model):
        violation = upper = np.nan
        if caveat := nominal_note(model):
            warn(caveat)
    facts: dict[str, Any] = {"confidence": confidence, "rows": len(rows)}
    if promise is not None:
        parts = {"constraints broken": fared.broken, "objective missed": fared.missed}
        facts |= percentages(**{name: marks.mean() for name, marks in parts.items()})
        facts |= {"promised objective": promise, "realized objective": fared.realized}
    risks = risk_table(model, rows.points)
    facts |= _risk_facts(risks)
    if note := dependence_note(list(rows.tables.values())):
        facts["note"] = note
    columns = rates(fared.counts) | {"largest_excess": fared.largest}
    table = _by_statement(model, columns, rows.points, promise)
    levels = levels_table(model, **rates(fared.levels.sum(axis=0)))
    return Evaluation(violation, upper, table, fared.realized, risks, levels, facts)


def _by_statement(
    model: Model, columns: dict[str, np.ndarray], points: Points, promise: float | None
) -> pd.DataFrame:
    """The `columns`, which go group by group, as a table in the order of the problem.

    A line that no observation can break has no rate. With risk terms, the excess is as realized.
    """
    places = [place for group in model.groups for place in group.places]
    names = [describe(statement.item) for group in model.groups for statement in group.statements]
    table = pd.DataFrame({"constraint": names, **columns}, places)
    can_break = pd.Series([rows.any() for group in model.groups for rows in group.varies], places)
    for group, expansion in model.risk_parts().items():
        [place], rows = group.places, expansion.realized_at(points, model.symbols.sources.values())
        if group.is_objective:
            rows -= model.sense * (promise or 0.0)
        excess = np.abs(rows) if group.is_equality else np.maximum(rows, 0.0)
        table.loc[place, "largest_excess"] = excess.max()
        can_break.loc[place] &= expansion.breakable.any()
    table.loc[~can_break, ["violation", "violation_upper"]] = np.nan
    return table.sort_index(ignore_index=True)


def _risk_facts(risks: pd.DataFrame) -> dict[str, str]:
    """The first lines of `risk_table`, to display."""
    if risks.empty:
        return {}
    several = risks.duplicated(["constraint", "term"], keep=False)
    names = risks["term"].where(~several, risks["term"] + "[" + risks["row"].map(str) + "]")
    lines = zip(names[:_SHOWN], risks["promised"], risks["realized"], strict=False)
    facts = {
        name: f"promised {brief(at_worst)}, realized {brief(at_data)}"
        for name, at_worst, at_data in lines
    }
    more = f" `.risks` has all {len(risks)}." if len(risks) > len(facts) else ""
    facts["risk terms"] = f"No one observation breaks them, so they have no violation rate.{more}"
    return facts


def _promise(problem: cp.Problem, model: Model, is_solution: bool) -> float | None:
    """The value of the solve that gave the variables, even for one scenario; or the worst case."""
    if 0 in model.certain:
        return None
    if not is_solution and problem.status in SOLVED:
        is_solution = holds_solution(problem, model.variables)
        # An ordinary Parameter may have changed since, and CVXPY keeps no note of that.
        is_solution &= all(isinstance(p, Uncertain) for p in problem.objective.parameters())
    return float(problem.value) if is_solution else model.worst_objective()
