"""Worst expectations over a Wasserstein ball.

With a price λ on transport, each observation ξᵢ moves to where the loss less that price is largest
(Mohajerin Esfahani and Kuhn 2018). For a piece a·ξ + c, that largest value is the least
z·ξᵢ + c + sup (a − z)·ξ over the support, plus what a move along z gains net of its price.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, or_ones, run_starts
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.base import (
    Worst,
    affine_bound,
    bound_over,
    product_at_least,
    split_off_support,
)
from rocvx.counterpart.risk.empirical import OverSample
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.piecewise import Piecewise, at_maximum, largest, piecewise
from rocvx.counterpart.risk.primal import (
    MOST_THRESHOLDS,
    NEGLIGIBLE,
    Blend,
    Distribution,
    Primal,
    Reader,
    combine,
    kept_pieces,
    minimize,
)
from rocvx.sets.ambiguity.base import is_whole_space
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.box import Box
from rocvx.sets.norm_set import unit_ball
from rocvx.sets.norms import NormLike

_MOST_COEFFICIENTS = 50_000_000  # several gigabytes, once CVXPY and a solver have their copies
_NEEDS = "order equals norm, the support is a Box, and the shape has no rotated axes"
_MOST_ROWS = 20  # beyond these, one program for all is faster than a search for each
_MOST_PIECES = 64  # in a block: beyond these too, the program is faster
_KINK = 1e-6  # pieces tie within this share of the largest amount in the loss
_LOWEST_PRICE = 1e-12  # of the highest that can be best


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
        ball = self.set
        return np.where(ball._moves._coordinates.widths > 0, ball._units, ball._spread)

    @property
    def takes_guess(self) -> bool:
        """Without a support, or where each entry either stays or goes all the way to its limit.

        The best z is then the same for every observation.
        """
        ball = self.set
        return is_whole_space(ball._support) or (ball.order == 1 and ball._separates)

    def bound(self, program: Program, thresholds: Rows) -> Rows:
        ball, loss, size = self.set, self.loss, self.loss.size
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
        ball, size = self.set, self.loss.size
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
        ball = self.set
        if not ball._radius_now:
            return super().search(quantiles)
        if ball._pays_steepest_slope:
            thresholds = quantiles()
            gains = ball._radius_now * _steepest_gains(ball, self.loss)
            return Worst(self._at(thresholds) + gains, lambda: self._steepest(thresholds))
        worst = _search_moves(ball, self.loss, self.shifts) if self.takes_guess else None
        return worst and Worst(worst.values, lambda: self._ordered(worst.read()))

    def primal(self, program: Primal, mass: Rows) -> Reader:
        ball, loss = self.set, self.loss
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
        start = _Coupling(self.set._points, self.set._weights, np.arange(len(self.shifts)))
        plan = _spend(self.set, self.loss, start, self.set._radius_now, thresholds)
        return self._ordered(plan.within(self.set))

    def _ordered(self, distribution: Distribution | None) -> Distribution | None:
        return distribution and distribution.ordered(self.order)


def _across_blocks(program: Program, loss: Piecewise, gains: Rows, norm: NormLike) -> Rows:
    """The steepest slope of each branch in an ℓp norm: the dual norm of its blocks' steepest."""
    steepest = affine_bound(program, largest(program, gains, loss.block))
    place = np.arange(len(loss.branch)) - np.searchsorted(loss.branch, loss.branch)
    blocks = Coefficients(len(loss.row), loss.branch, place, steepest).entries(steepest.counts > 0)
    return bound_over(unit_ball(int(place.max()) + 1, norm), program, blocks)


# The rest finds the worst way to move the observations at fixed decisions, and shares no step with
# the dual above. Each function builds a plan that says where probability goes, and that plan is
# measured by the set's own definition.


class _Coupling(NamedTuple):
    """A plan of transport: a distribution, and the observation that each point came from."""

    points: np.ndarray
    probabilities: np.ndarray
    origins: np.ndarray

    def within(self, ball: Wasserstein) -> Distribution | None:
        """The distribution, if the ball allows these moves."""
        return Distribution(self.points, self.probabilities) if ball._admits(*self) else None


