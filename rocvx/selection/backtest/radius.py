"""The radius: where it starts, and how it reacts to failures."""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from rocvx.inspection.failures import outcomes
from rocvx.selection.backtest.planner import Planner
from rocvx.selection.backtest.timeline import Timeline, own_sets

STEP = 0.1
"""How far one failure moves the logarithm of (radius + unit)."""

_HEADROOM = 1.0  # on that logarithm, above the largest radius that a solution has had
_SITUATIONS = 4  # past rows whose decisions are tried when the radius is calibrated
_EXPECTED_FAILURES = 25  # the past errors that each is tried on are enough to hold this many
_DOUBLINGS = 10
_BISECTIONS = 7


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
