"""Solving the model for one row of a block, at the wanted radius or the nearest that works."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.errors import EmptySetError
from rocvx.fitting.conditional import placed
from rocvx.selection.backtest.refits import Fitted
from rocvx.selection.refitting import Use, uses
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.solving.methods.table import METHODS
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


class Moving(UncertaintySet):
    """Stands for `current`, which is c + s * z for z in a fixed norm set about 0.

    The largest ξᵀy is cᵀy plus the fixed set's support at s * y, so with c and s as Parameters the
    counterpart is DPP. Where y is a number, the whole support is one Parameter: a linear model
    then stays linear, and `current` may be any bounded set.
    """

    def __init__(self, shape: NormSet, current: UncertaintySet, scale: np.ndarray) -> None:
        self._shape, self._labels = current._shape, current._labels
        self._has_closed_form = current._has_closed_form
        self._is_polyhedral = current._is_polyhedral
        self._fixed = placed(shape, -shape._center, np.ones(shape._size))
        self._origin, self._scale = cp.Parameter(self._size), cp.Parameter(self._size, nonneg=True)
        self._parameters = (self._origin, self._scale)
        self._supports: list[tuple[cp.Parameter, Pattern, np.ndarray]] = []
        self.move(current, scale)

    def move(self, current: UncertaintySet, scale: np.ndarray) -> None:
        """Stand for another set, whose s is `scale`."""
        self.current, self._center = current, current._center
        self._origin.save_value(current._center)
        self._scale.save_value(scale)
        for parameter, pattern, y in self._supports:
            parameter.save_value(current._maximize(pattern, y)[0])

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        known, parts = coefficients.is_constant, []
        for rows, bound in (known, self._support), (~known, self._counterpart):
            if rows.any():
                own = bound(program, coefficients.only(rows))
                parts.append(own.collect(np.flatnonzero(rows), coefficients.size))
        return Rows.total(parts)

    def _support(self, program: Program, coefficients: Coefficients) -> Rows:
        y = coefficients.y.evaluate()
        parameter = cp.Parameter(coefficients.size, value=self._maximize(coefficients, y)[0])
        self._supports.append((parameter, coefficients, y))
        return program.sources.rows(parameter)

    def _counterpart(self, program: Program, coefficients: Coefficients) -> Rows:
        y, col = coefficients.y, coefficients.col
        if program.sources.describe(y.key, lambda source: source.has_parameters, 0).any():
            y = program.variables(y.size)  # DPP forbids a product of parameters
            program.zero(y - coefficients.y)
        vector = program.expression(y)
        nominal = program.sources.rows(cp.multiply(self._origin[col], vector))
        scaled = program.sources.rows(cp.multiply(self._scale[col], vector))
        moves = self._fixed._dualize(program, replace(coefficients, y=scaled))
        return nominal.collect(coefficients.row, coefficients.size) + moves

    def _maximize(self, pattern: Pattern, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.current._maximize(pattern, y)

    def _contains(self, points: np.ndarray) -> np.ndarray:
        return self.current._contains(points)

    def _describe(self, z: cp.Expression) -> list[cp.Constraint]:
        return self.current._describe(z)

    def _widths(self) -> np.ndarray | None:
        return self.current._widths()

    def _details(self) -> dict[str, Any]:
        return self.current._details()


def can_move(model: Model, method: str) -> bool:
    """Whether the counterpart of this model is the same over `Moving` sets.

    The way that a curved term, an equality or a nonlinear rule is restated depends on the set.
    """
    if method not in ("auto", "counterpart") or any(
        own.needed(model) or (method == "auto" and own.pays(model)) for own in METHODS.values()
    ):
        return False
    return all(
        group.is_affine
        and not group.is_equality
        and expansion.sets.keys() == group.sets.keys()
        and all(
            isinstance(expansion.sets[part.uncertain], NormSet)
            or part.coefficients.is_constant.all()
            for part in expansion.linear
        )
        for group, expansion in model.parts()
    )
