"""The walk itself: decide on each row, see its outcome, and move the radius."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx.ambiguity.refit import refit
from rocvx.geometry.base import UncertaintySet
from rocvx.modelling.model import Model
from rocvx.selection.backtest.journal import Journal
from rocvx.selection.backtest.planner import Decision, Pair, Planner
from rocvx.selection.backtest.radius import Tracker, calibrated
from rocvx.selection.backtest.refits import Fitted
from rocvx.selection.backtest.schedule import Block
from rocvx.selection.backtest.timeline import Timeline


@dataclass(eq=False)
class Walk:
    """After the last block, which is empty, `sets` and `radius` are those for the next row."""

    model: Model
    timeline: Timeline
    journal: Journal
    target: float
    adapt: bool
    options: dict[str, Any]
    _tracker: Tracker | None = None

    def through(self, task: tuple[Block, dict[cp.Expression, Fitted]]) -> Iterator[None]:
        """Walk through one block, and yield after each row."""
        block, fits = task
        given = self._ambiguity_sets(block, fits)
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
            self.sets = {u: self._next_set(u, fits, given) for u in self.model.sets}

    @property
    def radius(self) -> float:
        """The radius for the next row; that of the ambiguity set, if no other is fitted."""
        if self._tracker:
            return self._tracker.radius
        radii = {getattr(own, "_radius_now", np.nan) for own in self.model.sets.values()}
        return radii.pop() if len(radii) == 1 else np.nan

    def _ambiguity_sets(self, block: Block, fits: Any) -> dict[Pair, UncertaintySet]:
        past, histories = np.arange(block.first, block.start), self.timeline.histories
        pairs = {pair: None for group in self.model.groups for pair in group.sets.items()}
        return {
            (u, own): refit(own, histories[u].table.take(past)) for u, own in pairs if u not in fits
        }

    def _next_set(self, uncertain: cp.Expression, fits: Any, given: Any) -> UncertaintySet:
        own = self.model.sets[uncertain]
        if uncertain not in fits:
            return given[uncertain, own]
        return own._refitted(fits[uncertain].whole.replace(radius=self.radius))