def _steepest_gains(ball: Wasserstein, loss: Piecewise) -> np.ndarray:
    """The most that each row can gain by a move of length 1."""
    [blocks] = at_maximum(
        [ball._moves._maximize(loss.slopes, loss.slopes.y.evaluate())[0]], loss.block
    )
    starts = np.flatnonzero(run_starts(loss.branch))
    branches = np.maximum.reduceat(blocks, starts)
    if len(blocks) > len(branches) and not ball._separates and ball.norm != 1:
        power = ball._dual_exponent  # blocks hold different entries, so their gains add as in ℓq
        shares = blocks / or_ones(branches)[loss.branch]
        branches *= np.add.reduceat(shares**power, starts) ** (1 / power)
    return at_maximum([branches], loss.row)[0]


def _spend(
    ball: Wasserstein, loss: Piecewise, plan: _Coupling, length: float, thresholds: np.ndarray
) -> _Coupling:
    """The plan with more transport of order 1, spent where the loss rises fastest without end."""
    box, slopes, y = ball._support, loss.slopes, loss.slopes.y.evaluate()
    assert isinstance(box, Box)
    y = y * np.isinf(np.where(y > 0, box._upper[slopes.col], box._lower[slopes.col]))
    gains = ball._moves._maximize(slopes, y)[0]
    if not gains.any():
        return plan
    # From 0 to 1 for each piece, such that the steepest choice of pieces has the most.
    gains /= gains.max()
    if len(loss.branch) > len(loss.row) and ball.norm != np.inf:
        gains = 1.0 * (gains > 1 - _KINK) if ball._separates else gains**ball._dual_exponent
    values = loss.at(plan.points - ball._center) + (loss.thresholds @ thresholds)[:, None]
    steepness = np.broadcast_to(gains[:, None], values.shape)
    # At a kink the steeper side counts; but a CVaR may hold only a part of such an observation.
    steeper, flatter = (
        loss.pick(values + way * _KINK * steepness, steepness)[1][0] for way in (1, -1)
    )
    best = np.argmax(np.where(steeper > steeper.max() - _KINK, flatter, -1.0))
    chosen = loss.chosen((values[:, best] + _KINK * gains)[:, None])[:, 0]
    slope = np.bincount(slopes.col, y * chosen[slopes.row], ball._size)
    direction = ball._moves._maximize(Pattern.full(1, ball._size), slope)[1]
    moved = min(plan.probabilities[best], 1 / np.abs(loss.thresholds.data).max(initial=1.0))
    probabilities = np.append(plan.probabilities, moved)
    probabilities[best] -= moved
    points = np.vstack([plan.points, plan.points[best] + length / moved * direction])
    return _Coupling(points, probabilities, np.append(plan.origins, plan.origins[best]))


def _search_moves(ball: Wasserstein, loss: Piecewise, shifts: np.ndarray) -> Worst | None:
    """Without a support; or of order 1 in a box, where the cost of a move is a sum over entries."""
    if loss.size > _MOST_ROWS or np.bincount(loss.block).max() > _MOST_PIECES:
        return None
    rows = [loss] if loss.size == 1 else [loss.only(row) for row in range(loss.size)]
    if any(len(np.unique(row.thresholds.indices)) > MOST_THRESHOLDS for row in rows):
        return None
    searches = [_Search(ball, row, shifts) for row in rows]
    return Worst(np.array([each.best.value for each in searches]), searches[0].distribution)


