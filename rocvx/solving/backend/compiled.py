"""A plain CVXPY problem, compiled for a solver."""

from __future__ import annotations

import cvxpy as cp

from rocvx.solving.outcome import Outcome
from rocvx.solving.settings import Settings


class Compiled:
    """Solves a problem that holds no uncertainty. `again` compiles it for reuse."""

    def __init__(self, problem: cp.Problem, again: bool = False) -> None:
        self.problem, self._again = problem, again

    def solve(self, settings: Settings) -> Outcome:
        """Leaves the point in the variables, and the duals in the constraints."""
        problem = self.problem
        if settings.expired:
            return Outcome(cp.USER_LIMIT)
        solver = settings.solver
        if solver is None:
            integer = cp.HIGHS if problem.is_qp() and problem.objective.expr.is_pwl() else cp.SCIP
            solver = integer if problem.is_mixed_integer() else cp.CLARABEL
        options = {"ignore_dpp": not (self._again and problem.is_dpp()), **settings.cvxpy}
        options |= settings.options_for(solver)
        try:
            problem.solve(solver=solver, verbose=settings.verbose, warm_start=False, **options)
        except cp.SolverError as error:
            if "failed" not in str(error):
                raise
            return Outcome(cp.SOLVER_ERROR, reason=str(error))
        return Outcome(problem.status, problem.value, {}, problem.solver_stats)
