"""Worst expectations over a `Mixture` and its parts, and the choice of method for any set."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parts import is_box
from rocvx.counterpart.risk.base import (
    OfPieces,
    WorstExpectation,
    affine_bound,
    bound_over,
)
from rocvx.counterpart.risk.divergence import OverPoints
from rocvx.counterpart.risk.empirical import OverSample
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.moments import OverLifted, OverMoments
from rocvx.counterpart.risk.piecewise import Change, piecewise
from rocvx.counterpart.risk.primal import NEGLIGIBLE, Distribution, Primal, Reader, combine
from rocvx.counterpart.risk.wasserstein import OverBall
from rocvx.counterpart.rules.lifted import moves_in
from rocvx.counterpart.rules.restated import in_event
from rocvx.sets.ambiguity.base import lie_in
from rocvx.sets.ambiguity.mixture import Mixture
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Sample
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet, widths_or_ones
from rocvx.sets.view import reordered, unwrap


def worst_expectation(
    symbols: Symbols,
    losses: Losses,
    given: UncertaintySet,
    order: np.ndarray | None = None,
) -> WorstExpectation:
    """The method that suits a set. Entry i of the `Uncertain` is entry `order[i]` of `given`."""
    original, places = unwrap(given)
    order = places if order is None else places[order]
    if isinstance(original, Moments) and (nodes := moves_in(symbols, losses.form)):
        return OverLifted.of(
            symbols, losses, given if order is places else reordered(original, order, ()), nodes
        )
    if isinstance(original, Sample) and original._is_nominal:
        short = OverSample.where_short(symbols, losses, original, order)
        return short or OverPoints.of(symbols, losses, original, order)
    build = next(of for kind, of in _BY_SET if isinstance(original, kind))
    return build(symbols, losses, original, order)


@dataclass(frozen=True, eq=False)
class OverEvents(WorstExpectation):
    """The mean, by the events' probabilities, of the worst expectation in each."""

    set: Mixture
    parts: dict[int, WorstExpectation]

    @staticmethod
    def of(symbols: Symbols, losses: Losses, mixture: Mixture, order: np.ndarray) -> OverEvents:
        parts = {}
        for event, part in enumerate(mixture._parts):
            if mixture._possible is not None or mixture._weights[event] > 0:
                form = in_event(
                    symbols, losses.form, losses.leaf.expression, event, len(mixture._parts)
                )
                parts[event] = worst_expectation(symbols, losses.with_form(form), part, order)
        return OverEvents(mixture, parts)

    def changed(self, change: Change) -> Self:
        return replace(self, parts={k: part.changed(change) for k, part in self.parts.items()})

    def only(self, row: int) -> Self:
        return replace(self, parts={k: part.only(row) for k, part in self.parts.items()})

    def confined(self) -> Self:
        parts = {k: part.confined() for k, part in self.parts.items()}
        return self if parts == self.parts else replace(self, parts=parts)

    def amounts(self) -> Iterator[tuple[Rows, np.ndarray]]:
        for part in self.parts.values():
            yield from part.amounts()

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        by_event = Rows.stack([part.bound(program, thresholds) for part in self.parts.values()])
        size = by_event.size // len(self.parts)
        if self.set._possible is None:
            weights = np.repeat(self.set._weights[list(self.parts)], size)
            return by_event.scale(weights).collect(np.arange(by_event.size) % size, size)
        full = Pattern.full(size, len(self.parts))
        y = affine_bound(program, by_event).take(full.col * size + full.row)
        return self.set._possible._bound(program, Coefficients(size, full.row, full.col, y))

    def primal(self, program: Primal, mass: Rows) -> Reader:
        count = len(self.set._parts)
        full = Pattern.full(mass.size, count)
        masses = mass.take(full.row).scale(self.set._weights[full.col])
        if self.set._possible is not None:
            masses = program.variables(masses.size, nonneg=True)
            weights = Coefficients(mass.size, full.row, full.col, masses)
            program.within(self.set._possible, mass, weights, np.zeros(count), np.ones(count))
        readers = {
            event: part.primal(program, masses.take(np.flatnonzero(full.col == event)))
            for event, part in self.parts.items()
        }
        return lambda: self._mixed(program.read(masses), readers)

    def _mixed(self, masses: np.ndarray, readers: dict[int, Reader]) -> Distribution | None:
        weights, points, probabilities = masses / masses.sum(), [], []
        if (possible := self.set._possible) and not lie_in(possible, weights[None], np.ones(1)):
            return None
        for event, read in readers.items():
            if weights[event] > NEGLIGIBLE:
                if (distribution := read()) is None:
                    return None
                points.append(distribution.points)
                probabilities.append(weights[event] * distribution.probabilities)
        together = np.concatenate(probabilities)
        return Distribution(np.vstack(points), together / together.sum())


class OverValues(OfPieces[UncertaintySet]):
    """Any distribution on a plain set, where the worst expectation is the worst value."""

    @staticmethod
    def of(
        symbols: Symbols, losses: Losses, region: UncertaintySet, order: np.ndarray
    ) -> OverValues:
        separate, needs = is_box(region), "the set is a Box"
        loss = piecewise(symbols, losses, region, order, separate=separate, needs=needs)
        loss = loss if separate else loss.filled(region._size, whole=True)
        return OverValues(region, order, loss)

    @property
    def spread(self) -> np.ndarray:
        return widths_or_ones(self.set)

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        region, loss = self.set, self.loss
        slopes = loss.slopes.entries(loss.slopes.y.counts > 0)
        gains = bound_over(region, program, slopes, region._center)
        return loss.largest(program, loss.offsets(thresholds) + gains)

    def primal(self, program: Primal, mass: Rows) -> Reader:
        """Each piece's point is where that piece is largest."""
        region, loss, slopes = self.set, self.loss, self.loss.slopes
        largest, points = region._maximize_solved(slopes, slopes.y.evaluate())
        if np.isinf(largest).any():
            program.add(Rows.constant(np.full(mass.size, np.inf)))
            return lambda: None
        shares = program.choose(loss, mass)
        center = region._center
        moves = program.move(loss, shares.take(slopes.row).scale(points - center[slopes.col]))

        def read() -> Distribution | None:
            moved = moves.matrix(program.read(moves.y), region._size)
            distribution = combine(loss, program.read(shares), moved, center[None], self.spread)[0]
            return distribution.ordered(self.order) if lie_in(region, *distribution) else None

        return read


_BY_SET: list[tuple[type, Callable[..., WorstExpectation]]] = [
    (Wasserstein, OverBall.of),
    (Sample, OverPoints.of),
    (Moments, OverMoments.of),
    (Mixture, OverEvents.of),
    (UncertaintySet, OverValues.of),
]
