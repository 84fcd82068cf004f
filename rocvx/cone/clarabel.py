"""Continuous cone programs, through Clarabel's own interface.

Clarabel factors one large matrix at each step. It looks at the clock only between steps, and it
ends the whole process when memory runs out. So where that factor may be too large for the time or
the memory, Clarabel is run in a process of its own.
"""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone import clarabel_call
from rocvx.cone.cones import SEMIDEFINITE
from rocvx.cone.memory import FEWER_TERMS, fits, free_memory, require_memory, too_large
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import Settings

_TOLERANCES = "tol_feas", "tol_gap_abs", "tol_gap_rel"
_USUAL, _TIGHT = 1e-8, 1e-11  # Clarabel's default, and that of a second try
_MANY_ROWS, _MANY_CONES = 10_000, 50  # see `_tolerance`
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
_SMALL = 1_000  # rows and columns: even a dense factor takes a few megabytes and a moment
_BLOCK_BYTES = 52  # for each pair of rows of one semidefinite cone
_FACTOR_BYTES = 100  # for each entry of the factor, with the copies of its matrix
_LARGE_BLOCK = 100  # rows: a semidefinite cone from this size on ties its columns together
_OPERATIONS, _TERMS = 2e9, 3e5  # what a slow core factors, and what it orders, in a second
_GRACE = 1.0  # seconds beyond a time limit, for the step under way
_SMALLER_BLOCKS = (
    'Name solver="SCS", which takes large matrices but is less exact. Or use fewer uncertain '
    "entries in one term; a Moments set needs no matrix with mad in place of cov."
)


