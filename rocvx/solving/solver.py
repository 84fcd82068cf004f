"""The solver of a model: it picks a method, checks the answer, and tries again if that fails."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.memory import TooSlow, building_until, within_memory
from rocvx.cone.options import OptionError
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import GROSS_ERROR, Settings
from rocvx.counterpart.model import Model
from rocvx.errors import UnsupportedError
from rocvx.expressions.uncertain import NotGeometricError
from rocvx.solving.check import Miss, check
from rocvx.solving.master import Master
from rocvx.solving.methods.cuts import solve_by_cuts
from rocvx.solving.methods.table import METHODS, Method, choose
from rocvx.solving.two_stage.method import arranged
from rocvx.solving.two_stage.response import attach

Options = Mapping[str, Any] | Settings


class _Try(NamedTuple):
    by_method: bool  # or else by the counterpart
    strict: bool  # scaled afresh, and to tighter tolerances


# Each follows an answer that failed the check.
_WITHOUT_METHOD = _Try(by_method=False, strict=False), _Try(by_method=False, strict=True)
_ONLY_METHOD = _Try(by_method=True, strict=False), _Try(by_method=True, strict=True)
_WITH_METHOD = *_ONLY_METHOD, _Try(by_method=False, strict=True)

_REMEDY = (
    "Solving again, rescaled and more tightly, did not mend it. Look for numbers of very unlike "
    "size within one row, such as a big-M, or name another solver."
)


class Solver:
    """Every solve of a model runs through here. It can be repeated as the Parameters change.

    The counterpart is compiled once where CVXPY's DPP rules allow, and for each solve otherwise.
    No solve starts from an earlier one's point.

    Parameters
    ----------
    model : Model
        Its sets may hold Parameters of their own.
    method : str
        "auto", "counterpart" or a key of `METHODS`.
    options : dict or Settings
        The keywords of `cp.Problem.solve`. A time limit in a dict covers each solve on its own;
        `Settings.read(options)` gives one deadline that several calls can share.
    again : bool
        Whether more solves are expected. If not, compiling for reuse waits for a second one.
    """

    def __init__(self, model: Model, method: str, options: Options, *, again: bool = True) -> None:
        if method not in (names := ("auto", "counterpart", *METHODS)):
            raise UnsupportedError(f"method must be one of {names}; got {method!r}.")
        self._settings, self._shares_deadline = Settings.read(options), type(options) is Settings
        if "gp" in self._settings.cvxpy and model.statements:
            raise NotGeometricError
        self.model, self._name, self._again = arranged(model, method, self._settings), method, again
        self._counterpart: Master | None = None
        self._count = 0

    def solve(self, settings: Settings | None = None) -> Outcome:
        """Solve at the Parameters' present values, and check the answer against the sets.

        It never warns, and a solver's failure is a status. It raises `cp.SolverError` only where
        the solver is missing, or takes no such models.
        """
        if settings is None:
            settings = self._settings if self._shares_deadline else self._settings.restarted()
        self._count += 1
        with within_memory():
            outcome = self._along_path(settings) if settings.path else self._checked(settings)
        if not outcome.has_point:  # that of a round of cuts, say, would look like a solution
            for variable in self.model.variables:
                variable.save_value(None)
        attach(self.model)
        if not self._again:
            self._again, self._counterpart = True, None
        return outcome

    def _along_path(self, settings: Settings) -> Outcome:
        """Each entry of a `solver_path` until one settles the model; or else the best point."""
        unsettled: list[tuple[Outcome, Snapshot]] = []
        for entry in settings.path:
            try:
                limited = replace(entry, deadline=settings.deadline).within(entry.seconds)
                outcome = self._checked(limited)
            except cp.SolverError:
                if entry is settings.path[-1] and not any(o.has_point for o, _ in unsettled):
                    raise
                continue
            if outcome.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
                return outcome
            unsettled.append((outcome, Snapshot(self.model.variables)))
            if settings.expired:
                break
        candidates = [each for each in unsettled if each[0].has_point] or unsettled[-1:]
        outcome, point = min(candidates, key=lambda each: self._rank(each[0]))
        point.restore()
        return outcome

    def _rank(self, outcome: Outcome) -> tuple[bool, float]:
        return not outcome.solved, self.model.sense * outcome.value if outcome.has_point else 0.0

    def _checked(self, settings: Settings) -> Outcome:
        """The first answer that passes the check.

        If none does, the best is marked inaccurate, or as a failure if it is far off. A point left
        by a limit is kept only if it is safe.
        """
        failures: list[tuple[Miss, Outcome, Snapshot]] = []
        for by_method, strict in self._tries(settings):
            tried = replace(settings, strict=True) if strict else settings
            outcome = (self._by_method(tried) if by_method else None) or self._by_counterpart(tried)
            if not outcome.has_point:
                if failures:
                    break
                return outcome
            # Parameters do not change how the model was read, so solves 1, 2, 4... test that.
            as_written = self._count.bit_count() == 1
            outcome, miss = check(self.model, outcome, settings.tolerance, as_written)
            if miss is None:
                return outcome
            if miss.is_misreading:
                return Outcome(cp.SOLVER_ERROR, stats=outcome.stats, reason=miss.text)
            if outcome.hit_limit:
                break
            failures.append((miss, outcome, Snapshot(self.model.variables)))
            if outcome.verified and not outcome.optimal:
                break  # the cone program has already been tried in every way
        if outcome.hit_limit:
            return Outcome(cp.USER_LIMIT, stats=outcome.stats, bound=outcome.bound)
        miss, outcome, point = min(failures, key=lambda failure: failure[0].error)
        point.restore()
        if miss.error > GROSS_ERROR:
            return Outcome(cp.SOLVER_ERROR, stats=outcome.stats, reason=f"{miss.text} {_REMEDY}")
        return replace(outcome, status=cp.OPTIMAL_INACCURATE, reason=f"{miss.text} {_REMEDY}")

    @cached_property
    def _method(self) -> Method | None:
        return choose(self.model, self._name)

    @cached_property
    def _needs_method(self) -> bool:
        return self._method is not None and self._method.needed(self.model)

    def _tries(self, settings: Settings) -> tuple[_Try, ...]:
        if (whole := settings.whole_model_options) and self._needs_method:
            raise OptionError(
                f"{whole[0]} needs the whole model in one program, but an exact rule is solved in "
                "many unless its set is a finite list of scenarios. Leave the option out."
            )
        if whole or self._method is None:
            return _WITHOUT_METHOD
        return _ONLY_METHOD if self._needs_method else _WITH_METHOD

    def _by_method(self, settings: Settings) -> Outcome | None:
        insist = self._name != "auto"
        return self._method.solve(self.model, settings, insist) if self._method else None

    def _by_counterpart(self, settings: Settings) -> Outcome:
        is_reusable = not self.model.has_chance
        if self._counterpart is None or not is_reusable:
            try:
                with building_until(settings.deadline):
                    self._counterpart = Master.whole(self.model, self._again and is_reusable)
            except TooSlow:
                return Outcome(cp.USER_LIMIT)
        try:
            return self._counterpart.solve(settings)
        except cp.SolverError as error:
            return self._without_integer_cones(settings, error)

    def _without_integer_cones(self, settings: Settings, error: cp.SolverError) -> Outcome:
        """Cuts keep an integer model linear, whatever its sets."""
        sets = [each for expansion in self.model.expansions for each in expansion.sets.values()]
        curved = not all(each._is_polyhedral for each in sets)
        if self._name == "counterpart" or not (curved and self.model.is_mixed_integer):
            raise error
        if outcome := solve_by_cuts(self.model, settings, any_set=True):
            return outcome
        raise UnsupportedError(
            "This integer model has a curved set whose cones the solver does not take, and cuts "
            "did not converge. Use a polyhedral norm (1, inf, DNorm or BudgetNorm), or leave the "
            "solver open: SCIP then solves integer models over balls and ellipsoids."
        ) from error


def solve_once(model: Model, method: str, options: Options) -> Outcome:
    """See `Solver`."""
    return Solver(model, method, options, again=False).solve()
