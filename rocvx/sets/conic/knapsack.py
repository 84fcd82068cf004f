"""The closed form of the largest value over a box with at most one linear row."""

from __future__ import annotations

import numpy as np

from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.norms.base import cheapest_shares

_WIDEST = 1e4  # units; over a wider box, the sums below would lose too many digits


def is_knapsack(own: Normalized) -> bool:
    narrow = (own.inward(own.high) - own.inward(own.low) <= _WIDEST).all()
    return own.form.is_polyhedral and len(own.form.b) <= 1 and bool(narrow)


def maximize_knapsack(own: Normalized, directions: np.ndarray) -> np.ndarray:
    """From the box's best corner, move the entries that repair the row most cheaply."""
    form, low, high = own.scaled, own.inward(own.low), own.inward(own.high)
    points = np.where(directions > 0, high, low)
    if not len(form.b):
        return points
    row = form.A.toarray()[0]
    excess = points @ row - form.b[0]
    way = np.where(form.equal[0] & (excess < 0), -1.0, 1.0)
    moves = np.where(directions > 0, low - high, high - low)
    repairs = np.maximum(-way[:, None] * row * moves, 0.0)
    prices = np.divide(
        -directions * moves, repairs, np.full(moves.shape, np.inf), where=repairs > 0
    )
    return points + moves * cheapest_shares(prices, repairs, way * excess)
