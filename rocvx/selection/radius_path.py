"""One model over one shape of set, at many radii."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.errors import EmptySetError
from rocvx.inspection.failures import Outcomes, outcomes
from rocvx.inspection.observations import Observations
from rocvx.selection.refitting import FittedSets, Radius, refit, uses
from rocvx.solving.solver import Solver, solve_once

__all__ = ["RadiusPath", "Solved", "Solving", "portable", "refit"]

_SAME_COST = 1e-9  # of the cost
_INTEGER_SHARE = 0.25  # of the time that is left, for one solve that may stop at a feasible point


class Solving(NamedTuple):
    """How to solve. All the solves of one call share the deadline in `settings`."""

    method: str
    settings: Settings

    @staticmethod
    def read(options: Mapping[str, Any]) -> Solving:
        """From the keywords of `solve`. This starts the clock."""
        others = {name: value for name, value in options.items() if name != "method"}
        return Solving(options.get("method", "auto"), Settings.read(others))

    def share(self, share: float) -> Solving:
        """The same, for a step that may take this share of the time that is left."""
        return self._replace(settings=self.settings.within(share * self.settings.remaining))


class Solved(NamedTuple):
    """The result at one radius. It can be judged until the next solve changes the variables."""

    outcome: Outcome
    model: Model

    def on(self, rows: Observations) -> Outcomes:
        """How the solution fares on `rows`, as `evaluate` would say after this solve."""
        return outcomes(self.model, rows, self.outcome.value, self.outcome.optimal)


class RadiusPath:
    """Solves a model over some fitted sets at any radius.

    Where it can, it compiles the counterpart once, with the radius as a `cp.Parameter`.
    """

    def __init__(self, model: Model, sets: FittedSets, solving: Solving) -> None:
        self.model, self.sets, self.solving = model, sets, solving
        self._parameters = tuple(cp.Parameter(nonneg=True, value=1.0) for _ in sets.sized)
        self._integer_solutions: dict[Radius, tuple[Solved, Snapshot]] = {}

    def solve(self, radius: Radius) -> Solved:
        """Leaves the solution in the variables. Raises `EmptySetError` if a set has no points."""
        if self.model.is_mixed_integer:
            return self._solve_integer(radius)
        if self._solver is None:
            return self._solve_once(radius, self.solving)
        values = np.broadcast_to(radius, len(self._parameters))
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.value = value
        return Solved(self._solver.solve(), self._solver.model)

    def descend(self, radii: Sequence[float]) -> Iterator[tuple[float, Solved]]:
        """Solve at falling radii, until the sets are empty.

        An integer solution often stays optimal over many radii. Where two have the same cost, so
        have all between them, and those are left out.
        """
        place = 0
        while place < len(radii):
            try:
                solved = self.solve(radii[place])
            except EmptySetError:
                return
            yield radii[place], solved
            if self.model.is_mixed_integer and solved.outcome.optimal:
                stride = 2
                while self._costs_the_same(radii[place + stride :], solved.outcome):
                    place, stride = place + stride, 2 * stride
            place += 1

    def _costs_the_same(self, ahead: Sequence[float], outcome: Outcome) -> bool:
        try:
            other = self.solve(ahead[0]).outcome if ahead else None
        except EmptySetError:
            return False
        return bool(
            other and other.optimal and math.isclose(other.value, outcome.value, rel_tol=_SAME_COST)
        )

    def _solve_once(self, radius: Radius, solving: Solving) -> Solved:
        model = self.sets.at(radius).applied_to(self.model)
        return Solved(solve_once(model, *solving), model)

    def _solve_integer(self, radius: Radius) -> Solved:
        if radius not in self._integer_solutions:
            solved = self._solve_once(radius, self.solving.share(_INTEGER_SHARE))
            self._integer_solutions[radius] = solved, Snapshot(self.model.variables)
        solved, values = self._integer_solutions[radius]
        values.restore()
        return solved

    @cached_property
    def _solver(self) -> Solver | None:
        """None where the radius must be a number: in an intersection, or under a curved term."""
        model = self.model
        whole = all(own._refittable() is own for _, own in uses(model, ambiguous=False))
        linear = all(g.is_affine for g in model.groups if not g.has_risk)
        if not (whole and linear):
            return None
        return Solver(self.sets.at(self._parameters).applied_to(model), *self.solving)


def portable(outcome: Outcome) -> Outcome:
    """The outcome without what a worker cannot send back."""
    return replace(outcome, stats=None, units=None)
