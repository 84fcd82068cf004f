"""`diagnose`: why a robust model is infeasible."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement, describe, open_statement, row_names
from rocvx.display import Displayed
from rocvx.errors import RocvxError
from rocvx.inspection.equalities import forced_zero_hint
from rocvx.sets.ambiguity.base import shrunk
from rocvx.solving.record import values_kept
from rocvx.solving.solver import solve_once
from rocvx.tables.labels import listing

_BISECTIONS = 22
_PRECISION = 1e-3  # of the sets' full size: so near the edge of feasibility a solver may give up


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Displayed):
    """Why a model is infeasible. `diagnose` returns it.

    Attributes
    ----------
    max_scale : float or None
        The share of their size at which the sets still allow a solution: 1 for a feasible model,
        and None if it fails even at their centres.
    conflicts : list
        Constraints that cannot hold together. Without any one of them, the others can.
    """

    max_scale: float | None
    conflicts: list[Any]
    _explanation: str
    _table: pd.DataFrame

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        facts = {"max_scale": self.max_scale, "finding": self._explanation}
        return "Diagnosis", facts, self._table if self.conflicts else None


class _Trials:
    """Solves for feasibility alone, with some of the items and with the sets shrunk."""

    def __init__(self, problem: cp.Problem, options: dict[str, Any]) -> None:
        self._settings = Settings.read(options)  # one time limit for all the trials
        self.tests = {id(c): c for c in problem.constraints}
        self._statements = {id(c): open_statement(c) for c in problem.constraints}
        self.items = list(problem.constraints)
        # An objective must be defined, and finite in its worst case: a constraint of its own.
        objective, goal = problem.objective, open_statement(problem.objective)
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        test = sign * (goal.expression if goal else objective.expr) <= cp.Variable()
        self.tests[id(objective)] = test
        self._statements[id(test)] = goal and Statement(test, goal.sets)
        self.items.append(objective)

    def statement(self, item: Any) -> Statement | None:
        return self._statements.get(id(self.tests[id(item)]))

    def model(self, items: list[Any]) -> Model:
        problem = cp.Problem(cp.Minimize(0), [self.tests[id(item)] for item in items])
        return Model(problem, lambda test: self._statements.get(id(test)))

    def solve(self, model: Model, scale: float) -> Outcome:
        outcome = solve_once(model.over(lambda _, own: shrunk(own, scale)), "auto", self._settings)
        if outcome.hit_limit:
            raise RocvxError(
                "The solver reached its limit on time or iterations, which says nothing of whether "
                "the model is feasible. Raise that limit."
            )
        if outcome.failed:
            raise SolveError(f"With the sets at {scale:.1%} of their size: {outcome.reason}")
        return outcome

    def holds(self, model: Model, scale: float) -> bool:
        return not self.solve(model, scale).infeasible


def diagnose(problem: cp.Problem, **cvxpy_options: Any) -> Diagnosis:
    """How far the sets must shrink for the model to be feasible, and which constraints conflict.

    An ambiguity set shrinks in its radius or its spreads, so that its centre is its nominal
    distribution. The problem and its variables are left as they were.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not.
    **cvxpy_options
        As for `solve`. A time limit covers the whole call.

    Returns
    -------
    Diagnosis
        With `max_scale` and `conflicts`. The conflict is irreducible, and there may be others.

    Raises
    ------
    RocvxError
        If the solver fails or reaches a limit, so that feasibility is not known.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, stock = rx.Uncertain(rx.Box(4, 6)), cp.Variable()
    >>> found = diagnose(cp.Problem(cp.Minimize(stock), [demand <= stock, stock <= 5.5]))
    >>> round(found.max_scale, 3), len(found.conflicts)
    (0.5, 2)
    """
    with values_kept(Model(problem)):
        trials = _Trials(problem, cvxpy_options)
        whole = trials.model(trials.items)
        if trials.holds(whole, 1):
            hints = [forced_zero_hint(s) for item in trials.items if (s := trials.statement(item))]
            finding = "The model is feasible over its full sets, though it may be unbounded."
            return Diagnosis(1.0, [], " ".join([finding, *filter(None, hints)]), pd.DataFrame())
        max_scale = _largest_scale(trials, whole) if trials.holds(whole, 0) else None
        scale = 0 if max_scale is None else 1
        conflicts = _irreducible(
            trials.items, lambda items: trials.holds(trials.model(items), scale)
        )
        proof = trials.solve(trials.model(conflicts), scale).duals
    statements = [trials.statement(item) for item in conflicts]
    table = pd.DataFrame(
        {
            "constraint": [describe(item) for item in conflicts],
            "rows": [
                _involved(statement.expression if statement else item, proof.get(place))
                for place, (item, statement) in enumerate(
                    zip(conflicts, statements, strict=True), 1
                )
            ],
            "over": [", ".join(u.name() for u in s.sets) if s else "" for s in statements],
        }
    )
    return Diagnosis(max_scale, conflicts, _explain(max_scale, statements), table)


def _largest_scale(trials: _Trials, model: Model) -> float:
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        try:
            holds = trials.holds(model, middle)
        except SolveError:
            if high - low > _PRECISION:
                raise
            break
        low, high = (middle, high) if holds else (low, middle)
    return float(np.floor(low * 1e6) / 1e6)


def _irreducible(items: list[Any], holds: Callable[[list[Any]], bool]) -> list[Any]:
    """Drop whatever the conflict survives without: in long runs first, then one at a time."""
    run = len(items)
    while run > 1:
        run, start = (run + 1) // 2, 0
        while start < len(items):
            rest = items[:start] + items[start + run :]
            if rest and not holds(rest):
                items = rest
            else:
                start += run
    return items


def _involved(item: Any, duals: list[Any] | None) -> str:
    """The rows that the solver's proof of infeasibility uses, where it gives one."""
    if not duals or len(duals) > 1 or duals[0] is None or np.size(duals[0]) == 1:
        return ""
    weight, names = np.abs(np.ravel(duals[0])), row_names(item.expr)
    return listing(names[i] for i in np.flatnonzero(weight > 1e-4 * weight.max()))


def _explain(max_scale: float | None, statements: list[Statement | None]) -> str:
    clash = "The constraints below cannot hold together, within the variables' own bounds."
    if max_scale is None:
        return f"The model fails even at the centres of its sets. {clash}"
    if hint := next(filter(None, (forced_zero_hint(s) for s in statements if s)), ""):
        return f"{hint} {clash}"
    if max_scale > 0:
        return f"The model is feasible only with its sets shrunk to {max_scale:.1%}. {clash}"
    if any(statement and statement.is_equality for statement in statements):
        return (
            "An equality must hold for every uncertain value, and a decision made beforehand "
            "cannot follow them. Make it an Adjustable that sees them, or use an inequality."
        )
    return f"The model has no room for any uncertainty, or a set is unbounded. {clash}"
