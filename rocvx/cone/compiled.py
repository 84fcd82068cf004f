"""A plain CVXPY problem, compiled to a cone program, and solved at a sane scale."""

from __future__ import annotations

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import Compilation
from rocvx.cone.attempts import solve_program
from rocvx.cone.outcome import INFEASIBLE, UNBOUNDED, Outcome
from rocvx.cone.program import Answer, ConeProgram, Cones
from rocvx.cone.scaling import KeptScaling, choose_scaling
from rocvx.cone.settings import Settings


class Compiled:
    """Solves a problem that holds no uncertainty. `again` compiles it for reuse.

    `solve` is `program`, `solve_program` and `store` in turn. A method may replace the second.
    """

    def __init__(self, problem: cp.Problem, again: bool = False) -> None:
        self.problem, self._again = problem, again
        self._sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self._compilation: Compilation | None = None
        self._scaling = KeptScaling() if again else choose_scaling

    def solve(self, settings: Settings) -> Outcome:
        """Leaves the point in the variables, and the duals in the constraints."""
        if settings.expired:
            return Outcome(cp.USER_LIMIT)
        if not settings.is_conic or not self.problem.variables():
            return self._by_cvxpy(settings)
        return self.store(solve_program(self.program(settings), settings, self._scaling))

    def program(self, settings: Settings) -> ConeProgram:
        """The cone program at the Parameters' present values. It minimizes."""
        own = self._compilation
        if own is None or not own.follows_parameters:
            self._scaling = choose_scaling if own else self._scaling  # the rows may be others
            own = self._compilation = Compilation(self.problem, self._again, settings.cvxpy)
            dims = own.cones
            powers = [(a, 1 - a) for a in dims.p3d] + [tuple(a) for a in getattr(dims, "pnd", ())]
            self._cones = Cones(
                dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(powers)
            )
        P, c, offset, A, b = own.data()
        P = sp.csc_array(P) if P is not None and P.data.any() else None
        finite = np.isfinite(c.sum() + A.data.sum() + (0.0 if P is None else P.data.sum()))
        if not finite or np.isnan(b).any() or np.isinf(b[self._cones.linear :]).any():
            raise ValueError("The model holds NaN or inf. Look at its constants and Parameters.")
        self._program = ConeProgram(
            c, A, b, self._cones, own.integer, own.boolean, P, offset
        ).settled()
        if settings.relaxes:
            self._program = self._program.without_integers()
        return self._program

    @property
    def columns(self) -> dict[int, slice]:
        """By a variable's id, its entries of the program's x, in CVXPY's column order.

        A symmetric, diagonal or sparse variable has fewer of them than entries.
        """
        assert self._compilation is not None
        return self._compilation.columns

    def store(self, answer: Answer) -> Outcome:
        """Put an answer to the latest `program`, in that program's units, into the problem."""
        assert self._compilation is not None
        program, value, bound = self._program, None, None
        added = slice(self._cones.linear, program.cones.linear)  # the bounds of relaxed booleans
        self._compilation.store(answer.x, None if answer.z is None else np.delete(answer.z, added))
        if answer.x is not None:
            if self._compilation.integer.any() and not program.is_mixed_integer:
                self._compilation.store_fractions(answer.x)
            value = np.float64(self._sense * (program.objective(answer.x) + program.offset))
        elif answer.status in (*INFEASIBLE, *UNBOUNDED):
            value = np.float64(self._sense * (np.inf if answer.status in INFEASIBLE else -np.inf))
        if answer.bound is not None and answer.status == cp.USER_LIMIT:
            bound = self._sense * (answer.bound + program.offset)
        units = None if answer.units is None else partial(self._units, answer.units)
        return Outcome(answer.status, value, {}, answer.stats, answer.reason, bound, units)

    def _units(self, units: np.ndarray) -> dict[int, np.ndarray]:
        return {key: units[where] for key, where in self.columns.items()}

    def _by_cvxpy(self, settings: Settings) -> Outcome:
        """Geometric, quasiconvex and constant problems go to CVXPY whole, and are not scaled."""
        problem, solver = self.problem, settings.solver
        if solver is None and "nlp" not in settings.cvxpy and "requires_grad" not in settings.cvxpy:
            finite = any(isinstance(each, cp.FiniteSet) for each in problem.constraints)
            solver = cp.SCIP if finite or problem.is_mixed_integer() else cp.CLARABEL
        options = settings.cvxpy | settings.options_for(solver)
        problem.solve(solver=solver, verbose=settings.verbose, warm_start=False, **options)
        return Outcome(problem.status, problem.value, {}, problem.solver_stats)