class _Search:
    """One row. At a price of transport, each observation goes where it gains most, net of that.

    What is left is to find the price at which they use up the radius, and each CVaR's threshold.
    """

    def __init__(self, ball: Wasserstein, loss: Piecewise, shifts: np.ndarray) -> None:
        self._ball, self._shifts, self._radius = ball, shifts, ball._radius_now
        self._loss = loss = loss if ball._is_upright else loss.filled(ball._size, whole=True)
        self._staying, self._held = loss.at(shifts), np.unique(loss.thresholds.indices)
        self._by_threshold = loss.thresholds[:, self._held].toarray()
        self._y = y = loss.slopes.y.evaluate()
        self._is_free = is_whole_space(ball._support)
        if self._is_free:
            self._gains, self._reach = ball._moves._maximize(loss.slopes, y)
        else:
            self._reach = _reach(ball, loss)
            self._side = _sides(ball, loss) - ball._center[loss.slopes.col]
            self._gains = y * self._reach
        self._pieces = lru_cache(maxsize=1)(self._pieces_at)
        self.best = minimize(self._at_price, [self._prices()])

    def _prices(self) -> tuple[float, float]:
        if not self._is_free:
            # Along a side without end, a lower price would let the loss grow without limit.
            return self._gains[np.isinf(self._side)].max(initial=0.0), self._gains.max(initial=0.0)
        low = high = float(np.linalg.norm(self._gains)) / (2 * self._radius)
        if np.isinf(self._ball.order) or not high:
            return 0.0, 0.0
        while low > _LOWEST_PRICE * high and self._at_price(low).slopes[0] > 0:
            low /= 4
        return low, min(4 * low, high)

    def _length(self, price: float) -> np.ndarray:
        """Without a support, how far each piece moves an observation."""
        return self._gains / (2 * price) if price else self._radius * (self._gains > 0)

    def _pieces_at(self, price: float) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's best net value at each observation, and the transport that it takes."""
        if self._is_free:
            length = self._length(price)[:, None]
            net = self._gains[:, None] * length - price * length**2
            return self._staying + net, np.broadcast_to(length**2, self._staying.shape)
        slopes, far = self._loss.slopes, self._gains > price
        cost = np.divide(1.0, self._reach, out=np.zeros(len(far)), where=far)

        def over_the_way(rates: np.ndarray) -> np.ndarray:
            ends = Rows.constant(slopes.sum(rates * np.where(far, self._side, 0.0)))
            back = replace(slopes, y=Rows.constant(-rates))
            return replace(self._loss, constant=ends, slopes=back).at(self._shifts)

        return self._staying + over_the_way((self._y - price * cost) * far), over_the_way(cost)

    def _at_price(self, price: float) -> Blend:
        # No threshold lies beyond the largest of the pieces that hold it, over its weight there.
        far = np.abs(self._pieces(price)[0]).max(axis=1).sum() * 2
        return minimize(lambda *held: self._at(price, held), [(-far, far)] * len(self._held), 1)

    def _at(self, price: float, thresholds: Sequence[float]) -> Blend:
        pieces, lengths = self._pieces(price)
        slopes = (np.broadcast_to(each[:, None], pieces.shape) for each in self._by_threshold.T)
        picked = self._loss.pick(
            pieces + (self._by_threshold @ thresholds)[:, None], lengths, *slopes
        )
        value, used, *beyond = (each[0] @ self._ball._weights for each in picked)
        budget = self._radius**2 if self._is_free else self._radius
        total = price * budget + sum(thresholds) + value
        return Blend.at([price, *thresholds], total, [budget - used, *(1 + np.array(beyond))])

    def _points(self, price: float, *thresholds: float) -> np.ndarray:
        """Where each observation goes."""
        ball, slopes = self._ball, self._loss.slopes
        pieces = self._pieces(price)[0] + (self._by_threshold @ thresholds)[:, None]
        chosen = self._loss.chosen(pieces).T.astype(float)
        if self._is_free:
            moves = self._length(price)[slopes.row] * self._reach
            return ball._points + chosen @ slopes.matrix(moves, ball._size)
        far = self._gains > price
        goes = chosen @ slopes.matrix(far.astype(float), ball._size) > 0
        ends = slopes.matrix(np.where(far, _sides(ball, self._loss), 0.0), ball._size)
        return np.where(goes, chosen @ ends, ball._points)

    def distribution(self) -> Distribution | None:
        ball, best = self._ball, self.best
        first, kept, parts = self._points(*best.places[0]), ball._weights.copy(), []
        for place, share in zip(best.places[1:], best.shares[1:], strict=True):
            other = self._points(*place)
            differ = np.flatnonzero((other != first).any(axis=1))
            kept[differ] -= share * ball._weights[differ]
            parts.append((other[differ], share * ball._weights[differ], differ))
        parts.insert(0, (first, np.maximum(kept, 0.0), np.arange(len(first))))
        plan = _Coupling(*map(np.concatenate, zip(*parts, strict=True)))
        if not self._is_free and best.slopes[0] > NEGLIGIBLE * self._radius:
            thresholds = np.zeros(self._loss.thresholds.shape[1])
            thresholds[self._held] = best.shares @ best.places[:, 1:]
            plan = _spend(ball, self._loss, plan, best.slopes[0], thresholds)
        return plan.within(ball)


