"""The least value of a convex function of a few numbers, with the distributions that give it.

SciPy's searches give the place of a minimum. At a kink, a worst distribution also needs the shares
in which the answers on both sides mix, and tangents find both in a few steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

MOST_THRESHOLDS = 2  # in a row; each multiplies the work of a search by about 15

_GAP = 1e-11  # of the function's values at the ends of the range
_ROUNDS = 100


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
    """The function at its minimum, which the ranges must hold. `done` numbers are fixed already.

    At a kink it blends both sides, so that the slope is zero. Where each side comes from a
    distribution, their mixture is then the worst one.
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
