"""`solve`: a whole model at once, by the method that suits it."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot, record_outcome
from rocvx.errors import UnsupportedError
from rocvx.modelling.model import Instance, Model
from rocvx.solving.assembly import Outcome, counterpart
from rocvx.solving.cuts import solve_by_cuts, takes_cuts

_METHODS = ("auto", "counterpart", "cuts")
_LARGE_COUNTERPART = 4_000
_PER_VARIABLE = 100


def solve(problem: cp.Problem, method: str = "auto", **cvxpy_options: Any) -> Any:
    """Solve the robust version of `problem`, whether or not its parts were wrapped in `robust`.

    Returns the optimal value, and sets the status, the variables and the duals, as CVXPY does.
    `method` is "counterpart", "cuts" or "auto". Other arguments go to `cp.Problem.solve`.

    >>> import rocvx as rx
    >>> a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(nonneg=True)
    >>> round(float(solve(cp.Problem(cp.Maximize(x), [a * x <= 6]))), 6)
    2.0
    """
    model = Model(problem)
    before = Snapshot(model.variables)
    try:
        outcome = solve_instance(model.expand(), method, cvxpy_options)
    except BaseException:
        before.restore()  # the point of an unfinished round of cuts would look like a solution
        raise
    publish(problem, model, outcome)
    return outcome.value


def solve_instance(instance: Instance, method: str, options: dict[str, Any]) -> Outcome:
    if method not in _METHODS:
        raise UnsupportedError(f"method must be one of {_METHODS}; got {method!r}.")
    cutting = method == "cuts" or (method == "auto" and prefers_cuts(instance))
    if cutting and (outcome := solve_by_cuts(instance, options)):
        return outcome
    if not instance.model.is_mixed_integer:
        return counterpart(instance).solve(options)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Your problem is mixed-integer but not an LP")
            return counterpart(instance).solve(options)
    except cp.SolverError as error:
        curved = not all(own._is_polyhedral for e in instance.expansions for own in e.sets.values())
        if method == "counterpart" or not curved:
            raise
        # Cuts keep an integer model linear, so they need no solver for integer cone programs.
        if outcome := solve_by_cuts(instance, options, any_set=True):
            return outcome
        raise UnsupportedError(
            "This integer model has a curved set, the solver takes no integer cone programs, and "
            "cuts did not converge. Use a polyhedral norm (1, inf, DNorm or BudgetNorm), or a "
            "solver such as SCIP."
        ) from error


def prefers_cuts(instance: Instance) -> bool:
    """Cuts win where few variables face many uncertain coefficients, since few cuts then bind."""
    if instance.model.is_mixed_integer:
        return False
    added = 0
    for expansion in filter(takes_cuts, instance.expansions):
        for uncertain, _, coefficients in expansion.linear:
            y, own = coefficients.y, expansion.sets[uncertain]
            # Over a box or an upright ball, a coefficient of one term costs next to nothing.
            ball = not own._is_polyhedral and own._resets_to(own._center)
            cheap = ball or (uncertain.size > 1 and own._sides() is not None)
            costly, widths = y.counts > 1 if cheap else y.any_term(y.key != 0), own._widths()
            added += int(
                np.sum(costly if widths is None else costly & (widths[coefficients.col] > 0))
            )
    variables = sum(variable.size for variable in instance.model.variables)
    return added >= max(_LARGE_COUNTERPART, _PER_VARIABLE * variables)


def publish(problem: cp.Problem, model: Model, outcome: Outcome) -> None:
    """Leave the status, value and duals where CVXPY would have."""
    record_outcome(problem, outcome.status, outcome.value, outcome.stats, model.variables)
    for place, constraint in enumerate(problem.constraints, 1):
        duals = outcome.duals.get(place) or [None] * len(constraint.dual_variables)
        for variable, value in zip(constraint.dual_variables, duals, strict=True):
            variable.save_value(value)
