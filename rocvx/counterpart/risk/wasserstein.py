"""Worst expectations over a Wasserstein ball.

With a price λ on transport, each observation ξᵢ moves to where the loss less that price is largest
(Mohajerin Esfahani and Kuhn 2018). For a piece a·ξ + c, that largest value is the least
z·ξᵢ + c + sup (a − z)·ξ over the support, plus what a move along z gains net of its price.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.base import (
    Worst,
    affine_bound,
    bound_over,
    product_at_least,
    split_off_support,
)
from rocvx.counterpart.risk.doubt import OverSample
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Piecewise, largest, piecewise
from rocvx.counterpart.risk.primal import Distribution, Primal, Reader
from rocvx.counterpart.risk.transport import (
    _Plan,
    _search_moves,
    _spend,
    _state_moves,
    _steepest_gains,
)
from rocvx.sets.ambiguity.base import is_whole_space
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.norm_set import unit_ball
from rocvx.sets.norms import NormLike

_MOST_COEFFICIENTS = 50_000_000  # several gigabytes, once CVXPY and a solver have their copies
_NEEDS = "order equals norm, the support is a Box, and the shape has no rotated axes"


class OverBall(OverSample[Wasserstein]):
    """A piecewise-linear loss over a `Wasserstein` set."""

    @staticmethod
    def of(symbols: Symbols, losses: Losses, ball: Wasserstein, order: np.ndarray) -> OverBall:
        by_slopes = ball._pays_steepest_slope and ball._is_upright and isinstance(ball.norm, Real)
        separate = ball._separates or by_slopes
        loss = piecewise(symbols, losses, ball, order, separate=separate, needs=_NEEDS)
        if not (ball._is_upright or is_whole_space(ball._support)):
            loss = loss.filled(ball._size, whole=True)
        over_ball = OverBall(ball, order, loss, ball._points - ball._center)
        count = len(ball._points) * len(loss.slopes.row)
        if count > _MOST_COEFFICIENTS and not over_ball.takes_guess:
            raise refusals.too_large(losses.origin, ball, count)
        return over_ball

    @property
    def spread(self) -> np.ndarray:
        ball = self.own
        return np.where(ball._moves._coordinates.widths > 0, ball._units, ball._spread)

    @property
    def takes_guess(self) -> bool:
        """Without a support, or where each entry either stays or goes all the way to its limit.

        The best z is then the same for every observation.
        """
        ball = self.own
        return is_whole_space(ball._support) or (ball.order == 1 and ball._separates)

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        ball, loss, size = self.own, self.loss, self.loss.size
        if not self.takes_guess:
            every = np.ones(len(loss.block), dtype=bool)
            loss = self._shortened(program, loss, every).repeated(len(self.shifts))
        slopes, offsets = split_off_support(
            program, ball._support, loss.slopes, ball._center, ball._units, by_sign=ball._is_upright
        )
        gains, price = self._moves(program, loss, slopes)
        pieces = Rows.total([loss.offsets(thresholds), offsets, gains])
        if self.takes_guess:
            return price + self._mean(program, replace(loss, constant=pieces, slopes=slopes))
        shifts = self.shifts[loss.piece_row[slopes.row] // size, slopes.col]
        pieces += slopes.y.scale(shifts).collect(slopes.row, slopes.size)
        by_observation = loss.largest(program, pieces).scale(np.repeat(ball._weights, size))
        return price + by_observation.collect(np.arange(by_observation.size) % size, size)

    def _moves(self, program: Program, loss: Piecewise, slopes: Coefficients) -> tuple[Rows, Rows]:
        """What each piece gains by a move along `slopes`, and what each row pays for the radius."""
        ball, size = self.own, self.loss.size
        # The gain over a move of usual length is in the units of the loss, like all else here.
        gain = bound_over(ball._moves, program, replace(slopes, y=slopes.y.scale(ball._length)))

        def times_radius(rows: Rows) -> Rows:
            return program.times(ball.radius, rows.scale(1 / ball._length))

        if np.isinf(ball.order):
            return times_radius(affine_bound(program, gain)), Rows.zeros(size)
        price, row = program.variables(size, nonneg=True), loss.piece_row % size
        if ball.order == 2:
            # With λ = price / radius, the gain is radius · gain² / 4 price: linear in the radius.
            moving = np.flatnonzero(gain.counts)
            net = program.variables(len(moving))
            if len(moving):
                roots = affine_bound(program, gain.take(moving))
                product_at_least(program, net, price.take(row[moving]), roots)
            return times_radius(net).collect(moving, gain.size), times_radius(price)
        if len(loss.branch) > len(loss.row) and not ball._separates:
            gain, row = _across_blocks(program, loss, gain, ball.norm), loss.row
        program.nonpositive(gain - price.take(row))
        return Rows.zeros(slopes.size), times_radius(price)

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        ball = self.own
        if not ball._radius_now:
            return super().search(quantiles)
        if ball._pays_steepest_slope:
            thresholds = quantiles()
            gains = ball._radius_now * _steepest_gains(ball, self.loss)
            return Worst(self._at(thresholds) + gains, lambda: self._steepest(thresholds))
        worst = _search_moves(ball, self.loss, self.shifts) if self.takes_guess else None
        return worst and Worst(worst.values, lambda: self._ordered(worst.read()))

    def primal(self, program: Primal, mass: Rows) -> Reader:
        ball, loss = self.own, self.loss
        if not ball._radius_now:
            return super().primal(program, mass)
        if ball._pays_steepest_slope:
            super().primal(program, mass)
            program.add(mass.scale(ball._radius_now * _steepest_gains(ball, loss)))
            return lambda: self._steepest(program.thresholds)
        if not ball._is_upright:
            loss = loss.filled(ball._size, whole=True)
        read = _state_moves(program, ball, *self._choose(program, loss, mass), mass)
        return lambda: self._ordered(read())

    def _steepest(self, thresholds: np.ndarray) -> Distribution | None:
        start = _Plan(self.own._points, self.own._weights, np.arange(len(self.shifts)))
        plan = _spend(self.own, self.loss, start, self.own._radius_now, thresholds)
        return self._ordered(plan.within(self.own))

    def _ordered(self, distribution: Distribution | None) -> Distribution | None:
        return distribution and distribution.ordered(self.order)


def _across_blocks(program: Program, loss: Piecewise, gains: Rows, norm: NormLike) -> Rows:
    """The steepest slope of each branch in an ℓp norm: the dual norm of its blocks' steepest."""
    steepest = affine_bound(program, largest(program, gains, loss.block))
    place = np.arange(len(loss.branch)) - np.searchsorted(loss.branch, loss.branch)
    blocks = Coefficients(len(loss.row), loss.branch, place, steepest).entries(steepest.counts > 0)
    return bound_over(unit_ball(int(place.max()) + 1, norm), program, blocks)
