"""`diagnose`: why a robust model is infeasible."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import pandas as pd

from rocvx.cone.outcome import SolveError
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement, open_statement
from rocvx.display import Displayed
from rocvx.expressions.uncertain import Uncertain
from rocvx.inspection.equalities import forced_zero_hint
from rocvx.inspection.trials import (
    Item,
    Resizing,
    Trials,
    largest_scale,
    limits_table,
    read_options,
)
from rocvx.sets.view import shrunk
from rocvx.solving.record import statement_in_force, values_kept

_PRECISION = 2.0**-22  # of the sets' full size
_STEPS = 1e6  # `max_scale` is rounded down to one of so many, so that the model holds there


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
    critical : dict
        `{uncertain: point}`: the values that limit `max_scale`, on the edge of the sets at that
        size. It is empty for a feasible model, and holds the centres where `max_scale` is None.
    """

    max_scale: float | None
    conflicts: list[Item]
    _explanation: str
    _table: pd.DataFrame
    critical: dict[Uncertain, Any] = field(default_factory=dict)

    def _display(self) -> tuple[str, dict[str, Any], pd.DataFrame | None]:
        facts = {"max_scale": self.max_scale, "finding": self._explanation}
        facts |= {f"critical {u.name()}": point for u, point in self.critical.items()}
        return "Diagnosis", facts, self._table if self.conflicts else None


def diagnose(problem: cp.Problem, **cvxpy_options: Any) -> Diagnosis:
    """How far the sets must shrink for the model to be feasible, and which constraints conflict.

    An ambiguity set shrinks in its radius or its spreads, so that its centre is its nominal
    distribution. The problem and its variables are left as they were.

    A service level has no radius in the declared sets. So a problem with a `probability` is tried
    over the sets of `tune` or `over=`, while their solution stands.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not.
    **cvxpy_options
        The solver and its options, as for `solve`. A time limit covers the whole call.

    Returns
    -------
    Diagnosis
        With `max_scale`, `conflicts` and `critical`. The conflict is irreducible, and there may be
        others.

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
    model = Model(problem)
    read = statement_in_force if model.has_probability else open_statement
    with values_kept(model):
        statements = {item: read(item) for item in [*problem.constraints, problem.objective]}
        settings = read_options(cvxpy_options, "diagnose")  # one time limit for all the trials
        resizing = Resizing(statements, shrunk)
        trials = Trials(statements, resizing, settings)
        if trials.holds(1):
            hints = [forced_zero_hint(s) for s in trials.statements.values() if s]
            finding = "The model is feasible over its full sets, though it may be unbounded."
            return Diagnosis(1.0, [], " ".join([finding, *filter(None, hints)]), pd.DataFrame())
        max_scale = None
        if trials.holds(0):
            max_scale = _max_scale(trials)
        rows = trials.conflict(0 if max_scale is None else 1)
        critical = trials.critical(max_scale or 0.0)
    finding = _explain(max_scale, [trials.statements[item] for item in rows])
    table = limits_table(rows, trials.statements)
    return Diagnosis(max_scale, list(rows), finding, table, resizing.labelled(critical))


def _max_scale(trials: Trials) -> float:
    """An estimate of the edge may lie a hair beyond it, so the rounded scale is tried too."""
    edge, _ = largest_scale(trials.holds, 0.0, 1.0, _PRECISION, trials.estimate, 1 / _STEPS)
    steps = math.floor(round(edge * _STEPS, 2))
    with suppress(SolveError):
        if trials.holds(steps / _STEPS):
            return steps / _STEPS
    return max(steps - 1, 0) / _STEPS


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
