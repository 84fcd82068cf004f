"""Remembering which sets a tuned solution was solved over."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp

from rocvx._cvxpy import Snapshot
from rocvx.modelling.model import Instance, Model
from rocvx.modelling.statement import Statement, open_statement
from rocvx.solving.assembly import Outcome
from rocvx.solving.solve import publish


def adopt(problem: cp.Problem, instance: Instance, outcome: Outcome) -> None:
    """Make the solution now in the variables the problem's own, with the sets that gave it."""
    publish(problem, instance.model, outcome)
    items, solution = [problem.objective, *problem.constraints], Snapshot(instance.model.variables)
    for group, expansion in instance.parts():
        for place, statement in zip(group.places, group.statements, strict=True):
            items[place]._rocvx_tuned = solution, {u: expansion.sets[u] for u in statement.sets}


def statement_in_force(item: Any) -> Statement | None:
    """`open_statement`, over the sets that `tune` chose while its solution stands."""
    statement = open_statement(item)
    solution, sets = getattr(item, "_rocvx_tuned", (None, {}))
    return statement.over(sets) if statement and solution and solution.is_current() else statement


@contextmanager
def values_kept(model: Model) -> Iterator[None]:
    """Put back the values of the model's variables and duals afterwards."""
    duals = [d for place, item in model.certain.items() if place for d in item.dual_variables]
    before = Snapshot([*model.variables, *duals])
    try:
        yield
    finally:
        before.restore()
