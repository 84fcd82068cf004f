"""`report`: the slack and the dual of every uncertain row, at the current solution."""

from __future__ import annotations

from typing import Any, cast

import cvxpy as cp
import numpy as np
import pandas as pd

from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion
from rocvx.counterpart.statement import Statement, describe, row_names
from rocvx.inspection.equalities import forced_zero_hint
from rocvx.inspection.risk import risk_table
from rocvx.solving.record import duals_are_current, statement_in_force

_COLUMNS = ["constraint", "row", "nominal_slack", "worst_case_slack", "dual", "note"]

_Line = tuple[Any, ...]
"""A value for each of `_COLUMNS`."""


def report(problem: cp.Problem) -> pd.DataFrame:
    """A line for each row of each uncertain constraint, and last for an uncertain objective.

    Each worst case is found from the set itself, at the values now in the variables.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not.

    Returns
    -------
    DataFrame
        `constraint` is its label, or else its text, and `row` the row's label or position.
        `nominal_slack` is the slack at the centres of the sets and `worst_case_slack` the least
        over them; either is negative where the row fails. For the objective, they say how much
        better it is there than in its worst case. `dual` is missing unless this problem was the
        last to be solved, with its Parameters as they are now. `note` gives the objective's two
        values, and points out an equality that forces a variable to zero, or a row with an exact
        rule whose worst case is not proved. Each `expectation` and `cvar` adds a line at the end,
        with three more columns: its `term`, its `promised` worst case, and its `realized` value on
        the observations that its set was built on. A chance constraint over an ambiguity set adds
        the columns `level` and `probability`, which is its worst case. Its slacks are the
        probability less the level.

    Raises
    ------
    RocvxError
        If a variable has no value.

    Examples
    --------
    >>> import rocvx as rx
    >>> demand, stock = rx.Uncertain(rx.Box(4, 6), "demand"), cp.Variable(name="stock")
    >>> problem = cp.Problem(cp.Minimize(3 * stock), [demand <= stock])
    >>> _ = rx.solve(problem)
    >>> report(problem)[["constraint", "nominal_slack", "dual"]].round(4)
            constraint  nominal_slack  dual
    0  demand <= stock            1.0   3.0
    """
    model = Model(problem, statement_in_force, as_solved=True, compact=True)
    values, items = model.symbols.sources.values(), model.items
    has_duals = duals_are_current(problem)
    lines: dict[int, list[_Line]] = {}
    levels: dict[int, np.ndarray] = {}
    for group, expansion in model.expanded():
        if chance := group.statements[0].chance:
            levels[group.places[0]] = chance.levels
        excess, doubts = _excess(model, group, expansion, values), model.doubts(group)
        if group.is_objective:
            lines[len(items)] = [_objective_line(problem, model.sense, doubts[0], *excess[:, 0])]
            continue
        slacks, notes = group.split(0.0 - excess), group.split(np.array(doubts, dtype=object))
        parts = zip(group.places, group.statements, slacks, notes, strict=True)
        for place, statement, slack, note in parts:
            note[:1] = note[:1] if note[:1].any() else forced_zero_hint(statement)
            item = cast(cp.Constraint, items[place])
            lines[place] = _constraint_lines(item, statement, slack, has_duals, list(note))
    ordered = [line for place in sorted(lines) for line in lines[place]]
    table = pd.DataFrame(ordered, columns=_COLUMNS)
    if len(risks := risk_table(model)):
        risks["note"] = np.where(risks["realized"].isna(), "", "realized on the set's observations")
        table = pd.concat([table, risks], ignore_index=True).fillna({"term": ""})
    if levels:
        column = [levels.get(place, np.full(len(lines[place]), np.nan)) for place in sorted(lines)]
        table["level"] = pd.Series(np.concatenate(column))
        table["probability"] = table["level"] + table["worst_case_slack"]
    return table


def _excess(model: Model, group: Group, expansion: Expansion, values: np.ndarray) -> np.ndarray:
    """Each row at the centres of its sets, above each in its worst case."""
    centers = {u: s._center[None] for u, s in expansion.sets.items()}
    nominal = Evaluator(model.symbols, centers, values).evaluate(group.form)[0]
    return np.array([np.abs(nominal) if group.is_equality else nominal, expansion.excess(values)])


def _objective_line(
    problem: cp.Problem, sense: int, doubt: str, nominal: float, worst: float
) -> _Line:
    note = f"nominal {sense * nominal:.6g}, worst case {sense * worst:.6g}"
    note += f", {doubt}" if doubt else ""
    return describe(problem.objective), 0, worst - nominal, 0.0, np.nan, note


def _constraint_lines(
    constraint: cp.Constraint,
    statement: Statement,
    slacks: np.ndarray,
    has_duals: bool,
    notes: list[str],
) -> list[_Line]:
    dual = np.full(slacks.shape[1], np.nan)
    is_own_cone = statement.is_cone and constraint is statement.item
    if has_duals and not is_own_cone and constraint.dual_value is not None:
        dual = np.ravel(constraint.dual_value)
    text, names = describe(constraint), row_names(statement.expression)
    if statement.level and statement.level.row is not None:
        names = [statement.level.row]
    return [(text, *line) for line in zip(names, *slacks, dual, notes, strict=False)]
