"""Solving a program until an answer can be believed: rescaled, more tightly, by another solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.cone.accuracy import Errors, measure, units
from rocvx.cone.outcome import INFEASIBLE, SOLVED, UNBOUNDED
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.scaling import Scaling, choose_scaling, fit_scaling
from rocvx.cone.settings import GROSS_ERROR, Settings
from rocvx.cone.solvers import candidates, run

_NO_OPTIMUM = (*INFEASIBLE, *UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
_WILD = 1e9
_POLISH_MARGIN = 10  # branch and bound may use all of its tolerance on each row
_POLISH_SECONDS = 0.25  # beyond a time limit, to make the best point found a safe one
_REMEDY = (
    "Look for numbers of very unlike size within one row, such as a big-M, and for constraints "
    "that leave no room inside them; or name another solver."
)


def solve_program(
    program: ConeProgram,
    settings: Settings,
    choose: Callable[[ConeProgram], Scaling] = choose_scaling,
) -> Answer:
    """The answer in the program's own units. A status other than a limit is confirmed.

    `choose` gives the first scaling to try.
    """
    return _Search(program, settings).solve(
        fit_scaling(program) if settings.strict else choose(program)
    )


class _Search:
    """The attempts at one program. With `confirms`, a claim that there is no optimum is tested."""

    def __init__(self, program: ConeProgram, settings: Settings, confirms: bool = True) -> None:
        self._program, self._settings, self._confirms = program, settings, confirms
        self._doubted: list[tuple[Errors, Answer]] = []
        self._claims: list[Answer] = []
        self._near: np.ndarray | None = None

    def solve(self, scaling: Scaling) -> Answer:
        program, settings = self._program, self._settings
        first, *others = candidates(program, settings)
        answer = self._attempt(scaling, first, settings)
        for number, solver in enumerate([first, *(others or [first]), first]):
            if answer is not None:
                return answer
            if number == 2 and not self._doubted:
                scaling = Scaling()  # the model as it was written is the last resort
            else:
                scaling = fit_scaling(program, self._near, limits_bind=bool(number))
            answer = self._attempt(scaling, solver, replace(settings, strict=number < 2))
        return answer or self._best_effort()

    def _attempt(self, scaling: Scaling, solver: Any, settings: Settings) -> Answer | None:
        """An answer that ends the search, or None."""
        scaled, tolerance = scaling.apply(self._program), settings.tolerance
        answer = run(scaled, solver, settings)
        if answer.status in _NO_OPTIMUM:
            self._claims.append(answer := scaling.restore(answer))
            # Where the fit has left a constant this large, it may have gone wrong.
            if scaling.columns is not None and np.abs(scaled.b).max(initial=0) > _WILD:
                return None
            return self._confirmed(answer)
        if answer.x is None:
            return self._at_limit(scaling.restore(answer))
        shift, answer = 0.0, replace(answer, units=units(scaled))
        if scaled.is_mixed_integer:
            answer, shift = _polished(scaled, answer, settings)
        errors, restored = measure(scaled, answer), scaling.restore(answer)
        if answer.status == cp.USER_LIMIT:
            safe = errors.rows <= tolerance
            return self._at_limit(replace(restored, x=restored.x if safe else None, z=None))
        # Multipliers prove a point optimal, whatever the solver thought of it.
        credible = answer.status == cp.OPTIMAL or answer.z is not None
        if credible and max(errors.largest, shift) <= tolerance:
            return replace(restored, status=cp.OPTIMAL)
        lenient = measure(scaled, answer, wary=False)
        if answer.status in SOLVED or (credible and lenient.largest <= GROSS_ERROR):
            least = max(lenient.objective, shift, 0.0 if credible else 2 * tolerance)
            self._doubted.append((Errors(lenient.rows, least), restored))
            self._near = restored.x if np.isfinite(lenient.largest) else None
        return None

    def _at_limit(self, answer: Answer) -> Answer | None:
        if answer.status != cp.USER_LIMIT:
            return None
        safe = [each for errors, each in self._doubted if errors.rows <= self._settings.tolerance]
        if answer.x is None and safe:
            return replace(safe[-1], status=cp.USER_LIMIT, z=None)
        return answer

    def _confirmed(self, claim: Answer) -> Answer | None:
        if not self._confirms:  # two attempts that agree must do
            agreed = len(self._claims) > 1 and not self._doubted
            return replace(claim, status=cp.INFEASIBLE) if agreed else None
        if self._verdict is None:
            return None
        proof = claim.z if self._verdict == cp.INFEASIBLE else None
        return Answer(self._verdict, z=proof, stats=claim.stats)

    @cached_property
    def _point(self) -> Answer:
        """The search for any feasible point."""
        program = replace(self._program, c=np.zeros_like(self._program.c), P=None)
        search = _Search(program, self._settings, confirms=False)
        search._claims += [claim for claim in self._claims if claim.status == cp.INFEASIBLE]
        return search.solve(fit_scaling(program))

    @cached_property
    def _verdict(self) -> str | None:
        """Infeasible if no point exists; unbounded if one does, and a direction improves on it."""
        if self._point.status != cp.OPTIMAL:
            return (
                self._point.status if self._point.status in (cp.INFEASIBLE, cp.USER_LIMIT) else None
            )
        directions = _directions(self._program)
        settings = replace(self._settings, strict=True)
        if self._program.is_mixed_integer:
            settings = _any_solver(settings)
        ray = _Search(directions, settings, confirms=False).solve(fit_scaling(directions))
        if ray.status == cp.USER_LIMIT:
            return ray.status
        return cp.UNBOUNDED if ray.status == cp.OPTIMAL else None

    def _best_effort(self) -> Answer:
        """What can be said when no attempt was beyond doubt."""
        if self._doubted:
            errors, answer = min(reversed(self._doubted), key=lambda each: each[0].largest)
            if errors.largest <= self._settings.tolerance:
                return replace(answer, status=cp.OPTIMAL)
            if errors.objective <= GROSS_ERROR or errors.rows > self._settings.tolerance:
                reason = (
                    f"The solution is accurate only to about {errors.largest:.0e} of the size of "
                    f"its terms, however the model is scaled. {_REMEDY}"
                )
                return replace(answer, status=cp.OPTIMAL_INACCURATE, reason=reason)
        elif self._claims and self._confirms:
            said, feasible = self._claims[-1], self._point.status == cp.OPTIMAL
            reason = "The model appears to be {}, but that could not be confirmed. " + _REMEDY
            if said.status in INFEASIBLE and not feasible:
                status, reason = cp.INFEASIBLE_INACCURATE, reason.format("infeasible")
                return Answer(status, stats=said.stats, reason=reason)
            # Along a curve, such as log x, an objective can grow without any one direction.
            if said.status in UNBOUNDED and feasible and not self._program.is_linear:
                status, reason = cp.UNBOUNDED_INACCURATE, reason.format("unbounded")
                return Answer(status, stats=said.stats, reason=reason)
        reason = f"No solver gave an answer that could be confirmed, at any scale. {_REMEDY}"
        return Answer(cp.SOLVER_ERROR, reason=reason)


def _any_solver(settings: Settings) -> Settings:
    """For a continuous program that serves an integer one, which the user's options are for."""
    return replace(settings, solver=None, options={}, verbose=False, prefer="simplex")


