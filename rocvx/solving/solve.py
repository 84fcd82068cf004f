"""`solve`: a whole model at once, by the method that suits it."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.chance.expansion import probabilities_in
from rocvx.counterpart.model import Model
from rocvx.counterpart.statement import Over
from rocvx.errors import warn
from rocvx.solving.methods.table import MethodName
from rocvx.solving.pareto import best_at_center, require_center
from rocvx.solving.progress import alive
from rocvx.solving.record import adopt
from rocvx.solving.solver import Solver

_QUICK_SECONDS = 0.1  # after a solve this short, a thread to show the next is not worth its cost
_FEW_PARAMETERS = 1_000  # entries; with more, compiling for reuse waits for a second solve


@dataclass(eq=False)
class _Kept:
    """The solver of a problem with Parameters, which makes its next solve cheap."""

    solver: Solver
    parameters: list[cp.Parameter]
    choices: tuple[Any, ...]  # what it was made for
    sets: list[Any]  # `choices` holds their ids, which must not be reused
    is_quick: bool = False
    lock: Any = field(default_factory=threading.RLock)  # threads that share a problem take turns


# Beside the problem and not in it, so that a copy or a pickle of the problem carries none of it.
_KEPT: WeakKeyDictionary[cp.Problem, _Kept] = WeakKeyDictionary()


def solve(
    problem: cp.Problem,
    method: MethodName = "auto",
    *,
    over: Over | None = None,
    pareto: bool = False,
    n_jobs: int | None = None,
    **cvxpy_options: Any,
) -> float | None:
    """Solve the robust version of `problem`, and check the answer against its sets.

    The variables, the duals, `problem.value` and `problem.status` are set as CVXPY would set them.

    Parameters
    ----------
    problem : cp.Problem
        Its parts may be wrapped in `robust` or not.
    method : str, default "auto"
        "counterpart", "slopes", "lazy", "cuts", "thresholds", "decomposition" or "generation".
        All are exact, and differ in speed alone. A method that does not apply leaves the model to
        its counterpart. An exact rule over an infinite set always takes "generation".
    over : set or dict, optional
        A set to use in place of the `Uncertain`'s own, or `{uncertain: set}`, as in `robust`.
    pareto : bool, default False
        Whether to take, among the solutions that are best in the worst case, the one that is best
        at the centres of the sets. It costs a second solve.
    n_jobs : int, optional
        Workers that share the scenarios of an exact rule, under "decomposition" or over a
        Wasserstein ball. They are joblib's, so -1 takes every core, and Dask can supply them.
    **cvxpy_options
        The keywords of `cp.Problem.solve`, such as `solver` and `verbose`. `time_limit`, in
        seconds, covers the whole call with any solver, and leaves the best safe solution found.

    Returns
    -------
    float or None
        The objective's worst case at the solution. It is infinite if the model is infeasible or
        unbounded, and None if a limit came before any safe solution.

    Raises
    ------
    UnsupportedError
        If a term has no exact counterpart. The message says what to write instead.
    cp.SolverError
        If no solver gave an answer that passed the check.

    Warns
    -----
    UserWarning
        If a limit stopped the solve, or the answer is inaccurate. The message names the row.

    Examples
    --------
    >>> import rocvx as rx
    >>> a, x = rx.Uncertain(rx.Box(1, 3)), cp.Variable(nonneg=True)
    >>> round(float(solve(cp.Problem(cp.Maximize(x), [a * x <= 6]))), 6)
    2.0
    """
    settings = Settings.read(cvxpy_options).with_workers(n_jobs)
    kept = _kept_for(problem, method, over, settings)
    model = kept.solver.model
    if pareto:
        require_center(model)
    with kept.lock, alive(not (kept.is_quick or settings.verbose)):
        before, start = Snapshot(model.variables), time.monotonic()
        try:
            outcome = kept.solver.solve(settings)
            if outcome.failed:
                raise SolveError(outcome.reason)
            if pareto:
                outcome = best_at_center(model, outcome, method, settings)
        except BaseException:
            before.restore()  # the point of an unfinished round of cuts would look like a solution
            raise
        adopt(problem, model, outcome, kept.parameters)
        kept.is_quick = time.monotonic() - start < _QUICK_SECONDS
    for part in filter(None, map(probabilities_in, model.expansions)):
        part.warn_if_thin()
    if text := _caveat(outcome):
        warn(text)
    return outcome.value


def _kept_for(problem: cp.Problem, method: str, over: Over | None, settings: Settings) -> _Kept:
    """What the latest solve kept if it was asked the same, or else a new solver."""
    sets = [*over, *over.values()] if isinstance(over, Mapping) else [over]  # a dict may change
    choices = method, settings.cvxpy, settings.relaxes, [*map(id, sets)]
    kept = _KEPT.get(problem) if isinstance(problem, cp.Problem) else None
    if kept is None or kept.choices != choices:
        model = Model(problem, over=over, compact=True)
        parameters = model.parameters()
        again = 0 < sum(parameter.size for parameter in parameters) <= _FEW_PARAMETERS
        kept = _Kept(Solver(model, method, settings, again=again), parameters, choices, sets)
        if parameters:
            _KEPT[problem] = kept
    return kept


def _caveat(outcome: Outcome) -> str:
    if not outcome.hit_limit:
        return outcome.reason
    if outcome.has_point:
        state = f"The variables hold the best safe solution found, of value {outcome.value:.8g}."
    else:
        state = "No safe solution was found by then, which says nothing of whether there is one."
    bound = "" if outcome.bound is None else f" No solution can beat {outcome.bound:.8g}."
    return outcome.reason or f"A limit on time or iterations stopped the solve. {state}{bound}"
