"""Rows that must hold at enough of the observations, and far enough from failing there.

A boolean lets an observation fail (Luedtke, Ahmed and Nemhauser 2010). A divergence only lowers the
share that may (Jiang and Guan 2016), and a Wasserstein ball of order ∞ adds a margin to each row
(Xie 2021). One of order 1 asks that it cost the whole radius to move the nearest observations to
failure (Chen, Kuhn and Wiesemann 2024).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.algebra.sources import Sources
from rocvx.counterpart.chance.ranges import Ranges, Surroundings
from rocvx.counterpart.parser.symbols import Symbols, certain_part, uncertain_part
from rocvx.counterpart.parts import Points
from rocvx.counterpart.risk.base import bound_over, term_sizes
from rocvx.counterpart.risk.piecewise import largest
from rocvx.counterpart.terms.corners import Copies
from rocvx.sets.ambiguity.sample import Sample, quantiles, with_rounding
from rocvx.sets.ambiguity.wasserstein import Wasserstein

_STRICTLY = 1 - 1e-7  # times a share: less than that share, even after `with_rounding`


@dataclass(frozen=True, eq=False)
class AtObservations:
    """Row j at observation i is `common[j]` + `rest[i * size + j]`.

    `slopes` are the rows' slopes by the set's entries, where its observations can move.
    """

    sources: Sources
    sample: Sample
    points: np.ndarray
    event: np.ndarray
    common: Rows
    rest: Rows
    slopes: Coefficients | None

    @staticmethod
    def of(
        symbols: Symbols,
        rows: Rows,
        event: np.ndarray,
        points: Points,
        sample: Sample,
        slopes: Coefficients | None,
    ) -> AtObservations:
        """The rows at the first observation count as common to all."""
        copies = Copies(symbols, points).of(uncertain_part(rows))
        first = copies.take(np.arange(rows.size))
        rest = copies - first.take(np.arange(copies.size) % rows.size)
        [table] = points.values()
        common = certain_part(rows) + first
        return AtObservations(symbols.sources, sample, table, event, common, rest, slopes)

    @property
    def _ball(self) -> Wasserstein | None:
        """The set, if it is one that moves the observations and does not only reweight them."""
        return self.sample if isinstance(self.sample, Wasserstein) else None

    @cached_property
    def _varies(self) -> np.ndarray:
        """The rows in which a decision multiplies the uncertainty."""
        size = self.common.size
        varies = np.bincount(_decided(self.sources, self.rest).row % size, minlength=size) > 0
        if self.slopes:
            varies |= self.slopes.sum(_decided(self.sources, self.slopes.y).counts) > 0
        return varies

    @cached_property
    def _together(self) -> np.ndarray:
        """For each row, how many uncertain ones its level has."""
        uncertain = np.bincount(self.rest.row % self.common.size, minlength=self.common.size)
        return np.bincount(self.event, (self.slopes.counts if self.slopes else uncertain) > 0)[
            self.event
        ]

    @property
    def has_booleans(self) -> bool:
        """Whether a quantile may not suffice."""
        return bool((self._varies | (self._together > 1)).any())

    def why_inexact(self) -> str:
        """What keeps the counterpart from being exact, if anything does."""
        if (ball := self._ball) and self.slopes and ball.order == 1:
            if (self._varies & (self._together > 1)).any():
                return "several rows must hold together, and a decision multiplies the uncertainty"
            moves = self.slopes.sum(ball._moves._coordinates.widths[self.slopes.col]) > 0
            if (~moves & (self._together > 1))[self.rest.row % self.common.size].any():
                return "of several rows, one varies only in entries that the shape holds still"
        keys = np.append(self.rest.key, self.common.key[self._varies[self.common.row]])
        if not self.sources.describe(keys, lambda s: s.is_affine or not s.has_variables, 1).all():
            return "a row is not affine in the decisions"
        self.sources.require_convex(self.common)
        return ""

    def bound(self, program: Program, levels: np.ndarray, known: Surroundings) -> Rows:
        """A row for each level, which can be at most 0 just where that level holds."""
        sample, size, rest = self.sample, self.common.size, known.numbers(self.rest)
        known.read |= dict.fromkeys(sample._parameters)
        slopes = self.slopes and replace(self.slopes, y=known.numbers(self.slopes.y))
        ranges, bounds = Ranges(known, self._keys(rest, slopes)), []
        for event, level in enumerate(levels):
            held, risk = self.event == event, sample._share_that_may_fail(1 - level)
            seen = np.flatnonzero((sample._weights > 0) | (risk < 0))
            places = seen[:, None] * size + np.flatnonzero(held)
            common = self.common.take(np.flatnonzero(held))
            rows = _Event(program, ranges, common, rest.take(places), sample._weights[seen])
            if slopes and (ball := self._ball) and ball._radius_now:
                bounds.append(rows.within(ball, slopes.only(held), risk))
            else:
                bounds.append(rows.mostly(risk))
        return Rows.stack(bounds)

    def _keys(self, rest: Rows, slopes: Coefficients | None) -> np.ndarray:
        """Those whose range may be needed."""
        sources = self.sources
        parts = [rest, self.common, *([slopes.y] if slopes else [])]
        keys = np.unique(np.concatenate([_decided(sources, part).key for part in parts]))
        return keys[sources.are_affine(keys)]

    def sizes(self, extents: np.ndarray) -> np.ndarray:
        """The size of each row's terms, where the keys have these sizes."""
        by_observation = term_sizes(self.rest, extents).reshape(-1, self.common.size)
        return term_sizes(self.common, extents) + self.sample._weights @ by_observation

    def probabilities(
        self, rows: np.ndarray, values: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the rows' values at `points`: each least probability, given the rows' margins."""
        sample, ball, starts = self.sample, self._ball, np.flatnonzero(run_starts(self.event))
        if not (ball and self.slopes and ball._radius_now):

            def counted(margins: np.ndarray) -> np.ndarray:
                fails = np.logical_or.reduceat(rows > margins, starts, axis=1)
                return np.array([1 - sample._largest_share(each) for each in fails.T])

            return counted
        gains = ball._moves._maximize(self.slopes, self.slopes.y.evaluate(values))[0]

        def moved(margins: np.ndarray) -> np.ndarray:
            slack, rates = margins - rows, np.maximum(gains - margins / ball._radius_now, 0.0)
            far = np.where(slack >= 0, np.inf, 0.0)
            distances = np.divide(np.maximum(slack, 0.0), rates, out=far, where=rates > 0)
            nearest = np.minimum.reduceat(distances, starts, axis=1)
            return np.array([1 - ball._largest_share_within(each) for each in nearest.T])

        return moved


def _decided(sources: Sources, rows: Rows) -> Rows:
    """The terms that hold a variable."""
    return rows.terms(sources.have_variables(rows.key))


class _Doubts(NamedTuple):
    """The pairs of an observation and a row that may be broken, each by at most its `excess`."""

    observation: np.ndarray
    row: np.ndarray
    excess: np.ndarray


@dataclass(eq=False)
class _Event:
    """The rows of one level: `common[j]` + `rest[i * size + j]` at observation i."""

    program: Program
    ranges: Ranges
    common: Rows
    rest: Rows
    weights: np.ndarray

    @cached_property
    def _numbers(self) -> np.ndarray:
        """A line for each observation, of the part of `rest` that holds no decision."""
        return self.rest.constants.reshape(len(self.weights), -1)

    @cached_property
    def _varies(self) -> np.ndarray:
        """The rows in which a decision has another coefficient at some observation."""
        size = self.common.size
        return np.bincount(self.rest.row[self.rest.key > 0] % size, minlength=size) > 0

    def _at(self, observation: np.ndarray, row: np.ndarray, common: Rows) -> Rows:
        return common.take(row) + self.rest.take(observation * common.size + row)

    def _all(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every observation with each of the marked rows."""
        observation, row = np.nonzero(np.broadcast_to(rows, self._numbers.shape))
        return observation, row

    def mostly(
        self, risk: float, margins: Rows | None = None, most: Callable[[], np.ndarray] | None = None
    ) -> Rows:
        """At most `risk` of the weight fails. Each row may have a margin, of at most `most()`."""
        program, fixed = self.program, ~self._varies
        common = self.common if margins is None else self.common + margins
        floors = quantiles(self._numbers, self.weights, risk)
        at_floor = (common + Rows.constant(floors)).take(np.flatnonzero(fixed))
        doubts = self._above(floors, fixed)
        if with_rounding(risk) < self.weights.min():
            rows = Rows.stack([at_floor, self._at(*self._all(~fixed), common)])
            return largest(program, rows, np.zeros(rows.size, dtype=np.int64))
        if fixed.all() and len(np.unique(doubts.row)) <= 1:  # the largest values fail: a quantile
            return largest(program, at_floor, np.zeros(at_floor.size, dtype=np.int64))
        if not fixed.all():
            self.ranges.require((self.common + Rows.constant(floors)).take(np.flatnonzero(fixed)))
        others = self._bounded(risk, ~fixed, most)
        fails, count = self._booleans(risk, doubts, others)
        program.nonpositive(at_floor + self._steps(doubts, fails).take(np.flatnonzero(fixed)))
        relief = fails.take(others.observation).scale(others.excess)
        program.nonpositive(self._at(others.observation, others.row, common) - relief)
        return count

    def _above(self, floors: np.ndarray, rows: np.ndarray) -> _Doubts:
        """Of the marked rows, the values above their floors: row by row, and from the largest."""
        observation, row = np.nonzero((self._numbers > floors) & rows)
        excess = self._numbers[observation, row] - floors[row]
        order = np.lexsort((-excess, row))
        return _Doubts(observation[order], row[order], excess[order])

    def _steps(self, doubts: _Doubts, fails: Rows) -> Rows:
        """How far each row rises above its floor: to its largest value that does not fail."""
        program, last = self.program, np.roll(run_starts(doubts.row), -1)
        taken = program.variables(len(doubts.row), nonneg=True)
        holds = Rows.constant(np.ones(taken.size)) - fails.take(doubts.observation)
        program.nonpositive(holds - taken)
        followed = np.flatnonzero(~last)
        program.nonpositive(taken.take(followed) - taken.take(followed + 1))
        steps = doubts.excess - np.where(last, 0.0, np.roll(doubts.excess, -1))
        return taken.scale(steps).collect(doubts.row, self.common.size)

    def _bounded(
        self, risk: float, rows: np.ndarray, most: Callable[[], np.ndarray] | None = None
    ) -> _Doubts:
        """The marked rows at every observation, with what the rest of the model lets them be."""
        observation, row = self._all(rows)
        if not len(row):
            return _Doubts(observation, row, np.zeros(0))
        common, rest = (
            self.common.take(np.flatnonzero(rows)),
            self.rest.take(observation * len(rows) + row),
        )
        excess = self.ranges.largest(common, rest, self.weights, risk)
        return _Doubts(observation, row, np.maximum(excess + (most()[row] if most else 0.0), 0.0))

    def _booleans(self, risk: float, *doubts: _Doubts) -> tuple[Rows, Rows]:
        """Whether each observation fails, and by how much those that do weigh more than `risk`."""
        used = np.unique(np.concatenate([each.observation[each.excess > 0] for each in doubts]))
        fails, weights = Rows.zeros(0), self.weights[used]
        if len(used):
            fails = self.program.sources.rows(cp.Variable(len(used), boolean=True))
        unit = self.weights.mean()
        allowed = with_rounding(risk) / unit
        allowed = allowed if np.ptp(self.weights) else np.floor(allowed)
        count = fails.scale(weights / unit).collect(0 * used, 1) - Rows.constant(
            np.array([allowed])
        )
        return fails.collect(used, len(self.weights)), count

    def within(self, ball: Wasserstein, slopes: Coefficients, risk: float) -> Rows:
        """The same for every distribution in a ball about the observations."""
        program, radius = self.program, ball._radius_now
        gains = bound_over(ball._moves, program, replace(slopes, y=slopes.y.scale(radius)))
        moving = gains.counts > 0

        def most() -> np.ndarray:
            """The largest gains: a norm is at most the sum of those of the entries."""
            by_entry = Pattern(slopes.y.size, np.arange(slopes.y.size), slopes.col)
            ends = self.ranges.ends(slopes.y)
            return radius * slopes.sum(
                np.max([ball._moves._maximize(by_entry, y)[0] for y in ends], axis=0)
            )

        if np.isinf(ball.order) or not moving.any():
            return self.mostly(risk, gains, most)
        if not risk:
            program.nonpositive(gains + self._never(gains))
            return self.mostly(0.0)
        if not gains.is_constant:
            return self._one_far(gains, moving, risk, most)
        if moving.sum() > 1:
            return self._all_far(gains.evaluate(), risk)
        # The nearest observations are those with the largest values, whatever the decisions.
        floors = self._numbers[0].copy()
        floors[moving] = _far_enough(
            self._numbers[:, moving][:, 0], self.weights, risk, gains.evaluate().sum()
        )
        return largest(
            program, self.common + Rows.constant(floors), np.zeros(len(floors), dtype=np.int64)
        )

    def _never(self, gains: Rows) -> Rows:
        """Where a gain is a number, a variable that lets a solver see that it is not 0."""
        fixed = np.flatnonzero(~gains.any_term(gains.key > 0))
        return self.program.variables(len(fixed), nonneg=True).collect(fixed, gains.size)

    def _all_far(self, gains: np.ndarray, risk: float) -> Rows:
        """Rows whose gains over the radius are numbers. Distances are in radii."""
        program, fewer = self.program, risk * _STRICTLY
        floors = quantiles(self._numbers, self.weights, fewer)
        doubts = self._above(floors, gains > 0)
        fails, count = self._booleans(fewer, doubts)
        spread = (doubts.excess / gains[doubts.row]).max(initial=0.0)
        one, used = Rows.constant(np.ones(1)), np.unique(doubts.observation)
        reach, distances = self._distances(
            used, fails, one, risk, self._farthest(risk, 1.0, spread)
        )
        at_floor = self.common + Rows.constant(floors)
        program.nonpositive(
            at_floor + reach.take(np.zeros(len(gains), dtype=np.int64)).scale(gains)
        )
        program.nonpositive(at_floor + self._steps(doubts, fails))
        room = distances.take(doubts.observation).scale(gains[doubts.row])
        relief = fails.take(doubts.observation).scale(doubts.excess)
        program.nonpositive(self._at(doubts.observation, doubts.row, self.common) + room - relief)
        return count

    def _one_far(
        self, gains: Rows, moving: np.ndarray, risk: float, most: Callable[[], np.ndarray]
    ) -> Rows:
        """One row whose gain depends on the decisions. Distances are in the units of the row."""
        program, fewer, [row] = self.program, risk * _STRICTLY, np.flatnonzero(moving)
        program.nonpositive(certain := self.common.take(np.flatnonzero(~moving)))
        self.ranges.require(certain)
        if self._varies[row]:
            doubts = self._bounded(fewer, moving)
        else:
            floor = quantiles(self._numbers, self.weights, fewer)[row]
            doubts = _Doubts(*self._all(moving), np.maximum(self._numbers[:, row] - floor, 0.0))
        fails, count = self._booleans(fewer, doubts)
        low, high = self.ranges.ends(self.rest.take(doubts.observation * len(moving) + row))
        farthest = self._farthest(risk, most()[row], high.max() - low.min())
        gain = gains.take(np.array([row]))
        distances = self._distances(doubts.observation, fails, gain, risk, farthest)[1]
        excess = self._at(doubts.observation, doubts.row, self.common) - fails.scale(doubts.excess)
        program.nonpositive(excess + distances)
        return count

    def _farthest(self, risk: float, cost: float, spread: float) -> float:
        """A bound on the `reach` that is needed, where the distances differ by at most `spread`."""
        if np.ptp(self.weights):
            return cost / risk + spread
        last = risk - np.floor(with_rounding(risk * _STRICTLY) / self.weights[0]) * self.weights[0]
        return min(cost / risk + spread, cost / last)

    def _distances(
        self, used: np.ndarray, fails: Rows, cost: Rows, risk: float, farthest: float
    ) -> tuple[Rows, Rows]:
        """That moving the nearest `risk` of the weight to failure costs at least `cost`.

        That cost is the largest risk·reach − Σ weight·(reach − distance)₊. It gives the reach, and
        for the `used` observations a distance, cut off there, which the rows must leave them.
        """
        program, reach = self.program, self.program.variables(1, nonneg=True)
        distances, reaches = program.variables(len(used), nonneg=True), reach.take(0 * used)
        program.nonpositive(distances - reaches)
        holds = Rows.constant(np.ones(len(used))) - fails.take(used)
        program.nonpositive(distances - holds.scale(farthest))
        nearer = (reaches - distances).scale(self.weights[used]).collect(0 * used, 1)
        program.nonpositive((cost + nearer).scale(1 / risk) - reach)
        return reach, distances.collect(used, len(self.weights))


def _far_enough(values: np.ndarray, weights: np.ndarray, risk: float, cost: float) -> float:
    """The least limit to which it costs `cost` to raise the largest `risk` of the values."""
    order = np.argsort(-values)
    shares = np.diff(np.minimum(np.cumsum(weights[order]), risk), prepend=0.0)
    values, shares = values[order][shares > 0][::-1], shares[shares > 0][::-1]
    slopes = np.cumsum(shares)
    costs = np.append(0.0, np.cumsum(np.diff(values) * slopes[:-1]))
    last = np.searchsorted(costs, cost, side="right") - 1
    return float(values[last] + (cost - costs[last]) / slopes[last])
