"""A plain CVXPY problem, compiled to a cone program, and solved at a sane scale."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.solver import Compilation, compiled_size
from rocvx.cone.attempts import solve_program
from rocvx.cone.cones import Cones
from rocvx.cone.live import WarmStart
from rocvx.cone.memory import require_memory
from rocvx.cone.model_file import write_model
from rocvx.cone.options import MODEL_FILE, OptionError, as_keywords, dialect_of, in_words_of
from rocvx.cone.outcome import INFEASIBLE, UNBOUNDED, Outcome
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scaling import KeptScaling, choose_scaling
from rocvx.cone.settings import Settings

# What the compiler and then any solver take at least, for each nonzero and each row or column.
_TERM_BYTES, _LINE_BYTES = 150, 400
_TERMS_A_SECOND = 5e6  # more than the compiler does on a fast core
_FOR_BISECTION = {"low", "high", "eps", "max_iters", "max_iters_interval_search"}


class Compiled:
    """Solves a problem that holds no uncertainty. `again` compiles it for reuse.

    `solve` is `program`, `solve_program` and `store` in turn. A method may replace the second.
    """

    def __init__(self, problem: cp.Problem, again: bool = False) -> None:
        self.problem, self._again = problem, again
        self._sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self._compilation: Compilation | None = None
        self._scaling = KeptScaling() if again else choose_scaling
        self._warm = WarmStart()

    def solve(self, settings: Settings) -> Outcome:
        """Leaves the point in the variables, and the duals in the constraints."""
        if settings.expired:
            return Outcome(cp.USER_LIMIT)
        if "qcp" in settings.cvxpy and self.problem.is_dcp():  # it needs no bisection
            settings = replace(
                settings, cvxpy={k: v for k, v in settings.cvxpy.items() if k != "qcp"}
            )
        if not settings.is_conic or not self.problem.variables():
            return self._by_cvxpy(settings)
        if self._compilation is None and self._size[0] > _TERMS_A_SECOND * (settings.remaining + 1):
            self._require_room()
            return Outcome(cp.USER_LIMIT)  # CVXPY's compiler cannot be stopped
        program = self.program(settings)
        is_known = settings.solver is None or dialect_of(settings.solver)
        if MODEL_FILE in settings.options and is_known:
            used = [v for v in self.problem.variables() if v.id in self.columns]
            write_model(program, {v: self.columns[v.id] for v in used}, settings)
        warm = self._warm.solve(program, settings) if settings.warm else None
        return self.store(warm or solve_program(program, settings, self._scaling))

    def program(self, settings: Settings) -> ConeProgram:
        """The cone program at the Parameters' present values. It minimizes."""
        compilation = self._compilation
        if compilation is None or not compilation.follows_parameters:
            if compilation:  # compiled anew, it may have other rows, which no kept scaling suits
                self._scaling = choose_scaling
            self._require_room()
            compilation = self._compilation = Compilation(self.problem, self._again, settings.cvxpy)
            self._cones = Cones(*compilation.cones)
        P, c, offset, A, b = compilation.data()
        P = sp.csc_array(P) if P is not None and P.data.any() else None
        finite = np.isfinite(c.sum() + A.data.sum() + (0.0 if P is None else P.data.sum()))
        if not finite or np.isnan(b).any() or np.isinf(b[self._cones.linear :]).any():
            raise ValueError("The model holds NaN or inf. Look at its constants and Parameters.")
        whole = compilation.integer, compilation.boolean
        self._program = ConeProgram(c, A, b, self._cones, *whole, P, offset, self._sense).settled()
        if settings.relaxes:
            self._program = self._program.without_integers()
        return self._program

    @cached_property
    def _size(self) -> tuple[float, float]:
        return compiled_size(self.problem)

    def _require_room(self) -> None:
        terms, lines = self._size
        what = f"The model, with about {terms:,.0f} terms in {lines:,.0f} rows and decisions,"
        require_memory(_TERM_BYTES * terms + _LINE_BYTES * lines, what)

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
            if self._compilation.integer.any():
                self._compilation.store_unrounded(answer.x)
            value = np.float64(program.users_value(program.objective(answer.x)))
        elif answer.status in (*INFEASIBLE, *UNBOUNDED):
            value = np.float64(self._sense * (np.inf if answer.status in INFEASIBLE else -np.inf))
        if answer.bound is not None and answer.status == cp.USER_LIMIT:
            bound = program.users_value(answer.bound)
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
        bisects = "qcp" in settings.cvxpy
        options = settings.general_options(problem.is_mixed_integer() and not bisects)
        if bisects and (unused := options.keys() - _FOR_BISECTION):
            raise OptionError(
                f"With qcp=True, CVXPY bisects and passes no option on to the solver. Leave out "
                f"{' and '.join(map(str, unused))}; max_iters limits the bisection."
            )
        if solver is not None and not bisects:
            options = as_keywords(solver, in_words_of(solver, options))
        options |= settings.cvxpy
        problem.solve(solver=solver, verbose=settings.verbose, warm_start=False, **options)
        status = (
            cp.USER_LIMIT if settings.expired and problem.status != cp.OPTIMAL else problem.status
        )
        has_value = status != cp.USER_LIMIT or problem.status in cp.settings.SOLUTION_PRESENT
        return Outcome(status, problem.value if has_value else None, {}, problem.solver_stats)
