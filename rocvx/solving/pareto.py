"""Among the solutions that are best in the worst case, the one that is best at the centre."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Statement
from rocvx.errors import UnsupportedError
from rocvx.expressions.nominal import Nominal
from rocvx.solving.solver import solve_once
from rocvx.solving.two_stage.response import attach, scenarios_found

_ALLOWANCES = 1e-9, 1e-7  # of the optimum less any constant: a solver needs a little room


def require_center(model: Model) -> None:
    """Refuse, before any solve, a model whose objective has no value at the centre."""
    try:
        if model.policies and 0 not in model.certain:
            _capped(model, 0.0)
    except UnsupportedError as error:
        raise UnsupportedError(
            f"pareto=True needs the objective's nominal value. {error}"
        ) from None


def best_at_center(model: Model, first: Outcome, method: str, settings: Settings) -> Outcome:
    """Solve again with the worst case held at its optimum (Iancu and Trichakis 2014).

    The duals stay those of the first solve, which hold at every optimal point.
    """
    if not first.solved:
        return first
    if 0 in model.certain:
        reason = (
            "pareto=True changed nothing, since the objective holds no uncertainty. Minimize the "
            "uncertain cost itself, and not a variable that bounds it."
        )
        return replace(first, reason=f"{first.reason} {reason}".strip())
    cost = model.groups[0].form
    size = abs(first.value - model.sense * cost.constants[0])
    point, scenarios = Snapshot(model.variables), scenarios_found(model)
    for allowance in _ALLOWANCES:
        limit = first.value + model.sense * allowance * size
        second = _capped(model, limit)
        outcome = solve_once(second, method, settings.aside(with_gaps=True))
        if outcome.optimal:
            if scenarios and (more := scenarios_found(second)):
                scenarios = {u: np.vstack([more[u], earlier]) for u, earlier in scenarios.items()}
            attach(model, scenarios)
            return replace(first, value=limit)
        if outcome.hit_limit or outcome.unbounded:
            break
    point.restore()
    reason = (
        "The solution is best in the worst case, but perhaps not at the centre: the second solve "
        f"of pareto=True ended as {outcome.status}."
    )
    return replace(first, reason=f"{first.reason} {reason}".strip())


def _capped(model: Model, limit: float) -> Model:
    goal, *others = model.statements
    objective = type(goal.item)(Nominal(goal.expression))
    cap = model.sense * goal.expression <= model.sense * limit
    statements = [Statement(objective, goal.sets), Statement(cap, goal.sets), *others]
    by_item = {id(statement.item): statement for statement in statements}
    constraints = [*(each.item for each in statements[1:]), *model.certain.values()]
    return Model(cp.Problem(objective, constraints), lambda item: by_item.get(id(item)))
