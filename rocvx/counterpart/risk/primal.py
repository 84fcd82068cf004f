"""Finding a worst distribution with no dual: by a program over distributions, or by tangents.

A worst distribution needs one point for each piece of the loss. In each point's probability p, and
p times its move from an origin, the mean loss is linear and each set's definition is convex. That
program is `Primal`. Where only a price and the thresholds are left to choose, `minimize` is faster.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.algebra.sources import Sources
from rocvx.cone.compiled import Compiled
from rocvx.cone.settings import Settings
from rocvx.counterpart.risk.piecewise import Piecewise, members_of
from rocvx.errors import RocvxError
from rocvx.sets.ambiguity.sample import in_order
from rocvx.sets.base import UncertaintySet
from rocvx.sets.box import Box
from rocvx.sets.conic.form import ConicForm

NEGLIGIBLE = 1e-6  # a probability against that of its observation; a move against the spread
_SAME_VALUE = 10 * NEGLIGIBLE  # of the spread: values of an entry this close differ only by noise
_STEPS = 100 * round(1 / NEGLIGIBLE)  # to which probabilities are rounded, so that equal ones meet
_MOST_POINTS = 100_000  # of a distribution that is listed for a user
MOST_THRESHOLDS = 2  # in a row; each multiplies the work of a search by about 15

_GAP = 1e-11  # of the function's values at the ends of the range
_ROUNDS = 100  # of tangents; only a guard, since they usually close the gap in about 15


class TooManyPoints(RocvxError):
    """A worst distribution exists, but cannot be listed."""


class Distribution(NamedTuple):
    """Flattened points, one to a row, and their probabilities."""

    points: np.ndarray
    probabilities: np.ndarray

    def snapped(self, support: UncertaintySet, units: np.ndarray) -> Distribution:
        """With each entry that is at a side of the support's box but for noise, exactly there."""
        if not isinstance(support, Box):
            return self
        near = _SAME_VALUE * units
        points = np.where(self.points < support._lower + near, support._lower, self.points)
        return self._replace(
            points=np.where(points > support._upper - near, support._upper, points)
        )

    def merged(self, units: np.ndarray) -> Distribution:
        """In order, and with each point once."""
        _, first, place = np.unique(
            np.round(self.points / units / _SAME_VALUE),
            return_index=True,
            return_inverse=True,
            axis=0,
        )
        totals = np.bincount(place.ravel(), self.probabilities)
        return Distribution(self.points[first][totals > 0], totals[totals > 0] / totals.sum())

    def ordered(self, order: np.ndarray) -> Distribution:
        """With entry `order[i]` of each point in place i."""
        return self._replace(points=in_order(self.points, order))


def kept_pieces(loss: Piecewise, masses: np.ndarray) -> np.ndarray:
    """The pieces whose probability is more than a solver's noise."""
    of_blocks = np.bincount(loss.block, masses)
    of_branches = np.minimum.reduceat(of_blocks, np.flatnonzero(run_starts(loss.branch)))
    live = of_branches > NEGLIGIBLE * np.bincount(loss.row, of_branches)[loss.row]
    whole = np.bincount(loss.row, of_branches)[loss.piece_row]
    best = masses == np.maximum.reduceat(masses, np.flatnonzero(run_starts(loss.block)))[loss.block]
    return live[loss.branch[loss.block]] & ((masses > NEGLIGIBLE * whole) | best)


def combine(
    loss: Piecewise,
    masses: np.ndarray,
    moves: sp.csr_array,
    origins: np.ndarray,
    units: np.ndarray,
    independent: bool = False,
) -> tuple[Distribution, np.ndarray]:
    """A distribution in which each block has its pieces' points, and each point's row of the loss.

    `masses` are in proportion to the pieces' probabilities, and `moves` to those times the moves.
    """
    masses = np.maximum(masses, 0.0)
    kept = np.flatnonzero(kept_pieces(loss, masses))
    moves = sp.csr_array(sp.diags_array(1 / masses[kept]) @ moves[kept])
    moves.data[np.abs(moves.data) < NEGLIGIBLE * units[moves.indices]] = 0.0
    block = np.cumsum(run_starts(loss.block[kept])) - 1
    branch = loss.branch[loss.block[kept]][run_starts(block)]
    totals = np.bincount(block, masses[kept])
    shares = masses[kept] / totals[block]
    join = independent_choices if independent else joint_choices
    owner, probabilities, choices = join(branch, block, shares)
    mass = np.zeros(len(loss.row))
    mass[branch] = totals
    points = origins[loss.row[owner]] + (choices @ moves).toarray()
    return Distribution(points, probabilities * mass[owner] / mass.sum()), loss.row[owner]


