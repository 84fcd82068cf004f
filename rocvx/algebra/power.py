"""Power cones written with second-order cones, which far more solvers take."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows

_EXPONENT_ERROR = 1e-12


def bound_by_mean(program: Program, t: Rows, a: Rows, b: Rows, share: float) -> None:
    """Require `t <= a**share * b**(1 - share)` with `a, b >= 0`, entry by entry.

    With share = i/n and n <= 2**k, this is t**(2**k) <= a**i * b**(n - i) * t**(2**k - n). Each
    round takes the square root of one pair with odd powers, and halves all the powers.
    """
    ratio = _ratio(share)
    total = 1 << (ratio.denominator - 1).bit_length()
    powers = [
        (a, ratio.numerator),
        (b, ratio.denominator - ratio.numerator),
        (t, total - ratio.denominator),
    ]
    while total > 1:
        odd = [rows for rows, power in powers if power % 2]
        powers = [(rows, power // 2) for rows, power in powers if power > 1]
        for left, right in zip(odd[::2], odd[1::2], strict=True):
            root = t if total == 2 else program.variables(t.size)
            pairs = np.arange(2 * t.size).reshape(2, -1).T
            program.second_order(
                left + right, Rows.stack([root.scale(2), left - right]).take(pairs)
            )
            powers.append((root, 1))
        total //= 2
    if ratio.denominator == 1:
        program.nonpositive(t - (a if ratio else b))


def _ratio(share: float) -> Fraction:
    """The simplest fraction that double precision can hardly tell from `share`."""
    limit = 2
    while abs((ratio := Fraction(share).limit_denominator(limit)) - share) > _EXPONENT_ERROR:
        limit *= 2
    return ratio
