"""Linear programs, with or without integers, through HiGHS's own interface."""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.cone.lp import LinearProgram
from rocvx.cone.options import TIME
from rocvx.cone.program import Answer, BoundRows, ConeProgram
from rocvx.cone.settings import INTEGER_GAP, Settings

_TOLERANCES = "primal_feasibility_tolerance", "dual_feasibility_tolerance"
_USUAL: dict[str, Any] = dict.fromkeys(_TOLERANCES, 1e-7) | {"mip_rel_gap": INTEGER_GAP}
_TIGHT = dict.fromkeys([*_TOLERANCES, "mip_feasibility_tolerance"], 1e-9)
# In an LP with this share of its cells filled, presolve finds little and can triple the time.
_FULL, _MANY_TERMS = 0.9, 2_500


def run_highs(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a linear program once."""
    return HighsModel(program).run(settings)


class HighsModel:
    """A linear program inside HiGHS, where a row with one entry is a bound.

    Attributes
    ----------
    program : ConeProgram
    lp : LinearProgram
        The live model. Rows and columns that are added to it come after the program's own, in the
        answer's `z` and `x` too.
    """

    def __init__(self, program: ConeProgram) -> None:
        self.program, self._bounds = program, BoundRows(program)
        rest, columns = self._bounds.rest, (self._bounds.lower, self._bounds.upper)
        rows = np.where(rest < program.cones.zero, program.b[rest], -np.inf), program.b[rest]
        A, options = program.A[rest], _USUAL
        if not program.is_mixed_integer and A.nnz >= max(_FULL * math.prod(A.shape), _MANY_TERMS):
            options = options | {"presolve": "off"}
        self.lp = LinearProgram(program.c, A, rows, columns, program.integer, **options)

    def run(self, settings: Settings) -> Answer:
        """Solve the model as it now stands, from the last basis if there is one."""
        options = (_TIGHT if settings.strict else {}) | settings.options_for(cp.HIGHS, self.program)
        options.pop(TIME, None)
        if settings.prefer in ("simplex", "ipm") and not self.lp.is_mixed_integer:
            crossover = "on" if settings.strict else "off"
            options = {"solver": settings.prefer, "run_crossover": crossover} | options
        logs = settings.verbose or "log_file" in options
        self.lp.set_options(**{"output_flag": logs, "log_to_console": settings.verbose} | options)
        return self._answer(self.lp.run(settings.deadline))

    def _answer(self, status: str) -> Answer:
        lp, stats = self.lp, self.lp.stats()
        restate_objective(stats.extra_stats, self.program)
        if status == cp.INFEASIBLE:
            return Answer(status, z=self._proof(), stats=stats)
        if status != cp.OPTIMAL and not (status == cp.USER_LIMIT and lp.has_point):
            return Answer(status, stats=stats, bound=lp.bound)
        z = self._multipliers(lp.row_duals, lp.column_duals) if lp.has_duals else None
        return Answer(status, lp.x, z, None, stats, lp.bound)

    def _proof(self) -> np.ndarray | None:
        """The multipliers that show infeasibility, where HiGHS has them."""
        ray, rest = self.lp.dual_ray(), self._bounds.rest
        if ray is None or len(ray) != len(rest):
            return None
        return self._multipliers(ray, -(ray @ self.program.A[rest]))

    def _multipliers(self, of_rows: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        first = len(self._bounds.rest)  # of the rows that were added
        return np.append(self._bounds.multipliers(-of_rows[:first], of_columns), -of_rows[first:])


def restate_objective(info: Any, program: ConeProgram) -> None:
    """Turn HiGHS's figures of the program's objective into figures of the user's."""
    value, bound = info.objective_function_value, info.mip_dual_bound
    info.objective_function_value = program.users_value(value)
    if program.is_mixed_integer:
        info.mip_dual_bound, info.mip_gap = (
            program.users_value(bound),
            program.users_gap(value, bound),
        )
    if 0 < getattr(info, "max_complementarity_violation", 0) < np.inf:
        info.max_complementarity_violation *= abs(program.unit)


def restate_residuals(answer: Answer, program: ConeProgram) -> None:
    """Measure HiGHS's residuals anew, in the units of the program before it was scaled."""
    info = getattr(answer.stats, "extra_stats", None)
    if answer.x is None or not hasattr(info, "max_primal_infeasibility"):
        return
    excess = program.A @ answer.x - program.b
    errors = {"primal": np.append(abs(excess[: program.cones.zero]), excess[program.cones.zero :])}
    if answer.z is not None:
        errors["dual"] = np.abs(program.reduced_costs(answer.x, answer.z))
    for kind, each in errors.items():
        largest = float(each.max(initial=0.0))
        setattr(info, f"max_{kind}_infeasibility", largest)
        setattr(info, f"max_{kind}_residual_error", largest)
        setattr(info, f"sum_{kind}_infeasibilities", float(each[each > 0].sum()))
