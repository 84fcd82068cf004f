"""The least value of a convex function of one or two numbers, without a solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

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
