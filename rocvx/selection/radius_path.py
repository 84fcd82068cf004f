"""One model over one shape of set, at many radii."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.fitting.fit import covering_radii
from rocvx.fitting.shape import Recipe
from rocvx.geometry.base import UncertaintySet
from rocvx.inspection.failures import count_failures
from rocvx.inspection.observations import Observations
from rocvx.modelling.model import Instance, Model
from rocvx.solving.assembly import Assembly, counterpart
from rocvx.solving.methods.cuts import prefers_cuts
from rocvx.solving.outcome import Outcome
from rocvx.solving.prepared import solve_instance

Radius = float | tuple[float, ...]
"""One radius for every `Uncertain`, or one for each."""


class RadiusPath:
    """Fits a shape for each `Uncertain`, and solves the model over it at any radius.

    Where it can, it compiles the counterpart once, with the radius as a `cp.Parameter`.
    """

    def __init__(
        self, model: Model, recipe: Recipe, rows: Observations, options: dict[str, Any]
    ) -> None:
        self.model, self._rows = model, rows
        self._options = {"warm_start": False, **options}  # results must not depend on the order
        self._method = self._options.pop("method", "auto")
        self._shapes = {u: recipe.shape(table) for u, table in rows.tables.items()}
        self._parameters = tuple(cp.Parameter(nonneg=True, value=1.0) for _ in self._shapes)

    def covering(self, shares: list[float]) -> list[Radius]:
        """The radii at which each set holds these shares of its rows."""
        each = [
            covering_radii(shape, self._rows.tables[u], shares) for u, shape in self._shapes.items()
        ]
        return [radii[0] if len(radii) == 1 else radii for radii in zip(*each, strict=True)]

    def fitted(self, radius: Any) -> list[UncertaintySet]:
        """A set for each of the model's `Uncertain`s, in its order."""
        radii = radius if isinstance(radius, tuple) else (radius,) * len(self._shapes)
        return [s.replace(radius=r) for s, r in zip(self._shapes.values(), radii, strict=True)]

    def instance(self, radius: Any) -> Instance:
        return refit(self.model, self.fitted(radius))

    def solve(self, radius: Radius) -> tuple[Outcome, Instance]:
        """Leaves the solution in the variables. A solver's numerical failure is a status."""
        instance = self._compiled[0] if self._compiled else self.instance(radius)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*(may be inaccurate|infeasible or unbounded)")
            try:
                if not self._compiled:
                    return solve_instance(instance, self._method, self._options), instance
                for parameter, value in zip(
                    self._parameters, np.broadcast_to(radius, len(self._parameters)), strict=True
                ):
                    parameter.value = value
                return self._compiled[1].solve(self._options, again=True), instance
            except cp.SolverError as error:
                if "failed" not in str(error):  # the solver is missing, or unfit for such models
                    raise
                return Outcome(cp.SOLVER_ERROR, None, {}, None), instance

    @cached_property
    def _compiled(self) -> tuple[Instance, Assembly] | None:
        model = self.model
        plain = all(own._refittable() is own for g in model.groups for own in g.sets.values())
        if model.is_mixed_integer or not (plain and all(g.is_affine for g in model.groups)):
            return None
        instance = self.instance(self._parameters)
        if self._method != "counterpart" and (self._method != "auto" or prefers_cuts(instance)):
            return None
        assembly = counterpart(instance)
        return (instance, assembly) if assembly.problem.is_dpp() else None


def refit(model: Model, fitted: list[UncertaintySet]) -> Instance:
    sets = dict(zip(model.sets, fitted, strict=True))
    return model.expand(lambda uncertain, own: own._refitted(sets[uncertain]))


def failures(instance: Instance, outcome: Outcome, rows: Observations) -> int:
    """Judged as `evaluate` would judge them after this solve."""
    return count_failures(instance, rows, outcome.value).total