def run_clarabel(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a program as if it had no integers."""
    given = settings.options_for(cp.CLARABEL, program)
    given.pop("accept_unknown", None)  # CVXPY's option; here every point is judged on its merits
    options = dict.fromkeys(_TOLERANCES, _tolerance(program, settings)) | given
    options["verbose"] = settings.verbose
    P = _no_curvature(len(program.c)) if program.P is None else sp.triu(program.P, format="csc")
    arguments = (P, program.c, program.A, program.b), program.cones.fields, options
    result: dict[str, Any] | None
    if _is_safe(program, settings.remaining) or not sys.executable:
        result = clarabel_call.call(*arguments)
    else:
        result = _call_apart(program, arguments, settings.remaining)
    if result is None:
        return Answer(cp.USER_LIMIT, stats=SolverStats(cp.CLARABEL))
    word, stats = result["status"], SolverStats(cp.CLARABEL, result["time"], None, result["steps"])
    status = _STATUSES.get(word, cp.SOLVER_ERROR)
    if word.startswith("Almost") and result["steps"] == given.get("max_iter"):
        status = cp.USER_LIMIT  # its word for a limit that came near the end
    if word == "MaxIterations" and "max_iter" not in given:
        status = cp.SOLVER_ERROR  # the limit is not the user's
    if "Infeasible" in word:
        return Answer(status, z=result["z"] if "Primal" in word else None, stats=stats)
    return Answer(status, result["x"], result["z"], result["s"], stats)


def _tolerance(program: ConeProgram, settings: Settings) -> float:
    """The errors of many rows add up, and one more iteration is cheaper than a second solve."""
    if settings.strict:
        return _TIGHT
    is_large = len(program.b) > _MANY_ROWS or len(program.cones.second_order) > _MANY_CONES
    return _USUAL / 20 if is_large else _USUAL


@lru_cache(maxsize=8)
def _no_curvature(size: int) -> sp.csc_array:
    return sp.csc_array((size, size))


def _is_safe(program: ConeProgram, seconds: float) -> bool:
    """Whether the factor surely fits in the memory, and one step in a small part of the time."""

    def allows(entries: float, operations: float) -> bool:
        step = operations / _OPERATIONS + program.A.nnz / _TERMS
        return step <= _GRACE + seconds / 4 and fits(_FACTOR_BYTES * entries)

    if sum(program.A.shape) <= _SMALL:
        return True
    _require_room_for_blocks(program)
    # Linear rows can be eliminated first, so at worst all the rest fills in.
    rest = sum(program.A.shape) - program.cones.linear
    return allows(program.A.nnz + rest**2 / 2, rest**3 / 3) or allows(*_factor_size(program))


def _require_room_for_blocks(program: ConeProgram) -> None:
    """Clarabel splits a semidefinite cone along its zeros. Without any, its size is certain."""
    cones, first = program.cones, len(program.cones.second_order)
    used = (np.bincount(program.A.indices, minlength=len(program.b)) > 0) | (program.b != 0)
    blocks = zip(
        cones.semidefinite, cones.linear + cones.starts[first:], cones.sizes[first:], strict=False
    )
    full = [(side, float(rows)) for side, start, rows in blocks if used[start : start + rows].all()]
    if full:
        what = f"In Clarabel, a semidefinite matrix of {max(full)[0]} rows"
        what += f" and {len(full) - 1} more" * (len(full) > 1)
        require_memory(_BLOCK_BYTES * sum(rows**2 for _, rows in full), what, _SMALLER_BLOCKS)


def _factor_size(program: ConeProgram) -> tuple[float, float]:
    """The entries of a factor and the operations to find it, in an order that is quick to tell.

    Rows and columns with many entries come last, and the others as a narrow band. Clarabel's own
    order is seldom worse.
    """
    (m, n), cones = program.A.shape, program.cones
    later = cones.linear + np.delete(np.arange(len(cones.kinds)), cones.starts)
    ties = sp.coo_array((np.ones(len(later), bool), (later, later - 1)), (m, m))  # within a cone
    P = _no_curvature(n) if program.P is None else program.P
    graph = sp.block_array([[P != 0, None], [program.A != 0, ties]], format="csr")
    graph = sp.csr_array(graph + graph.T + sp.eye_array(m + n, dtype=bool))
    is_hub = np.diff(graph.indptr) > max(16, math.sqrt(m + n) / 4)
    if cones.semidefinite:
        in_block = (cones.kinds == SEMIDEFINITE) & (
            np.repeat(cones.sizes, cones.sizes) >= _LARGE_BLOCK
        )
        is_hub[n + cones.linear :] |= in_block
    hubs, widths = float(is_hub.sum()), np.zeros(0)
    if not is_hub.all():
        rest = graph[~is_hub]
        to_hubs, rest = rest @ is_hub.astype(float), rest[:, ~is_hub]
        part = connected_components(rest, directed=False)[1]
        place = np.argsort(reverse_cuthill_mckee(rest, symmetric_mode=True))
        band = place - np.minimum.reduceat(place[rest.indices], rest.indptr[:-1])
        widths = 1 + band + np.minimum(np.bincount(part, to_hubs), hubs)[part]
    return widths.sum() + hubs**2 / 2, float(widths @ widths) + hubs**3 / 3


def _call_apart(
    program: ConeProgram, arguments: tuple[Any, ...], seconds: float
) -> dict[str, Any] | None:
    """`clarabel_call.call` in another process. None if the time ran out."""
    clarabel_call.settings_from(arguments[-1])  # a wrong option is the caller's to hear of
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result")
        try:
            done = subprocess.run(
                [sys.executable, "-P", clarabel_call.__file__, result],
                input=pickle.dumps((free_memory()[0], *arguments)),
                stderr=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                timeout=1.1 * seconds + _GRACE if math.isfinite(seconds) else None,
            )
        except subprocess.TimeoutExpired:
            return None
        if not done.returncode:
            return pickle.loads(result.read_bytes())
    said = done.stderr.decode(errors="replace").strip()
    if said and "memory" not in said.lower():  # the system's own kill leaves no word
        raise cp.SolverError(f"Clarabel's process failed: {said.splitlines()[-1]}")
    remedy = f'Name solver="{"HIGHS" if program.is_linear else "SCS"}", which needs less. '
    remedy += FEWER_TERMS
    raise too_large(
        "Clarabel ran out of memory for the factor of this program",
        _SMALLER_BLOCKS if program.cones.semidefinite else remedy,
    )