def _reach(ball: Wasserstein, loss: Piecewise) -> np.ndarray:
    """Along upright axes: how far a length of 1 moves each slope's entry, the way that it rises."""
    y, col = loss.slopes.y.evaluate(), loss.slopes.col
    return ball._moves._maximize(Pattern(len(y), np.arange(len(y)), col), np.sign(y))[1]


def _sides(ball: Wasserstein, loss: Piecewise) -> np.ndarray:
    """The side of the box that each slope rises towards."""
    box, col = ball._support, loss.slopes.col
    assert isinstance(box, Box)
    return np.where(loss.slopes.y.evaluate() > 0, box._upper[col], box._lower[col])


def _state_moves(
    program: Primal, ball: Wasserstein, loss: Piecewise, shares: Rows, mass: Rows
) -> Reader:
    """Any ball as a program. `loss` is repeated at each observation, with these `shares`."""
    slopes, size, radius = loss.slopes, mass.size, ball._radius_now
    origin = loss.piece_row // size
    # Each variable is a length as a share of `unit`, times a probability as one of `weight`.
    weight = ball._weights[origin]
    unit = min(radius, ball._length) if ball._support._has_closed_form else radius
    relative, piece = shares.scale(1 / weight), np.arange(slopes.size)
    if ball._separates and not is_whole_space(ball._support):
        lengths, piece = program.variables(slopes.y.size, nonneg=True), slopes.row
        steps = lengths.scale(_reach(ball, loss))
    else:
        lengths = program.variables(slopes.size, nonneg=True)
        steps = _steps(program, ball, loss, lengths)
    moves = program.move(loss, steps.scale(unit * weight[slopes.row]))
    if not is_whole_space(ball._support):
        moved = replace(slopes, y=steps.scale(unit))
        program.within(ball._support, relative, moved, ball._points[origin], ball._units)
    if np.isinf(ball.order):
        program.nonpositive(lengths - relative.take(piece).scale(radius / unit))
    elif lengths.size:
        costs = lengths
        if ball.order == 2:
            costs = program.variables(lengths.size)
            product_at_least(program, costs, relative.take(piece), lengths.scale(2.0))
        used = costs.scale(weight[piece]).collect(loss.piece_row[piece] % size, size)
        program.nonpositive(used - mass.scale((radius / unit) ** ball.order))
    return lambda: _read(
        ball, loss, program.read(shares), moves.matrix(program.read(moves.y), ball._size)
    )


def _steps(program: Primal, ball: Wasserstein, loss: Piecewise, lengths: Rows) -> Rows:
    """For each slope, a step in its entry. Those of a piece are together within its length."""
    slopes, moves = loss.slopes, ball._moves
    if is_whole_space(ball._support):
        return lengths.take(slopes.row).scale(moves._maximize(slopes, slopes.y.evaluate())[1])
    if ball._is_upright and isinstance(ball.norm, Real):  # an ℓp norm needs only the entries in use
        sizes = program.variables(slopes.y.size, nonneg=True)
        if sizes.size:
            place = np.arange(sizes.size) - np.searchsorted(slopes.row, slopes.row)
            zeros = np.zeros(place.max() + 1)
            within = Coefficients(slopes.size, slopes.row, place, sizes)
            program.within(unit_ball(len(zeros), moves._norm), lengths, within, zeros, zeros + 1)
        return sizes.scale(_reach(ball, loss))
    steps = program.variables(slopes.y.size).scale(moves._coordinates.widths[slopes.col])
    program.within(moves, lengths, replace(slopes, y=steps), np.zeros(ball._size), ball._units)
    return steps


def _read(
    ball: Wasserstein, loss: Piecewise, masses: np.ndarray, moves: sp.csr_array
) -> Distribution | None:
    # Where the support has no end, the solver may spend transport on a piece of probability 0. The
    # same piece at another observation gains as much from it.
    masses, count = np.maximum(masses, 0.0), len(masses) // len(ball._points)
    kept, piece = kept_pieces(loss, masses), np.arange(len(masses))
    heaviest = (masses * kept).reshape(-1, count).argmax(axis=0) * count + np.arange(count)
    target = np.where(kept, piece, heaviest[piece % count])
    moves = sp.csr_array((np.ones(len(piece)), (target, piece)), (len(piece),) * 2) @ moves
    distribution, origins = combine(loss, masses, moves, ball._points, ball._units)
    return _Coupling(*distribution.snapped(ball._support, ball._units), origins).within(ball)
