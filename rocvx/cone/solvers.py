"""Which solver takes a program. Each solver's file has its options and reads its statuses."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.elimination import without_restatements
from rocvx.cone.highs import run_highs
from rocvx.cone.memory import fits, require_memory
from rocvx.cone.named import run_named
from rocvx.cone.options import GAP
from rocvx.cone.outer import run_outer
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scip import run_scip
from rocvx.cone.settings import Settings

_LARGE = 50  # rows and columns: below this, either method takes about a millisecond
_OUTER = "outer approximation"
# The bytes that a solver takes at its start, for each nonzero and for each row or column.
_BYTES = {cp.CLARABEL: (100, 400), cp.HIGHS: (150, 450), cp.SCIP: (500, 1500)}
_THROUGH_CVXPY = 250, 550


def candidates(program: ConeProgram, settings: Settings) -> list[Any]:
    """The solver for a program, and after it any that can give a second opinion."""
    if settings.solver is not None:
        return [settings.solver]
    if program.is_mixed_integer and program.cones.beyond_second_order:
        found = [_OUTER]
    elif program.is_mixed_integer:
        found = [cp.HIGHS, cp.SCIP] if program.is_linear else [cp.SCIP, _OUTER]
    elif not program.is_linear or settings.has_own_options:
        found = [cp.CLARABEL]
    elif settings.prefer in ("simplex", "ipm") or (settings.prefer is None and _is_dense(program)):
        found = [cp.HIGHS, cp.CLARABEL]
    else:
        found = [cp.CLARABEL, cp.HIGHS]
    return found[:1] if settings.has_own_options else found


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
        return Answer(
            answer.status,
            None if answer.x is None else answer.x[:-1],
            stats=answer.stats,
            bound=bound,
        )
    if solver == cp.CLARABEL and not program.is_mixed_integer:
        return without_restatements(program, lambda smaller: run_clarabel(smaller, settings))
    if solver == cp.HIGHS and program.is_linear:
        return run_highs(program, settings)
    if solver == cp.SCIP and not program.cones.beyond_second_order:
        return _with_multipliers(program, run_scip(program, settings), settings)
    if solver == _OUTER:
        return run_outer(program, settings)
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
