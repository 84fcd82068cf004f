"""The solvers' options: what each solver calls them, and which of them have units.

A solver is given the model rescaled, as a minimization without its constant. So an option that is
a value of the objective, or a distance between two, must be translated on its way there.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.solver import interface_name
from rocvx.cone.program import ConeProgram
from rocvx.errors import UnsupportedError

# The options that go with any solver, in HiGHS's spelling. Any other solver's spelling will do too.
TIME, GAP, ABSOLUTE_GAP, MODEL_FILE = "time_limit", "mip_rel_gap", "mip_abs_gap", "write_model_file"


class OptionError(UnsupportedError, cp.SolverError):
    """The solver has no way to honour an option. A `solver_path` goes on to its next entry."""


class Dialect(NamedTuple):
    """A solver's names for `TIME`, `GAP`, `ABSOLUTE_GAP` and `MODEL_FILE`, where it has them.

    Attributes
    ----------
    holder : str or None
        The dict in which CVXPY takes the solver's options, but for those named in `outside`.
    tolerance : float
        The error that the solver leaves by default, where that is more than rocvx's own.
    """

    time: str | None = None
    gap: str | None = None
    absolute_gap: str | None = None
    model_file: str | None = None
    holder: str | None = None
    outside: tuple[str, ...] = ()
    tolerance: float = 0.0


DIALECTS = {
    "HIGHS": Dialect(TIME, GAP, ABSOLUTE_GAP, MODEL_FILE, "highs_options", (MODEL_FILE,)),
    "SCIP": Dialect("limits/time", "limits/gap", "limits/absgap", holder="scip_params"),
    "CLARABEL": Dialect(TIME),
    "GUROBI": Dialect("TimeLimit", "MIPGap", "MIPGapAbs", "save_file"),
    "CPLEX": Dialect(
        *("timelimit", "mip.tolerances.mipgap", "mip.tolerances.absmipgap", "cplex_filename"),
        holder="cplex_params",
        outside=("cplex_filename", "reoptimize"),
    ),
    "MOSEK": Dialect(
        *("MSK_DPAR_OPTIMIZER_MAX_TIME", "MSK_DPAR_MIO_TOL_REL_GAP", "MSK_DPAR_MIO_TOL_ABS_GAP"),
        holder="mosek_params",
        outside=("save_file", "bfs", "eps", "accept_unknown"),
    ),
    "SCIPY": Dialect(TIME, GAP, ABSOLUTE_GAP, holder="scipy_options"),
    "COPT": Dialect("TimeLimit", "RelGap", "AbsGap"),
    "CBC": Dialect("maximumSeconds", "allowableFractionGap", "allowableGap"),
    "GLOP": Dialect("time_limit_sec"),
    "ECOS": Dialect(),
    "ECOS_BB": Dialect(None, "mi_rel_eps", "mi_abs_eps"),
    "SCS": Dialect("time_limit_secs", tolerance=1e-3),
    "OSQP": Dialect(TIME, tolerance=1e-3),
    "PDLP": Dialect("time_limit_sec", tolerance=1e-3),
    "COSMO": Dialect(TIME, tolerance=1e-3),
    "PROXQP": Dialect(tolerance=1e-3),
}


@cache
def key(name: Any) -> str:
    """One spelling of a name. Gurobi ignores case and underscores, and MOSEK also takes enums."""
    return str(name).lower().replace("_", "").removeprefix("mskdpar").removeprefix("dparam.")


def _keys(*lines: str) -> frozenset[str]:
    return frozenset(key(name) for line in lines for name in line.split())


DISTANCES = _keys(
    "mip_abs_gap tol_gap_abs reduced_tol_gap_abs abstol abstol_inacc PoolGapAbs",
    "mip.tolerances.objdifference mip.pool.absgap mip.polishafter.absmipgap",
)
"""Differences between two values of the objective."""

CUTOFFS = _keys(
    "objective_bound Cutoff mip.tolerances.uppercutoff mip.tolerances.lowercutoff",
    "MSK_DPAR_UPPER_OBJ_CUT MSK_DPAR_LOWER_OBJ_CUT",
)
"""Values of the objective that a solution must beat to be of interest."""

LEVELS = CUTOFFS | _keys(
    "objective_target limits/primal limits/dual limits/objectivestop BestObjStop BestBdStop",
    "mip.limits.lowerobjstop mip.limits.upperobjstop simplex.limits.lowerobj",
    "simplex.limits.upperobj",
)
"""All values of the objective: the cut-offs, and the targets at which to stop."""

FILES = _keys(
    "solution_file read_solution_file write_solution_to_file write_presolved_model_file",
    "write_basis_file read_basis_file mip_improving_solution_file ResultFile SolFiles save_file",
)
"""Files with the solver's own numbers, which would mean nothing to the user if rescaled."""

