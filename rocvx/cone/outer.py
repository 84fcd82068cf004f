"""Integer programs with exponential, power or semidefinite cones, which SCIP does not take.

Outer approximation (Lubin, Yamangil, Bent and Vielma 2018): HiGHS chooses the integers under linear
relaxations of the cones, Clarabel finds the best point for that choice, and its multipliers give
the cuts that keep the choice from looking better than it is. The two bounds meet in finite time.
"""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone.clarabel import run_clarabel
from rocvx.cone.cones import Cones
from rocvx.cone.highs import run_highs
from rocvx.cone.outcome import INFEASIBLE, SOLVED, UNBOUNDED
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import ROW_TOLERANCE, Settings

_GAP = 1e-7  # between the bounds, against the sizes of the objective's terms


def run_outer(program: ConeProgram, settings: Settings) -> Answer:
    """Solve any program with integers. The solver's options are HiGHS's."""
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
            <= (ROW_TOLERANCE if whole.tobytes() in tried else _GAP) * size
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
        own, b = self._program, np.concatenate(self._limits)
        cones = Cones(own.cones.zero, len(b) - own.cones.zero)
        integer, boolean = np.append(own.integer, False), np.append(own.boolean, False)
        A = sp.csc_array(sp.vstack(self._rows))
        c = np.append(own.c, 1.0)
        return ConeProgram(c, A, b, cones, integer, boolean, None, own.offset, own.unit)

    def value(self, x: np.ndarray) -> float:
        return float(self._program.c @ x[:-1] + x[-1])
