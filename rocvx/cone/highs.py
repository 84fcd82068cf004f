"""Linear programs, with or without integers, through HiGHS's own interface."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import SolverStats
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import INTEGER_GAP, Settings
from rocvx.cone.threads import thread_pool

# By default HiGHS stops 0.01% short of an integer optimum, and reads entries up to 1e-9 as zero.
_DEFAULTS = {"mip_rel_gap": INTEGER_GAP, "mip_abs_gap": 0.0, "small_matrix_value": 1e-12}
_TIGHT = dict.fromkeys(
    ["primal_feasibility_tolerance", "dual_feasibility_tolerance", "mip_feasibility_tolerance"],
    1e-9,
)
_STATUSES = {
    "kOptimal": cp.OPTIMAL,
    "kInfeasible": cp.INFEASIBLE,
    "kUnbounded": cp.UNBOUNDED,
    "kUnboundedOrInfeasible": cp.settings.INFEASIBLE_OR_UNBOUNDED,
    **dict.fromkeys(["kTimeLimit", "kIterationLimit", "kSolutionLimit"], cp.USER_LIMIT),
    **dict.fromkeys(["kObjectiveBound", "kObjectiveTarget", "kInterrupt"], cp.USER_LIMIT),
}
_COUNTS = ("simplex", "ipm", "crossover")


def run_highs(program: ConeProgram, settings: Settings) -> Answer:
    """Solve a linear program once."""
    return HighsModel(program).run(settings)


def load(
    highs: highspy.Highs,
    c: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    A: sp.csc_array,
    limits: tuple[np.ndarray, np.ndarray],
    integer: np.ndarray,
) -> highspy.HighsStatus:
    """Have `highs` minimize c·x, with x between its `bounds` and A x between its `limits`."""
    return highs.passModel(
        *(len(c), A.shape[0], A.nnz, int(highspy.MatrixFormat.kColwise), 1, 0.0),
        *(c, *bounds, *limits),
        *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
        integer.astype(np.int32),
    )


class HighsModel:
    """A linear program inside HiGHS, where a row with one entry is a bound.

    Attributes
    ----------
    highs : highspy.Highs
        The live model. Rows and columns that are added to it come after the program's own, in the
        answer's `z` and `x` too.
    lower, upper : ndarray
        The bounds of the program's columns.
    """

    def __init__(self, program: ConeProgram) -> None:
        self._program, m, A = program, len(program.b), program.A
        single = np.bincount(A.indices, A.data != 0, m) == 1
        single[: program.cones.zero] = False
        entries = np.flatnonzero(single[A.indices] & (A.data != 0))
        self._bounds = row, column, weight = (
            A.indices[entries],
            program.column[entries],
            A.data[entries],
        )
        self.lower, self.upper = np.where(program.boolean, [[0.0], [1.0]], [[-np.inf], [np.inf]])
        limit = program.b[row] / weight
        np.maximum.at(self.lower, column[weight < 0], limit[weight < 0])
        np.minimum.at(self.upper, column[weight > 0], limit[weight > 0])
        self._rows = np.flatnonzero(~single)
        rest, top = sp.csc_array(A[self._rows]), program.b[self._rows]
        bottom = np.where(self._rows < program.cones.zero, top, -np.inf)
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self._set(_DEFAULTS)
        self._status = load(
            self.highs, program.c, (self.lower, self.upper), rest, (bottom, top), program.integer
        )

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            if self.highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"HiGHS does not take the option {name}={value!r}.")

    def run(self, settings: Settings) -> Answer:
        """Solve the model as it now stands, from the last basis if there is one."""
        highs, mixed = self.highs, self._program.is_mixed_integer
        options = (_TIGHT if settings.strict else {}) | settings.options_for(cp.HIGHS)
        if "time_limit" in options and not mixed:  # for an LP, its clock runs on between solves
            options["time_limit"] += highs.getRunTime()
        if settings.prefer in ("simplex", "ipm") and not mixed:
            crossover = "on" if settings.strict else "off"
            options = {"solver": settings.prefer, "run_crossover": crossover} | options
        self._set({"output_flag": settings.verbose} | options)
        if self._status == highspy.HighsStatus.kError:
            return Answer(cp.SOLVER_ERROR, stats=SolverStats(cp.HIGHS))
        by_simplex = not mixed and options.get("solver", "simplex") == "simplex"
        serial = by_simplex and not options.keys() & {"parallel", "simplex_strategy"}
        with thread_pool(settings.options.get("threads", 0), serial=serial) as threads:
            self._set({"threads": threads})
            highs.run()
            return self._answer()  # a proof of infeasibility may take another run

    def _answer(self) -> Answer:
        highs, mixed = self.highs, self._program.is_mixed_integer
        status, info = _STATUSES.get(highs.getModelStatus().name, cp.SOLVER_ERROR), highs.getInfo()
        steps = sum(max(getattr(info, f"{kind}_iteration_count"), 0) for kind in _COUNTS)
        # HiGHS's own record cannot be copied or pickled.
        facts = {name: getattr(info, name) for name in dir(info) if not name.startswith("_")}
        extra = SimpleNamespace(**{k: v for k, v in facts.items() if isinstance(v, int | float)})
        stats = SolverStats(cp.HIGHS, highs.getRunTime(), None, steps, extra)
        bound = info.mip_dual_bound if mixed and np.isfinite(info.mip_dual_bound) else None
        solution = highs.getSolution()
        if status == cp.INFEASIBLE and not mixed:
            return Answer(status, z=self._proof(), stats=stats)
        if status != cp.OPTIMAL and not (status == cp.USER_LIMIT and solution.value_valid):
            return Answer(status, stats=stats, bound=bound)
        z = None
        if solution.dual_valid and not mixed:
            z = self._multipliers(np.array(solution.row_dual), np.array(solution.col_dual))
        return Answer(status, np.array(solution.col_value), z, None, stats, bound)

    def _proof(self) -> np.ndarray | None:
        """The multipliers that show infeasibility, where HiGHS has them."""
        _, found, ray = self.highs.getDualRay()
        if not found or len(ray) != len(self._rows):
            return None
        return self._multipliers(ray, -(ray @ self._program.A[self._rows]))

    def _multipliers(self, of_rows: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        """Each reduced cost goes to one of the rows that gave its column the binding bound."""
        (row, column, weight), z = self._bounds, np.zeros(len(self._program.b))
        z[self._rows] = -of_rows[: len(self._rows)]
        price = -of_columns[column] / weight
        bound = np.where(weight > 0, self.upper[column], self.lower[column])
        binding = np.flatnonzero((price > 0) & (self._program.b[row] / weight == bound))
        binding = binding[np.unique(column[binding], return_index=True)[1]]
        z[row[binding]] = price[binding]
        return np.append(z, -of_rows[len(self._rows) :])
