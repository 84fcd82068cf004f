"""Terms that are concave in the uncertainty, over any set, by Fenchel duality.

The largest w·φ(Aξ + b) + yᵀξ is the least, over λ, of the largest λᵀ(Aξ + b) + yᵀξ over the set
plus the largest w·φ(s) − λᵀs over all s (Ben-Tal, den Hertog and Vial 2015). The first is a linear
row like any other, and the second is the support of the atom's hypograph.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, Equality

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx._cvxpy.trees import dense_value, known_value
from rocvx.algebra.coefficients import Coefficients, Pattern
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress, or_ones, spans
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import applied, block_shape, concave_side
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.products import multiply_keys, substituted
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    SOURCE,
    Kind,
    Symbols,
    Term,
    entries,
    uncertain_part,
)
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points, affine, is_box
from rocvx.counterpart.ranges import (
    NUMBERS,
    entry_ranges,
    positive_widths,
    stays_nonnegative,
    stays_semidefinite,
)
from rocvx.expressions.deferred import Sets
from rocvx.sets.base import UncertaintySet
from rocvx.sets.conic import oracle
from rocvx.sets.conic.base import dualize
from rocvx.sets.conic.form import ConicForm, Unsettled
from rocvx.sets.conic.normalized import as_given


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
        follows = any(self.sets[u]._parameters for u in symbols.uncertains(symbols.curved(form)))
        if len(rows) and not follows and not symbols.has_inner_sources(form):
            alone = Rows(form.size, form.row, form.key & ~SOURCE, form.weight).scale(signs)
            numbers[rows] = Concave(rows, symbols, alone.take(rows), self.sets).worst(NUMBERS)
        return factor, numbers * signs

    def _dual(self, program: Program, form: Rows) -> Rows:
        form, hypographs = lift(self.symbols, form, self.sets)
        parts = []
        for hypograph in hypographs:
            form, support = _eliminated(program, form, hypograph)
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
        search = self._together(values) if self._latest else None  # it may not have settled
        worst = search.point(place) if search and search.is_bounded else None
        return worst or self._alone(values, place).point(0) or {}

    def _together(self, values: np.ndarray) -> Search:
        """The search is kept, since a check, a report and each row's point all ask for it."""
        radii = [known_value(p) for used in self.sets.values() for p in used._parameters]
        name = np.append(values, radii).tobytes()
        if (search := self._latest.get(name)) is None:
            self._latest.clear()
            lifted = lift(self.symbols, self.form, self.sets)
            search = self._latest[name] = Search(self.symbols, lifted, self.sets, values)
        return search

    def _alone(self, values: np.ndarray, row: int) -> Search:
        lifted = lift(self.symbols, self.form.take(np.array([row])), self.sets)
        return Search(self.symbols, lifted, self.sets, values, whole=True)


def _eliminated(program: Program, form: Rows, hypograph: Hypograph) -> tuple[Rows, Rows]:
    """The form with λᵀ(arguments) in place of the hypograph's values, and the support to add."""
    (width, outputs), count = block_shape(hypograph.term), len(hypograph.row)
    entry = (form.key >> SHIFT) - hypograph.start
    held = (entry >= 0) & (entry < hypograph.size)
    weights = Rows.build(hypograph.size, entry[held], form.key[held] & SOURCE, form.weight[held])
    unit = or_ones(weights.largest.reshape(count, outputs).max(axis=1))
    prices, pattern = program.variables(count * width), Pattern.full(count, width + outputs)
    is_price = pattern.col < width
    y = (-prices).collect(np.flatnonzero(is_price), len(is_price))
    y += weights.scale(1 / np.repeat(unit, outputs)).collect(np.flatnonzero(~is_price), y.size)
    z = cp.Variable(width + outputs)
    cone = as_given(ConicForm.of(z, [hypograph.constraint(z[:width], z[width:])]))
    support = dualize(cone, program, Coefficients(count, pattern.row, pattern.col, y))
    pieces, block = hypograph.pieces, hypograph.pieces.row // width
    keys = multiply_keys(program.sources, pieces.key, prices.key[pieces.row])
    priced = Rows.build(form.size, hypograph.row[block], keys, pieces.weight * unit[block])
    return form.terms(~held) + priced, support.scale(unit).collect(hypograph.row, form.size)


