"""Programs with integers, second-order cones or a quadratic objective, through SCIP.

CVXPY's interface takes time in proportion to cones times nonzeros, squares each cone, which squares
its tolerance, and calls a search that was cut short optimal.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone.memory import free_memory
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import INTEGER_GAP, Settings

# By default SCIP drops shallow cuts of a cone, and then branches on continuous variables for ever.
_DEFAULTS = {"limits/gap": INTEGER_GAP, "numerics/feastol": 1e-7, "nlhdlr/soc/mincutefficacy": 1e-9}
# Cuts meet a cone only to `feastol`, so the bound can stall a few times that short of the optimum.
_WITH_CONES = {"limits/gap": 1e-6}
# With so few integers, a tree of more nodes is splitting the cones, which may never end.
_FEW_INTEGERS, _STUCK = 6, 30
_TIGHT = {"numerics/feastol": 1e-8}
_STATUSES = {
    "optimal": cp.OPTIMAL,
    "gaplimit": cp.OPTIMAL,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "inforunbd": cp.settings.INFEASIBLE_OR_UNBOUNDED,
}


def run_scip(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a program whose curved cones are all second-order."""
    import pyscipopt  # it is slow to load, and most models never need it

    model = pyscipopt.Model()
    if settings.verbose:
        model.redirectOutput()
    model.hideOutput(not settings.verbose)
    x = _state(pyscipopt, model, program)
    given = settings.options_for(cp.SCIP, program)
    if (free := free_memory()[0] / 2**20) < model.getParam("limits/memory"):
        model.setParam("limits/memory", max(free, 0) / 2)  # it counts only a part of what it takes
    defaults = _DEFAULTS if program.is_linear else _DEFAULTS | _WITH_CONES
    if hands_over := _may_hand_over(program, settings):
        defaults = defaults | {"limits/totalnodes": _STUCK}
    for name, value in (defaults | (_TIGHT if settings.strict else {}) | given).items():
        try:
            model.setParam(name, value)
        except KeyError:
            raise cp.SolverError(f"SCIP has no option {name!r}.") from None
    try:
        # Without the interpreter's lock, other threads go on; but a log is printed through Python.
        model.optimize() if settings.verbose else model.optimizeNogil()
    except Exception:  # PySCIPOpt raises nothing more specific for numerical trouble
        return Answer(cp.SOLVER_ERROR, stats=SolverStats(cp.SCIP))
    if (said := model.getStatus()) == "userinterrupt":
        raise KeyboardInterrupt
    status = _STATUSES.get(said, cp.USER_LIMIT if said.endswith("limit") else cp.SOLVER_ERROR)
    if hands_over and said == "totalnodelimit":
        status = cp.SOLVER_ERROR  # outer approximation takes over
    low, high = (
        np.sign(each) * np.inf if model.isInfinity(abs(each)) else each
        for each in (model.getDualbound(), model.getPrimalbound())
    )
    extra = {"scip_status": said, "gap": program.users_gap(high, low), "nodes": model.getNNodes()}
    extra |= {"primal_bound": program.users_value(high), "dual_bound": program.users_value(low)}
    stats = SolverStats(cp.SCIP, model.getSolvingTime(), None, model.getNLPIterations(), extra)
    bound = low if np.isfinite(low) else None
    if status not in (cp.OPTIMAL, cp.USER_LIMIT) or not model.getNSols():
        return Answer(status, stats=stats, bound=bound)
    best = model.getBestSol()
    return Answer(status, np.array([best[entry] for entry in x]), stats=stats, bound=bound)


def _may_hand_over(program: ConeProgram, settings: Settings) -> bool:
    """Whether a search that is stuck may be left to outer approximation."""
    is_open = settings.solver is None and not (settings.has_own_options or settings.strict)
    return bool(is_open and len(program.cones.sizes) and program.integer.sum() <= _FEW_INTEGERS)


def _state(scip: Any, model: Any, program: ConeProgram) -> list[Any]:
    """Write the program into `model`, and give its variables."""
    x = [
        model.addVar(vtype="B", obj=cost)
        if boolean
        else model.addVar(vtype="I" if whole else "C", lb=None, obj=cost)
        for cost, whole, boolean in zip(program.c, program.integer, program.boolean, strict=True)
    ]
    A, cones = sp.csr_array(program.A), program.cones
    A.eliminate_zeros()
    weights, terms = A.data.tolist(), [scip.scip.Term(entry) for entry in x]
    keys = [terms[column] for column in A.indices]
    rows = [
        scip.Expr(dict(zip(keys[start:end], weights[start:end], strict=True)))
        for start, end in zip(A.indptr[:-1], A.indptr[1:], strict=True)
    ]
    for i in range(cones.linear):
        model.addCons(rows[i] == program.b[i] if i < cones.zero else rows[i] <= program.b[i])
    for start, size in zip(cones.linear + cones.starts, cones.sizes, strict=True):
        top, *rest = (model.addVar(lb=None if i else 0.0) for i in range(size))
        for i, entry in enumerate([top, *rest], start):
            model.addCons(rows[i] + entry == program.b[i])
        if rest:
            model.addCons(scip.sqrt(scip.quicksum(entry * entry for entry in rest)) <= top)
    if program.P is not None:
        P = sp.coo_array(program.P)
        products = (w / 2 * x[i] * x[j] for i, j, w in zip(P.row, P.col, P.data, strict=True))
        model.addCons(scip.quicksum(products) <= model.addVar(obj=1.0))
    return x
