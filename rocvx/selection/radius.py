"""One model over one shape of set at many radii, and the search for a radius."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import ndtri

from rocvx._cvxpy.state import Snapshot
from rocvx.cone.outcome import Outcome
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.values import Evaluator
from rocvx.errors import EmptySetError
from rocvx.inspection.failures import Outcomes, outcomes
from rocvx.inspection.observations import Observations
from rocvx.selection.refitting import FittedSets, Radii, uses
from rocvx.selection.study import Study
from rocvx.solving.solver import Solver, solve_once

_SAME_COST = 1e-9  # of the cost: two integer solutions that differ by less differ by rounding
_INTEGER_SHARE = 0.25  # of the time that is left, for one solve that may stop at a feasible point
_SEARCH_STEPS = 12  # solves for one question; halving then leaves 1/4096 of the first bracket

# For `aimed_path`.
_AIMING_SOLVES = 3
_LEAST_FACTOR = 0.02  # of the largest claim's radius, so that every radius grows along the ray
_NO_MARGIN = 1e-6  # of a row's largest move: with less margin, the solution has cancelled it

# For `RiskCurve`. These trade solves for cost, and the guarantee rests on none of them.
_MULTIPLES = (0.5, 1.0, 1.5)  # of the target: averaging over them steadies the ranking
_NO_FAILURE = 0.3  # of one observation: what a risk of 0 counts as, whose normal score is infinite
_CLOSE_RISKS = 0.6  # of the level: between two trials so near in risk, interpolation will do
_NARROW = 0.02  # of the radius: such a bracket holds a jump of the risk, and is left as it is
_NARROW_EDGE = 0.002  # of the radius: the same at the edge of feasibility, where cost is steep
_STEP_SHARES = 0.2, 0.8  # of a bracket: a step stays between these, so that it always shrinks
_SAFE_SHARE = 0.25  # of the target: the closely spaced candidates start at this risk
_FINE_STEPS = 24  # from there to the target
_FINEST_STEP = 0.004  # of the radius
_FEW_FAILURES = 5  # with fewer expected on the fitting observations, they locate the radius badly


def search(
    is_enough: Callable[[Any], Any],
    low: Any,
    high: Any,
    precision: float = 0.0,
    *,
    unit: float = 0.0,
    doublings: int = 0,
    steps: int = 60,
    share: Callable[[], float | None] = lambda: 0.5,
) -> Any:
    """The least radius found to be enough, or for arrays, such a radius for each entry at once.

    `low` is too small. `high` is enough, if need be after some `doublings`. Each step tries the
    radius at some `share` of the way between them, until that is None, or they are within
    `precision` of `high + unit`.
    """
    for _ in range(doublings):
        if np.all(enough := is_enough(high)):
            break
        low, high = np.where(enough, low, high)[()], np.where(enough, high, 2 * high)[()]
    for _ in range(steps):
        if np.all(high - low <= precision * (high + unit)) or (part := share()) is None:
            break
        enough = is_enough(middle := low + part * (high - low))
        low, high = np.where(enough, low, middle)[()], np.where(enough, middle, high)[()]
    return high


class AtRadius(NamedTuple):
    """The result at one radius. It can be judged until the next solve changes the variables."""

    outcome: Outcome
    model: Model

    def on(self, rows: Observations) -> Outcomes:
        """How the solution fares on `rows`, as `evaluate` would say after this solve."""
        return outcomes(self.model, rows.points, self.outcome.value, self.outcome.optimal)


class RadiusPath:
    """Solves a model over some fitted sets at any radius.

    Where it can, it compiles the counterpart once, with the radius as a `cp.Parameter`.
    """

    def __init__(self, study: Study, sets: FittedSets) -> None:
        self.study, self.model, self.sets = study, study.model, sets
        self._parameters = tuple(cp.Parameter(nonneg=True, value=1.0) for _ in sets.radii(1.0))
        self._integer_solutions: dict[Radii, tuple[AtRadius, Snapshot]] = {}

    def solve(self, radius: Radii) -> AtRadius:
        """Leaves the solution in the variables. Raises `EmptySetError` if a set has no points."""
        if self.model.is_mixed_integer:
            return self._solve_integer(radius)
        if self._solver is None:
            return self._solve_once(radius, self.study)
        for parameter, value in zip(self._parameters, self.sets.radii(radius), strict=True):
            parameter.value = value
        return AtRadius(self._solver.solve(), self._solver.model)

    def descend(self, radii: Sequence[float]) -> Iterator[tuple[float, AtRadius]]:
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

    def _solve_once(self, radius: Radii, study: Study) -> AtRadius:
        model = self.sets.at(radius).applied_to(self.model)
        return AtRadius(solve_once(model, study.method, study.settings), model)

    def _solve_integer(self, radius: Radii) -> AtRadius:
        if radius not in self._integer_solutions:
            solved = self._solve_once(radius, self.study.within(_INTEGER_SHARE))
            self._integer_solutions[radius] = solved, Snapshot(self.model.variables)
        solved, values = self._integer_solutions[radius]
        values.restore()
        return solved

    @cached_property
    def _solver(self) -> Solver | None:
        """None where the radius must be a number: in an intersection, or under a curved term."""
        model = self.model
        whole = all(
            declared._refittable() is declared for _, declared in uses(model, ambiguous=False)
        )
        linear = all(g.is_affine for g in model.groups if not g.has_risk)
        if not (whole and linear):
            return None
        model = self.sets.at(self._parameters).applied_to(model)
        return Solver(model, self.study.method, self.study.settings)


def aimed_path(study: Study, sets: FittedSets) -> RadiusPath:
    """The path along the ray of radii on which all the claims meet their tests at about one place.

    At a solution, an observation needs the radius at which its rows' margins would bear it. Each
    claim takes a quantile of those, and the model is solved again.
    """
    path, rows = RadiusPath(study, sets), study.fitting
    if len(study.claims.targets) == 1:
        return path
    shares = 1 - np.maximum(study.allowed_failures(), 0.5) / len(study.held_out)
    radii = np.full(len(shares), np.max(sets.covering(study.model, rows, [0.5])) or 1.0)
    solves = 0
    for _ in range(_SEARCH_STEPS):
        try:
            solved = path.solve(sets.along(radii).ray)
        except EmptySetError:
            radii = 2 * radii
            continue
        if not solved.outcome.has_point:
            radii = radii * (2 if solved.outcome.unbounded else 0.5)
            continue
        used = _margins_used(study, solved)
        factors = [np.quantile(u, q, method="higher") for u, q in zip(used, shares, strict=True)]
        radii = radii * np.clip(factors, _LEAST_FACTOR, 1 / _LEAST_FACTOR)
        if (solves := solves + 1) == _AIMING_SOLVES or study.settings.expired:
            break
    path.sets = sets.along(np.maximum(radii / radii.max(), _LEAST_FACTOR))
    return path


def _margins_used(study: Study, solved: AtRadius) -> np.ndarray:
    """For each claim and fitting observation, the largest share of a row's margin that it takes."""
    model, rows = solved.model, study.fitting
    values, used = model.symbols.sources.values(), np.zeros((len(study.claims.targets), len(rows)))
    observed = Evaluator(model.symbols, rows.points, values)
    center = Evaluator(model.symbols, {u: s._center[None] for u, s in model.sets.items()}, values)
    for group, expansion in model.expanded():
        if not (group.has_risk or group.is_equality):
            nominal = center.evaluate(group.form)[0]
            moves = np.nan_to_num(observed.evaluate(group.form) - nominal, nan=np.inf)
            margins = expansion.excess(values) - nominal
            real = margins > _NO_MARGIN * np.abs(moves).max(axis=0, where=moves < np.inf, initial=0)
            shares = np.divide(moves, margins, np.zeros(moves.shape), where=real)
            for statement, taken in zip(group.statements, group.split(shares), strict=True):
                if (claim := study.claims.number(statement)) < len(used):
                    used[claim] = np.maximum(used[claim], taken.max(axis=1))
    return used


