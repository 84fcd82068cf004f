"""What a backtest keeps of each row: the decision, and how it fared."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx._cvxpy.trees import find, known_value
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.symbols import certain_part
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.statement import describe
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.rules.exact import NoResponse
from rocvx.inspection.failures import Points, outcomes
from rocvx.inspection.risk import has_risk_terms, objective_terms, pooled_objective
from rocvx.selection.backtest.planner import Decision
from rocvx.tables.labels import entry_names


class Line(NamedTuple):
    """One row of the result's table."""

    radius: float
    status: str
    objective: float
    realized: float
    failed: bool


class Trace(NamedTuple):
    """A constraint or objective over time: what the plan allowed, and what came."""

    title: str
    plan: np.ndarray
    outcome: np.ndarray
    failed: np.ndarray


class Journal:
    """Judges each decision on its observation.

    Statements go by their place in [objective, *constraints].
    """

    def __init__(self, model: Model, count: int) -> None:
        self._statements = {
            place: statement
            for group in model.groups
            for place, statement in zip(group.places, group.statements, strict=True)
        }
        items = [statement.item for statement in self._statements.values()]
        self._rules = list({rule: None for item in items for rule in find(item, Adjustable)})
        hidden = {variable for rule in self._rules for variable in rule.variables()}
        self._variables = [variable for variable in model.variables if variable not in hidden]
        self._values = {
            each: np.full((count, each.size), np.nan) for each in (*self._variables, *self._rules)
        }
        size = count, max(self._statements) + 1
        self._plans, self._outcomes = np.full((2, *size), np.nan)
        self._broken, self._inside = np.zeros(size, dtype=bool), 0
        self._losses: list[np.ndarray] = []
        self._latest: Model | None = None
        self.lines: list[Line] = []

    def record(self, decision: Decision, points: Points) -> bool:
        """Whether the decision, which the variables hold, fails. Having none is a failure."""
        model, row = decision.model, len(self.lines)
        if model is None or not decision.outcome.has_point:
            self.lines.append(Line(decision.radius, decision.status, np.nan, np.nan, True))
            return True
        promise = float(decision.outcome.value)
        found = outcomes(model, points, promise)
        failed, realized = bool(found.failed[0]), float(found.objectives[0])
        self.lines.append(Line(decision.radius, decision.status, promise, realized, failed))
        places = [place for group in model.groups for place in group.places]
        self._broken[row, places] = found.counts > 0
        if 0 in self._statements:
            self._plans[row, 0], self._outcomes[row, 0] = promise, realized
        self._record_statements(model, points, row)
        self._inside += all(own._contains(points[u])[0] for (u, _), own in decision.sets.items())
        for variable in self._variables:
            self._values[variable][row] = np.ravel(known_value(variable))
        for rule in self._rules:
            seen = {u: values.reshape(u.shape) for u, values in points.items()}
            with suppress(NoResponse):  # the row has failed, and its decision stays NaN
                self._values[rule][row] = np.ravel(rule.at(seen))
        return failed

    def _record_statements(self, model: Model, points: Points, row: int) -> None:
        """What each constraint's certain terms allow, and what its uncertain terms came to."""
        values = model.symbols.sources.values()
        evaluator = Evaluator(model.symbols, points, values)
        for group, expansion in model.parts():
            if has_risk_terms(expansion):
                if group.is_objective:
                    self._losses.append(objective_terms(model, points))
                    self._latest = model
            elif not group.is_objective:
                plan = -certain_part(group.form).evaluate(values)
                both = np.array([plan, evaluator.evaluate(group.form)[0] + plan])
                sums = np.add.reduceat(both, group.starts, axis=1)
                self._plans[row, group.places], self._outcomes[row, group.places] = sums

    @property
    def coverage(self) -> float:
        """The share of the observations that lay in the sets of their decisions."""
        return self._inside / len(self.lines)

    @property
    def realized(self) -> float:
        """The objective over the rows that had a decision."""
        if self._latest is not None:  # a CVaR of one observation at a time would be a mean
            return pooled_objective(self._latest, np.vstack(self._losses))
        return float(pd.Series([line.realized for line in self.lines]).mean())

    def decisions(self, index: pd.Index) -> dict[cp.Expression, pd.DataFrame]:
        return {v: pd.DataFrame(own, index, _columns(v)) for v, own in self._values.items()}

    def traces(self) -> dict[int, Trace]:
        """Those of the statements that have something to show."""
        found = {}
        for place, statement in sorted(self._statements.items()):
            plan, outcome = self._plans[:, place], self._outcomes[:, place]
            if place and np.nansum(outcome) < 0:  # as in `supply >= promised`
                plan, outcome = -plan, -outcome
            if not np.isnan(plan).all():
                title = describe(statement.item)
                if statement.expression.size > 1:
                    title += f", summed over its {statement.expression.size} rows"
                found[place] = Trace(title, plan, outcome, self._broken[:, place])
        return found


def _columns(variable: Any) -> pd.Index:
    if not variable.shape:
        return pd.Index([variable.name()])
    labels: Any = getattr(variable, "_labels", ())
    return labels[0] if len(labels) == 1 else pd.Index(entry_names(variable.shape, labels))
