"""The solve for each row of a block, at the nearest radius that works."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.trees import find, known_value, rewrite
from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model, Swap
from rocvx.counterpart.statement import Statement
from rocvx.errors import EmptySetError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.deferred import Sets
from rocvx.expressions.nominal import Nominal
from rocvx.expressions.risk import RiskTerm
from rocvx.expressions.rules.affine import filled
from rocvx.expressions.uncertain import Uncertain
from rocvx.fitting.conditional import placed
from rocvx.selection.backtest.fits import Fits
from rocvx.selection.radius import search
from rocvx.selection.refitting import Use, levels_by_set, restated, uses
from rocvx.selection.study import Study
from rocvx.sets.base import UncertaintySet
from rocvx.sets.norm_set import NormSet
from rocvx.solving.methods.table import METHODS
from rocvx.solving.solver import Solver, solve_once

EMPTY, REDUCED, ENLARGED = "empty_set", "reduced_radius", "enlarged_radius"

_PRECISION = 1e-3  # of the largest feasible radius, plus the unit of radius
_GROWTH = 1.3  # of a radius that is too small, in one step
_LEAST_GROWTH = 0.1  # of the unit of radius, so that a radius of 0 grows too
_GROWTH_STEPS = 30  # which reach several hundred units


class Planned(NamedTuple):
    """A solve, at a radius for each claim.

    Where `outcome` has a point, the variables hold it until the next one.
    """

    radii: np.ndarray
    status: str
    outcome: Outcome
    model: Model | None
    sets: dict[Use, UncertaintySet]

    @property
    def is_too_small(self) -> bool:
        return self.status == EMPTY or self.outcome.unbounded


class Planner:
    """The model over one block's sets. It is compiled once where it can be.

    `ambiguous` holds the ambiguity sets, which are the same on every row and keep their radius.
    """

    def __init__(self, study: Study, fits: Fits, ambiguous: dict[Use, UncertaintySet]) -> None:
        model = study.model
        self._study, self.fits, self._ambiguous = study, fits, ambiguous
        self._uses = uses(model, ambiguous=False)
        self._numbers = levels_by_set(model)
        rules = [
            rule for statement in model.statements for rule in find(statement.item, Adjustable)
        ]
        self._affine = {rule: rule._affine for rule in rules if rule._affine}
        self.unit = sum(fit.unit for fit in fits.values()) / len(fits) if fits else 1.0
        self._moving: dict[Use, Moving] = {}
        self._solver: Solver | None = None
        self._may_compile = not any(statement.rules for statement in model.statements)

    def decide(self, row: int, radii: np.ndarray) -> Planned:
        """The solve at `radii`; failing that, at the nearest that have a solution."""
        planned = self.solve(row, radii)
        if not self.fits:
            return planned
        if planned.is_too_small:
            return self._enlarged(row, planned)
        return self._reduced(row, 0 * radii, planned) if planned.outcome.infeasible else planned

    def solve(self, row: int, radii: np.ndarray) -> Planned:
        """The solve at exactly these radii."""
        study, sets, scales = self._study, {}, {}
        rest = study.claims.radius(radii)
        for uncertain, declared in self._uses:
            radius = float(radii[self._numbers[declared]]) if declared in self._numbers else rest
            fitted = self.fits[uncertain]
            center, widths = fitted.at(row)
            moved = placed(fitted.shape, center, widths, radius)
            try:
                sets[uncertain, declared] = declared._refitted(moved)
            except EmptySetError:
                return Planned(radii, EMPTY, Outcome(EMPTY), None, {})
            scales[uncertain, declared] = radius * widths
        if self._solver is None:
            model = study.model.over(self._swap(sets))
            self._may_compile = self._may_compile and (not sets or _can_move(model, study.method))
            if self._may_compile:
                self._compile(sets, scales)
        if self._solver is None:
            outcome = solve_once(model, study.method, study.settings.restarted())
        else:
            for use, moving in self._moving.items():
                moving.move(sets[use], scales[use])
            outcome, model = self._solver.solve(study.settings.restarted()), self._solver.model
        if outcome.has_point and self._affine:
            self._hold_rules(model, scales)
        return Planned(radii, outcome.status, outcome, model, sets or self._ambiguous)

    def _swap(self, sets: Mapping[Use, UncertaintySet]) -> Swap:
        chosen = {**self._ambiguous, **sets}
        return lambda uncertain, declared: chosen[uncertain, declared]

    def _compile(self, sets: dict[Use, UncertaintySet], scales: dict[Use, np.ndarray]) -> None:
        """One solver for the whole block, over sets that can be moved from row to row."""
        for use, current in sets.items():
            fitted = self.fits[use[0]]
            self._moving[use] = Moving(fitted.shape, current, scales[use], fitted.is_two_sided)
        swap, study = self._swap(self._moving), self._study
        model = study.model
        if model.follows_sets:
            model = _with_moving_centers(model, swap)
        method = "counterpart" if sets else study.method
        self._solver = Solver(model.over(swap), method, study.settings)

    def _hold_rules(self, model: Model, scales: dict[Use, np.ndarray]) -> None:
        """Drop the slopes on entries that have no width, as all have in a nominal plan.

        Any slope is optimal there, and the outcome may yet differ from the centre.
        """
        flat = {u: np.ones(u.size, dtype=bool) for u in self.fits}
        for (uncertain, _), scale in scales.items():
            widths = self.fits[uncertain].shape._coordinates.widths
            flat[uncertain] &= ~(scale * widths).any(axis=0)
        for uncertain, _ in self._ambiguous:
            flat.pop(uncertain, None)
        for rule, affine in self._affine.items():
            for i, slope in affine.slopes.items():
                uncertain, seen, frame = rule._rule.inputs[i], affine.seen[i], affine.frames[i]
                if uncertain in flat and (idle := flat[uncertain][seen.indices]).any():
                    center = (model.sets[uncertain]._center - frame.origin) / frame.unit
                    shift = filled(seen, known_value(slope) * idle) @ center
                    affine.base.save_value(known_value(affine.base) + shift.reshape(rule.shape))
                    slope.save_value(known_value(slope) * ~idle)

    def _enlarged(self, row: int, wanted: Planned) -> Planned:
        """A set misses those that it is intersected with, or leaves the model unbounded."""
        planned = wanted
        for _ in range(_GROWTH_STEPS):
            low = planned.radii
            planned = self.solve(row, np.maximum(_GROWTH * low, low + _LEAST_GROWTH * self.unit))
            if planned.outcome.infeasible:
                planned = self._reduced(row, low, planned)
                break
            if not planned.is_too_small:
                break
        return planned._replace(status=ENLARGED) if planned.outcome.has_point else wanted

    def _reduced(self, row: int, low: np.ndarray, wanted: Planned) -> Planned:
        """The largest feasible radii between `low` and those wanted. The sets are nested."""
        start, end, feasible = low.max(), wanted.radii.max(), []

        def is_too_large(largest: float) -> bool:
            share = (largest - start) / (end - start)
            tried = self.solve(row, low + share * (wanted.radii - low))
            feasible.extend([tried.radii] * tried.outcome.has_point)
            return not (tried.outcome.has_point or tried.is_too_small)

        if end > start and not is_too_large(start):
            search(is_too_large, start, end, _PRECISION, unit=self.unit)
        if not feasible:
            return wanted
        planned = self.solve(row, feasible[-1])
        return planned._replace(status=REDUCED) if planned.outcome.has_point else planned


class Moving(UncertaintySet):
    """Stands for `current`, which is c + s * z for z in a fixed norm set about 0.

    The largest ξᵀy is cᵀy plus the fixed set's support at s * y, so with c and s as Parameters the
    counterpart is DPP. Where y is a number, the whole support is one Parameter: a linear model
    then stays linear, and `current` may be any bounded set.

    s has a row for each side. If it `is_two_sided` they differ, and the fixed set is a unit ball.
    """

    def __init__(
        self, shape: NormSet, current: UncertaintySet, scale: np.ndarray, is_two_sided: bool
    ) -> None:
        self._shape, self._labels = current._shape, current._labels
        self._has_closed_form = current._has_closed_form
        self._is_polyhedral = current._is_polyhedral
        self._fixed = placed(shape, -shape._center, np.ones(shape._size))
        self.origin = cp.Parameter(self._size)
        self._scales = [cp.Parameter(self._size, nonneg=True) for _ in range(1 + is_two_sided)]
        self._parameters = (self.origin, *self._scales)
        self._supports: list[tuple[cp.Parameter, Pattern, np.ndarray]] = []
        self.move(current, scale)

    def move(self, current: UncertaintySet, scale: np.ndarray) -> None:
        """Stand for another set, whose s is `scale`."""
        self.current, self._center = current, current._center
        self.origin.save_value(current._center)
        for parameter, side in zip(self._scales, scale, strict=False):
            parameter.save_value(side)
        for parameter, pattern, y in self._supports:
            parameter.save_value(current._maximize(pattern, y)[0])

    def _dualize(self, program: Program, coefficients: Coefficients) -> Rows:
        known, parts = coefficients.is_constant, []
        for rows, bound in (known, self._support), (~known, self._counterpart):
            if rows.any():
                part = bound(program, coefficients.only(rows))
                parts.append(part.collect(np.flatnonzero(rows), coefficients.size))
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
        nominal = program.sources.rows(cp.multiply(self.origin[col], vector))
        scaled, *falls = (program.sources.rows(cp.multiply(s[col], vector)) for s in self._scales)
        if falls:  # the support of a unit ball grows with each entry of max(up * y, -down * y)
            rises, scaled = scaled, program.variables(y.size, nonneg=True)
            program.nonpositive(Rows.stack([rises - scaled, -falls[0] - scaled]))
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


def _can_move(model: Model, method: str) -> bool:
    """Whether the counterpart of this model is the same over `Moving` sets.

    The way that a curved term, an equality or a nonlinear rule is restated depends on the set.
    """
    if method not in ("auto", "counterpart") or any(
        other.needed(model) or (method == "auto" and other.pays(model))
        for other in METHODS.values()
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
        for group, expansion in model.expanded()
    )


class _AtMovingCenter(Nominal):
    """A nominal value that is already written out, in terms of the centres of `Moving` sets."""

    def __init__(self, written: cp.Expression, body: cp.Expression) -> None:
        super().__init__(written)
        self.args = [body]

    def _over(self, sets: Sets, policies: Any) -> cp.Expression:
        return self.args[0]

    _at_center = _over


def _with_moving_centers(model: Model, swap: Swap) -> Model:
    """The model with nominal values that follow the sets which `swap` gives.

    A rule's nominal value gets a variable of its own, so that a price times it is still DPP.
    """
    links: list[cp.Constraint] = []

    def center(uncertain: cp.Expression, sets: Sets) -> cp.Expression:
        moving = swap(uncertain, sets[uncertain])
        flat = moving.origin if isinstance(moving, Moving) else cp.Constant(moving._center)
        return cp.reshape(flat, uncertain.shape, order="C")

    def at_center(node: cp.Expression, sets: Sets) -> cp.Expression | None:
        if isinstance(node, Nominal | RiskTerm):
            body = node.written if isinstance(node, Nominal) else node.args[0]
            return rewrite(body, lambda child: at_center(child, sets))
        if isinstance(node, Adjustable) and node._affine:
            value = node._affine.at([center(uncertain, sets) for uncertain in node._rule.inputs])
            links.append((usual := cp.Variable(node.shape)) == value)
            return usual
        return center(node, sets) if isinstance(node, Uncertain) else None

    def change(side: cp.Expression, statement: Statement | None) -> cp.Expression:
        def replaced(node: cp.Expression) -> cp.Expression | None:
            if statement and isinstance(node, Nominal):
                body = rewrite(node, lambda child: at_center(child, statement.sets))
                return _AtMovingCenter(node.written, body)
            return None

        return rewrite(side, replaced)

    return restated(model, change, links)
