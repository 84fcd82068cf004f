"""The walk itself: decide on each row, see its outcome, and move the radius."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.counterpart.model import Model
from rocvx.fitting.shape import Recipe
from rocvx.inspection.observations import Observations
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import Decision, Planner
from rocvx.selection.backtest.radius import Tracker, calibrated
from rocvx.selection.backtest.refits import Fitted
from rocvx.selection.backtest.schedule import Block
from rocvx.selection.backtest.timeline import Timeline, own_sets
from rocvx.selection.refitting import FittedSets, Use, uses
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.base import UncertaintySet

Fits = dict[cp.Expression, Fitted]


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