TOLERANCES = _keys(
    "eps eps_abs eps_rel tol_feas tol_gap_rel feastol reltol numerics/feastol numerics/dualfeastol",
    "primal_feasibility_tolerance dual_feasibility_tolerance mip_feasibility_tolerance",
    "kkt_tolerance optimality_tolerance ipm_optimality_tolerance pdlp_optimality_tolerance",
    "FeasibilityTol OptimalityTol IntFeasTol BarConvTol BarQCPConvTol FeasTol DualTol IntTol",
    "simplex.tolerances.feasibility simplex.tolerances.optimality mip.tolerances.integrality",
    "barrier.convergetol barrier.qcpconvergetol MSK_DPAR_MIO_TOL_FEAS",
    *(
        f"MSK_DPAR_INTPNT_{kind}TOL_{error}"
        for kind in ("", "CO_", "QO_")
        for error in ("PFEAS", "DFEAS", "REL_GAP")
    ),
)
"""The errors that the user allows. They apply to the rescaled rows, and so are relative."""

WHOLE_MODEL = LEVELS | FILES | _keys(MODEL_FILE)
"""The options that have a meaning only where one program is the user's whole model."""

_GENERAL = {
    key(name): general
    for dialect in DIALECTS.values()
    for name, general in zip(dialect, (TIME, GAP, ABSOLUTE_GAP), strict=False)
    if name
} | {key("MSK_DPAR_MIO_MAX_TIME"): TIME, key("mip_gap"): GAP}
_NO_LIMIT = {"time_limit_secs": 0, "optimizermaxtime": -1, "miomaxtime": -1}  # SCS's and MOSEK's
_HUGE = 1e20  # a cut-off or a target from this size on is the solvers' way to have none
_GUROBI_DEFAULTS = (
    "TimeLimit MIPGap MIPGapAbs Cutoff BestObjStop BestBdStop FeasibilityTol OptimalityTol "
    "IntFeasTol BarConvTol BarQCPConvTol"
)


def dialect_of(solver: Any) -> Dialect | None:
    """That of a solver's name, or of the CVXPY interface that a solver object derives from."""
    return DIALECTS.get(interface_name(solver))


def sort_options(solver: Any, given: Mapping[str, Any]) -> dict[Any, Any]:
    """The options in one flat dict, where those that go with any solver have their general names.

    The options of a solver that has no `Dialect` stay as they are.
    """
    dialect = dialect_of(solver)
    if dialect is None and solver is not None:
        return {k: _amount(k, v) if k in (TIME, GAP) else v for k, v in given.items()}
    flat = _from_gurobi_environment(given) if dialect is DIALECTS["GUROBI"] else {}
    for name, value in given.items():
        is_holder = any(name == each.holder for each in DIALECTS.values())
        flat |= (value or {}) if is_holder else {name: value}
    options: dict[Any, Any] = {}
    for name, value in flat.items():
        value = value.item() if isinstance(value, np.generic) else value
        if general := _GENERAL.get(key(name)):
            if value is not None and value != _NO_LIMIT.get(name, _NO_LIMIT.get(key(name))):
                options[general] = min(_amount(name, value), options.get(general, math.inf))
        elif name in (MODEL_FILE, dialect and dialect.model_file):
            options |= {MODEL_FILE: str(value)} if value else {}
        elif name != "write_model_to_file":  # HiGHS's switch for that file, which rocvx writes
            options[name] = value
    return options


