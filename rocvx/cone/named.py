"""Any other solver: the scaled program is written out in CVXPY again, and goes through that.

CVXPY's interfaces give a limit many names, among them "infeasible", and keep the solver's figures
in the solver's units. So what the solver itself said is read here too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverCall, interface_name
from rocvx.cone.cones import SEMIDEFINITE, triangle_weights
from rocvx.cone.highs import restate_objective
from rocvx.cone.lp import figures, takes_option, thread_pool
from rocvx.cone.options import as_keywords, dialect_of, with_defaults
from rocvx.cone.program import Answer, BoundRows, ConeProgram
from rocvx.cone.settings import INTEGER_GAP, Settings

# Gurobi's and CPLEX's own tolerances on cones leave an error above `ROW_TOLERANCE`.
_USUAL = {
    "GUROBI": {"BarQCPConvTol": 1e-8},
    "CPLEX": {"barrier.qcpconvergetol": 1e-8},
    "HIGHS": {"mip_abs_gap": 0.0},
}
_TIGHT = {
    "GUROBI": {"BarQCPConvTol": 1e-10, "BarConvTol": 1e-10, "FeasibilityTol": 1e-9},
    "CPLEX": dict.fromkeys(["barrier.qcpconvergetol", "barrier.convergetol"], 1e-10)
    | {"simplex.tolerances.feasibility": 1e-9},
    **dict.fromkeys(["SCS", "OSQP"], {"eps_abs": 1e-8, "eps_rel": 1e-8}),
}
_CYCLING = 100  # iterations for each row and column, after which HiGHS's QP solver is going round


class _Said(NamedTuple):
    """What a solver's own result tells: a status to trust above CVXPY's, a bound, and figures."""

    status: str | None = None
    bound: float | None = None
    figures: Any = None


def run_named(program: ConeProgram, solver: Any, settings: Settings) -> Answer:
    """Solve a program through CVXPY's interface to `solver`."""
    stated, name = Stated(program), interface_name(solver)
    options = _options(program, solver, settings)
    with thread_pool(options.get("threads", 0)) if name == cp.HIGHS else nullcontext():
        call = SolverCall(stated.problem, solver, settings.verbose, as_keywords(solver, options))
    said = _READERS[name](call.result, program) if call.result and name in _READERS else _Said()
    status, stats = call.unpack()
    status, stats.extra_stats = said.status or status, said.figures
    steps = getattr(said.figures, "qp_iteration_count", 0)
    if (
        steps >= options.get("qp_iteration_limit", np.inf)
        and "qp_iteration_limit" not in settings.options
    ):
        status = cp.SOLVER_ERROR  # the limit is not the user's
    if status != cp.OPTIMAL and settings.expired:
        status = cp.USER_LIMIT
    if status == cp.OPTIMAL_INACCURATE and stats.num_iters == options.get("max_iters", -1):
        status = cp.USER_LIMIT  # SCS's word for it
    return Answer(status, stated.x.value, stated.multipliers(), stats=stats, bound=said.bound)


def _options(program: ConeProgram, solver: Any, settings: Settings) -> dict[Any, Any]:
    name, dialect = interface_name(solver), dialect_of(solver)
    defaults: dict[Any, Any] = _USUAL.get(name, {})
    if settings.strict:
        defaults = defaults | _TIGHT.get(name, {})
    if program.is_mixed_integer and dialect and dialect.gap:
        defaults = defaults | {dialect.gap: INTEGER_GAP}
    if name == cp.HIGHS and program.P is not None:
        defaults = defaults | {"qp_iteration_limit": _CYCLING * (100 + sum(program.A.shape))}
        if settings.strict and takes_option("qp_regularization_value"):
            defaults["qp_regularization_value"] = 1e-11  # its usual 1e-7 moves the optimum
    return with_defaults(settings.options_for(solver, program), defaults)


