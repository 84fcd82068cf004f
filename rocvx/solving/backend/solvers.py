"""Which solver takes a program, with which options, and what its statuses mean."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.solving.backend.form import Answer, Cones, Form
from rocvx.solving.backend.highs import run_highs
from rocvx.solving.backend.named import run_named
from rocvx.solving.backend.scip import run_scip
from rocvx.solving.settings import Settings

_LARGE = 50
_TIGHT = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-11)
_CLARABEL = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL_INACCURATE,
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
    "MaxIterations": cp.USER_LIMIT,
    "MaxTime": cp.USER_LIMIT,
}


def candidates(form: Form, settings: Settings) -> list[Any]:
    """The solver for a program, and after it any that can give a second opinion."""
    if settings.solver is not None:
        return [settings.solver]
    if form.is_mixed_integer:
        found = [cp.HIGHS, cp.SCIP] if form.is_linear else [cp.SCIP]
    elif not form.is_linear or settings.options:
        found = [cp.CLARABEL]
    elif settings.prefer in ("simplex", "ipm") or (settings.prefer is None and _is_dense(form)):
        found = [cp.HIGHS, cp.CLARABEL]
    else:
        found = [cp.CLARABEL, cp.HIGHS]
    return found[:1] if settings.options else found  # options are in one solver's words


def _is_dense(form: Form) -> bool:
    """On a dense LP, the simplex method is many times faster than an interior-point one."""
    if (width := len(form.c)) < _LARGE:
        return False
    counts = np.bincount(form.A.indices)
    counts = counts[counts > 2]  # without bounds and magnitudes
    return len(counts) >= _LARGE and 4 * counts.sum() >= width * len(counts)


def run(form: Form, solver: Any, settings: Settings) -> Answer:
    """One call to a solver. It raises `cp.SolverError` if that is missing or takes no such form."""
    if settings.expired:
        return Answer(cp.USER_LIMIT)
    if solver == cp.CLARABEL and not form.is_mixed_integer:
        return _run_clarabel(form, settings)
    if solver == cp.HIGHS and form.is_linear and "write_model_file" not in settings.options:
        return run_highs(form, settings)
    if solver == cp.SCIP and form.is_mixed_integer and not form.cones.beyond_second_order:
        return run_scip(form, settings)
    return run_named(form, solver, settings)


def _run_clarabel(form: Form, settings: Settings) -> Answer:
    given, own = settings.options_for(cp.CLARABEL), clarabel.DefaultSettings()
    given.pop("accept_unknown", None)  # CVXPY's option; here every point is judged on its merits
    own.verbose = settings.verbose
    for name, value in ((_TIGHT if settings.strict else {}) | given).items():
        if not hasattr(own, name):
            raise TypeError(f"Clarabel has no option {name!r}. Name the solver that it is for.")
        setattr(own, name, value)
    P = _no_curvature(len(form.c)) if form.P is None else sp.triu(form.P, format="csc")
    result = clarabel.DefaultSolver(P, form.c, form.A, form.b, _cones(form.cones), own).solve()
    status = _CLARABEL.get(str(result.status), cp.SOLVER_ERROR)
    if str(result.status) == "MaxIterations" and "max_iter" not in given:
        status = cp.SOLVER_ERROR  # the limit is not the user's
    stats = SolverStats(cp.CLARABEL, result.solve_time, None, result.iterations)
    if "Infeasible" in str(result.status):
        proof = np.array(result.z) if "Primal" in str(result.status) else None
        return Answer(status, z=proof, stats=stats)
    return Answer(status, np.array(result.x), np.array(result.z), np.array(result.s), stats)


@lru_cache(maxsize=8)
def _no_curvature(size: int) -> sp.csc_array:
    return sp.csc_array((size, size))


def _cones(cones: Cones) -> list[Any]:
    found = [clarabel.ZeroConeT(cones.zero)] if cones.zero else []
    found += [clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []
    found += map(clarabel.SecondOrderConeT, cones.second_order)
    found += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    found += [clarabel.ExponentialConeT()] * cones.exponential
    return found + [
        clarabel.PowerConeT(each[0]) if len(each) == 2 else clarabel.GenPowerConeT(list(each), 1)
        for each in cones.power
    ]
