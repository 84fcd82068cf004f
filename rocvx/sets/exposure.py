"""The pieces that the sets build their counterparts from, and the units that keep them sane.

The units keep a counterpart's own variables and rows near the size of the decisions. All are powers
of 2, so scaling adds no rounding, and 1 wherever that is near enough.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.cone.scaling import power_of_two

_LONG = 8  # terms of a coefficient; written twice beside a cone, more would slow a solver fourfold
_NEAR_ONE = 32.0  # a size within this factor of 1 suits a solver, and is not rescaled
_MOST_SPREAD = 32.0  # a row's unit is at most this factor below its largest move
_NEAR = 100.0  # units from the centre: the multiplier of a limit within this keeps its size
_MOST_FACTOR = 1e6  # its reciprocal must stay well above the 1e-9 that HiGHS reads as zero


def exposure_of(y: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The most that each entry can add to a row with coefficients `y`, by moving up or down."""
    return np.maximum(up * y, -down * y)


@dataclass(frozen=True)
class Exposure:
    """t = max(up * y, -down * y) for each entry, in whichever form costs the fewest variables.

    `up` and `down` are nonnegative, so t is too. They are indexed by column.
    """

    program: Program
    coefficients: Coefficients
    up: np.ndarray
    down: np.ndarray

    def only(self, rows: np.ndarray) -> Exposure:
        return Exposure(self.program, self.coefficients.only(rows), self.up, self.down)

    def _parts(self) -> tuple[Rows, np.ndarray, np.ndarray]:
        col = self.coefficients.col
        return self.coefficients.y, self.up[col], self.down[col]

    def value(self, in_cone: bool = False) -> Rows:
        """An upper bound on t that the solver can make tight."""
        y, up, down = self._parts()
        sign = self.program.signs(y)
        slope = np.where(sign > 0, up, -down)
        if sign.all():
            return y.scale(slope)
        shared = (sign == 0) & ((up == down) | (y.counts == 1))
        if in_cone:
            # There a magnitude pays only if more rows share it than an upper and a lower limit.
            keys, place = compress(y.key)
            cells = compress(place * self.coefficients.size + self.coefficients.row[y.row])[0]
            uses = np.bincount(cells // self.coefficients.size, minlength=len(keys))
            shared &= y.any_term((uses[place] > 2) & (y.counts == 1)[y.row])
        where, alone = np.flatnonzero(shared), np.flatnonzero((sign == 0) & ~shared)
        units = entry_units(y)
        size = self.program.magnitude(y.take(where).scale(1 / units[where]))
        size = size.collect(where, y.size).scale(units * (up + down) / 2)
        tilt = y.scale(np.where(sign != 0, slope, shared * (up - down) / 2))
        t, rest = self.program.variables(len(alone)), y.take(alone)
        larger = np.maximum(up, down)[alone].clip(min=np.finfo(float).tiny)
        units = entry_units(rest.scale(larger))
        # A small weight beside a constant need not mean a small coefficient.
        units = np.where(rest.any_term(rest.key == 0), np.maximum(units, 1.0), units)
        rest = rest.scale(larger / units)
        if in_cone and len(long := np.flatnonzero(rest.counts > _LONG)):
            named = self.program.named(rest.take(long)).collect(long, rest.size)
            rest = rest.terms((rest.counts <= _LONG)[rest.row]) + named
        for side in up, -down:
            self.program.nonpositive(rest.scale(side[alone] / larger) - t)
        return Rows.total([size, tilt, t.scale(units).collect(alone, y.size)])

    def signed(self) -> Rows:
        """Something whose magnitude is t, for a cone that ignores signs."""
        y, up, down = self._parts()
        return y.scale(up) if np.array_equal(up, down) else self.value(in_cone=True)

    def at_most(self, bound: Rows) -> None:
        """Require t <= bound, with no new variable."""
        y, up, down = self._parts()
        sign = self.program.signs(y)
        for slope, needed in (up, sign >= 0), (-down, sign <= 0):
            rows = y.scale(slope) - bound
            self.program.nonpositive(rows if needed.all() else rows.terms(needed[rows.row]))

    def total(self) -> Rows:
        """The sum of t over each row."""
        return self.value().collect(self.coefficients.row, self.coefficients.size)


def _weights(y: Rows) -> np.ndarray:
    """The largest weight of a decision in each row of `y`."""
    return (y if y.key.all() else y.terms(y.key > 0)).largest


def _constants(y: Rows) -> np.ndarray:
    return y.terms(y.key == 0).largest


def entry_units(y: Rows) -> np.ndarray:
    """What to divide each coefficient by, so that its largest weight of a decision is about 1."""
    return power_of_two(_weights(y), _NEAR_ONE)


def row_units(coefficients: Coefficients, widths: np.ndarray) -> np.ndarray:
    """How far the set moves each row for each unit of the decisions.

    Where the entries of a row differ in this, their decisions tend to differ the other way, so the
    unit lies between the extremes.
    """
    row, size = coefficients.row, coefficients.size
    moves = _weights(coefficients.y) * widths[coefficients.col]
    if (idle := coefficients.sum(moves) == 0).any():
        moves = np.where(idle[row], coefficients.y.largest * widths[coefficients.col], moves)
    most, least = np.zeros(size), np.full(size, np.inf)
    np.maximum.at(most, row, moves)
    np.minimum.at(least, row, np.where(moves > 0, moves, np.inf))
    unit = np.maximum(np.sqrt(most * np.minimum(least, most)), most / _MOST_SPREAD)
    # Decisions that offset a larger constant, as a rule's slopes do, are about that large.
    offset = np.zeros(size)
    np.maximum.at(offset, row, _constants(coefficients.y) * widths[coefficients.col])
    return power_of_two(np.where(offset > most, most, unit), _NEAR_ONE)


def share_units(coefficients: Coefficients, widths: np.ndarray) -> np.ndarray:
    """The size of a variable that takes a share of each coefficient."""
    width, units = widths[coefficients.col], row_units(coefficients, widths)[coefficients.row]
    sizes = np.divide(units, width, _weights(coefficients.y), where=width > 0)
    return power_of_two(sizes, _NEAR_ONE)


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
        bounded = col[where]
        distances = np.abs(side[bounded] - center[bounded]) / np.where(
            unit[bounded] > 0, unit[bounded], np.inf
        )
        shares = program.variables(len(where), nonneg=True)
        shares = shares.scale(way * sizes[where] / distance_factors(distances))
        price += shares.scale(side[bounded]).collect(coefficients.row[where], price.size)
        y -= shares.collect(where, y.size)
    return price, replace(coefficients, y=y)