def concave(context: Context, form: Rows) -> Expansion | None:
    """A few cones for each use of an atom."""
    symbols, varying = context.symbols, uncertain_part(form)
    signs = symbols.signs(varying)
    for term, where, _ in symbols.split(varying):
        is_curved = term.kind is not Kind.UNCERTAIN
        if is_curved and (signs[where] * concave_side(symbols, term) <= 0).any():
            return None
    for term in symbols.under_curved(varying):
        if term.kind is Kind.OTHER and not _stays_in_domain(context, term):
            raise refusals.outside_domain(term)
    rows = np.flatnonzero(varying.counts)
    return context.of_parts(form, [Concave(rows, symbols, varying.take(rows), context.sets)])


def _stays_in_domain(context: Context, term: Term) -> bool:
    """The dual would pass over the points of a set at which the atom is undefined."""
    width = block_shape(term)[0]
    count = term.pieces.size // width
    for constraint in applied(term, cp.Variable((1, width))).domain:
        rows = Parser().parse(constraint.expr)  # key i + 1 is argument i
        linear = rows.terms(rows.key > 0)
        matrix = sp.csr_array((linear.weight, (linear.row, linear.key - 1)), (rows.size, width))
        constant = Rows.constant(np.tile(rows.constants, count))
        form = term.pieces.premultiply(sp.kron(sp.eye_array(count), matrix)) + constant
        if isinstance(constraint, PSD):
            holds = stays_semidefinite(context, form)
        else:
            both = [form] if isinstance(constraint, Equality) else []
            holds = stays_nonnegative(context, Rows.stack([-form, *both]))
        if not holds:
            return False
    return True


class _Copy(NamedTuple):
    """Unknown `start + i` is how far entry `entry[i]` is from the centre, in row `row[i]`."""

    set: UncertaintySet
    start: int
    row: np.ndarray
    entry: np.ndarray
    by_intervals: bool


class Search:
    """One conic program for all the rows, in which each has its own copy of the uncertainty."""

    def __init__(
        self,
        symbols: Symbols,
        lifted: OverHypographs,
        sets: Sets,
        values: np.ndarray,
        whole: bool = False,
    ) -> None:
        """Without `whole`, a row that holds one entry of a set sees only that entry's range."""
        form, self._hypographs = lifted
        stack = Rows.stack([form, *(h.pieces for h in self._hypographs)])
        owners = [np.repeat(h.row, block_shape(h.term)[0]) for h in self._hypographs]
        owner = np.concatenate([np.arange(form.size), *owners])[stack.row]
        weight, number = stack.weight * values[stack.key & SOURCE], stack.key >> SHIFT
        first = min((h.start for h in self._hypographs), default=symbols.terms.end)
        column, self._size = number - first, sum(h.size for h in self._hypographs)
        constant = np.where(number == 0, weight, 0.0)
        self._copies: dict[cp.Expression, _Copy] = {}
        for leaf, where, entry in symbols.terms.split(np.where(number < first, number, 0)):
            its_set = sets[leaf.expression]
            column[where] = self._add_copy(leaf.expression, its_set, owner[where], entry, whole)
            constant[where] = weight[where] * its_set._center[entry]
            weight[where] *= positive_widths(its_set)[entry]
        cells = stack.row[number > 0], column[number > 0]
        matrix = sp.csr_array((weight[number > 0], cells), (stack.size, self._size))
        offset = np.bincount(stack.row, constant, minlength=stack.size)
        self._gains, self._arguments = matrix[: form.size], matrix[form.size :]
        self._gain, self._argument = offset[: form.size], offset[form.size :]
        self._solution = self._solve()

    @property
    def is_bounded(self) -> bool:
        return self._solution is not None

    @property
    def largest(self) -> np.ndarray:
        """Each row's worst case; infinite for all if one of them is."""
        if self._solution is None:
            return np.full(len(self._gain), np.inf)
        return self._gain + self._gains @ self._solution

    def point(self, row: int) -> Points | None:
        """Where a row takes it, or None if this search saw too little of a set to tell."""
        worst = {}
        for uncertain, (its_set, start, rows, entry, by_intervals) in self._copies.items():
            if len(held := np.flatnonzero(rows == row)):
                if by_intervals and not is_box(its_set):
                    return None
                moves = np.inf if self._solution is None else self._solution[start + held]
                point, moved = its_set._center.astype(float), entry[held]
                point[moved] += positive_widths(its_set)[moved] * moves
                if is_box(its_set):  # a solver may overstep a bound by a hair
                    point[moved] = point[moved].clip(*entry_ranges(its_set, moved))
                worst[uncertain] = point
        return worst

    def _add_copy(
        self,
        uncertain: cp.Expression,
        uncertainty_set: UncertaintySet,
        row: np.ndarray,
        entry: np.ndarray,
        whole: bool,
    ) -> np.ndarray:
        """Make the unknowns of one `Uncertain`, and return the one for each use of an entry."""
        size, start = uncertainty_set._size, self._size
        cells, place = compress(row * size + entry)
        rows, of_row = compress(row)
        by_intervals = is_box(uncertainty_set) or (len(cells) == len(rows) and not whole)
        if not by_intervals:
            cells, place = (rows[:, None] * size + np.arange(size)).ravel(), of_row * size + entry
        self._copies[uncertain] = _Copy(uncertainty_set, start, *divmod(cells, size), by_intervals)
        self._size += len(cells)
        return start + place

    def _solve(self) -> np.ndarray | None:
        z, constraints, start, at = cp.Variable(self._size), [], 0, 0
        units = or_ones(abs(self._gains).max(axis=1).toarray().ravel())
        cost = (sp.diags_array(1 / units) @ self._gains).sum(axis=0)
        for hypograph in self._hypographs:
            rows = slice(at, at + hypograph.pieces.size)
            values = slice(start, start + hypograph.size)
            arguments = self._arguments[rows] @ z + self._argument[rows]
            constraints.append(hypograph.constraint(arguments, z[values]))
            # A weight whose sign the solver got wrong by a hair would make the search unbounded.
            cost[values] = hypograph.side * np.maximum(hypograph.side * cost[values], 0)
            start, at = values.stop, rows.stop
        for copy in self._copies.values():
            constraints += _membership(copy, z[copy.start : copy.start + len(copy.row)])
        conic = as_given(ConicForm.of(z, constraints))
        value, point = oracle.maximize(conic, Pattern.full(1, z.size), cost, lenient=True)
        return point if np.isfinite(value[0]) else None


