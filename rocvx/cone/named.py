"""Any other solver: the scaled program is written out in CVXPY again, and goes through that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import solve_quietly
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import INTEGER_GAP, Settings
from rocvx.cone.threads import thread_pool

_EXACT_INTEGERS: dict[str, dict[str, Any]] = {
    "HIGHS": {"mip_rel_gap": INTEGER_GAP},
    "GUROBI": {"MIPGap": INTEGER_GAP},
    "COPT": {"RelGap": INTEGER_GAP},
    "SCIPY": {"scipy_options": {"mip_rel_gap": INTEGER_GAP}},
    "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": INTEGER_GAP}},
    "MOSEK": {"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": INTEGER_GAP}},
}
_TIGHT = dict.fromkeys(["SCS", "OSQP"], {"eps_abs": 1e-8, "eps_rel": 1e-8})


def run_named(program: ConeProgram, solver: Any, settings: Settings) -> Answer:
    """Solve a program through CVXPY's interface to `solver`."""
    whole = {"boolean": program.boolean, "integer": program.integer & ~program.boolean}
    x = cp.Variable(len(program.c), **{k: [np.flatnonzero(v)] for k, v in whole.items() if v.any()})
    goal = program.c @ x
    if program.P is not None:
        goal += cp.quad_form(x, program.P / 2, assume_PSD=True)
    blocks = list(_constraints(program, x))
    problem = cp.Problem(cp.Minimize(goal), [constraint for constraint, _ in blocks])
    options = _options(program, solver, settings)
    with thread_pool(options.get("threads", 0)) if solver == cp.HIGHS else nullcontext():
        status, stats = solve_quietly(problem, solver, settings.verbose, options)
    stats.extra_stats = None  # it may hold the solver's own objects, which cannot be copied
    if settings.expired and status != cp.OPTIMAL:
        status = cp.USER_LIMIT  # the interfaces give it every other name
    if status == cp.OPTIMAL_INACCURATE and stats.num_iters == options.get("max_iters", -1):
        status = cp.USER_LIMIT  # SCS's word for it
    z = None
    if x.value is not None and all(c.dual_value is not None for c, at in blocks if at is not None):
        z = _multipliers(program, blocks)
    return Answer(status, x.value, z, stats=stats)


def _options(program: ConeProgram, solver: Any, settings: Settings) -> dict[str, Any]:
    options = settings.options_for(solver)
    defaults: dict[str, Any] = _EXACT_INTEGERS.get(solver, {}) if program.is_mixed_integer else {}
    if settings.strict and not settings.options:
        defaults = defaults | _TIGHT.get(solver, {})
    for name, value in defaults.items():
        given = options.get(name, value)
        options[name] = value | given if isinstance(value, dict) else given
    if "solver" in options:
        options["highs_options"] = {"solver": options.pop("solver")}
    return options


def _constraints(
    program: ConeProgram, x: cp.Variable
) -> Iterator[tuple[cp.Constraint, np.ndarray | None]]:
    """Each with its rows if they are linear. The multipliers of curved rows come from a slack."""
    cones, A = program.cones, sp.csr_array(program.A)
    equal, below, curved = np.split(np.arange(len(program.b)), [cones.zero, cones.linear])
    if len(equal):
        yield A[equal] @ x == program.b[equal], equal
    if len(below):
        yield A[below] @ x <= program.b[below], below
    if not len(curved):
        return
    slack = cp.Variable(len(curved))
    yield A[curved] @ x + slack == program.b[curved], curved
    kinds = np.cumsum([len(cones.second_order), len(cones.semidefinite), cones.exponential])
    second, semidefinite, exponential, power = np.split(cones.starts - cones.linear, kinds)
    for size in set(cones.second_order):
        starts = second[np.array(cones.second_order) == size]
        rest = slack[np.add.outer(starts, np.arange(1, size)).ravel()]
        yield cp.SOC(slack[starts], cp.reshape(rest, (size - 1, len(starts)), order="F")), None
    for start, side in zip(semidefinite, cones.semidefinite, strict=True):
        place = np.zeros((side, side), dtype=int)
        place[np.tril_indices(side)] = start + np.arange(side * (side + 1) // 2)
        matrix = cp.reshape(slack[np.maximum(place, place.T).ravel()], (side, side), order="F")
        yield cp.multiply(np.where(np.eye(side), 1.0, 0.5**0.5), matrix) >> 0, None
    if len(exponential):
        yield cp.ExpCone(*(slack[exponential + i] for i in range(3))), None
    pairs = np.array([len(exponents) == 2 for exponents in cones.power], dtype=bool)
    if pairs.any():
        alpha = np.array([exponents[0] for exponents in cones.power])[pairs]
        yield cp.PowCone3D(*(slack[power[pairs] + i] for i in range(3)), alpha), None
    for start, exponents in zip(power, cones.power, strict=True):
        if (count := len(exponents)) > 2:
            bases = slack[start : start + count]
            yield cp.PowConeND(bases, slack[start + count], np.array(exponents)), None


def _multipliers(
    program: ConeProgram, blocks: list[tuple[cp.Constraint, np.ndarray | None]]
) -> np.ndarray:
    z = np.zeros(len(program.b))
    for constraint, rows in blocks:
        if rows is not None:
            z[rows] = np.ravel(constraint.dual_value)
    return z
