"""Solving the model for one row of a block, at the wanted radius or the nearest that works."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp

from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.errors import EmptySetError
from rocvx.fitting.conditional import placed
from rocvx.selection.backtest.moving import Moving, can_move
from rocvx.selection.backtest.refits import Fitted
from rocvx.selection.refitting import Use, uses
from rocvx.sets.base import UncertaintySet
from rocvx.solving.solver import Solver, solve_once

EMPTY, REDUCED, ENLARGED = "empty_set", "reduced_radius", "enlarged_radius"

_PRECISION = 1e-3  # of the largest feasible radius, plus the unit of radius
_GROWTH = 1.3
_GROWTH_STEPS = 30


class Decision(NamedTuple):
    """A solve. Where `outcome` has a point, the variables hold it until the next one."""

    radius: float
    status: str
    outcome: Outcome
    model: Model | None
    sets: dict[Use, UncertaintySet]

    @property
    def is_too_small(self) -> bool:
        return self.status == EMPTY or self.outcome.unbounded


class Planner:
    """The model over one block's sets. It is compiled once where its form allows.

    `given` holds the ambiguity sets, which are the same on every row and keep their radius.
    """

    def __init__(
        self,
        model: Model,
        fits: dict[cp.Expression, Fitted],
        given: dict[Use, UncertaintySet],
        options: dict[str, Any],
    ) -> None:
        self.model, self.fits, self._given = model, fits, given
        self._options = dict(options)
        self._method = self._options.pop("method", "auto")
        self._uses = uses(model, ambiguous=False)
        self.unit = sum(own.unit for own in fits.values()) / len(fits) if fits else 1.0
        self._moving: dict[Use, Moving] = {}
        self._solver: Solver | None = None
        self._may_compile = not model.follows_sets

    def decide(self, row: int, radius: float) -> Decision:
        """The solve at `radius`; failing that, at the nearest radius that has a solution."""
        found = self.solve(row, radius)
        if not self.fits:
            return found
        if found.is_too_small:
            return self._enlarged(row, found)
        return self._reduced(row, 0.0, found) if found.outcome.infeasible else found

    def solve(self, row: int, radius: float) -> Decision:
        """The solve at exactly this radius."""
        mains = {u: placed(f.shape, *f.at(row), radius) for u, f in self.fits.items()}
        try:
            sets = {(u, own): own._refitted(mains[u]) for u, own in self._uses}
        except EmptySetError:
            return Decision(radius, EMPTY, Outcome(EMPTY), None, {})
        scales = {u: radius * fitted.at(row)[1] for u, fitted in self.fits.items()}
        if self._solver is None:
            model = self._expand(sets)
            self._may_compile = self._may_compile and (not sets or can_move(model, self._method))
            if not self._may_compile:
                outcome = solve_once(model, self._method, self._options)
                return Decision(radius, outcome.status, outcome, model, sets or self._given)
            for (u, own), current in sets.items():
                self._moving[u, own] = Moving(self.fits[u].shape, current, scales[u])
            method = "counterpart" if sets else self._method
            self._solver = Solver(self._expand(self._moving), method, self._options)
        for pair, moving in self._moving.items():
            moving.move(sets[pair], scales[pair[0]])
        outcome = self._solver.solve()
        return Decision(radius, outcome.status, outcome, self._solver.model, sets or self._given)

    def _expand(self, sets: Mapping[Use, UncertaintySet]) -> Model:
        chosen = {**self._given, **sets}
        return self.model.over(lambda uncertain, own: chosen[uncertain, own])

    def _enlarged(self, row: int, wanted: Decision) -> Decision:
        """The set misses those that it is intersected with, or leaves the model unbounded."""
        found = wanted
        for _ in range(_GROWTH_STEPS):
            low = found.radius
            found = self.solve(row, max(_GROWTH * low, low + 0.1 * self.unit))
            if found.outcome.infeasible:
                found = self._reduced(row, low, found)
                break
            if not found.is_too_small:
                break
        return found._replace(status=ENLARGED) if found.outcome.has_point else wanted

    def _reduced(self, row: int, low: float, wanted: Decision) -> Decision:
        """Bisection, which is sound because the sets are nested."""
        high, best, radius = wanted.radius, None, low
        while high - low > _PRECISION * (low + self.unit):
            found = self.solve(row, radius)
            if found.outcome.has_point:
                best = radius
            if found.outcome.has_point or found.is_too_small:
                low = radius
            else:
                high = radius
            radius = (low + high) / 2
        if best is None:
            return wanted
        found = self.solve(row, best)
        return found._replace(status=REDUCED) if found.outcome.has_point else found
