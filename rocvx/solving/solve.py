"""`solve`: a whole model at once, by the method that suits it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from rocvx._cvxpy import Snapshot
from rocvx.errors import warn
from rocvx.modelling.model import Model
from rocvx.solving.outcome import SolveError
from rocvx.solving.prepared import solve_instance
from rocvx.solving.provenance import adopt
from rocvx.solving.settings import Settings


def solve(
    problem: cp.Problem, method: str = "auto", *, over: Any = None, **cvxpy_options: Any
) -> Any:
    """Solve the robust version of `problem`, whether or not its parts were wrapped in `robust`.

    >>> import rocvx as rx
    >>> a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(nonneg=True)
    >>> round(float(solve(cp.Problem(cp.Maximize(x), [a * x <= 6]))), 6)
    2.0
    """
    settings = Settings.read(cvxpy_options)
    instance = Model(problem, over=over).expand()
    before = Snapshot(instance.model.variables)
    try:
        outcome = solve_instance(instance, method, settings)
        if outcome.failed:
            raise SolveError(outcome.reason)
    except BaseException:
        before.restore()  # the point of an unfinished round of cuts would look like a solution
        raise
    adopt(problem, instance, outcome)
    if outcome.reason:
        warn(outcome.reason)
    return outcome.value
