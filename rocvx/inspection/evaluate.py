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
from rocvx.counterpart.statement import describe
from rocvx.display import Displayed, percentages
from rocvx.errors import warn
from rocvx.expressions.uncertain import Uncertain
from rocvx.fitting.guarantees import dependence_note, probability, upper_bound
from rocvx.inspection.failures import can_fail, levels_table, nominal_note, outcomes
from rocvx.inspection.observations import observe
from rocvx.inspection.risk import risk_facts, risk_table, with_realized_excess
from rocvx.solving.record import holds_solution, statement_in_force, value_is_current

_RATES = "violation", "violation_upper", "confidence", "constraints broken", "objective missed"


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
    problem: cp.Problem, data: Any, confidence: float = 0.95, *, missing: str = "raise"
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
    confidence = probability(confidence, "confidence")
    model = Model(problem, statement_in_force, as_solved=True, level_sets=present_sets)
    rows = observe(model, data, missing)
    is_solution = value_is_current(problem)
    promise = _promise(problem, model, is_solution)
    found = outcomes(model, rows, promise, optimal=is_solution and problem.status == cp.OPTIMAL)
    total, counts, excess = found.total, found.counts, found.largest
    statements = {p: s for g in model.groups for p, s in zip(g.places, g.statements, strict=True)}
    order = np.argsort(list(statements))
    table = pd.DataFrame(
        {
            "constraint": [describe(statements[place].item) for place in sorted(statements)],
            "violation": counts[order] / len(rows),
            "violation_upper": upper_bound(counts[order], len(rows), confidence),
            "largest_excess": excess[order],
        }
    )
    varies = {p: rows for g in model.groups for p, rows in zip(g.places, g.varies, strict=True)}
    unexposed = [not varies[place].any() for place in sorted(varies)]
    table.loc[unexposed, ["violation", "violation_upper"]] = np.nan
    shares = np.array([total / len(rows), upper_bound(total, len(rows), confidence)])
    if not can_fail(model):
        shares[:] = np.nan
        if caveat := nominal_note(model):
            warn(caveat)
    failures = found.levels.sum(axis=0)
    upper = upper_bound(failures, len(rows), confidence)
    facts: dict[str, Any] = {"confidence": confidence, "rows": len(rows)}
    if promise is not None:
        parts = {"constraints broken": found.broken, "objective missed": found.missed}
        facts |= percentages(**{name: marks.mean() for name, marks in parts.items()})
        facts |= {"promised objective": promise, "realized objective": found.realized}
    points = {uncertain: own.values for uncertain, own in rows.tables.items()}
    risks = risk_table(model, points)
    facts |= risk_facts(risks)
    if note := dependence_note(list(rows.tables.values())):
        facts["note"] = note
    return Evaluation(
        float(shares[0]),
        float(shares[1]),
        with_realized_excess(table, model, points, promise),
        found.realized,
        risks,
        levels_table(model, violation=failures / len(rows), violation_upper=upper),
        facts,
    )


def _promise(problem: cp.Problem, model: Model, is_solution: bool) -> float | None:
    """The value of the solve that gave the variables, even for one scenario; or the worst case."""
    if 0 in model.certain:
        return None
    if not is_solution and problem.status in SOLVED:
        is_solution = holds_solution(problem, model.variables)
        # An ordinary Parameter may have changed since, and CVXPY keeps no note of that.
        is_solution &= all(isinstance(p, Uncertain) for p in problem.objective.parameters())
    return float(problem.value) if is_solution else model.worst_objective()
