"""The least value of a convex function of one or two numbers, without a solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from rocvx.counterpart.risk.piecewise import Piecewise
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.box import Box

_GAP = 1e-11  # of the function's values at the ends of the range
_ROUNDS = 100

Oracle = Callable[..., np.ndarray]
"""From the numbers to [value, slope by each number, ...]; anything may follow the slopes."""


def minimize(oracle: Oracle, ranges: Sequence[tuple[float, float]], done: int = 0) -> np.ndarray:
    """The oracle's answer at its minimum, which the ranges must hold.

    At a kink it mixes the answers on both sides, so that the slope is zero. Where each answer
    comes from a distribution, the mixture is the worst one. `done` numbers are fixed already.
    """
    if not ranges:
        return oracle()
    (low, high), slope = ranges[0], done + 1

    def at(number: float) -> np.ndarray:
        return minimize(partial(oracle, number), ranges[1:], done + 1)

    left = at(low)
    if left[slope] >= 0 or (right := at(high))[slope] <= 0:
        return left if left[slope] >= 0 else right
    scale = min(abs(left[0]), abs(right[0]))
    for _ in range(_ROUNDS):
        # The two tangents meet below the function, so their meeting point bounds the minimum.
        step = (right[0] - left[0] - right[slope] * (high - low)) / (left[slope] - right[slope])
        share = right[slope] / (right[slope] - left[slope])
        mixed = share * left + (1 - share) * right
        mixed[0] = left[0] + left[slope] * step
        if not low < low + step < high:
            break
        middle = at(low + step)
        scale = min(scale, abs(middle[0]) + abs(middle[0] - min(left[0], right[0])))
        if middle[slope] == 0:
            return middle
        if middle[0] - mixed[0] <= _GAP * scale:
            break
        if middle[slope] < 0:
            low, left = low + step, middle
        else:
            high, right = low + step, middle
    return mixed


_MOST_ROWS = 20  # beyond these, one linear program for all is faster than a search for each
_MOST_PIECES = 64  # in a block, likewise


def search_in_box(own: Wasserstein, loss: Piecewise) -> np.ndarray | None:
    """Each row's value, unless a row has several CVaRs."""
    if loss.size > _MOST_ROWS or np.bincount(loss.block).max() > _MOST_PIECES:
        return None
    rows = [loss] if loss.size == 1 else [loss.only(row) for row in range(loss.size)]
    if any(len(np.unique(row.thresholds.indices)) > 1 for row in rows):
        return None
    return np.array([_search(own, row) for row in rows])


def _search(own: Wasserstein, loss: Piecewise) -> float:
    box, slopes, moves = own._support, loss.slopes, own._moves._coordinates
    assert isinstance(box, Box)
    a, col, shifts = slopes.y.evaluate(), slopes.col, (own._points - own._center).T
    up, down = (own._moves.support(way * np.ones(own.shape)) for way in (1, -1))
    reach = np.where(a > 0, moves.up[col], -moves.down[col])
    if own._size == 1:  # any norm, axis or shape comes to one length each way
        reach = np.where(a > 0, up, -down)
    side = np.where(a > 0, box._upper[col], box._lower[col]) - own._center[col]
    gain, radius, weights = a * reach, own._radius_now, own._weights
    constant = loss.constant.evaluate() + slopes.sum(a * own._center[col])
    staying = slopes.matrix(a, own._size) @ shifts + constant[:, None]
    per_threshold = np.broadcast_to(loss.thresholds.sum(axis=1)[:, None], staying.shape)

    @lru_cache(maxsize=1)
    def at_price(price: float) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's best value at each observation, and the transport that it takes."""
        far = gain > price
        cost = np.divide(1.0, reach, out=np.zeros(len(a)), where=far)
        ends = np.where(far, side, 0.0)
        net, length = (
            slopes.sum(each * ends)[:, None] - slopes.matrix(each, own._size) @ shifts
            for each in ((a - price * cost) * far, cost)
        )
        return staying + net, length

    def oracle(price: float, threshold: float = 0.0) -> np.ndarray:
        pieces, lengths = at_price(price)
        picked = loss.pick(pieces + threshold * per_threshold, lengths, per_threshold)
        value, length, beyond = (each[0] @ weights for each in picked)
        return np.array([price * radius + threshold + value, radius - length, 1 + beyond])

    # Along a side without end, a lower price would let the loss grow without limit.
    ranges = [(gain[np.isinf(side)].max(initial=0.0), gain.max(initial=0.0))]
    if loss.thresholds.nnz:
        values = (at_price(price)[0] for price in ranges[0])
        far = 4 * sum(np.abs(each).sum(axis=0).max() for each in values)
        ranges.append((-far, far))
    return float(minimize(oracle, ranges)[0])