def _amount(name: Any, value: Any) -> float:
    """A limit or a gap, which HiGHS and Gurobi also take as text."""
    try:
        if (amount := math.inf if value is None else float(value)) >= 0:
            return amount
    except (TypeError, ValueError):
        pass
    kind = "a number of seconds" if _GENERAL[key(name)] == TIME else "a number, 0 or more"
    raise UnsupportedError(f"{name} must be {kind}; got {value!r}.")


def _from_gurobi_environment(given: Mapping[str, Any]) -> dict[Any, Any]:
    """The parameters that were set on `env`, by `gurobipy.setParam` or in a file gurobi.env."""
    try:
        import gurobipy

        with gurobipy.Model(env=given.get("env")) as model:
            known = [model.getParamInfo(name) for name in _GUROBI_DEFAULTS.split()]
    except Exception:  # no Gurobi or no licence, which the solve will report
        return {}
    named = {_GENERAL.get(key(name), key(name)) for name in given}
    return {
        name: value
        for name, _, value, *_, default in known
        if value != default and _GENERAL.get(key(name), key(name)) not in named
    }


def in_units_of(program: ConeProgram, options: Mapping[Any, Any]) -> dict[Any, Any]:
    """The options, with those that speak of the user's objective turned to the program's."""
    translated = {}
    for name, value in options.items():
        if key(name) in DISTANCES and float(value) < _HUGE:
            translated[name] = float(value) / abs(program.unit)
        elif key(name) not in LEVELS:
            translated[name] = value
        elif abs(float(value)) < _HUGE:
            level = _opposite(name) if program.unit < 0 else name
            translated[level] = float(value) / program.unit - program.offset
    return translated


def _opposite(name: Any) -> Any:
    """A lower limit on what the user maximizes is an upper one on what the solver minimizes."""
    text = name if isinstance(name, str) else str(name).replace("dparam.", "MSK_DPAR_").upper()
    for one, other in ("lower", "upper"), ("LOWER", "UPPER"):
        if one in text or other in text:
            return text.replace(one, other) if one in text else text.replace(other, one)
    return name


def in_words_of(solver: Any, options: Mapping[Any, Any]) -> dict[Any, Any]:
    """The options, with the general ones as `solver` spells them, or else refused."""
    dialect = dialect_of(solver)
    words = dict(zip((TIME, GAP, ABSOLUTE_GAP, MODEL_FILE), dialect or Dialect(), strict=False))
    if dialect is None:
        del words[ABSOLUTE_GAP], words[MODEL_FILE]  # `sort_options` has left its own alone
    for name in options.keys() & words.keys():
        if not words[name]:
            label = solver if isinstance(solver, str) else solver.name()
            raise OptionError(
                f"rocvx knows no option of the solver {label} that stands for {name}. Leave it "
                "out, give the solver's own option for it, or leave the solver open."
            )
    return {words.get(name) or name: value for name, value in options.items()}


def with_defaults(options: Mapping[Any, Any], defaults: Mapping[Any, Any]) -> dict[Any, Any]:
    """The options, and those of the defaults that the user has not set in any spelling."""
    given = {key(name) for name in options}
    return {k: v for k, v in defaults.items() if key(k) not in given} | dict(options)


def as_keywords(solver: Any, options: dict[Any, Any]) -> dict[str, Any]:
    """The options as CVXPY's interface to `solver` takes them."""
    dialect = dialect_of(solver)
    if dialect is None or dialect.holder is None:
        return options
    outside = {name: value for name, value in options.items() if name in dialect.outside}
    inside = {name: value for name, value in options.items() if name not in dialect.outside}
    return outside | ({dialect.holder: inside} if inside else {})
