"""The walk itself: decide on each row, see its outcome, and move the radii."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np

from rocvx.fitting.conditional import Conditional
from rocvx.fitting.fit import sized_to_data
from rocvx.fitting.shape import Recipe
from rocvx.inspection.failures import outcomes
from rocvx.inspection.observations import Observations
from rocvx.selection.backtest.fits import Fits
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import Planned, Planner
from rocvx.selection.backtest.timeline import Block, Timeline
from rocvx.selection.radius import search
from rocvx.selection.refitting import Use, main_sets, uses, with_level_radii
from rocvx.selection.study import Study
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap

_STEP = 0.1  # how far one failure moves the logarithm of (radius + unit)
_HEADROOM = 1.0  # on that logarithm, above the largest radius that a solution has had
_SITUATIONS = 4  # past rows whose decisions are tried when the radius is calibrated
_EXPECTED_FAILURES = 25  # the past errors that each is tried on are enough to hold this many
_REHEARSED_FAILURES = 10  # with a state, the past rows that are walked first hold about this many
_REHEARSED = 300  # the most such rows
_DOUBLINGS = 10  # of a first radius of two units
_BISECTIONS = 7  # which leave under 1% of the radius, less than one failure moves it
_LEAST_RADIUS = 1e-6  # of a quantile's width: at 0, the set of the data alone would be a point


class Tracker:
    """Quantile tracking (Angelopoulos, Candès and Tibshirani 2023) on q = log(1 + radius / unit).

    Each row adds step * (failed - target) to q. Summing shows that the failures exceed their target
    by at most (last q - first q) / step, and q cannot pass a level at which decisions are safe by
    more than one step. The logarithm meets a large shift in few failures, and needs no step size in
    the data's units. Each claim has a q of its own.
    """

    def __init__(self, radii: np.ndarray, unit: float, targets: np.ndarray) -> None:
        self._unit, self._targets = unit, targets
        self._logs, self._highest = np.log1p(radii / unit), np.zeros(len(radii))

    @property
    def radii(self) -> np.ndarray:
        return self._unit * np.expm1(self._logs)

    def update(self, failed: np.ndarray, decision: Planned) -> None:
        """`failed` is NaN for a claim that no step settles, which keeps its radius."""
        if decision.outcome.has_point:
            self._highest = np.maximum(self._highest, np.log1p(decision.radii / self._unit))
        # Failures that no feasible radius prevents must not drive the radius up without end.
        ceiling = np.maximum(self._highest + _HEADROOM, self._logs)
        self._logs = np.clip(self._logs + _STEP * np.nan_to_num(failed - self._targets), 0, ceiling)


@dataclass(eq=False)
class Walk:
    """After the last block, which is empty, `sets` and `radii` are those for the next row."""

    study: Study
    timeline: Timeline
    journal: Journal
    adapt: bool
    fixed: float | None  # the radius, if the user gave one
    sets: dict[cp.Expression, UncertaintySet] = field(default_factory=dict)
    _tracker: Tracker | None = None

    def through(self, task: tuple[Block, Fits]) -> Iterator[None]:
        """Walk through one block, and yield after each row."""
        (block, fits), timeline = task, self.timeline
        ambiguous = self._ambiguity_sets(block, sized=not fits)
        planner = Planner(self.study, fits, ambiguous)
        if fits and self.calibrates(is_first=self._tracker is None):
            radii = self._calibrated(planner, block.seen)
            self._tracker = Tracker(radii, planner.unit, self.study.claims.targets)
            if timeline.operation.state:
                self._rehearse(planner, self._tracker, block.seen)
        tracker = self._tracker if self.adapt else None
        varies = timeline.varies or timeline.operation.state or tracker
        decision: Planned | None = None
        for row in range(block.start, block.stop):
            if decision is None or varies:
                timeline.set_inputs(row)
                decision = planner.decide(row, self.radii)
            failed = self.journal.record(decision, row)
            if tracker:
                tracker.update(failed, decision)
            yield None
        if block.start == block.stop:
            self._next_sets(block, fits, ambiguous)

    def calibrates(self, is_first: bool) -> bool:
        """Whether a block takes its radii from past errors, and not from the block before."""
        return self.fixed is None and (is_first or not self.adapt)

    @property
    def radii(self) -> np.ndarray:
        """Each claim's radius for the next row; that of the ambiguity set, if none is fitted."""
        if self._tracker:
            return self._tracker.radii
        if self.fixed is not None:
            return np.full(len(self.study.claims.targets), self.fixed)
        radii = {
            getattr(unwrap(declared)[0], "_radius_now", np.nan)
            for declared in self.study.model.sets.values()
        }
        return np.array([radii.pop() if len(radii) == 1 else np.nan])

    def _calibrated(self, planner: Planner, seen: int) -> np.ndarray:
        """The smallest radii at which the decisions before `seen` would have met their targets.

        To spare a solve for each past row, a few rows' decisions each meet all the recent errors.
        """
        timeline, targets = self.timeline, self.study.claims.targets
        count = min(len(fit.errors) for fit in planner.fits.values())
        count = min(count, math.ceil(_EXPECTED_FAILURES / targets.min()))
        rows = np.linspace(seen - 1, seen - count, _SITUATIONS if timeline.varies else 1)
        points = {r: self._as_on(planner, r, seen, count) for r in set(rows.round().astype(int))}

        def rates(row: int, radii: np.ndarray) -> np.ndarray:
            timeline.set_inputs(row)
            planned = planner.solve(row, radii)
            if planned.model is None or not planned.outcome.has_point:
                # A larger radius mends a set that is too small, and nothing else.
                return np.full(len(radii), float(planned.is_too_small))
            judged = self.journal.calibrating
            fared = outcomes(planned.model, points[row], planned.outcome.value, judged=judged)
            return self.study.claims.failures(fared).mean(axis=0)

        def is_enough(radii: np.ndarray) -> np.ndarray:
            return np.mean([rates(row, radii) for row in sorted(points)], axis=0) <= targets

        low, high = np.zeros(len(targets)), np.full(len(targets), 2 * planner.unit)
        return search(is_enough, low, high, doublings=_DOUBLINGS, steps=_BISECTIONS)

    def _rehearse(self, planner: Planner, tracker: Tracker, seen: int) -> None:
        """Track the radii through the rows before `seen`, and then put the state back.

        The risk of a step depends on where earlier steps left the state, which one solve from the
        present state cannot show: from half full, a store seldom fails at any radius.
        """
        count = min(len(fit.errors) for fit in planner.fits.values())
        count = min(
            count, math.ceil(_REHEARSED_FAILURES / self.study.claims.targets.max()), _REHEARSED
        )
        journal = Journal(self.study, self.timeline, count)
        with self.timeline.parameters_kept():
            for row in range(seen - count, seen):
                self.timeline.set_inputs(row)
                decision = planner.decide(row, tracker.radii)
                tracker.update(journal.record(decision, row), decision)

    def _as_on(
        self, planner: Planner, row: int, seen: int, count: int
    ) -> dict[cp.Expression, np.ndarray]:
        """The `count` observations before `seen`, as their errors would have come out on `row`."""
        histories = self.timeline.histories
        points = {u: history.table.values[seen - count : seen] for u, history in histories.items()}
        for uncertain, fitted in planner.fits.items():
            if histories[uncertain].is_conditional:
                (center, widths), errors = fitted.at(row), fitted.errors[-count:]
                points[uncertain] = center + np.where(errors > 0, *widths) * errors
                sides = main_sets(self.study.model)[uncertain]._kept_bounds()
                for lower, upper in zip(sides[::2], sides[1::2], strict=True):
                    points[uncertain] = points[uncertain].clip(lower, upper)
        return points

    def _ambiguity_sets(self, block: Block, sized: bool) -> dict[Use, UncertaintySet]:
        """About the block's past. If they are the sets that are `sized`, at any fixed radius."""
        if not uses(self.study.model, ambiguous=True):
            return {}
        past = np.arange(block.first, block.seen)
        rows = Observations(
            {u: history.table.take(past) for u, history in self.timeline.histories.items()}
        )
        sets = replace(self.study, fitting=rows).fit(Recipe(), quiet=True)
        if sized and self.fixed is not None:
            sets = sets.at(self.fixed)
        return sets.by_use(self.study.model)

    def _next_sets(self, block: Block, fits: Fits, ambiguous: dict[Use, UncertaintySet]) -> None:
        model, radii = self.study.model, self.radii
        for uncertain, declared in main_sets(model).items():
            if fit := fits.get(uncertain):
                whole = (fit.conditional or fit.shape).replace(
                    radius=self.study.claims.radius(radii)
                )
                if isinstance(whole, Conditional) and fit.is_two_sided:
                    whole = self._sized_to_data(whole, uncertain, block)
                self.sets[uncertain] = declared._refitted(with_level_radii(whole, model, radii))
            else:
                self.sets[uncertain] = ambiguous[uncertain, declared]

    def _sized_to_data(
        self, whole: Conditional, uncertain: cp.Expression, block: Block
    ) -> Conditional:
        """For a forecast of quantiles: the set that meets the target without `given` too."""
        table = self.timeline.histories[uncertain].table.take(np.arange(block.first, block.seen))
        if self.fixed is not None:
            return sized_to_data(whole, table, self.fixed)
        share = 1 - (self.study.claims.violation or self.study.claims.targets.min())
        return sized_to_data(whole, table, max(whole.radius, _LEAST_RADIUS), share)