class Stated:
    """A program as a CVXPY problem in one variable, `x`, without its offset."""

    def __init__(self, program: ConeProgram) -> None:
        self._program, self._bounds = program, BoundRows(program)
        attributes: dict[str, Any] = {}
        if np.isfinite(sides := [self._bounds.lower, self._bounds.upper]).any():
            attributes["bounds"] = sides
        if program.is_mixed_integer:
            attributes["integer"] = [np.flatnonzero(program.integer)]
        self.x = cp.Variable(len(program.c), **attributes)
        goal = program.c @ self.x
        if program.P is not None:
            goal += cp.quad_form(self.x, program.P / 2, assume_PSD=True)
        self._blocks = list(self._constraints())
        self.problem = cp.Problem(cp.Minimize(goal), [constraint for constraint, _ in self._blocks])

    def _constraints(self) -> Iterator[tuple[cp.Constraint, list[np.ndarray]]]:
        """Each with the rows that its duals belong to."""
        cones, A, b = self._program.cones, sp.csr_array(self._program.A), self._program.b
        rest = self._bounds.rest
        equal, below, curved = np.split(rest, np.searchsorted(rest, [cones.zero, cones.linear]))
        if len(equal):
            yield A[equal] @ self.x == b[equal], [equal]
        if len(below):
            yield A[below] @ self.x <= b[below], [below]
        if len(curved):
            for constraint, parts in cones.constraints(b[curved] - A[curved] @ self.x):
                yield constraint, [cones.linear + rows for rows in parts]
        if not len(rest):
            yield 0 * self.x[0] <= 1, []  # several solvers fail without a row

    def multipliers(self) -> np.ndarray | None:
        """Those of the program's rows, after a solve that gave some."""
        program, x, z = self._program, self.x.value, np.zeros(len(self._program.b))
        if x is None or program.is_mixed_integer:
            return None
        for constraint, parts in self._blocks:
            for dual, rows in zip(constraint.dual_variables, parts, strict=False):
                if dual.value is None:
                    return None
                curved = rows.flat[0] - program.cones.linear
                is_matrix = curved >= 0 and program.cones.kinds[curved] == SEMIDEFINITE
                weights = triangle_weights(len(rows)) if is_matrix else 1.0
                z[rows] = np.reshape(dual.value, rows.shape) / weights
        reduced = program.reduced_costs(x, z)
        # What a solver leaves of a zero must not put a price on a bound that is far away.
        distance = np.where(reduced > 0, x - self._bounds.lower, self._bounds.upper - x)
        return self._bounds.multipliers(z[self._bounds.rest], reduced * (distance <= 1 + abs(x)))


def _read_highs(result: dict[str, Any], program: ConeProgram) -> _Said:
    info = figures(result["info"])
    bound = _finite(info.mip_dual_bound) if program.is_mixed_integer else None
    restate_objective(info, program)
    return _Said(None, bound, info)


_GUROBI_LIMITS = {6, 7, 8, 9, 10, 11, 15, 16, 17}  # from CUTOFF to MEM_LIMIT
_GUROBI_LOADED, _GUROBI_SUBOPTIMAL = 1, 13
_GUROBI_COUNTS = (
    "Status SolCount NodeCount IterCount BarIterCount Runtime Work IsMIP NumVars NumIntVars "
    "NumBinVars NumConstrs NumQConstrs NumNZs"
)


def _read_gurobi(result: dict[str, Any], program: ConeProgram) -> _Said:
    model, facts = result["model"], {}
    if model.Status == _GUROBI_LOADED:
        _raise_what_cvxpy_hid("Gurobi", model.optimize)
    for name in *_GUROBI_COUNTS.split(), "ObjVal", "ObjBound", "ObjBoundC":
        with suppress(AttributeError):  # each exists only after some kinds of run
            facts[name] = getattr(model, name)
    bound = facts.get("ObjBound") if program.is_mixed_integer else None
    if bound is not None:
        facts["MIPGap"] = program.users_gap(facts.get("ObjVal", np.inf), bound)
    facts |= {name: program.users_value(facts[name]) for name in facts if name.startswith("Obj")}
    status = cp.USER_LIMIT if model.Status in _GUROBI_LIMITS else None
    if model.Status == _GUROBI_SUBOPTIMAL:
        status = cp.OPTIMAL_INACCURATE
    return _Said(status, _finite(bound), _GurobiFigures(**facts))