def _membership(copy: _Copy, moves: cp.Expression) -> list[cp.Constraint]:
    its_set, unit = copy.set, positive_widths(copy.set)
    if not copy.by_intervals:
        by_row = (moves[start : start + len(unit)] for start in range(0, moves.size, len(unit)))
        points = (its_set._center + cp.multiply(unit, move) for move in by_row)
        return [constraint for point in points for constraint in its_set._describe(point)]
    constraints = []
    for sign, side in zip((-1, 1), entry_ranges(its_set, copy.entry), strict=True):
        limit = (side - its_set._center[copy.entry]) / unit[copy.entry]
        if len(finite := np.flatnonzero(np.isfinite(limit))):
            constraints.append(sign * moves[finite] <= sign * limit[finite])
    return constraints


# A form that is concave in the uncertainty, as a linear one over the hypographs of its atoms.
#
# Each use of an atom φ(s) becomes a new uncertain value u ≤ φ(s). A cone is accurate only near 1,
# so each atom is first restated for arguments of about that size.


@dataclass(frozen=True, eq=False)
class Hypograph:
    """Some blocks of a term. Block i belongs to `row[i]` of the form, and to no other.

    Their entries are numbered from `start`. `pieces` holds their arguments, block by block.
    """

    term: Term
    side: int
    start: int
    row: np.ndarray
    pieces: Rows

    @property
    def size(self) -> int:
        return len(self.row) * block_shape(self.term)[1]

    def constraint(self, arguments: cp.Expression, values: cp.Expression) -> cp.Constraint:
        """For any number of blocks: values at most the atom, or at least a convex one."""
        width = block_shape(self.term)[0]
        atom = applied(
            self.term, cp.reshape(arguments, (arguments.size // width, width), order="C")
        )
        return values <= atom if self.side > 0 else values >= atom


class OverHypographs(NamedTuple):
    """A form that is linear in the `Uncertain`s and the hypographs, outermost first."""

    form: Rows
    hypographs: list[Hypograph]


def lift(symbols: Symbols, form: Rows, sets: Sets) -> OverHypographs:
    """The sum of terms that `concave_side` accepts, and of affine ones."""
    form, pieces = _rescaled(symbols, form, sets)
    stack, owner, start, layout = form, np.arange(form.size), symbols.terms.end, []
    for term in reversed(pieces):
        (width, outputs), (holds, entry) = block_shape(term), term.located(stack)
        if not len(held := np.flatnonzero(holds)):
            continue
        count = term.expression.size // outputs
        cells, place = compress(owner[stack.row[held]] * count + entry[held] // outputs)
        key = stack.key.copy()
        key[held] = (start + place * outputs + entry[held] % outputs) << SHIFT | key[held] & SOURCE
        arguments = pieces[term].take(spans(cells % count * width, np.full(len(cells), width)))
        layout.append((term, start, cells // count, stack.size + np.arange(arguments.size)))
        stack = Rows.stack([Rows.build(stack.size, stack.row, key, stack.weight), arguments])
        owner = np.append(owner, np.repeat(cells // count, width))
        start += len(cells) * outputs
    hypographs = [
        Hypograph(term, concave_side(symbols, term), first, row, stack.take(rows))
        for term, first, row, rows in layout
    ]
    return OverHypographs(stack.take(np.arange(form.size)), hypographs)


class _Scaling(NamedTuple):
    """With s = shift + unit·t, φ(s) = factor·φ(t) + offset + slope·s. Each is one to a block."""

    unit: np.ndarray | float = 1.0
    factor: np.ndarray | float = 1.0
    shift: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0
    slope: np.ndarray | float = 0.0


def _homogeneous(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size)


def _power(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size ** float(node.p.value))


def _log(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, offset=np.log(size))


def _log1p(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(1 + size, shift=size, offset=np.log1p(size))


def _log_det(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, offset=node.args[0].shape[0] * np.log(size))


def _entropy(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(size, size, slope=-np.log(size))


def _exp(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling(factor=np.exp(center), shift=center)


def _unscaled(node: Atom, size: np.ndarray, center: np.ndarray) -> _Scaling:
    return _Scaling()


_DEGREE_ONE = (
    "pnorm geomean geo_mean rel_entr kl_div quad_over_lin matrixfrac sum_largest lambda_max "
    "lambda_sum_largest sigma_max normnuc cummax"
)
_SCALINGS: dict[str, Callable[[Atom, np.ndarray, np.ndarray], _Scaling]] = {
    **dict.fromkeys(_DEGREE_ONE.split(), _homogeneous),
    "power": _power,
    "log": _log,
    "log1p": _log1p,
    "log_det": _log_det,
    "entr": _entropy,
    "exp": _exp,
}


def _rescaled(symbols: Symbols, form: Rows, sets: Sets) -> tuple[Rows, dict[Term, Rows]]:
    """The form, and the pieces of each term, where a term's entries now stand for φ(t)."""
    values, leaves = _typical_values(symbols), symbols.leaves(form)
    centers = {leaf.expression: sets[leaf.expression]._center[None] for leaf in leaves}
    evaluator = Evaluator(symbols, centers, values)
    units = {leaf: positive_widths(sets[leaf.expression]) for leaf in leaves}
    pieces: dict[Term, Rows] = {}
    restated: dict[Term, Rows] = {}

    def in_new_terms(rows: Rows) -> Rows:
        for term in symbols.curved(rows):
            rows = substituted(symbols, rows, term, restated[term])
        return rows

    for term in symbols.under_curved(form):
        if term.kind is not Kind.UNCERTAIN:
            center = np.nan_to_num(evaluator.evaluate(term.pieces)[0], posinf=0, neginf=0)
            size = np.abs(center)
            for child, where, entry in symbols.split(term.pieces):
                weight = term.pieces.weight[where] * values[term.pieces.key[where] & SOURCE]
                np.add.at(size, term.pieces.row[where], np.abs(weight) * units[child][entry])
            scaling, (width, outputs) = _scaling(term, size, center), block_shape(term)
            arguments, units[term] = in_new_terms(term.pieces), np.repeat(scaling.factor, outputs)
            shifted = arguments - Rows.constant(np.repeat(scaling.shift, width))
            pieces[term] = shifted.scale(1 / np.repeat(scaling.unit, width))
            parts = [entries(term).scale(units[term])]
            parts.append(Rows.constant(np.repeat(scaling.offset, outputs)))
            if np.any(scaling.slope):
                parts.append(arguments.scale(scaling.slope))
            restated[term] = Rows.total(parts)
    return in_new_terms(form), pieces


def _scaling(term: Term, size: np.ndarray, center: np.ndarray) -> _Scaling:
    width, node = block_shape(term)[0], term.atom
    size = size.reshape(-1, width).max(axis=1)
    rule = _homogeneous if term.kind is Kind.EXTREME else rule_for(node, _SCALINGS)
    if rule is None or (not term.width and any(form.is_constant for form in term.inputs)):
        rule = _unscaled  # `applied` leaves such a constant argument as it is
    scaling = rule(node, or_ones(size), center[::width])
    return _Scaling(*(np.broadcast_to(numbers, size.shape) for numbers in scaling))


def _typical_values(symbols: Symbols) -> np.ndarray:
    """The Parameters' values where they have them, and 1 for every other source."""
    values = np.ones(symbols.sources.end)
    for source in symbols.sources.items:
        if not source.has_variables and (value := dense_value(source.expression)) is not None:
            values[source.start : source.start + value.size] = value.ravel(order="F")
    return values