def joint_choices(
    branch: np.ndarray, block: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """One piece of each block of a branch, all chosen by the same uniform number.

    Returns for each outcome its branch, its probability within that, and its pieces.
    """
    steps, total = _STEPS, np.cumsum(shares)
    ends = np.round((total - (total - shares)[run_starts(block)][block]) * steps).astype(np.int64)
    ends[np.roll(run_starts(block), -1)] = steps
    owner, end = np.divmod(np.unique(branch[block] * (steps + 1) + ends), steps + 1)
    probabilities = (end - np.where(run_starts(owner), 0, np.roll(end, 1))) / steps
    blocks, outcome = members_of(branch, owner, branch[-1] + 1)
    piece = np.searchsorted(block * (steps + 1) + ends, blocks * (steps + 1) + end[outcome])
    choices = sp.csr_array((np.ones(len(piece)), (outcome, piece)), (len(owner), len(block)))
    return owner, probabilities, choices


def independent_choices(
    branch: np.ndarray, block: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sp.csr_array]:
    """`joint_choices` for a single branch, with each block chosen on its own."""
    counts = np.bincount(block)
    if (count := math.prod(counts.tolist())) > _MOST_POINTS:
        raise TooManyPoints(
            f"The worst distribution has independent entries, and so {float(count):.1e} points: "
            "too many to list. Ask for the worst case of each term of the sum on its own."
        )
    strides = count // np.cumprod(counts)
    piece = np.arange(count)[:, None] // strides % counts + np.cumsum(counts) - counts
    outcome = np.repeat(np.arange(count), len(counts))
    choices = sp.csr_array((np.ones(piece.size), (outcome, piece.ravel())), (count, len(block)))
    return np.full(count, branch[0]), shares[piece].prod(axis=1), choices


Reader = Callable[[], Distribution | None]
"""Gives the distribution of a single row once its program is solved, if that lies in the set."""


class Primal(Program):
    """The largest mean loss of each of `size` rows, where `used` marks the thresholds τ they hold.

    The least Στ + mean loss over τ is −∞ unless its slope by each τ is zero, which says that the
    pieces beyond a CVaR's threshold have the probability of its tail. So τ drops out.
    """

    def __init__(self, size: int, used: np.ndarray) -> None:
        super().__init__(Sources())
        self._size, self._held = size, np.flatnonzero(used)
        self._means, self._slopes = [Rows.zeros(size)], [Rows.constant(used)]
        self.thresholds = np.zeros(len(used))  # the best τ, after the solve

    def add(
        self, means: Rows, slopes: Rows | None = None, threshold: np.ndarray | None = None
    ) -> None:
        """Add to each row's mean loss at τ = 0, and to its `slopes` by these thresholds."""
        self._means.append(means)
        if slopes is not None and threshold is not None:
            self._slopes.append(slopes.collect(threshold, len(self.thresholds)))

    def choose(self, loss: Piecewise, mass: Rows, usual: np.ndarray | None = None) -> Rows:
        """The probability of each piece, where each row of `loss` has `mass`, of a `usual` size.

        The rows may repeat, as at each observation. The pieces' constants are added to the means.
        """
        usual = np.ones(loss.size) if usual is None else usual
        of_branch = mass
        if len(loss.row) > loss.size:
            of_branch = self.variables(len(loss.row)).scale(usual[loss.row])
            self.zero((of_branch.collect(loss.row, loss.size) - mass).scale(1 / usual))
        sizes = np.minimum(usual[loss.piece_row], loss.shares)
        shares = self.variables(len(loss.block), nonneg=True).scale(sizes)
        left = shares.collect(loss.block, len(loss.branch)) - of_branch.take(loss.branch)
        self.zero(left.scale(1 / usual[loss.row[loss.branch]]))
        means = shares.scale(loss.constant.evaluate()).collect(
            loss.piece_row % self._size, self._size
        )
        tails = loss.thresholds.tocoo()
        self.add(means, shares.take(tails.row).scale(tails.data), tails.col.astype(np.int64))
        return shares

    def move(self, loss: Piecewise, moves: Rows) -> Coefficients:
        """Add what is gained by `moves`, one for each slope of the loss, times its probability."""
        slopes = loss.slopes
        row = loss.piece_row[slopes.row] % self._size
        self.add(moves.scale(slopes.y.evaluate()).collect(row, self._size))
        return replace(slopes, y=moves)

    def within(
        self,
        region: UncertaintySet,
        scales: Rows,
        moves: Coefficients,
        origins: np.ndarray,
        units: np.ndarray,
    ) -> None:
        """Each point origin + move / scale lies in a set; at scale 0, the set is endless that way.

        `origins` has one point, or one for each row of `moves`.
        """
        origins = np.broadcast_to(origins, (moves.size, region._size))
        if not isinstance(region, Box):
            return self._within_cones(region, scales, moves.dense(region._size), origins)
        for way, side in (1, region._upper), (-1, region._lower):
            at = np.flatnonzero(np.isfinite(side[moves.col]))
            row, col = moves.row[at], moves.col[at]
            beyond = moves.y.take(at) - scales.take(row).scale(side[col] - origins[row, col])
            self.nonpositive(beyond.scale(way / units[col]))

    def _within_cones(
        self, region: UncertaintySet, scales: Rows, moves: Rows, origins: np.ndarray
    ) -> None:
        """The set's own conic description, with each constant times the scale."""
        normalized, count, size = region._normalized(), scales.size, region._size
        form, unit = normalized.scaled, np.tile(normalized.unit[:size], count)
        point = np.arange(count)[:, None]
        points = moves + scales.take(point.repeat(size)).scale(
            (origins - normalized.origin[:size]).ravel()
        )
        self.zero(points.take(np.flatnonzero(unit == 0)))
        points = points.scale(np.divide(1, unit, np.zeros(len(unit)), where=unit > 0))
        helpers = form.width - size
        columns = Rows.stack([points, self.variables(count * helpers), scales])
        point_places = [
            point * size + np.arange(size),
            count * size + point * helpers + np.arange(helpers),
        ]
        columns = columns.take(np.hstack([*point_places, count * form.width + point]))

        def slack(matrix: sp.sparray, limits: np.ndarray) -> Rows:
            if not len(limits):
                return Rows.zeros(0)
            one = sp.hstack([-matrix, sp.csr_array(limits[:, None])])
            return columns.premultiply(sp.kron(sp.eye_array(count), one, format="csr"))

        entries = sp.eye_array(form.width, format="csr")
        for way, side in (1, form.upper), (-1, form.lower):
            at = np.flatnonzero(np.isfinite(side))
            self.nonpositive(-slack(way * entries[at], way * side[at]))
        self.zero(slack(form.A[form.equal], form.b[form.equal]))
        self.nonpositive(-slack(form.A[~form.equal], form.b[~form.equal]))
        slacks, cones, rows = slack(form.C, form.d), form.cones, len(form.d)
        if sum(cones.second_order) == rows:  # one constraint serves all the points
            for end, length in zip(np.cumsum(cones.second_order), cones.second_order, strict=True):
                places = point * rows + np.arange(end - length, end)
                self.second_order(slacks.take(places[:, 0]), slacks.take(places[:, 1:]))
            return
        free = ConicForm.box(np.full(rows, -np.inf), np.full(rows, np.inf))
        inside = replace(free, C=-sp.eye_array(rows, format="csr"), d=np.zeros(rows), cones=cones)
        for places in point * rows + np.arange(rows):
            self._conic += inside.constraints(self.expression(slacks.take(places)))

    def solve(self) -> np.ndarray | None:
        """Each row's largest mean, or None if the solver fails. If one is infinite, all are."""
        means = Rows.total(self._means)
        if not np.isfinite(means.weight).all():
            return np.full(self._size, np.inf)
        goal, slopes = self.expression(means), Rows.total(self._slopes).take(self._held)
        tails = [self.expression(slopes) == 0] if slopes.size else []
        problem = cp.Problem(cp.Maximize(cp.sum(goal)), self.constraints() + tails)
        if not problem.variables():
            return means.evaluate()
        # An interior-point method blends equally bad distributions, as `Reader`s expect.
        outcome = Compiled(problem).solve(Settings(cp.CLARABEL, strict=True))
        if not outcome.solved:
            return np.full(self._size, np.inf) if outcome.unbounded else None
        if tails:
            self.thresholds[self._held] = -tails[0].dual_value
        return self.read(means)

    def read(self, rows: Rows) -> np.ndarray:
        """The values of affine rows at the solution."""
        return rows.evaluate(self.values_for(rows))


class Blend(NamedTuple):
    """A function's value and slopes, as a mean of those at some `places`, in these `shares`."""

    value: float
    slopes: np.ndarray
    places: np.ndarray
    shares: np.ndarray

    @staticmethod
    def at(place: Sequence[float], value: float, slopes: Sequence[float] | np.ndarray) -> Blend:
        return Blend(value, np.asarray(slopes), np.array([place]), np.ones(1))


def minimize(
    function: Callable[..., Blend], ranges: Sequence[tuple[float, float]], done: int = 0
) -> Blend:
    """A convex function at its minimum, which the ranges must hold. `done` numbers are fixed.

    At a kink it blends both sides, so that the slope is zero. Where each side comes from a
    distribution, their mixture is then the worst one. SciPy's searches would give only the place
    of the minimum, and not these shares.
    """
    if not ranges:
        return function()
    low, high = ranges[0]

    def at(number: float) -> Blend:
        return minimize(partial(function, number), ranges[1:], done + 1)

    left = at(low)
    if low == high or left.slopes[done] >= 0:
        return left
    if (right := at(high)).slopes[done] <= 0:
        return right
    scale = min(abs(left.value), abs(right.value))
    for _ in range(_ROUNDS):
        # The two tangents meet below the function, so their meeting point bounds the minimum.
        down, up = left.slopes[done], right.slopes[done]
        step = (right.value - left.value - up * (high - low)) / (down - up)
        share = up / (up - down)
        blend = Blend(
            left.value + down * step,
            share * left.slopes + (1 - share) * right.slopes,
            np.vstack([left.places, right.places]),
            np.append(share * left.shares, (1 - share) * right.shares),
        )
        if not low < low + step < high:
            break
        middle = at(low + step)
        scale = min(scale, abs(middle.value) + abs(middle.value - min(left.value, right.value)))
        if middle.slopes[done] == 0:
            return middle
        if middle.value - blend.value <= _GAP * scale:
            break
        if middle.slopes[done] < 0:
            low, left = low + step, middle
        else:
            high, right = low + step, middle
    return blend
