"""Worst expectations over a Wasserstein ball.

With a price λ on transport, each observation ξᵢ moves to where the loss less that price is largest
(Mohajerin Esfahani and Kuhn 2018). For a piece a·ξ + c, that largest value is the least
z·ξᵢ + c + sup (a − z)·ξ over the support, plus what a move along z gains net of its price.
"""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.base import (
    OfPieces,
    affine_bound,
    as_variables,
    bound_over,
    product_at_least,
    slope_variables,
    split_off_support,
)
from rocvx.counterpart.risk.distribution import Distribution, Trace, combine, kept_pieces
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Piecewise, largest
from rocvx.counterpart.risk.search import search_in_box
from rocvx.counterpart.risk.separation import piecewise
from rocvx.sets.ambiguity.base import is_whole_space
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.symmetric import Symmetric

_MOST_COEFFICIENTS = 50_000_000  # several gigabytes, once CVXPY and a solver have their copies
_KINK = 1e-6  # pieces tie within this share of the largest amount in the loss


class OverBall(OfPieces[Wasserstein]):
    """A piecewise-linear loss over a `Wasserstein` set."""

    @staticmethod
    def of(symbols: Symbols, losses: Losses, own: Wasserstein, order: np.ndarray) -> OverBall:
        by_slopes = _is_steepest_slope(own) and own._is_upright and isinstance(own.norm, Real)
        loss = piecewise(symbols, losses, own, order, separate=own._separates or by_slopes)
        if not (own._is_upright or is_whole_space(own._support)):
            loss = loss.filled(own._size, whole=True)
        if (count := len(own._points) * len(loss.slopes.row)) > _MOST_COEFFICIENTS:
            raise refusals.too_large(losses.origin, own, count)
        return OverBall(own, order, loss)

    def bound(self, program: Program, thresholds: Rows, trace: Trace | None = None) -> Rows:
        own, count = self.own, len(self.own._points)
        if traced := trace is not None and not _is_steepest_slope(own):
            loss = trace.pin_pieces(self, program, self._traced_loss(), own._points, self.units)
        # Without a support, or where each entry either stays or goes all the way to its limit,
        # the best z is the same for every observation.
        shared = not traced and (
            is_whole_space(own._support) or (own.order == 1 and own._separates)
        )
        if not traced:
            loss = self.loss if shared else self._shortened(program, self.loss).repeated(count)
        slopes, offsets = split_off_support(
            program, own._support, loss.slopes, self.units, by_sign=own._is_upright
        )
        gains, price = self._moves(program, loss, slopes)
        centered = Rows.total([loss.offsets(thresholds), offsets, slopes.dot(own._center), gains])
        loss = replace(loss, constant=centered, slopes=slopes)
        if shared:
            loss = self._shortened(program, loss).repeated(count)
        slopes, size = loss.slopes, self.loss.size
        shifts = (own._points - own._center)[loss.piece_row[slopes.row] // size, slopes.col]
        pieces = loss.constant + slopes.y.scale(shifts).collect(slopes.row, slopes.size)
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

    def _shortened(self, program: Program, loss: Piecewise) -> Piecewise:
        """With one variable in the place of each long sum, before every observation repeats it."""
        y, units = loss.slopes.y, self.units[loss.slopes.col]
        long = _variables_in(y) > 1
        named = slope_variables(program, units, long)
        program.zero((y.terms(long[y.row]) - named).scale(units))
        slopes = replace(loss.slopes, y=y.terms(~long[y.row]) + named)
        constant = as_variables(program, loss.constant, _variables_in(loss.constant) > 2)
        return replace(loss, constant=constant, slopes=slopes)

    def search(self) -> np.ndarray | None:
        linear = self.own.order == 1 and self.own._separates
        return search_in_box(self.own, self.loss) if linear else None

    def _traced_loss(self) -> Piecewise:
        own = self.own
        loss = self.loss if own._is_upright else self.loss.filled(own._size, whole=True)
        return loss.repeated(len(own._points))

    def distribution(self, trace: Trace) -> Distribution:
        own = self.own
        found = self._steepest(trace) if _is_steepest_slope(own) else self._from_duals(trace)
        points, probabilities = found.tidied(own._support, self.units)
        return Distribution(points[:, self.order], probabilities)

    def _from_duals(self, trace: Trace) -> Distribution:
        loss, count = self._traced_loss(), len(self.loss.block)
        masses, moves = trace.read_pieces(self, loss, self.units)
        # Where the support has no end, the solver may spend transport on a piece of probability
        # 0. The same piece at another observation gains as much from it.
        kept, piece = kept_pieces(loss, masses), np.arange(len(masses))
        heaviest = (masses * kept).reshape(-1, count).argmax(axis=0) * count + np.arange(count)
        target = np.where(kept, piece, heaviest[piece % count])
        moves = sp.csr_array((np.ones(len(piece)), (target, piece)), (len(piece),) * 2) @ moves
        return combine(loss, masses, moves, self.own._points, self.units)

    def _steepest(self, trace: Trace) -> Distribution:
        """All the transport, spent on the observation at which the loss is steepest."""
        own, loss = self.own, self.loss
        slopes = loss.slopes.matrix(loss.slopes.y.evaluate(), own._size)
        offsets = loss.constant.evaluate() + loss.thresholds @ trace.thresholds
        steepness = np.broadcast_to(self._steepness()[:, None], (len(offsets), len(own._points)))
        # At a kink the steeper side counts; but a CVaR may hold only a part of such an observation.
        values = slopes @ own._points.T + offsets[:, None]
        pieces = values + _KINK * steepness
        steeper, flatter = (
            loss.pick(each, steepness)[1][0] for each in (pieces, values - _KINK * steepness)
        )
        best = np.argmax(np.where(steeper > steeper.max() - _KINK, flatter, -1.0))
        slope = loss.pick(np.tile(pieces[:, [best]], own._size), slopes.toarray())[1][0]
        direction = own._moves._maximize(Pattern.full(1, own._size), slope)[1]
        moved = min(own._weights[best], trace.least_tail)
        probabilities = np.append(own._weights, moved)
        probabilities[best] -= moved
        end = own._points[best] + own._radius_now / moved * direction
        return Distribution(np.vstack([own._points, end]), probabilities)

    def _steepness(self) -> np.ndarray:
        """From 0 to 1 for each piece, such that the steepest choice of pieces has the most."""
        own, loss = self.own, self.loss
        gains = own._moves._maximize(loss.slopes, loss.slopes.y.evaluate())[0]
        gains /= gains.max() or 1.0
        if len(loss.branch) == len(loss.row) or own.norm == np.inf:
            return gains
        return 1.0 * (gains > 1 - _KINK) if own._separates else gains ** (own.norm / (own.norm - 1))


def _is_steepest_slope(own: Wasserstein) -> bool:
    """Whether the worst expectation is the sample's, plus the radius times the steepest slope."""
    return own.order == 1 and is_whole_space(own._support)


def _across_blocks(program: Program, loss: Piecewise, gains: Rows, norm: float) -> Rows:
    """The steepest slope of each branch in an ℓp norm: the dual norm of its blocks' steepest."""
    steepest = affine_bound(program, largest(program, gains, loss.block))
    place = np.arange(len(loss.branch)) - np.searchsorted(loss.branch, loss.branch)
    blocks = Coefficients(len(loss.row), loss.branch, place, steepest).entries(steepest.counts > 0)
    return bound_over(Symmetric(np.zeros(place.max() + 1), 1, norm=norm), program, blocks)


def _variables_in(rows: Rows) -> np.ndarray:
    return np.bincount(rows.row[rows.key > 0], minlength=rows.size)