class Trial(NamedTuple):
    """One radius on the curve. An unbounded model has risk 1.

    Without a solution the cost is inf and the risk 0, and `infeasible` tells a model that has none
    from a solver that found none.
    """

    radius: float
    cost: float
    risk: float
    infeasible: bool = False


class Score(NamedTuple):
    """Lower is better: the levels of risk that no radius attains, then the cost at the others."""

    unattained: int
    cost: float


UNSCORED = Score(len(_MULTIPLES) + 1, np.inf)


class RiskCurve:
    """Cost against risk along one path. It solves at the radii that a question needs.

    Of several claims, the risk is that of the one furthest from its target, restated as a share of
    the strictest target.
    """

    def __init__(self, path: RadiusPath, judged_on: Observations | None = None) -> None:
        """By default the risk is measured on the observations that the sets were fitted to."""
        self._path, self._study, self._rows = path, path.study, judged_on or path.study.fitting
        self._widest = float(np.max(path.sets.covering(path.model, path.study.fitting, [1.0])[0]))
        self._trials = [self._trial(radius) for radius in sorted({0.0, self._widest})]

    def _trial(self, radius: float) -> Trial:
        try:
            solved = self._path.solve(radius)
        except EmptySetError:  # too small to meet the sets that it is intersected with
            return Trial(radius, -np.inf, 1.0)
        outcome = solved.outcome
        if outcome.has_point:
            claims = self._study.claims
            risks = claims.failures(solved.on(self._rows)).mean(axis=0)
            risk = float((risks * (self._study.target / claims.targets)).max())
            return Trial(radius, self._path.model.sense * outcome.value, risk)
        # Without an answer at radius 0, the search must still go on above it.
        if outcome.unbounded or (radius == 0 and not outcome.infeasible):
            return Trial(radius, -np.inf, 1.0)
        return Trial(radius, np.inf, 0.0, outcome.infeasible)

    def _bracket(self, level: float) -> tuple[Trial, Trial]:
        """The last trial above a level of risk, and the next one."""
        trials = self._trials
        last = max((i for i, trial in enumerate(trials) if trial.risk > level), default=-1)
        return trials[max(last, 0)], trials[min(last + 1, len(trials) - 1)]

    def _share(self, low: Trial, high: Trial, level: float) -> float:
        """How far from `low` to `high` the level lies. Normal scores make risk nearly linear."""
        floor = _NO_FAILURE / len(self._rows)
        above, wanted, below = ndtri(np.clip([low.risk, level, high.risk], floor, 1 - floor))
        return float((above - wanted) / (above - below)) if above > below else 1.0

    def crossing(self, level: float) -> Trial:
        """The radius and cost at a level of risk; cost inf if no feasible radius gets there."""

        def is_enough(radius: float) -> bool:
            self._trials = sorted([*self._trials, trial := self._trial(float(radius))])
            return trial.risk <= level

        def next_share() -> float | None:
            low, high = self._bracket(level)
            solved = np.isfinite([low.cost, high.cost]).all()
            close = solved and low.risk - high.risk <= max(
                _CLOSE_RISKS * level, 2 / len(self._rows)
            )
            narrow = high.radius - low.radius <= (_NARROW if solved else _NARROW_EDGE) * high.radius
            if close or narrow or self._study.settings.expired:
                return None
            return float(np.clip(self._share(low, high, level), *_STEP_SHARES)) if solved else 0.5

        low, high = self._bracket(level)
        search(is_enough, low.radius, high.radius, steps=_SEARCH_STEPS, share=next_share)
        low, high = self._bracket(level)
        if high.risk > level:
            return Trial(high.radius, np.inf, level)
        if not np.isfinite([low.cost, high.cost]).all():
            return high
        share = self._share(low, high, level)
        return Trial(*((1 - share) * np.array(low[:3]) + share * np.array(high[:3])))

    def score(self, target: float) -> Score:
        """The cost near the target. Where no level is attained, the lowest risk stands for it."""
        costs = [self.crossing(min(target * k, (1 + target) / 2)).cost for k in _MULTIPLES]
        if self._study.settings.expired:
            return UNSCORED
        attained = [cost for cost in costs if np.isfinite(cost)]
        risks = [trial.risk for trial in self._trials if np.isfinite(trial.cost)]
        lowest = min(risks, default=2.0)  # with no solution at all, worse than any risk
        return Score(len(costs) - len(attained), float(np.mean(attained)) if attained else lowest)

    def candidates(self, target: float) -> list[float]:
        """Falling radii, closely spaced where the risk nears the target."""
        near, safe = self.crossing(target).radius, self.crossing(_SAFE_SHARE * target).radius
        step = max((safe - near) / _FINE_STEPS, _FINEST_STEP * safe)
        radii = {0.0, *(trial.radius for trial in self._trials if trial.radius > near)}
        # Away from the target the steps widen, since few solutions there are ever chosen.
        radii |= {2 * self._widest, 4 * self._widest, *(safe * 1.03 ** (k * k) for k in range(6))}
        if target * len(self._rows) < _FEW_FAILURES:  # the safe radius may lie far above theirs
            radii |= {*(safe * 1.05 ** np.arange(30)), *(self._widest * 2.0 ** np.arange(3, 6))}
        radius = safe
        while radius > 0:
            radii.add(radius)
            step *= 1.0 if radius > near else 1.1
            radius -= step
        # The sets are nested, so all radii beyond an infeasible one are infeasible.
        limit = min((t.radius for t in self._trials if t.infeasible and t.radius), default=np.inf)
        return [float(radius) for radius in sorted(radii, reverse=True) if radius < limit]
