"""Terms that are concave in the uncertainty, over any set, by Fenchel duality.

The largest w·φ(Aξ + b) + yᵀξ is the least, over λ, of the largest λᵀ(Aξ + b) + yᵀξ over the set
plus the largest w·φ(s) − λᵀs over all s (Ben-Tal, den Hertog and Vial 2015). The first is a linear
row like any other, and the second is the support of the atom's hypograph.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, Equality

from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import applied, block_shape, concave_side
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.products import multiply_keys
from rocvx.counterpart.parser.symbols import SHIFT, SOURCE, Kind, Symbols, Term, uncertain_part
from rocvx.counterpart.parts import Expansion, Points, Sets, affine
from rocvx.counterpart.ranges import NUMBERS, stays_nonnegative
from rocvx.counterpart.semidefinite import stays_semidefinite
from rocvx.counterpart.terms.concave_search import Search
from rocvx.counterpart.terms.hypographs import Hypograph, lift
from rocvx.sets.conic.duality import dualize
from rocvx.sets.conic.form import ConicForm
from rocvx.sets.conic.normalized import as_given
from rocvx.sets.conic.solvers import Unsettled


@dataclass(frozen=True, eq=False)
class Concave:
    """Row i of `form`, a sum of concave and affine terms, adds to piece `pieces[i]`."""

    pieces: np.ndarray
    symbols: Symbols
    form: Rows
    sets: Sets
    _latest: dict[bytes, Search] = field(default_factory=dict)

    def bound(self, program: Program) -> Rows:
        factor, numbers = self._factored()
        size, rest = self.form.size, np.flatnonzero(~np.isfinite(numbers))
        known = factor.scale(np.where(np.isfinite(numbers), numbers, 0.0))
        if not len(rest):
            return known
        return known + self._dual(program, self.form.take(rest)).collect(rest, size)

    def _factored(self) -> tuple[Rows, np.ndarray]:
        """A row whose terms all have one factor of known sign is that factor times a number.

        That needs no cone, so a linear program stays one. Other rows have no finite number.
        """
        form, symbols = self.form, self.symbols
        source, numbers = form.key & SOURCE, np.full(form.size, np.nan)
        factor = Rows.of_keys(source[form.starts])
        signs = symbols.signs(factor)
        rows = np.flatnonzero(~form.any_term(source != factor.key[form.row]))
        terms = symbols.beneath(symbols.curved(form))
        moving = any((term.pieces.key & SOURCE).any() for term in terms)
        if (
            len(rows)
            and not moving
            and not any(self.sets[u]._parameters for u in symbols.uncertains(terms))
        ):
            alone = Rows(form.size, form.row, form.key & ~SOURCE, form.weight).scale(signs)
            numbers[rows] = Concave(rows, symbols, alone.take(rows), self.sets).worst(NUMBERS)
        return factor, numbers * signs

    def _dual(self, program: Program, form: Rows) -> Rows:
        form, hypographs = lift(self.symbols, form, self.sets)
        parts = []
        for each in hypographs:
            form, support = _eliminated(program, form, each)
            parts.append(support)
        return Rows.total([*parts, affine(self.symbols, form, self.sets).bound(program)])

    def worst(self, values: np.ndarray) -> np.ndarray:
        try:
            search = self._together(values)
            if search.is_bounded or self.form.size == 1:
                return search.largest
        except Unsettled:
            if self.form.size == 1:
                raise
        return np.concatenate([self._alone(values, row).largest for row in range(self.form.size)])

    def point(self, values: np.ndarray, place: int) -> Points:
        search = next(iter(self._latest.values()), None) and self._together(values)
        found = search.point(place) if search and search.is_bounded else None
        return found or self._alone(values, place).point(0) or {}

    def _together(self, values: np.ndarray) -> Search:
        """The search is kept, since a check, a report and each row's point all ask for it."""
        radii = [p.value for own in self.sets.values() for p in own._parameters]
        name = np.append(values, radii).tobytes()
        if (search := self._latest.get(name)) is None:
            self._latest.clear()
            lifted = lift(self.symbols, self.form, self.sets)
            search = self._latest[name] = Search(self.symbols, lifted, self.sets, values)
        return search

    def _alone(self, values: np.ndarray, row: int) -> Search:
        lifted = lift(self.symbols, self.form.take(np.array([row])), self.sets)
        return Search(self.symbols, lifted, self.sets, values, whole=True)


def _eliminated(program: Program, form: Rows, each: Hypograph) -> tuple[Rows, Rows]:
    """The form with λᵀ(arguments) in place of the hypograph's values, and the support to add."""
    (width, outputs), count = block_shape(each.term), len(each.row)
    entry = (form.key >> SHIFT) - each.start
    held = (entry >= 0) & (entry < each.size)
    weights = Rows.build(each.size, entry[held], form.key[held] & SOURCE, form.weight[held])
    unit = weights.largest.reshape(count, outputs).max(axis=1)
    unit[unit == 0] = 1.0
    prices, pattern = program.variables(count * width), Pattern.full(count, width + outputs)
    is_price = pattern.col < width
    y = (-prices).collect(np.flatnonzero(is_price), len(is_price))
    y += weights.scale(1 / np.repeat(unit, outputs)).collect(np.flatnonzero(~is_price), y.size)
    z = cp.Variable(width + outputs)
    cone = as_given(ConicForm.of(z, [each.constraint(z[:width], z[width:])]))
    support = dualize(cone, program, Coefficients(count, pattern.row, pattern.col, y))
    pieces, block = each.pieces, each.pieces.row // width
    keys = multiply_keys(program.sources, pieces.key, prices.key[pieces.row])
    priced = Rows.build(form.size, each.row[block], keys, pieces.weight * unit[block])
    return form.terms(~held) + priced, support.scale(unit).collect(each.row, form.size)


def concave(context: Context, form: Rows) -> Expansion | None:
    """A few cones for each use of an atom."""
    symbols, inner = context.symbols, uncertain_part(form)
    signs = symbols.signs(inner)
    for term, where, _ in symbols.split(inner):
        if (
            term.kind is not Kind.UNCERTAIN
            and (signs[where] * concave_side(symbols, term) <= 0).any()
        ):
            return None
    for term in symbols.beneath(symbols.curved(inner)):
        if term.kind is Kind.OTHER and not _stays_in_domain(context, term):
            raise refusals.outside_domain(term)
    rows = np.flatnonzero(inner.counts)
    return context.of_parts(form, [Concave(rows, symbols, inner.take(rows), context.sets)])


def _stays_in_domain(context: Context, term: Term) -> bool:
    """The dual would pass over the points of a set at which the atom is undefined."""
    width = block_shape(term)[0]
    count = term.pieces.size // width
    for constraint in applied(term, cp.Variable((1, width))).domain:
        rows = Parser().parse(constraint.expr)  # key i + 1 is argument i
        linear = rows.terms(rows.key > 0)
        matrix = sp.csr_array((linear.weight, (linear.row, linear.key - 1)), (rows.size, width))
        constant = Rows.constant(np.tile(rows.terms(rows.key == 0).evaluate(), count))
        form = term.pieces.premultiply(sp.kron(sp.eye_array(count), matrix)) + constant
        if isinstance(constraint, PSD):
            holds = stays_semidefinite(context, form)
        else:
            both = [form] if isinstance(constraint, Equality) else []
            holds = stays_nonnegative(context, Rows.stack([-form, *both]))
        if not holds:
            return False
    return True
