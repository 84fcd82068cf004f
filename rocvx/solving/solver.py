"""The one entry through which every solve of a model runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Instance
from rocvx.errors import UnsupportedError
from rocvx.solving.check import checked
from rocvx.solving.master import Assembly, counterpart
from rocvx.solving.methods.cuts import solve_by_cuts
from rocvx.solving.methods.table import METHODS, Method, choose
from rocvx.solving.two_stage.response import attach

Options = Mapping[str, Any] | Settings


class Prepared:
    """An instance that is ready to be solved again and again, as its Parameters change.

    The counterpart is compiled once where CVXPY's DPP rules allow, and for each solve otherwise.
    No solve starts from an earlier one's point.

    Parameters
    ----------
    instance : Instance
        The model over its sets, which may hold Parameters of their own.
    method : str
        "auto", "counterpart" or a key of `METHODS`.
    options : dict or Settings
        The keywords of `cp.Problem.solve`. A time limit in a dict covers each solve on its own;
        `Settings.read(options)` gives one deadline that several calls can share.
    again : bool
        False says that there will be one solve, so that compiling for reuse would be wasted.
    """

    def __init__(
        self, instance: Instance, method: str, options: Options, *, again: bool = True
    ) -> None:
        if method not in (names := ("auto", "counterpart", *METHODS)):
            raise UnsupportedError(f"method must be one of {names}; got {method!r}.")
        self.instance, self._name, self._again = instance, method, again
        self._settings, self._shares_deadline = Settings.read(options), type(options) is Settings

    def solve(self, settings: Settings | None = None) -> Outcome:
        """Solve at the Parameters' present values, and check the answer against the sets.

        It never warns, and a solver's failure is a status. It raises `cp.SolverError` only where
        the solver is missing, or takes no such models.
        """
        if settings is None:
            settings = self._settings if self._shares_deadline else self._settings.restarted()
        for entry, following in zip(
            (settings, *settings.fallbacks), (*settings.fallbacks, None), strict=True
        ):
            deadline = min(settings.deadline, entry.restarted().deadline)
            try:
                outcome = self._checked(
                    replace(entry, deadline=deadline) if settings.fallbacks else entry
                )
            except cp.SolverError:
                if following is None:
                    raise
                continue
            if outcome.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) or settings.expired:
                break
        return outcome

    def _checked(self, settings: Settings) -> Outcome:
        if self._method is None:
            attempts = [self._by_counterpart]
        else:
            attempts = [self._by_method] + [self._by_counterpart] * (not self._is_needed)
        outcome = checked(self.instance, attempts, settings)
        if not outcome.has_point:  # that of a round of cuts, say, would look like a solution
            for variable in self.instance.model.variables:
                variable.save_value(None)
        attach(self.instance)
        return outcome

    def _by_method(self, settings: Settings) -> Outcome:
        assert self._method is not None
        return self._method.solve(self.instance, settings) or self._by_counterpart(settings)

    def _by_counterpart(self, settings: Settings) -> Outcome:
        try:
            outcome = self._counterpart.solve(settings, self._again)
        except cp.SolverError as error:
            return self._without_integer_cones(settings, error)
        return replace(outcome, verified=True) if outcome.units else outcome

    @cached_property
    def _is_needed(self) -> bool:
        return self._method is not None and self._method.needed(self.instance)

    @cached_property
    def _method(self) -> Method | None:
        return choose(self.instance, self._name)

    @cached_property
    def _counterpart(self) -> Assembly:
        return counterpart(self.instance)

    def _without_integer_cones(self, settings: Settings, error: cp.SolverError) -> Outcome:
        """Cuts keep an integer model linear, whatever its sets."""
        sets = [own for each in self.instance.expansions for own in each.sets.values()]
        curved = not all(own._is_polyhedral for own in sets)
        if self._name == "counterpart" or not (curved and self.instance.model.is_mixed_integer):
            raise error
        if outcome := solve_by_cuts(self.instance, settings, any_set=True):
            return outcome
        raise UnsupportedError(
            "This integer model has a curved set whose cones the solver does not take, and cuts "
            "did not converge. Use a polyhedral norm (1, inf, DNorm or BudgetNorm), or leave the "
            "solver open: SCIP then solves integer models over balls and ellipsoids."
        ) from error


def solve_instance(instance: Instance, method: str, options: Options) -> Outcome:
    """Solve once. See `Prepared`."""
    return Prepared(instance, method, options, again=False).solve()
