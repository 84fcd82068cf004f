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
from rocvx.counterpart.risk import refusals, transport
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
from rocvx.sets.ambiguity.base import is_whole_space
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.symmetric import Symmetric

_MOST_COEFFICIENTS = 50_000_000  # several gigabytes, once CVXPY and a solver have their copies
_NEEDS = "order equals norm, the support is a Box, and the shape has no rotated axes"


class OverBall(OverSample[Wasserstein]):
    """A piecewise-linear loss over a `Wasserstein` set."""

    @staticmethod
    def of(symbols: Symbols, losses: Losses, own: Wasserstein, order: np.ndarray) -> OverBall:
        by_slopes = own._pays_steepest_slope and own._is_upright and isinstance(own.norm, Real)
        separate = own._separates or by_slopes
        loss = piecewise(symbols, losses, own, order, separate=separate, needs=_NEEDS)
        if not (own._is_upright or is_whole_space(own._support)):
            loss = loss.filled(own._size, whole=True)
        found = OverBall(own, order, loss, own._points - own._center)
        count = len(own._points) * len(loss.slopes.row)
        if count > _MOST_COEFFICIENTS and not found.takes_guess:
            raise refusals.too_large(losses.origin, own, count)
        return found

    @property
    def spread(self) -> np.ndarray:
        own = self.own
        return np.where(own._moves._coordinates.widths > 0, own._units, own._spread)

    @property
    def takes_guess(self) -> bool:
        """Without a support, or where each entry either stays or goes all the way to its limit.

        The best z is then the same for every observation.
        """
        own = self.own
        return is_whole_space(own._support) or (own.order == 1 and own._separates)

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        own, loss, size = self.own, self.loss, self.loss.size
        if not self.takes_guess:
            every = np.ones(len(loss.block), dtype=bool)
            loss = self._shortened(program, loss, every).repeated(len(self.shifts))
        slopes, offsets = split_off_support(
            program, own._support, loss.slopes, own._center, own._units, by_sign=own._is_upright
        )
        gains, price = self._moves(program, loss, slopes)
        pieces = Rows.total([loss.offsets(thresholds), offsets, gains])
        if self.takes_guess:
            return price + self._mean(program, replace(loss, constant=pieces, slopes=slopes))
        shifts = self.shifts[loss.piece_row[slopes.row] // size, slopes.col]
        pieces += slopes.y.scale(shifts).collect(slopes.row, slopes.size)
        each = loss.largest(program, pieces).scale(np.repeat(own._weights, size))
        return price + each.collect(np.arange(each.size) % size, size)

    def _moves(self, program: Program, loss: Piecewise, slopes: Coefficients) -> tuple[Rows, Rows]:
        """What each piece gains by a move along `slopes`, and what each row pays for the radius."""
        own, size = self.own, self.loss.size
        # The gain over a move of usual length is in the units of the loss, like all else here.
        gain = bound_over(own._moves, program, replace(slopes, y=slopes.y.scale(own._length)))

        def times_radius(rows: Rows) -> Rows:
            return program.times(own.radius, rows.scale(1 / own._length))

        if np.isinf(own.order):
            return times_radius(affine_bound(program, gain)), Rows.zeros(size)
        price, row = program.variables(size, nonneg=True), loss.piece_row % size
        if own.order == 2:
            # With λ = price / radius, the gain is radius · gain² / 4 price: linear in the radius.
            moving = np.flatnonzero(gain.counts)
            net = program.variables(len(moving))
            if len(moving):
                roots = affine_bound(program, gain.take(moving))
                product_at_least(program, net, price.take(row[moving]), roots)
            return times_radius(net).collect(moving, gain.size), times_radius(price)
        if len(loss.branch) > len(loss.row) and not own._separates:
            gain, row = _across_blocks(program, loss, gain, own.norm), loss.row
        program.nonpositive(gain - price.take(row))
        return Rows.zeros(slopes.size), times_radius(price)

    def search(self, quantiles: Callable[[], np.ndarray]) -> Worst | None:
        own = self.own
        if not own._radius_now:
            return super().search(quantiles)
        if own._pays_steepest_slope:
            thresholds = quantiles()
            gains = own._radius_now * transport.steepest(own, self.loss)
            return Worst(self._at(thresholds) + gains, lambda: self._steepest(thresholds))
        found = transport.search(own, self.loss, self.shifts) if self.takes_guess else None
        return found and Worst(found.values, lambda: self._ordered(found.read()))

    def primal(self, program: Primal, mass: Rows) -> Reader:
        own, loss = self.own, self.loss
        if not own._radius_now:
            return super().primal(program, mass)
        if own._pays_steepest_slope:
            super().primal(program, mass)
            program.add(mass.scale(own._radius_now * transport.steepest(own, loss)))
            return lambda: self._steepest(program.thresholds)
        if not own._is_upright:
            loss = loss.filled(own._size, whole=True)
        read = transport.state(program, own, *self._choose(program, loss, mass), mass)
        return lambda: self._ordered(read())

    def _steepest(self, thresholds: np.ndarray) -> Distribution | None:
        start = transport.Plan(self.own._points, self.own._weights, np.arange(len(self.shifts)))
        plan = transport.spend(self.own, self.loss, start, self.own._radius_now, thresholds)
        return self._ordered(plan.within(self.own))

    def _ordered(self, found: Distribution | None) -> Distribution | None:
        return found and found.ordered(self.order)


def _across_blocks(program: Program, loss: Piecewise, gains: Rows, norm: float) -> Rows:
    """The steepest slope of each branch in an ℓp norm: the dual norm of its blocks' steepest."""
    steepest = affine_bound(program, largest(program, gains, loss.block))
    place = np.arange(len(loss.branch)) - np.searchsorted(loss.branch, loss.branch)
    blocks = Coefficients(len(loss.row), loss.branch, place, steepest).entries(steepest.counts > 0)
    return bound_over(Symmetric(np.zeros(place.max() + 1), 1, norm=norm), program, blocks)