def _directions(program: ConeProgram) -> ConeProgram:
    """The directions that keep a point feasible for ever, and lower the objective by 1."""
    held = [
        sp.csr_array(program.c[None]),
        sp.eye_array(len(program.c), format="csr")[program.boolean],
    ]
    held += [] if program.P is None else [program.P]
    A, none = sp.vstack(held), np.zeros_like(program.integer)
    cone = ConeProgram(
        np.zeros_like(program.c), program.A, np.zeros_like(program.b), program.cones, none, none
    )
    return cone.with_equalities(A, -1.0 * (np.arange(A.shape[0]) == 0)).settled()


def _polished(program: ConeProgram, answer: Answer, settings: Settings) -> tuple[Answer, float]:
    """The answer with whole integers and the best values beside them, and what that cost.

    An integer that is off by 1e-6 can switch on a big-M, so rounding alone is not enough.
    """
    x = np.where(program.integer, np.round(answer.point) + 0.0, answer.point)
    rounded = replace(answer, x=x, z=None)
    exact = measure(program, rounded).rows <= settings.tolerance / _POLISH_MARGIN**2
    if not (program.integer.all() or (exact and program.is_linear)):
        deadline = settings.deadline + _POLISH_SECONDS
        fixed, free = program.at_integers(x), replace(_any_solver(settings), deadline=deadline)
        rest = _Search(fixed, free, confirms=False).solve(Scaling())
        if rest.status == cp.OPTIMAL:
            x[~program.integer] = rest.x
    size = np.abs(program.c) @ (np.abs(x) + units(program)) + abs(
        program.objective(x) - program.c @ x
    )
    loss = max(program.objective(x) - program.objective(answer.point), 0.0)
    return rounded, loss / (_POLISH_MARGIN * size) if size else 0.0
