"""Solving a program until an answer can be believed: rescaled, more tightly, by another solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.cone.accuracy import Errors, measure, units
from rocvx.cone.highs import restate_residuals
from rocvx.cone.origin import cancels, far_origin, moved, moved_back
from rocvx.cone.outcome import INFEASIBLE, SOLVED, UNBOUNDED
from rocvx.cone.program import Answer, BoundRows, ConeProgram
from rocvx.cone.scaling import Scaling, choose_scaling, fit_scaling
from rocvx.cone.settings import GROSS_ERROR, Settings
from rocvx.cone.solvers import candidates, run

_NO_OPTIMUM = (*INFEASIBLE, *UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
_WILD = 1e9  # a scaled constant: beside it, no solver can tell the others from zero
_FAR = 1e6  # units of a column: an inaccurate point beyond this is on its way to infinity
_MOST_MOVES = 2  # of the origin: the first answer may be too rough to show every far entry
_POLISH_MARGIN = 10  # branch and bound may use all of its tolerance on each row
_POLISH_SECONDS = 0.25  # beyond a time limit, to make the best point found a safe one
_RELAXATION_TIME = 0.25  # the share of a time limit that may go to asking if there is a bound
_REMEDY = (
    "Look for numbers of very unlike size within one row, such as a big-M, and for constraints "
    "that leave no room inside them; or name another solver."
)
_NO_BOUND = (
    "No bound on the objective could be proved, so the model may be unbounded and this solution "
    "far from optimal. Give the variables bounds."
)


def _with_limits_binding(program: ConeProgram, near: np.ndarray | None) -> Scaling:
    return fit_scaling(program, near, limits_bind=True)


def _as_written(program: ConeProgram, near: np.ndarray | None) -> Scaling:
    """The last resort, unless an earlier try came near enough to show the units."""
    return Scaling() if near is None else _with_limits_binding(program, near)


class _Retry(NamedTuple):
    scaling: Callable[[ConeProgram, np.ndarray | None], Scaling]  # given the latest doubtful point
    strict: bool  # to tighter tolerances
    second_opinion: bool  # by another solver, if one may be asked


# Each follows an answer that could not be believed.
_RETRIES = (
    _Retry(fit_scaling, strict=True, second_opinion=False),
    _Retry(_with_limits_binding, strict=True, second_opinion=True),
    _Retry(_as_written, strict=False, second_opinion=False),
)


def solve_program(
    program: ConeProgram,
    settings: Settings,
    choose: Callable[[ConeProgram], Scaling] = choose_scaling,
) -> Answer:
    """The answer in the program's own units. Optimal, infeasible and unbounded are confirmed.

    `choose` gives the first scaling to try.
    """
    scaling = fit_scaling(program) if settings.strict else choose(program)
    answer = _about_its_point(program, settings, _Attempts(program, settings).solve(scaling))
    restate_residuals(answer, program)
    return answer


def _about_its_point(
    program: ConeProgram, settings: Settings, answer: Answer, moves: int = _MOST_MOVES
) -> Answer:
    """The answer again, with the origin at its far entries, if it has any."""
    origin = far_origin(program, answer) if moves and answer.status in SOLVED else None
    if origin is None or (program.is_mixed_integer and not _cancels(program, settings, answer)):
        return answer
    near = moved(program, origin)
    closer = _Attempts(near, settings).solve(choose_scaling(near))
    closer = _about_its_point(near, settings, closer, moves - 1)
    # After a second move, the constants are so small that their rounding can look like a conflict.
    is_settled = closer.status == cp.OPTIMAL or (
        closer.status == cp.INFEASIBLE and moves == _MOST_MOVES
    )
    return moved_back(closer, program, origin) if is_settled else answer


def _cancels(program: ConeProgram, settings: Settings, answer: Answer) -> bool:
    """`cancels`, by the multipliers that a program has once its integers are fixed."""
    fixed = program.at_integers(answer.point)
    rest = _Attempts(fixed, _any_solver(settings)).solve(choose_scaling(fixed))
    value = program.objective(answer.point) + program.offset
    return rest.status not in SOLVED or cancels(fixed, rest, value)


class _Attempts:
    """The attempts at one program. With `confirms`, a claim that there is no optimum is tested."""

    def __init__(self, program: ConeProgram, settings: Settings, confirms: bool = True) -> None:
        self._program, self._settings, self._confirms = program, settings, confirms
        self._doubted: list[tuple[Errors, Answer]] = []  # points that were not accurate enough
        self._claims: list[Answer] = []  # that there is no optimum
        self._near: np.ndarray | None = None  # the latest doubted point, which shows the units

    def solve(self, scaling: Scaling) -> Answer:
        """Try `scaling`, and then each of `_RETRIES`, until an answer can be believed."""
        if self._settings.expired:
            return Answer(cp.USER_LIMIT)
        relaxed = self._relaxation()
        if relaxed and relaxed.status in UNBOUNDED:
            if self._point.status == cp.OPTIMAL:
                return replace(relaxed, stats=self._point.stats)
            return replace(self._point, x=None, z=None, bound=None)
        solvers = candidates(self._program, self._settings)
        answer = self._attempt(scaling, solvers[0], self._settings)
        for retry in _RETRIES:
            answer = answer or self._attempt(
                retry.scaling(self._program, self._near),
                solvers[-1 if retry.second_opinion else 0],
                replace(self._settings, strict=retry.strict),
            )
        answer = answer or self._best_effort()
        if relaxed and answer.status == cp.OPTIMAL and _shows_no_bound(relaxed, scaling):
            return replace(answer, status=cp.OPTIMAL_INACCURATE, reason=_NO_BOUND)
        return answer

    def _relaxation(self) -> Answer | None:
        """For integers among cones, the answer without them, which shows if there is a bound.

        Branch and bound cannot be asked for one: it stops at a box of its own and says optimal.
        """
        program, settings = self._program, self._settings
        if not program.is_mixed_integer or program.is_linear or _has_floor(program):
            return None
        brief = _any_solver(settings).within(_RELAXATION_TIME * settings.remaining)
        return solve_program(program.without_integers(), brief)

    def _attempt(self, scaling: Scaling, solver: Any, settings: Settings) -> Answer | None:
        """An answer that ends the search, or None."""
        scaling = scaling if settings.is_scaled else Scaling()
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
        gap, restored = settings.allowed_gap(scaled), scaling.restore(answer)
        errors = measure(scaled, answer, allowed_gap=gap)
        if answer.status == cp.OPTIMAL and _misses(scaled, answer.point, settings):
            answer, restored = (self._cut_off(each) for each in (answer, restored))
        if answer.status == cp.USER_LIMIT:
            safe = errors.rows <= tolerance
            return self._at_limit(replace(restored, x=restored.x if safe else None, z=None))
        # Multipliers prove a point optimal, whatever the solver thought of it.
        credible = answer.status == cp.OPTIMAL or answer.z is not None
        if credible and max(errors.largest, shift) <= tolerance:
            return replace(restored, status=cp.OPTIMAL)
        lenient = measure(scaled, answer, wary=False, allowed_gap=gap)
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
            has_cutoff = self._settings.cutoff(self._program) < np.inf
            is_cut_off = has_cutoff and self._point.status == cp.OPTIMAL
            return self._cut_off(replace(claim, z=None)) if is_cut_off else None
        proof = claim.z if self._verdict == cp.INFEASIBLE else None
        return Answer(self._verdict, z=proof, stats=claim.stats)

    def _cut_off(self, answer: Answer) -> Answer:
        """A solver that finds nothing below the cut-off may say infeasible, or even optimal."""
        return replace(answer, status=cp.USER_LIMIT, bound=self._settings.cutoff(self._program))

    @cached_property
    def _point(self) -> Answer:
        """The search for any feasible point."""
        program = replace(self._program, c=np.zeros_like(self._program.c), P=None)
        search = _Attempts(program, self._settings.aside(), confirms=False)
        if self._settings.cutoff(self._program) == np.inf:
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
        settings = replace(self._settings.aside(), strict=True)
        if self._program.is_mixed_integer:
            settings = _any_solver(settings)
        ray = _Attempts(directions, settings, confirms=False).solve(fit_scaling(directions))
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


def _shows_no_bound(relaxed: Answer, scaling: Scaling) -> bool:
    """Whether the relaxation failed, or its point ran off towards infinity."""
    if relaxed.status != cp.OPTIMAL_INACCURATE:
        return relaxed.status == cp.SOLVER_ERROR
    columns = 1.0 if scaling.columns is None else scaling.columns
    return bool((abs(relaxed.point) > _FAR * columns).any())


def _has_floor(program: ConeProgram) -> bool:
    """Whether the bounds of the columns alone keep the objective from falling without end."""
    bounds = BoundRows(program)
    return bool(
        np.isfinite(np.where(program.c > 0, bounds.lower, bounds.upper))[program.c != 0].all()
    )


def _misses(program: ConeProgram, x: np.ndarray, settings: Settings) -> bool:
    """Whether a point is worse than the user's cut-off, so that better ones were not looked for."""
    if not settings.options:
        return False
    value = program.objective(x)
    return value - settings.tolerance * abs(value) > settings.cutoff(program)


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
        rest = _Attempts(fixed, free, confirms=False).solve(Scaling())
        if rest.status == cp.OPTIMAL:
            x[~program.integer] = rest.x
    size = np.abs(program.c) @ (np.abs(x) + units(program)) + abs(
        program.objective(x) - program.c @ x
    )
    loss = max(program.objective(x) - program.objective(answer.point), 0.0)
    return rounded, loss / (_POLISH_MARGIN * size) if size else 0.0