class _GurobiFigures(SimpleNamespace):
    """They are read as a Gurobi model's attributes are: in any case, or by `getAttr`."""

    def __getattr__(self, name: str) -> Any:
        for spelled, value in vars(self).items():
            if spelled.lower() == name.lower():
                return value
        raise AttributeError(f"Gurobi's figures are {', '.join(vars(self))}; not {name}.")

    getAttr = __getattr__


def _read_cplex(result: dict[str, Any], program: ConeProgram) -> _Said:
    solution = result["model"].solution
    if not solution.get_status():
        _raise_what_cvxpy_hid("CPLEX", result["model"].solve)
    word, bound = solution.status[solution.get_status()], None
    facts = {"status": word, "iterations": solution.progress.get_num_iterations()}
    if program.is_mixed_integer and "infeasible_or" not in word and "unbounded" not in word:
        bound = _finite(solution.MIP.get_best_objective())
        facts["nodes"] = solution.progress.get_num_nodes_processed()
    if bound is not None:
        facts["best_objective"] = program.users_value(bound)
    if solution.is_primal_feasible():
        facts["objective_value"] = program.users_value(value := solution.get_objective_value())
        facts |= {} if bound is None else {"mip_relative_gap": program.users_gap(value, bound)}
    return _Said(cp.USER_LIMIT if "limit" in word or "abort" in word else None, bound, facts)


def _raise_what_cvxpy_hid(name: str, solve: Callable[[], Any]) -> None:
    """Where the solver did not start, as for a model that is too large for its licence."""
    try:
        solve()
    except Exception as error:  # each has its own class
        raise cp.SolverError(f"{name} did not take the model: {error}") from error


def _read_scipy(result: dict[str, Any], program: ConeProgram) -> _Said:
    if is_limit := "limit" in result["message"].lower():
        result["status"] = 1  # CVXPY reads the point of a time limit, but not that of a node limit
    bound, facts = _finite(result.get("mip_dual_bound")) if program.is_mixed_integer else None, None
    if bound is not None:
        gap = program.users_gap(np.inf if result["fun"] is None else result["fun"], bound)
        facts = {"mip_dual_bound": program.users_value(bound), "mip_gap": gap}
        facts["mip_node_count"] = result["mip_node_count"]
    return _Said(cp.USER_LIMIT if is_limit else None, bound, facts)


def _read_info(result: Any, program: ConeProgram) -> _Said:
    """The figures of SCS, ECOS and OSQP, but for residuals, which only the rescaled rows have."""
    info = result["info"] if isinstance(result, dict) else vars(figures(result.info))
    facts = {k: v for k, v in info.items() if "iter" in k or "tim" in k or k.startswith("status")}
    for name in info.keys() & {"pobj", "dobj", "pcost", "dcost", "obj_val", "dual_obj_val"}:
        facts[name] = program.users_value(info[name])
    for name in info.keys() & {"gap", "duality_gap"}:
        facts[name] = info[name] * abs(program.unit)
    is_dict = isinstance(result, dict)
    return _Said(
        figures={"info": facts} if is_dict else SimpleNamespace(info=SimpleNamespace(**facts))
    )


def _finite(bound: float | None) -> float | None:
    return bound if bound is not None and abs(bound) < 1e20 else None  # their word for infinity


_READERS: dict[str, Callable[[Any, ConeProgram], _Said]] = {
    "HIGHS": _read_highs,
    "GUROBI": _read_gurobi,
    "CPLEX": _read_cplex,
    "SCIPY": _read_scipy,
    **dict.fromkeys(["SCS", "ECOS", "OSQP"], _read_info),
}
