"""Worst expectations over a `Mixture` and its parts, and the choice of method for any set."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk.base import (
    OfPieces,
    WorstExpectation,
    affine_bound,
    bound_over,
)
from rocvx.counterpart.risk.distribution import NEGLIGIBLE, Distribution, Trace, combine
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.moments import OverMoments
from rocvx.counterpart.risk.piecewise import Change, Piecewise
from rocvx.counterpart.risk.samples import OverPoints
from rocvx.counterpart.risk.separation import piecewise
from rocvx.counterpart.risk.wasserstein import OverBall
from rocvx.counterpart.rules.events import in_event
from rocvx.sets.ambiguity.base import unwrap
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Sample
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box


def worst_expectation(
    symbols: Symbols,
    losses: Losses,
    given: UncertaintySet,
    order: np.ndarray | None = None,
) -> WorstExpectation:
    """The method that suits a set. Entry i of the `Uncertain` is entry `order[i]` of `given`."""
    own, inner = unwrap(given)
    order = inner if order is None else inner[order]
    if isinstance(own, Wasserstein) and not own._is_nominal:
        return OverBall.of(symbols, losses, own, order)
    if isinstance(own, Sample):
        return OverPoints.of(symbols, losses, own, order)
    if isinstance(own, Moments):
        return OverMoments.of(symbols, losses, own, order)
    if isinstance(own, Mixture):
        return OverEvents.of(symbols, losses, own, order)
    return OverValues(own, order, piecewise(symbols, losses, own, order, separate=_is_box(own)))


@dataclass(frozen=True, eq=False)
class OverEvents(WorstExpectation):
    """The mean, by the events' probabilities, of the worst expectation in each."""

    own: Mixture
    parts: dict[int, WorstExpectation]

    @staticmethod
    def of(symbols: Symbols, losses: Losses, own: Mixture, order: np.ndarray) -> OverEvents:
        parts = {}
        for event, part in enumerate(own._parts):
            if own._possible is not None or own._weights[event] > 0:
                form = in_event(
                    symbols, losses.form, losses.leaf.expression, event, len(own._parts)
                )
                parts[event] = worst_expectation(symbols, losses.with_form(form), part, order)
        return OverEvents(own, parts)

    def changed(self, change: Change) -> Self:
        return replace(self, parts={k: part.changed(change) for k, part in self.parts.items()})

    def only(self, row: int) -> Self:
        return replace(self, parts={k: part.only(row) for k, part in self.parts.items()})

    def confined(self) -> Self:
        return replace(self, parts={k: part.confined() for k, part in self.parts.items()})

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        for part in self.parts.values():
            yield from part.amounts()

    def bound(self, program: Program, thresholds: Rows, trace: Trace | None = None) -> Rows:
        each = Rows.stack([part.bound(program, thresholds, trace) for part in self.parts.values()])
        size = each.size // len(self.parts)
        if self.own._possible is None:
            weights = np.repeat(self.own._weights[list(self.parts)], size)
            return each.scale(weights).collect(np.arange(each.size) % size, size)
        if trace:
            each += trace.pin(self, program, np.zeros(each.size))
        full = Pattern.full(size, len(self.parts))
        y = affine_bound(program, each).take(full.col * size + full.row)
        return self.own._possible._bound(program, Coefficients(size, full.row, full.col, y))

    def distribution(self, trace: Trace) -> Distribution | None:
        weights, points, probabilities = trace.derivatives.get(self, self.own._weights), [], []
        for event, part in self.parts.items():
            if weights[event] > NEGLIGIBLE:
                if (found := part.distribution(trace)) is None:
                    return None
                points.append(found.points)
                probabilities.append(weights[event] * found.probabilities)
        together = np.concatenate(probabilities)
        return Distribution(np.vstack(points), together / together.sum())


class OverValues(OfPieces[UncertaintySet]):
    """Any distribution on a plain set, where the worst expectation is the worst value."""

    def bound(self, program: Program, thresholds: Rows, trace: Trace | None = None) -> Rows:
        loss, center = self.loss, self.own._center[None]
        if trace:
            loss = trace.pin_pieces(self, program, self._traced_loss(), center, self.units)
        pieces = loss.offsets(thresholds) + bound_over(self.own, program, loss.slopes)
        return loss.largest(program, pieces)

    def _traced_loss(self) -> Piecewise:
        return self.loss if _is_box(self.own) else self.loss.filled(self.own._size, whole=True)

    def distribution(self, trace: Trace) -> Distribution:
        loss = self._traced_loss()
        masses, moves = trace.read_pieces(self, loss, self.units)
        found = combine(loss, masses, moves, self.own._center[None], self.units)
        points, probabilities = found.tidied(self.own, self.units)
        return Distribution(points[:, self.order], probabilities)


def _is_box(own: UncertaintySet) -> bool:
    return isinstance(own, Box) or own._sides() is not None
