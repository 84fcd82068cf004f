"""The walk itself: decide on each row, see its outcome, and move the radius."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.counterpart.model import Model
from rocvx.fitting.shape import Recipe
from rocvx.inspection.failures import outcomes
from rocvx.inspection.observations import Observations
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import Decision, Planner
from rocvx.selection.backtest.refits import Fitted
from rocvx.selection.backtest.timeline import Block, Timeline, own_sets
from rocvx.selection.refitting import FittedSets, Use, uses
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.base import UncertaintySet

Fits = dict[cp.Expression, Fitted]

STEP = 0.1
"""How far one failure moves the logarithm of (radius + unit)."""

_HEADROOM = 1.0  # on that logarithm, above the largest radius that a solution has had
_SITUATIONS = 4  # past rows whose decisions are tried when the radius is calibrated
_EXPECTED_FAILURES = 25  # the past errors that each is tried on are enough to hold this many
_DOUBLINGS = 10
_BISECTIONS = 7


@dataclass(eq=False)
class Walk:
    """After the last block, which is empty, `sets` and `radius` are those for the next row."""

    model: Model
    timeline: Timeline
    journal: Journal
    target: float
    adapt: bool
    options: dict[str, Any]
    transport: dict[str, Any]  # `fit`'s options, for the shape of a Wasserstein set
    sets: dict[cp.Expression, UncertaintySet] = field(default_factory=dict)
    _tracker: Tracker | None = None

    def through(self, task: tuple[Block, Fits]) -> Iterator[None]:
        """Walk through one block, and yield after each row."""
        block, fits = task
        given = self._ambiguity_sets(block)
        planner = Planner(self.model, fits, given, self.options)
        if fits and not (self.adapt and self._tracker):
            radius = calibrated(planner, self.timeline, block.start, self.target)
            self._tracker = Tracker(radius, planner.unit, self.target)
        varies = self.timeline.is_conditional or self.timeline.inputs or (fits and self.adapt)
        decision: Decision | None = None
        for row in range(block.start, block.stop):
            if decision is None or varies:
                self.timeline.set_inputs(row)
                decision = planner.decide(row, self.radius)
            failed = self.journal.record(decision, self.timeline.observation(row))
            if self.adapt and self._tracker:
                used = decision.radius if decision.outcome.has_point else None
                self._tracker.update(failed, used)
            yield None
        if block.start == block.stop:
            self._next_sets(fits, given)

    @property
    def radius(self) -> float:
        """The radius for the next row; that of the ambiguity set, if no other is fitted."""
        if self._tracker:
            return self._tracker.radius
        radii = {getattr(unwrap(own)[0], "_radius_now", np.nan) for own in self.model.sets.values()}
        return radii.pop() if len(radii) == 1 else np.nan

    def _ambiguity_sets(self, block: Block) -> dict[Use, UncertaintySet]:
        if not (pairs := uses(self.model, ambiguous=True)):
            return {}
        past = np.arange(block.first, block.start)
        rows = Observations({u: own.table.take(past) for u, own in self.timeline.histories.items()})
        fitted = FittedSets.fit(self.model, rows, Recipe(), self.transport, quiet=True)
        return dict(zip(pairs, fitted.ambiguous, strict=True))

    def _next_sets(self, fits: Fits, given: dict[Use, UncertaintySet]) -> None:
        for uncertain, own in own_sets(self.model).items():
            if (fitted := fits.get(uncertain)) and fitted.whole:
                self.sets[uncertain] = own._refitted(fitted.whole.replace(radius=self.radius))
            else:
                self.sets[uncertain] = given[uncertain, own]


class Tracker:
    """Quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on q = log(1 + radius / unit).

    Each row adds STEP * (failed - target) to q. Summing shows that the failures exceed their target
    by at most (last q - first q) / STEP, and q cannot pass a level at which decisions are safe by
    more than STEP. The logarithm meets a large shift in few failures, and needs no step size in the
    data's units.
    """

    def __init__(self, radius: float, unit: float, target: float) -> None:
        self._unit, self._target = unit, target
        self._level = math.log1p(radius / unit)
        self._highest = 0.0

    @property
    def radius(self) -> float:
        return self._unit * math.expm1(self._level)

    def update(self, failed: bool, used: float | None) -> None:
        """`used` is the radius of the row's solution, if it had one."""
        if used is not None:
            self._highest = max(self._highest, math.log1p(used / self._unit))
        # Failures that no feasible radius prevents must not drive the radius up without end.
        ceiling = max(self._highest + _HEADROOM, self._level)
        self._level = min(max(self._level + STEP * (failed - self._target), 0.0), ceiling)


def calibrated(planner: Planner, timeline: Timeline, start: int, target: float) -> float:
    """The smallest radius at which past decisions would have failed at most `target` of the time.

    To spare a solve for each past row, a few rows' decisions each meet all the recent errors.
    """
    count = min(len(own.errors) for own in planner.fits.values())
    count = min(count, math.ceil(_EXPECTED_FAILURES / target))
    varies = timeline.is_conditional or timeline.inputs
    rows = np.unique(np.linspace(start - 1, start - count, _SITUATIONS if varies else 1).round())
    points = {int(row): _as_on(planner, timeline, int(row), start, count) for row in rows}

    def holds(radius: float) -> bool:
        rates = [_rate(planner, timeline, row, radius, own) for row, own in points.items()]
        return bool(np.mean(rates) <= target)

    low, high = 0.0, 2 * planner.unit
    for _ in range(_DOUBLINGS):
        if holds(high):
            break
        low, high = high, 2 * high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _as_on(
    planner: Planner, timeline: Timeline, row: int, start: int, count: int
) -> dict[cp.Expression, np.ndarray]:
    """The `count` observations before `start`, as their errors would have turned out on `row`."""
    points = {u: own.table.values[start - count : start] for u, own in timeline.histories.items()}
    for uncertain, fitted in planner.fits.items():
        if timeline.histories[uncertain].is_conditional:
            center, width = fitted.at(row)
            points[uncertain] = center + width * fitted.errors[-count:]
            sides = own_sets(planner.model)[uncertain]._kept_bounds()
            for lower, upper in zip(sides[::2], sides[1::2], strict=True):
                points[uncertain] = points[uncertain].clip(lower, upper)
    return points


def _rate(
    planner: Planner,
    timeline: Timeline,
    row: int,
    radius: float,
    points: dict[cp.Expression, np.ndarray],
) -> float:
    timeline.set_inputs(row)
    found = planner.solve(row, radius)
    if found.model is None or not found.outcome.has_point:
        return float(found.is_too_small)  # a larger radius would not mend anything else
    return float(outcomes(found.model, points, found.outcome.value).failed.mean())
