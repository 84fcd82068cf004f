"""`solve`: a whole model at once, by the method that suits it."""

from __future__ import annotations

import time
from typing import Any

import cvxpy as cp

from rocvx._cvxpy import Snapshot
from rocvx.errors import warn
from rocvx.solving.outcome import Outcome, SolveError
from rocvx.solving.progress import alive
from rocvx.solving.provenance import adopt
from rocvx.solving.session import Session
from rocvx.solving.settings import Settings

_QUICK_SECONDS = 0.1  # after a solve this short, a thread to show the next is not worth its cost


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
    session = Session.of(problem, method, over, settings)
    with session.lock, alive(not (session.is_quick or settings.verbose)):
        before, start = Snapshot(session.instance.model.variables), time.monotonic()
        try:
            outcome = session.prepared.solve(settings)
            if outcome.failed:
                raise SolveError(outcome.reason)
        except BaseException:
            before.restore()  # the point of an unfinished round of cuts would look like a solution
            raise
        adopt(problem, session.instance, outcome, session.parameters)
        session.is_quick = time.monotonic() - start < _QUICK_SECONDS
    if text := _caveat(outcome):
        warn(text)
    return outcome.value


def _caveat(outcome: Outcome) -> str:
    if not outcome.hit_limit:
        return outcome.reason
    if outcome.has_point:
        found = f"The variables hold the best safe solution found, of value {outcome.value:.8g}."
    else:
        found = "No safe solution was found by then, which says nothing of whether there is one."
    bound = "" if outcome.bound is None else f" None is better than {outcome.bound:.8g}."
    return outcome.reason or f"A limit on time or iterations stopped the solve. {found}{bound}"
