"""Remembering what a solution was solved for: which variables, Parameters and sets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot, record_outcome
from rocvx._cvxpy.trees import known_value
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Instance, Model
from rocvx.counterpart.statement import Statement, is_wrapped, open_statement, statement_of
from rocvx.expressions.uncertain import Uncertain

_SAME_VALUE = 1e-6  # against the value that CVXPY computed from the same expression


class _Record:
    """What a problem's value and duals were computed from."""

    def __init__(self, problem: cp.Problem, parameters: list[cp.Parameter]) -> None:
        self.solution = problem.solution
        self.duals = Snapshot(d for c in problem.constraints for d in c.dual_variables)
        self._parameters = [(p, np.array(known_value(p))) for p in parameters]

    def same_parameters(self) -> bool:
        return all(
            np.array_equal(known_value(p), value, equal_nan=True) for p, value in self._parameters
        )


def parameters_of(problem: cp.Problem, instance: Instance) -> list[cp.Parameter]:
    """The Parameters that the optimum depends on: the model's, and those of its sets."""
    model = instance.model
    holders = [*model.certain.values(), *(s.expression for s in model.symbols.sources.items)]
    found = [p for holder in holders for p in holder.parameters()]
    found += [p for e in instance.expansions for own in e.sets.values() for p in own._parameters]
    return [p for p in dict.fromkeys(found) if not isinstance(p, Uncertain)]


def publish(
    problem: cp.Problem, model: Model, outcome: Outcome, parameters: list[cp.Parameter]
) -> None:
    """Leave the status, value and duals where CVXPY would have."""
    record_outcome(problem, outcome.status, outcome.value, outcome.stats, model.variables)
    for place, constraint in enumerate(problem.constraints, 1):
        duals = outcome.duals.get(place) or [None] * len(constraint.dual_variables)
        for variable, value in zip(constraint.dual_variables, duals, strict=True):
            variable.save_value(value)
    problem._rocvx_record = _Record(problem, parameters)


def adopt(
    problem: cp.Problem,
    instance: Instance,
    outcome: Outcome,
    parameters: list[cp.Parameter] | None = None,
) -> None:
    """Make the solution now in the variables the problem's own, with the sets that gave it."""
    publish(problem, instance.model, outcome, parameters or parameters_of(problem, instance))
    items, solution = [problem.objective, *problem.constraints], Snapshot(instance.model.variables)
    for group, expansion in instance.parts():
        for place, statement in zip(group.places, group.statements, strict=True):
            sets = {u: expansion.sets.get(u, own) for u, own in statement.sets.items()}
            items[place]._rocvx_tuned = solution, sets
            for node in statement.nominals:
                node.remember(solution, node._over(sets, instance.model.policies))


def statement_in_force(item: Any) -> Statement | None:
    """`open_statement`, over the sets that `tune` or `over=` chose while their solution stands."""
    statement = open_statement(item)
    solution, sets = getattr(item, "_rocvx_tuned", (None, {}))
    return statement.over(sets) if statement and solution and solution.is_current() else statement


def value_is_current(problem: cp.Problem) -> bool:
    """Whether `problem.value` is the robust value of the present variables and Parameters.

    It is not after a variable or a Parameter has changed, or after CVXPY solved the problem for
    one value of an `Uncertain`.
    """
    if problem.status not in cp.settings.SOLUTION_PRESENT or problem.value is None:
        return False
    solved = problem.solution.primal_vars
    held = [v for v in problem.variables() if v.id in solved]
    if not all(np.array_equal(solved[v.id], known_value(v)) for v in held):
        return False
    if record := _record(problem):
        return record.same_parameters()
    # CVXPY solved it, and keeps no note of the Parameters: only the objective can show a change.
    items = [problem.objective, *problem.constraints]
    if not all(is_wrapped(item) or statement_of(item) is None for item in items):
        return False
    now = problem.objective.value
    return now is not None and bool(np.isclose(now, problem.value, rtol=_SAME_VALUE, atol=0))


def duals_are_current(problem: cp.Problem) -> bool:
    """Whether the constraints' dual values come from the solve that `value_is_current` means."""
    record = _record(problem)
    return value_is_current(problem) and (record is None or record.duals.is_current())


def _record(problem: cp.Problem) -> _Record | None:
    record = getattr(problem, "_rocvx_record", None)
    return record if record and record.solution is problem.solution else None


@contextmanager
def values_kept(model: Model) -> Iterator[None]:
    """Put back the values of the model's variables and duals afterwards."""
    duals = [d for place, item in model.certain.items() if place for d in item.dual_variables]
    before = Snapshot([*model.variables, *duals])
    try:
        yield
    finally:
        before.restore()
