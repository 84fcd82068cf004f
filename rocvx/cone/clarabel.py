"""Continuous cone programs, through Clarabel's own interface."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone.cones import Cones
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import Settings

_TOLERANCES = "tol_feas", "tol_gap_abs", "tol_gap_rel"
_USUAL, _TIGHT = 1e-8, 1e-11
_MANY_ROWS = 10_000
_STATUSES = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL_INACCURATE,
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE_INACCURATE,
    "DualInfeasible": cp.UNBOUNDED,
    "AlmostDualInfeasible": cp.UNBOUNDED_INACCURATE,
    "MaxIterations": cp.USER_LIMIT,
    "MaxTime": cp.USER_LIMIT,
}


def run_clarabel(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a program as if it had no integers."""
    given, own = settings.options_for(cp.CLARABEL, program), clarabel.DefaultSettings()
    given.pop("accept_unknown", None)  # CVXPY's option; here every point is judged on its merits
    own.verbose = settings.verbose
    for name, value in (dict.fromkeys(_TOLERANCES, _tolerance(program, settings)) | given).items():
        if not hasattr(own, name):
            raise TypeError(f"Clarabel has no option {name!r}. Name the solver that it is for.")
        setattr(own, name, value)
    P = _no_curvature(len(program.c)) if program.P is None else sp.triu(program.P, format="csc")
    result = clarabel.DefaultSolver(
        P, program.c, program.A, program.b, _cones(program.cones), own
    ).solve()
    status = _STATUSES.get(str(result.status), cp.SOLVER_ERROR)
    if str(result.status).startswith("Almost") and result.iterations == given.get("max_iter"):
        status = cp.USER_LIMIT  # its word for a limit that came near the end
    if str(result.status) == "MaxIterations" and "max_iter" not in given:
        status = cp.SOLVER_ERROR  # the limit is not the user's
    stats = SolverStats(cp.CLARABEL, result.solve_time, None, result.iterations)
    if "Infeasible" in str(result.status):
        proof = np.array(result.z) if "Primal" in str(result.status) else None
        return Answer(status, z=proof, stats=stats)
    return Answer(status, np.array(result.x), np.array(result.z), np.array(result.s), stats)


def _tolerance(program: ConeProgram, settings: Settings) -> float:
    """The errors of many rows add up, and one more iteration is cheaper than a second solve."""
    if settings.strict:
        return _TIGHT
    return _USUAL / 20 if len(program.b) > _MANY_ROWS else _USUAL


@lru_cache(maxsize=8)
def _no_curvature(size: int) -> sp.csc_array:
    return sp.csc_array((size, size))


def _cones(cones: Cones) -> list[Any]:
    found = [clarabel.ZeroConeT(cones.zero)] if cones.zero else []
    found += [clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []
    found += map(clarabel.SecondOrderConeT, cones.second_order)
    found += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    found += [clarabel.ExponentialConeT()] * cones.exponential
    return found + list(map(clarabel.PowerConeT, cones.power))
