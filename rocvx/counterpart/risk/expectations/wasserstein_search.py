"""The worst expectation of fixed decisions over an ℓ1 Wasserstein ball of order 1, in a box.

At a price λ of transport, an entry goes all the way to its limit if the loss rises faster than λ
that way, and stays otherwise. What is left is a search for λ, and for a CVaR's threshold.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from rocvx.counterpart.risk.expectations.search import minimize
from rocvx.counterpart.risk.piecewise import Piecewise
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.box import Box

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
