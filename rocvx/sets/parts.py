"""How the parts of an intersection share the work of its counterpart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic.base import nonempty
from rocvx.sets.conic.duality import over_bounds, price_rows
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import Normalized
from rocvx.sets.intervals import distance_factors, price_bounds
from rocvx.sets.norms.scaling import share_units

APART = "the sets in the intersection do not meet"


@dataclass(frozen=True, eq=False)
class Parts:
    """The parts that have a counterpart of their own (`closed`), and the others as one form.

    Beside closed parts, only the constraints that cut them are kept: `lower` and `upper` hold the
    bounds, and `rows` the rest, if there is any. With no closed part, `merged` is the whole set.
    """

    closed: list[UncertaintySet]
    merged: ConicForm
    lower: np.ndarray
    upper: np.ndarray
    rows: Normalized | None
    widths: np.ndarray

    @staticmethod
    def of(parts: list[UncertaintySet]) -> Parts:
        size, closed = parts[0]._size, []
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        forms = [ConicForm.box(low, high)]
        for part in parts:
            if not part._has_closed_form and not part._parameters:
                forms.append(part._conic_form())
            elif (sides := part._sides()) is not None:
                forms.append(ConicForm.box(*sides))
            else:
                closed.append(part)
        form = ConicForm.meet(forms)
        if not closed:
            return Parts(closed, form, low, high, None, high)
        for first, last in (part._extent() for part in closed if not part._parameters):
            low, high = np.maximum(low, first), np.minimum(high, last)
        box, rows = ConicForm.box(low, high), None
        cut = ConicForm.meet([form, box])
        sizes = [(cut.upper - cut.lower)[:size].clip(0.0), *(part._widths() for part in closed)]
        if len(form.limits):
            rows = nonempty(cut, APART)
            sizes.append(np.where(np.isfinite(rows.high - rows.low), rows.unit, np.inf)[:size])
            cut, rows = rows.form, rows if len(rows.form.limits) else None
        lower = np.where(cut.lower[:size] > low, cut.lower[:size], -np.inf)
        upper = np.where(cut.upper[:size] < high, cut.upper[:size], np.inf)
        widths = np.min([each for each in sizes if each is not None], axis=0)
        return Parts(closed, form, lower, upper, rows, np.where(np.isfinite(widths), widths, 1.0))

    @property
    def sole(self) -> UncertaintySet | None:
        """The part that is the whole intersection, if nothing cuts it."""
        is_cut = self.rows or np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return self.closed[0] if len(self.closed) == 1 and not is_cut else None

    def conic_form(self) -> ConicForm:
        return ConicForm.meet([self.merged, *(part._conic_form() for part in self.closed)])

    def maximize_within_bounds(self, pattern: Pattern, y: np.ndarray) -> np.ndarray | None:
        """The maximizers in closed form, where only bounds cut one part."""
        part, *others = self.closed
        if others or self.rows:
            return None
        points = part._maximize_within(pattern, y, (self.lower, self.upper))
        return (
            None
            if points is None
            else points.clip(self.lower[pattern.col], self.upper[pattern.col])
        )

    def dualize(
        self, program: Program, coefficients: Coefficients, center: np.ndarray, sparse: bool
    ) -> Rows:
        """The least sum of the parts' largest values, over all ways to split y among them.

        `center` is a point near the set. With `sparse`, only a row's own entries are split.
        """
        size, (first, *others), terms = len(self.lower), self.closed, []
        if self.rows:
            priced, rest = price_rows(self.rows, program, coefficients)
            terms += [priced, over_bounds(self.rows, program, rest.entries(rest.col >= size))]
            coefficients = rest.entries(rest.col < size)
        if not sparse:
            full, y = Pattern.full(coefficients.size, size), coefficients.dense(size)
            coefficients = Coefficients(full.size, full.row, full.col, y)
        for part in others:
            units = share_units(coefficients, self.widths) / self._distances(part)[coefficients.col]
            share = program.variables(len(units)).scale(units)
            terms.append(part._dualize(program, replace(coefficients, y=share)))
            coefficients = replace(coefficients, y=coefficients.y - share)
        priced, rest = price_bounds(
            program, coefficients, self.lower, self.upper, center, self.widths
        )
        return Rows.net([*terms, priced, first._dualize(program, rest.entries(rest.y.counts > 0))])

    def _distances(self, part: UncertaintySet) -> np.ndarray:
        """The factors for a part that is far wider than the intersection."""
        theirs, ours = part._widths(), np.where(self.widths > 0, self.widths, np.inf)
        return np.ones(len(ours)) if theirs is None else distance_factors(theirs / ours)
