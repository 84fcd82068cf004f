"""The counterpart of bounds on single entries, written so that a distant bound does no harm."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.sets.norms.scaling import entry_units, share_units

_NEAR = 100.0  # units
_MOST_FACTOR = 1e6  # its reciprocal must stay well above the 1e-9 that HiGHS reads as zero


def distance_factors(distances: np.ndarray) -> np.ndarray:
    """What to divide the multiplier of a limit by, when the limit is so many units away.

    Otherwise the solver's error in a multiplier of zero would count at the limit's full size.
    """
    return np.clip(distances / _NEAR, 1.0, _MOST_FACTOR)


def nearest_sides(lower: np.ndarray, upper: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For each entry the bound that is nearer to `point`, or `point` where there is none."""
    nearest = np.where(point - lower <= upper - point, lower, upper)
    return np.where(np.isfinite(nearest), nearest, point)


def over_intervals(
    program: Program,
    coefficients: Coefficients,
    lower: np.ndarray,
    upper: np.ndarray,
    start: np.ndarray,
    unit: np.ndarray,
) -> Rows:
    """Each row's largest value over a box, as its value at `start` plus what leaving there gains.

    `start` is a bound of each entry that has one. An entry costs at most one variable and one row.
    """
    nominal, col = coefficients.dot(start), coefficients.col
    moving = coefficients.entries(upper[col] > lower[col])
    col, sizes = moving.col, entry_units(moving.y)
    gains = moving.y.scale(np.where(upper[col] > start[col], 1.0, -1.0) / sizes)
    width, sign = upper[col] - lower[col], program.signs(gains)
    free = np.isinf(lower[col]) & np.isinf(upper[col])
    program.zero(gains.take(np.flatnonzero(free)))
    program.nonpositive(gains.take(np.flatnonzero(np.isinf(width) & ~free & (sign >= 0))))
    sure, unsure = (np.flatnonzero(np.isfinite(width) & (sign == way)) for way in (1, 0))
    factors = distance_factors(width[unsure] / unit[col[unsure]])
    excess = program.variables(len(unsure), nonneg=True).scale(1 / factors)
    program.nonpositive(gains.take(unsure) - excess)
    where = np.append(sure, unsure)
    gained = Rows.stack([gains.take(sure), excess]).scale(width[where] * sizes[where])
    return Rows.total([nominal, gained.collect(moving.row[where], moving.size)])


def price_bounds(
    program: Program,
    coefficients: Coefficients,
    lower: np.ndarray,
    upper: np.ndarray,
    center: np.ndarray,
    unit: np.ndarray,
) -> tuple[Rows, Coefficients]:
    """The price of bounds that cut another set, and the coefficients that are left for that set."""
    col, sizes = coefficients.col, share_units(coefficients, unit)
    price, y = Rows.zeros(coefficients.size), coefficients.y
    for way, side in (1.0, upper), (-1.0, lower):
        where = np.flatnonzero(np.isfinite(side[col]))
        own = col[where]
        distances = np.abs(side[own] - center[own]) / np.where(unit[own] > 0, unit[own], np.inf)
        shares = program.variables(len(where), nonneg=True)
        shares = shares.scale(way * sizes[where] / distance_factors(distances))
        price += shares.scale(side[own]).collect(coefficients.row[where], price.size)
        y -= shares.collect(where, y.size)
    return price, replace(coefficients, y=y)
