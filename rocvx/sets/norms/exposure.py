"""How far each uncertain entry can push its row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.sets.norms.scaling import entry_units

_LONG = 8  # terms of a coefficient; written twice beside a cone, more would slow a solver fourfold


def exposure_of(y: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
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
        where, own, units = (
            np.flatnonzero(shared),
            np.flatnonzero((sign == 0) & ~shared),
            entry_units(y),
        )
        size = self.program.magnitude(y.take(where).scale(1 / units[where]))
        size = size.collect(where, y.size).scale(units * (up + down) / 2)
        tilt = y.scale(np.where(sign != 0, slope, shared * (up - down) / 2))
        t, rest = self.program.variables(len(own)), y.take(own)
        larger = np.maximum(up, down)[own].clip(min=np.finfo(float).tiny)
        units = entry_units(rest.scale(larger))
        # A small weight beside a constant need not mean a small coefficient.
        units = np.where(rest.any_term(rest.key == 0), np.maximum(units, 1.0), units)
        rest = rest.scale(larger / units)
        if in_cone and len(long := np.flatnonzero(rest.counts > _LONG)):
            named = self.program.named(rest.take(long)).collect(long, rest.size)
            rest = rest.terms((rest.counts <= _LONG)[rest.row]) + named
        for side in up, -down:
            self.program.nonpositive(rest.scale(side[own] / larger) - t)
        return Rows.total([size, tilt, t.scale(units).collect(own, y.size)])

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
