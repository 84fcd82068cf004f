"""The record of a solve: what the solution in a problem's variables was solved for.

It is the only thing that a solve leaves on the user's problem, beside what CVXPY itself would. The
problem and its uncertain constraints all point to the one record, so it travels with a copy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import Snapshot, record_outcome
from rocvx._cvxpy.trees import dense, value_from
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement, is_wrapped, open_statement, statement_of
from rocvx.expressions.deferred import Sets

_ATTRIBUTE = "_rocvx_record"
_SAME_VALUE = 1e-6  # against the value that CVXPY computed from the same expression


class Record:
    """What a problem's value and duals were computed from.

    Attributes
    ----------
    solution : cvxpy Solution
        The problem's own. If CVXPY solves the problem it gets another, and the record is void.
    point, duals : Snapshot
        The values of the variables and of the dual variables.
    sets : dict
        For each uncertain constraint and objective, the sets that it was solved over. Those of
        `over=` or `tune` stay in force for as long as the variables hold `point`.
    """

    def __init__(self, problem: cp.Problem, model: Model, parameters: list[cp.Parameter]) -> None:
        self.solution, self.point = problem.solution, Snapshot(model.variables)
        self.duals = Snapshot(d for c in problem.constraints for d in c.dual_variables)
        leaves = [each for each in (*model.variables, *parameters) if each.value is not None]
        self._values = [(each, _numbers(each).copy()) for each in leaves]
        items = [problem.objective, *problem.constraints]
        self.sets: dict[Any, Sets] = {}
        for group, expansion in model.expanded():
            for place, statement in zip(group.places, group.statements, strict=True):
                sets = {
                    u: expansion.sets.get(u, declared) for u, declared in statement.sets.items()
                }
                self.sets[items[statement.level.place if statement.level else place]] = sets
                for node in statement.nominals:
                    node.remember(self.point, node._over(sets, model.policies))

    def is_unchanged(self) -> bool:
        """Whether the variables and Parameters have the values that they had after the solve."""
        return all(
            each.value is not None and np.array_equal(_numbers(each), value, equal_nan=True)
            for each, value in self._values
        )


def _numbers(leaf: cp.Expression) -> np.ndarray:
    """The value of a variable or a Parameter, which may be complex, as a dense array."""
    return dense(value_from(leaf, []))


def adopt(
    problem: cp.Problem,
    model: Model,
    outcome: Outcome,
    parameters: list[cp.Parameter] | None = None,
) -> None:
    """Make the solution now in the variables the problem's own: its status, value and duals."""
    record_outcome(problem, outcome.status, outcome.value, outcome.stats, model.variables)
    replaced = {level.place for level in model.levels}  # their rows' duals are not their own
    for place, constraint in enumerate(problem.constraints, 1):
        duals = None if place in replaced else outcome.duals.get(place)
        duals = duals or [None] * len(constraint.dual_variables)
        for variable, value in zip(constraint.dual_variables, duals, strict=True):
            variable.save_value(value)
    record = Record(problem, model, model.parameters() if parameters is None else parameters)
    for holder in problem, *record.sets:
        setattr(holder, _ATTRIBUTE, record)


def statement_in_force(item: Any) -> Statement | None:
    """`open_statement`, over the sets that `tune` or `over=` chose while their solution stands."""
    statement, record = open_statement(item), getattr(item, _ATTRIBUTE, None)
    if statement and record and item in record.sets and record.point.is_current():
        return statement.over(record.sets[item])
    return statement


def value_is_current(problem: cp.Problem) -> bool:
    """Whether `problem.value` is the robust value of the present variables and Parameters.

    It is not after a variable or a Parameter has changed, or after CVXPY solved the problem for
    one value of an `Uncertain`.
    """
    if problem.status not in cp.settings.SOLUTION_PRESENT or problem.value is None:
        return False
    if record := _record(problem):
        return record.is_unchanged()
    solved = problem.solution.primal_vars
    held = [v for v in problem.variables() if v.id in solved]
    if not all(np.array_equal(dense(solved[v.id]), _numbers(v)) for v in held):
        return False
    # CVXPY solved it, and keeps no note of the Parameters: only the objective can show a change.
    items = [problem.objective, *problem.constraints]
    if not all(is_wrapped(item) or statement_of(item) is None for item in items):
        return False
    now = problem.objective.value
    return now is not None and bool(np.isclose(now, problem.value, rtol=_SAME_VALUE, atol=0))


def holds_solution(problem: cp.Problem, variables: list[cp.Variable]) -> bool:
    """Whether the variables have the values that the problem's last solve gave them."""
    if (record := _record(problem)) and record.point.is_current():
        return True
    solved = [problem.solution.primal_vars.get(v.id, ()) for v in variables]
    pairs = zip(variables, solved, strict=True)
    return all(np.array_equal(dense(value), _numbers(v)) for v, value in pairs)


def duals_are_current(problem: cp.Problem) -> bool:
    """Whether the constraints' dual values come from the solve that `value_is_current` means."""
    record = _record(problem)
    return value_is_current(problem) and (record is None or record.duals.is_current())


def _record(problem: cp.Problem) -> Record | None:
    record = getattr(problem, _ATTRIBUTE, None)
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
