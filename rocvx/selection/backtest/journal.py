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
from rocvx.counterpart.parts import Points
from rocvx.counterpart.risk.expansion import RiskExpansion
from rocvx.counterpart.statement import describe
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.carried import carried_labels
from rocvx.expressions.rules.exact import NoResponse
from rocvx.inspection.failures import outcomes
from rocvx.selection.backtest.operation import depends
from rocvx.selection.backtest.planner import Planned
from rocvx.selection.backtest.timeline import Timeline
from rocvx.selection.study import Study
from rocvx.tables.labels import Labels, entry_names


class Line(NamedTuple):
    """One row of the result's table, but for its radius and whether it failed."""

    status: str
    objective: float = np.nan
    realized: float = np.nan


class Trace(NamedTuple):
    """A constraint or objective over time: what the plan allowed, and what came."""

    title: str
    plan: np.ndarray
    outcome: np.ndarray
    failed: np.ndarray


class Journal:
    """Judges each decision on the periods that pass before the next, and carries it out.

    Statements go by their place in the model, where the objective has place 0.

    Attributes
    ----------
    settled : dict
        For each statement, the rows that are known when a step ends. Only those can fail.
    measured : ndarray
        For each claim, whether a step settles any of its uncertain rows.
    calibrating : dict
        `settled`, with all the rows of the claims that are not measured.
    radii, failed : ndarray
        For each row and claim, its radius, and 1 if it failed. That is NaN if it is not measured.
    """

    def __init__(self, study: Study, timeline: Timeline, count: int) -> None:
        model, claims = study.model, study.claims
        self._claims, self._timeline, self._sense = claims, timeline, model.sense
        self._has_later = any(marks.any() for marks in timeline.later.values())
        self._statements, self.settled = {}, {}
        measured = np.zeros(len(claims.levels) + 1, dtype=bool)
        for group in model.groups:
            members = zip(group.places, group.statements, group.varies, strict=True)
            for place, statement, varies in members:
                later = self._has_later and depends(statement.expression, timeline.later).ravel()
                self._statements[place] = statement
                self.settled[place] = ~np.full(len(varies), later)
                measured[claims.number(statement)] |= varies[self.settled[place]].any()
        self.measured = measured[: len(claims.targets)]
        self.calibrating = {
            place: self.settled[place] | ~measured[claims.number(statement)]
            for place, statement in self._statements.items()
        }
        statements = self._statements.values()
        items = [*model.certain.values(), *(statement.item for statement in statements)]
        items += [node.written for statement in statements for node in statement.nominals]
        self._rules = list({rule: None for item in items for rule in find(item, Adjustable)})
        hidden = {variable for rule in self._rules for variable in rule.variables()}
        self._variables = [variable for variable in model.variables if variable not in hidden]
        kept = *self._variables, *self._rules, *timeline.operation.state
        self._values = {leaf: np.full((count, leaf.size), np.nan) for leaf in kept}
        size = count, max(self._statements) + 1
        self._plans, self._outcomes = np.full((2, *size), np.nan)
        self._broken, self._inside = np.zeros(size, dtype=bool), 0
        self._losses: list[np.ndarray] = []
        self._risk_objective: RiskExpansion | None = None
        self.lines: list[Line] = []
        self.radii, self.failed = np.ones((2, count, len(claims.targets)))
        self.failed[:, ~self.measured] = np.nan

    def record(self, decision: Planned, row: int) -> np.ndarray:
        """Which claims the decision, which the variables hold, fails. Having none fails all."""
        model, at, operation = decision.model, len(self.lines), self._timeline.operation
        self.radii[at] = decision.radii
        for parameter in operation.state:
            self._values[parameter][at] = np.ravel(known_value(parameter))
        if model is None or not decision.outcome.has_point:
            self.lines.append(Line(decision.status))
            return self.failed[at]
        promise, whole = float(decision.outcome.value), self._timeline.observation(row)
        # Nothing that is fed back may see a later period, so those stand at their centres.
        later, sets = self._timeline.later, model.sets
        known = {u: np.where(later[u], sets[u]._center, values) for u, values in whole.items()}
        fared = outcomes(model, known, promise, judged=self.settled)
        self.failed[at, self.measured] = self._claims.failures(fared)[0, self.measured]
        self._broken[at, [place for group in model.groups for place in group.places]] = fared.counts
        self._inside += all(used._contains(whole[u])[0] for (u, _), used in decision.sets.items())
        self._record_statements(model, known, whole, at)
        realized = float(fared.objectives[0])
        if self._has_later and 0 in self._statements and not operation.has_cost:
            realized = outcomes(model, whole, promise, judged=self.settled).realized
        if 0 in self._statements and self.settled[0].all():
            self._plans[at, 0], self._outcomes[at, 0] = promise, fared.objectives[0]
        cost = operation.carry_out(model, self._record_values(known, at))
        self.lines.append(Line(decision.status, promise, cost if operation.has_cost else realized))
        return self.failed[at]

    def _record_values(self, known: Points, at: int) -> dict[cp.Expression, np.ndarray]:
        """Keep the decisions. Gives the values that the `Uncertain`s and the rules took."""
        for variable in self._variables:
            self._values[variable][at] = np.ravel(known_value(variable))
        seen = {u: values.reshape(u.shape) for u, values in known.items()}
        for rule in self._rules:
            with suppress(NoResponse):  # the row has failed, and its decision stays NaN
                self._values[rule][at] = np.ravel(rule.at(seen))
        return seen | {rule: self._values[rule][at] for rule in self._rules}

    def _record_statements(self, model: Model, known: Points, whole: Points, at: int) -> None:
        """What each constraint's certain terms allow, and what its uncertain terms came to."""
        values = model.symbols.sources.values()
        evaluator = Evaluator(model.symbols, known, values)
        with_risk = model.risk_parts()
        for group in model.groups:
            if expansion := with_risk.get(group):
                if group.is_objective and not self._timeline.operation.has_cost:
                    self._losses.append(expansion.losses_at(whole, values))
                    self._risk_objective = expansion
            elif not group.is_objective:
                plan = -certain_part(group.form).evaluate(values)
                both = np.array([plan, evaluator.evaluate(group.form)[0] + plan])
                both[:, ~np.concatenate([self.settled[place] for place in group.places])] = 0.0
                sums = np.add.reduceat(both, group.starts, axis=1)
                self._plans[at, group.places], self._outcomes[at, group.places] = sums

    @property
    def coverage(self) -> float:
        """The share of the observations that lay in the sets of their decisions."""
        return self._inside / len(self.lines)

    @property
    def realized(self) -> float:
        """The objective, or the cost, over the rows that had a decision."""
        if self._risk_objective:  # a CVaR of one observation at a time would be a mean
            return self._sense * float(self._risk_objective.pooled(np.vstack(self._losses)).mean())
        return float(pd.Series([line.realized for line in self.lines]).mean())

    def decisions(self, index: pd.Index) -> dict[cp.Expression, pd.DataFrame]:
        return {
            leaf: self._table(leaf, index, getattr(leaf, "_labels", ()))
            for leaf in (*self._variables, *self._rules)
        }

    def states(self, index: pd.Index) -> dict[cp.Expression, pd.DataFrame]:
        """Each Parameter of the state as each step found it, with the labels of its next value."""
        nexts = {p: state.written for p, state in self._timeline.operation.state.items()}
        return {
            p: self._table(p, index, carried_labels(written) if written.shape == p.shape else ())
            for p, written in nexts.items()
        }

    def _table(self, leaf: Any, index: pd.Index, labels: Labels) -> pd.DataFrame:
        names = entry_names(leaf.shape, labels) if leaf.shape else [leaf.name()]
        return pd.DataFrame(
            self._values[leaf], index, labels[0] if len(labels) == 1 else pd.Index(names)
        )

    def traces(self) -> dict[int, Trace]:
        """Those of the statements that have something to show. A level's rows are summed."""
        places: dict[int, list[int]] = {}
        for place, statement in sorted(self._statements.items()):
            if self.settled[place].any() and not np.isnan(self._plans[:, place]).all():
                shown_at = statement.level.place if statement.level else place
                places.setdefault(shown_at, []).append(place)
        traces = {}
        for place, summed in places.items():
            plan = self._plans[:, summed].sum(axis=1)
            outcome = self._outcomes[:, summed].sum(axis=1)
            if place and np.nansum(outcome) < 0:  # as in `supply >= promised`
                plan, outcome = -plan, -outcome
            first = self._statements[summed[0]]
            rows = sum(self.settled[member].sum() for member in summed)
            title = first.level.text if first.level else describe(first.item)
            title += f", summed over {rows} rows" * int(rows > 1)
            traces[place] = Trace(title, plan, outcome, self._broken[:, summed].max(axis=1))
        return traces
