"""Which solver takes a program. Each solver's file has its options and reads its statuses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.cones import Cones
from rocvx.cone.elimination import eliminate
from rocvx.cone.highs import run_highs
from rocvx.cone.memory import fits, require_memory
from rocvx.cone.named import run_named
from rocvx.cone.options import GAP
from rocvx.cone.outcome import INFEASIBLE, SOLVED, UNBOUNDED
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scip import run_scip
from rocvx.cone.settings import ROW_TOLERANCE, Settings

_LARGE = 50  # rows and columns: below this, either method takes about a millisecond
_OUTER = "outer approximation"
# The bytes that a solver takes at its start, for each nonzero and for each row or column.
_BYTES = {cp.CLARABEL: (100, 400), cp.HIGHS: (150, 450), cp.SCIP: (500, 1500)}
_THROUGH_CVXPY = 250, 550
_OUTER_GAP = 1e-7  # between the bounds, against the sizes of the objective's terms


def candidates(program: ConeProgram, settings: Settings) -> list[Any]:
    """The solver for a program, and after it any that can give a second opinion."""
    if settings.solver is not None:
        return [settings.solver]
    if program.is_mixed_integer and program.cones.beyond_second_order:
        solvers = [_OUTER]
    elif program.is_mixed_integer:
        solvers = [cp.HIGHS, cp.SCIP] if program.is_linear else [cp.SCIP, _OUTER]
    elif not program.is_linear or settings.has_own_options:
        solvers = [cp.CLARABEL]
    elif settings.prefer in ("simplex", "ipm") or (settings.prefer is None and _is_dense(program)):
        solvers = [cp.HIGHS, cp.CLARABEL]
    else:
        solvers = [cp.CLARABEL, cp.HIGHS]
    return solvers[:1] if settings.has_own_options else solvers


def _is_dense(program: ConeProgram) -> bool:
    """On a dense LP, the simplex method is many times faster than an interior-point one."""
    if (width := len(program.c)) < _LARGE:
        return False
    counts = np.bincount(program.A.indices)
    counts = counts[counts > 2]  # without bounds and magnitudes
    return len(counts) >= _LARGE and 4 * counts.sum() >= width * len(counts)


def run(program: ConeProgram, solver: Any, settings: Settings) -> Answer:
    """One call to a solver. It raises `cp.SolverError` if that is missing or cannot take it."""
    if settings.expired:
        return Answer(cp.USER_LIMIT)
    _require_room(program, solver)
    if GAP in settings.options and program.is_mixed_integer and program.offset:
        # The user's gap is relative to the whole objective, so the solver must see its constant.
        answer = run(program.with_offset_column(), solver, settings)
        bound = None if answer.bound is None else answer.bound - program.offset
        x = None if answer.x is None else answer.x[:-1]
        return Answer(answer.status, x, stats=answer.stats, bound=bound)
    if solver == cp.CLARABEL and not program.is_mixed_integer:
        if smaller := eliminate(program):
            return smaller.restore(run_clarabel(smaller.program, settings))
        return run_clarabel(program, settings)
    if solver == cp.HIGHS and program.is_linear:
        return run_highs(program, settings)
    if solver == cp.SCIP and not program.cones.beyond_second_order:
        answer = run_scip(program, settings)
        if answer.status == cp.SOLVER_ERROR and _OUTER in candidates(program, settings):
            return _run_outer(program, settings)
        return _with_multipliers(program, answer, settings)
    if solver == _OUTER:
        return _run_outer(program, settings)
    return run_named(program, solver, settings)


def _require_room(program: ConeProgram, solver: Any) -> None:
    (rows, columns), terms = program.A.shape, program.A.nnz
    for_term, for_line = _BYTES.get(solver, _THROUGH_CVXPY)
    if not fits(size := for_term * terms + for_line * (rows + columns)):
        what = f"A program of {rows:,} rows, {columns:,} columns and {terms:,} terms"
        require_memory(size, what)


def _with_multipliers(program: ConeProgram, answer: Answer, settings: Settings) -> Answer:
    """Those that SCIP gives for an LP are incomplete. Any optimum's will do, so HiGHS's serve."""
    if answer.status != cp.OPTIMAL or program.is_mixed_integer or not program.is_linear:
        return answer
    return replace(answer, z=run_highs(program, replace(settings, options={}, verbose=False)).z)


def _run_outer(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a program with integers and cones that SCIP does not take. The options are HiGHS's.

    By outer approximation (Lubin, Yamangil, Bent and Vielma 2018): HiGHS chooses the integers under
    linear relaxations of the cones, Clarabel finds the best point for that choice, and its
    multipliers give the cuts that keep the choice from looking better than it is. The two bounds
    meet in finite time.
    """
    conic, stats = replace(settings, options={}, verbose=False), SolverStats("HIGHS and CLARABEL")
    root = run_clarabel(program.without_integers(), conic)
    if root.status not in SOLVED:
        status = cp.settings.INFEASIBLE_OR_UNBOUNDED if root.status in UNBOUNDED else root.status
        return Answer(status, stats=stats)
    master, tried = _Relaxation(program), set()
    master.cut(root)
    best, value, size, bound = None, np.inf, 0.0, None
    while True:
        choice = run_highs(master.program(), settings)
        has_ray = choice.status in (*UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
        if has_ray and root.status == cp.OPTIMAL:
            # Rounding in the cuts has left a ray. The root's value is a bound all the same.
            master.floor(program.objective(root.point))
            choice = run_highs(master.program(), settings)
        if choice.status != cp.OPTIMAL or choice.x is None:
            # With a point in hand, "infeasible" can only be the master's rounding.
            empty = choice.status in INFEASIBLE and (not size or settings.cutoff(program) < value)
            settled = choice.status == cp.USER_LIMIT or empty
            return Answer(
                choice.status if settled else cp.SOLVER_ERROR, best, None, None, stats, bound
            )
        bound, whole = choice.bound, np.round(choice.x[:-1][program.integer]) + 0.0
        # Within the user's gap, the choice is as good as any that the relaxation allows.
        if (
            value - master.value(choice.x)
            <= (ROW_TOLERANCE if whole.tobytes() in tried else _OUTER_GAP) * size
        ):
            return Answer(cp.OPTIMAL, best, stats=stats, bound=bound)
        if whole.tobytes() in tried:  # its cuts were too inexact to rule it out
            status = cp.SOLVER_ERROR if best is None else cp.OPTIMAL_INACCURATE
            return Answer(status, best, stats=stats, bound=bound)
        tried.add(whole.tobytes())
        fixed = sp.eye_array(len(program.c), format="csr")[program.integer]
        rest = run_clarabel(program.with_equalities(fixed, whole), conic)
        if rest.status == cp.USER_LIMIT:
            return Answer(cp.USER_LIMIT, best, stats=stats, bound=bound)
        master.cut(rest)
        if rest.status in SOLVED and rest.x is not None and program.objective(rest.x) < value:
            best, value = rest.x, program.objective(rest.x)
            size = 1 + np.abs(program.c) @ np.abs(best) + abs(value - program.c @ best)


class _Relaxation:
    """The linear rows and the cuts so far, with one more variable for the quadratic cost."""

    def __init__(self, program: ConeProgram) -> None:
        self._program, linear = program, program.cones.linear
        A = sp.hstack([program.A, sp.csc_array((len(program.b), 1))], format="csr")
        self._curved, self._rows, self._limits = A[linear:], [A[:linear]], [program.b[:linear]]
        self._add(sp.csr_array(np.append(0 * program.c, -1.0)[None]), np.zeros(1))

    def _add(self, rows: sp.csr_array, limits: np.ndarray) -> None:
        self._rows.append(rows)
        self._limits.append(limits)

    def floor(self, value: float) -> None:
        """Keep the objective at or above a value."""
        self._add(sp.csr_array(-np.append(self._program.c, 1.0)[None]), np.array([-value]))

    def cut(self, answer: Answer) -> None:
        """A multiplier z lies in the dual cone, so zᵀ(b − Ax) ≥ 0 holds for each cone alone."""
        program, count = self._program, self._curved.shape[0]
        if count and answer.z is not None and np.isfinite(answer.z).all():
            z, sizes, starts = answer.z[-count:], program.cones.sizes, program.cones.starts
            largest = np.repeat(np.maximum.reduceat(np.abs(z), starts), sizes)
            cone = np.repeat(np.arange(len(sizes)), sizes)
            weights = sp.csr_array((z / np.where(largest, largest, 1.0), (cone, np.arange(count))))
            self._add(weights @ self._curved, weights @ program.b[-count:])
        if program.P is not None and answer.x is not None:
            slope = program.P @ answer.x
            self._add(sp.csr_array(np.append(slope, -1.0)[None]), np.array([slope @ answer.x / 2]))

    def program(self) -> ConeProgram:
        whole, b = self._program, np.concatenate(self._limits)
        cones = Cones(whole.cones.zero, len(b) - whole.cones.zero)
        integer, boolean = np.append(whole.integer, False), np.append(whole.boolean, False)
        A = sp.csc_array(sp.vstack(self._rows))
        c = np.append(whole.c, 1.0)
        return ConeProgram(c, A, b, cones, integer, boolean, None, whole.offset, whole.unit)

    def value(self, x: np.ndarray) -> float:
        return float(self._program.c @ x[:-1] + x[-1])
