"""Products, ratios and other arithmetic of uncertain values, where nothing else applies.

Each expander here writes the rows anew, with less of that arithmetic, and expands what it wrote.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import partial, reduce

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx._cvxpy.trees import children, find, postorder, rebuilt
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.counterpart import refusals
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import is_convex
from rocvx.counterpart.parser import products
from rocvx.counterpart.parser.curved import is_entrywise
from rocvx.counterpart.parser.linear import LINEAR, groups
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import (
    SOURCE,
    Kind,
    Symbols,
    Term,
    certain_part,
    dependence,
    entries,
    uncertain_part,
)
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Expansion, Points, is_box, row_units
from rocvx.counterpart.ranges import NUMBERS, entry_ranges, stays_nonnegative
from rocvx.counterpart.rules.restated import Nested, Restated, rewritten, with_scenario
from rocvx.counterpart.terms.corners import Copies, corners_of, joint
from rocvx.counterpart.terms.intervals import IntervalArithmetic
from rocvx.errors import UnsupportedError
from rocvx.expressions.adjustable import Adjustable
from rocvx.expressions.uncertain import Scattered, Uncertain
from rocvx.sets.box import Box

_DIVISION, _MULTIPLY, _PROD = ({name: True} for name in ("divexpression", "multiply", "prod"))
_REPEATS = dict.fromkeys(["promote", "broadcast_to", "special_index"], True)
_WIDEST = 1e10  # one end of a range over the other; solvers keep no more digits in one row
_FARTHEST = 1e18  # a `Box` reads 1e20 as no limit
_CLEAR_OF_ZERO = 1e-6  # of a divisor at the centre; above the error of a search over a set


def at_points(
    context: Context, form: Rows, expand: Callable[[Rows], Expansion] | None = None
) -> Expansion | None:
    """Over sets that list their points, a copy of each row at each point."""
    symbols = context.symbols
    held = symbols.uncertains(symbols.curved(form))
    lists = {u: listed for u in held if (listed := context.sets[u]._vertices()) is not None}
    points = joint(lists)
    return None if points is None else _at_each(context, form, points, expand or context.expand)


def by_factors(context: Context, form: Rows) -> Expansion | None:
    """Nested products, as in `stock = decay[t] * stock + order[t]`, without their 2ⁿ corners.

    Where f keeps one sign and shares no `Uncertain` with h, the worst f·h is the worst h times one
    end of f's range. It takes rows that are each one such product, with f from `by_ranges`.
    """
    symbols, varying = context.symbols, uncertain_part(form)
    [(term, _, entry), *others] = symbols.split(varying)
    if others or not varying.is_simple or (varying.key & SOURCE).any():
        return None
    if term.fault != products.TWO_UNCERTAIN or not is_entrywise(term.atom):
        return None
    for factor, rest in term.inputs, term.inputs[::-1]:
        leaves = symbols.leaves(factor)
        is_range = all(isinstance(t.expression, _Share) for t in symbols.outermost(factor))
        is_alone = not {*leaves} & {*symbols.leaves(rest)} and not (factor.key & SOURCE).any()
        if is_range and is_alone and symbols.curved(rest) and factor.size == rest.size:
            below, above = (context.expand(factor.take(entry).scale(s)) for s in (-1, 1))
            ends = np.array([-below.worst(NUMBERS)[0], above.worst(NUMBERS)[0]])
            if (ends[0] * ends[1] >= 0).all():
                sign = np.where(ends.sum(axis=0) < 0, -1, 1)
                rows = rest.take(entry).scale(sign * varying.weight)
                if (expansion := _unless_refused(context.expand, rows)) is None:
                    return None
                return context.of_parts(form, [_Scaled(expansion, sign * ends, (below, above))])
    return None


@dataclass(frozen=True, eq=False)
class _Scaled:
    """The larger of two nonnegative `factors` times each row of `rest`.

    Each of `ends` has its worst case where the factor of that place is taken.
    """

    rest: Expansion
    factors: np.ndarray
    ends: tuple[Expansion, Expansion]

    @property
    def pieces(self) -> np.ndarray:
        return np.arange(self.rest.outer.size)

    def bound(self, program: Program) -> Rows:
        worst, unit = self.rest.bound(program), row_units(self.factors.max(axis=0))
        largest = program.variables(worst.size)
        for factor in self.factors:
            program.nonpositive(worst.scale(factor / unit) - largest)
        return largest.scale(unit)

    def worst(self, values: np.ndarray) -> np.ndarray:
        return (self.factors * self.rest.worst(values)[0]).max(axis=0)

    def point(self, values: np.ndarray, place: int) -> Points:
        worst, piece = self.rest.worst(values)
        end = self.ends[int(np.argmax(self.factors[:, place] * worst[place]))]
        return self.rest.point(values, piece[place]) | end.point(values, place)


def by_corners(context: Context, form: Rows) -> Expansion | None:
    """A row that is convex in an `Uncertain`, with the others held, is worst at a corner of it."""
    symbols, varying = context.symbols, uncertain_part(form)
    leaves = [term for term in symbols.under_curved(varying) if term.kind is Kind.UNCERTAIN]
    if len(leaves) < 2:
        return None
    held, lists = [leaf.expression for leaf in leaves], {}
    sides = {u: np.array(entry_ranges(context.sets[u], np.arange(u.size))) for u in held}
    signs = symbols.signs(varying)
    uses = [(term, signs[where]) for term, where, _ in symbols.split(varying)]
    for leaf, u in zip(leaves, held, strict=True):
        if all(is_convex(symbols, term, sign, sides, only=u) for term, sign in uses):
            lists[u] = corners_of(symbols, varying, leaf, context.sets[u])
    listed = {u: corners for u, corners in lists.items() if corners is not None}
    if len(listed) == len(held) and math.prod(map(len, listed.values())) > refusals.PIECE_LIMIT:
        del listed[max(listed, key=lambda u: len(listed[u]))]  # a dual may do for that one
    if (points := joint(listed)) is None:
        return None
    return _unless_refused(_at_each, context, form, points, context.expand)


def _at_each(
    context: Context, form: Rows, points: Points, expand: Callable[[Rows], Expansion]
) -> Expansion:
    symbols, varying = context.symbols, uncertain_part(form)
    copies, terms = Copies(symbols, points), symbols.under_curved(varying)
    held = {term: [u in points for u in symbols.uncertains([term])] for term in terms}
    if all(all(fixed) or not any(fixed) for fixed in held.values()):
        rows = copies.of(varying)
    else:
        for term, fixed in held.items():
            if all(fixed) and not term.expression.variables():
                copies.of(entries(term))  # it refuses a point outside the term's domain
        numbers = (
            {u: cp.Constant(table[i].reshape(u.shape)) for u, table in points.items()}
            for i in range(copies.count)
        )
        rows = Rows.stack([_rewritten(symbols, varying, dict(new)) for new in numbers])
    restore = partial(with_scenario, points, form.size)
    try:
        symbols.sources.require_convex(certain_part(rows))
    except UnsupportedError:  # it would quote a copy
        raise refusals.not_dcp(symbols.curved(varying)[0]) from None
    return Restated.of(symbols, form, context.sets, [Nested.whole(expand(rows), restore)])


def by_convex_reciprocals(context: Context, form: Rows) -> Expansion | None:
    """1 / b is convex where b > 0, and a matrix product is a sum whose terms may separate."""

    def reciprocal(divisor: cp.Expression) -> cp.Expression:
        symbols = context.symbols
        rows = Parser(symbols).parse(divisor)
        centers = {u: its_set._center[None] for u, its_set in context.sets.items()}
        [usual] = Evaluator(symbols, centers, np.eye(1, symbols.sources.end)[0]).evaluate(rows)
        sign, margin = np.sign(usual), Rows.constant(_CLEAR_OF_ZERO * np.abs(usual))
        if sign.all() and stays_nonnegative(context, rows.scale(sign) - margin):
            return cp.multiply(sign, cp.inv_pos(cp.multiply(sign, divisor)))
        follows = any(context.sets[leaf.expression]._parameters for leaf in symbols.leaves(rows))
        if follows or symbols.curved(rows) or (rows.key & SOURCE).any():
            return 1 / divisor  # that no proof was found says nothing here
        raise refusals.zero_divisor(_to_blame(symbols, form))

    new = _Speller(context.symbols, form, reciprocal, join=False).terms()
    if not new:
        return None
    rows = _rewritten(context.symbols, form, new)
    return _unless_refused(replace(context, last_resorts=(by_corners,)).expand, rows)


def by_ranges(context: Context, form: Rows) -> Expansion | None:
    """Over boxes, what holds no variables is a new `Uncertain` that varies over its range.

    That is exact if the row holds its entries nowhere else. Any set is a box to rows that each hold
    one entry of it. A product is first tried whole. Where one factor is shared, as in
    `x @ (a / b)` for a scalar b, each factor gets a range of its own.
    """
    symbols, varying = context.symbols, uncertain_part(form)
    intervals, shared = set(), None
    for leaf in symbols.leaves(varying):
        its_set = context.sets[leaf.expression]
        if its_set._vertices() is None and (
            is_box(its_set) or np.diff(dependence(symbols, varying, leaf).indptr).max() <= 1
        ):
            intervals.add(leaf.expression)
    for whole in True, False:
        speller = _Speller(symbols, varying, lambda divisor: 1 / divisor, join=whole)
        new, ranged = _with_ranges(context, speller, whole, intervals)
        if not ranged:
            continue
        rows = _rewritten(symbols, varying, new)
        held = {leaf.expression: dependence(symbols, rows, leaf) for leaf in symbols.leaves(rows)}
        ranged = [vector for vector in ranged if vector.share in held]
        for vector in ranged:
            vector.require_defined(held[vector.share].sum(axis=0) > 0)
        if (shared := _repeated(held, ranged)) is None:
            _require_signs(symbols, rows, ranged)
            sets = dict(context.sets)
            sets.update((vector.share, vector.share.set) for vector in ranged)
            if (expansion := _unless_refused(replace(context, sets=sets).expand, rows)) is None:
                return None
            nested = Nested.whole(expansion, partial(_restore, context, held, ranged))
            return Restated.of(symbols, form, context.sets, [nested])
    blamed = _to_blame(symbols, form)
    if shared is not None and blamed.fault and not find(blamed.origin, Adjustable):
        raise refusals.occurs_twice(blamed, shared)
    return None


class _Share(Uncertain):
    """How far each entry of an expression has moved along its range."""

    def is_nonneg(self) -> bool:
        return True


class _Ranged:
    """A vector without variables, as start + slope * share. The rows use the entries in `used`.

    A rate may span twenty powers of ten. So the start is the end nearer to zero, and the share is
    measured in that end: its `Box` then knows that the midpoint would drown it.
    """

    def __init__(self, arithmetic: IntervalArithmetic, size: int, origin: Term) -> None:
        self.arithmetic, self.origin = arithmetic, origin
        self.used, self.reach = np.zeros(size, dtype=bool), np.ones(size)
        if self._is_known:
            start, span = np.abs(self._start_and_slope())
            self.reach = np.clip(span / np.where(start > 0, start, np.inf), 1, _FARTHEST)
        self.share = _Share(Box(0, self.reach), "share")

    def expression(self, nonneg: bool) -> cp.Expression:
        sides: list[cp.Expression]
        if self.arithmetic.parameters:
            read = [partial(self._side, 0), partial(self._side, 1)]
            sides = [cp.CallbackParam(side, self.share.shape, nonneg=nonneg) for side in read]
        else:
            sides = [cp.Constant(side) for side in self._start_and_slope()]
        return sides[0] + cp.multiply(sides[1], self.share)

    def require_defined(self, used: np.ndarray) -> None:
        self.used = used
        self._side(0)

    def point(self, shares: np.ndarray) -> Points:
        along = shares / self.reach
        return self.arithmetic.point(np.where(self._start_and_slope()[1] < 0, 1 - along, along))

    @property
    def _is_known(self) -> bool:
        return all(parameter.value is not None for parameter in self.arithmetic.parameters)

    def _side(self, which: int) -> np.ndarray | None:
        return self._start_and_slope()[which] if self._is_known else None

    def _start_and_slope(self) -> np.ndarray:
        lower, upper = self.arithmetic.range()[:2]
        if ((undefined := ~np.isfinite(lower + upper)) & self.used).any():
            is_ratio = rule_for(self.arithmetic.undefined().expression, _DIVISION)
            raise (refusals.zero_divisor if is_ratio else refusals.outside_domain)(self.origin)
        start, end = np.where(-lower > upper, [upper, lower], [lower, upper])
        return np.where(undefined, 1.0, [start, (end - start) / self.reach])


def _with_ranges(
    context: Context, speller: _Speller, whole: bool, intervals: set[cp.Expression]
) -> tuple[dict[cp.Expression, cp.Expression], list[_Ranged]]:
    """What takes the place of each term of the form, and the ranges in those."""
    ranged: list[_Ranged] = []
    known: dict[cp.Expression, cp.Expression] = {}

    def as_range(node: cp.Expression, is_factor: bool) -> cp.Expression | None:
        traits = speller.traits(node)
        if _Contents.VARIABLES in traits or not (is_factor or speller.bends(node)):
            return None
        held = find(node, Uncertain)
        is_done = _Contents.CURVES not in traits and all(isinstance(u, _Share) for u in held)
        if is_done or not intervals.issuperset(held) or (speller.is_product(node) and not whole):
            return None
        vector, spread = _without_repeats(node)
        arithmetic = IntervalArithmetic(vector, context.sets)
        if not arithmetic.applies:
            return None
        ranged.append(_Ranged(arithmetic, vector.size, origin))
        return spread(ranged[-1].expression(node.is_nonneg()))

    def below(node: cp.Expression) -> list[cp.Expression]:
        if node not in known and (stand_in := as_range(node, node in factors)) is not None:
            known[node] = stand_in
        if node in known or _Contents.CURVES not in speller.traits(node):
            return []
        factors.update(children(node) if speller.is_product(node) else ())
        return children(node)

    factors: set[cp.Expression] = set()
    new = {}
    for origin in speller.curved:
        root = speller.spell(origin.expression)
        for node in postorder(root, below):
            if node not in known and any(arg in known for arg in children(node)):
                known[node] = rebuilt(node, [known.get(arg, arg) for arg in children(node)])
        new[origin.expression] = known.get(root, root)
    return {old: changed for old, changed in new.items() if changed is not old}, ranged


def _repeated(
    held: dict[cp.Expression, sp.csr_array], ranged: list[_Ranged]
) -> cp.Expression | None:
    """An `Uncertain` of which some row holds one entry within a range, and once more."""
    inside: dict[cp.Expression, sp.csr_array] = {}
    for vector in ranged:
        for u, counts in vector.arithmetic.occurrences():
            inside[u] = held[vector.share] @ counts + inside.get(u, 0)
    twice = (u for u, count in inside.items() if (count + count.multiply(held.get(u, 0))).max() > 1)
    return next(twice, None)


def _require_signs(symbols: Symbols, rows: Rows, ranged: list[_Ranged]) -> None:
    """A factor of unknown sign brings both ends of a range into one row of the counterpart."""
    by_share: dict[cp.Expression, _Ranged] = {vector.share: vector for vector in ranged}
    for term, where, entry in symbols.split(rows):
        if vector := by_share.get(term.expression):
            unsigned = entry[symbols.signs(rows.terms(where)) == 0]
            if (vector.reach[unsigned] > _WIDEST).any():
                raise refusals.too_wide(vector.origin)


def _restore(
    context: Context,
    held: dict[cp.Expression, sp.csr_array],
    ranged: list[_Ranged],
    worst: Points,
    row: int,
) -> Points:
    """The point at which each range that the row holds takes the value that was found for it."""
    worst = dict(worst)
    for vector in ranged:
        shares = worst.pop(vector.share, vector.share.set._center)
        shares = np.where(held[vector.share][[row]].toarray()[0] > 0, shares, np.nan)
        for u, point in vector.point(shares).items():
            worst[u] = np.where(np.isnan(point), worst.get(u, context.sets[u]._center), point)
    return worst


class _Contents(Flag):
    NOTHING = 0
    UNCERTAINTY = auto()
    VARIABLES = auto()
    CURVES = auto()  # something that is not affine in the uncertainty


class _Speller:
    """Writes the ratios, matrix products and `cp.prod`s in a form's terms as entrywise products.

    With `join`, the factors without variables in a chain of products become one.
    """

    def __init__(
        self,
        symbols: Symbols,
        form: Rows,
        reciprocal: Callable[[cp.Expression], cp.Expression],
        join: bool,
    ) -> None:
        self.curved, self._reciprocal, self._join = symbols.curved(form), reciprocal, join
        self._faulty = {t.expression: t for t in symbols.beneath(self.curved) if t.fault}
        self._traits: dict[cp.Expression, _Contents] = {}
        self._spelled: dict[cp.Expression, cp.Expression] = {}

    def terms(self) -> dict[cp.Expression, cp.Expression]:
        """What takes the place of each term that changes."""
        new = {term.expression: self.spell(term.expression) for term in self.curved}
        return {old: spelled for old, spelled in new.items() if spelled is not old}

    def spell(self, root: cp.Expression) -> cp.Expression:
        for node in _new_nodes(root, self._spelled):
            args = [self._spelled[arg] for arg in children(node)]
            is_same = all(a is b for a, b in zip(args, children(node), strict=True))
            spelled = node if is_same else rebuilt(node, args)
            if node in self._faulty and isinstance(spelled, Atom):
                spelled = self._product(spelled, self._faulty[node])
            elif rule_for(spelled, _PROD) and isinstance(spelled, Atom) and self.bends(spelled):
                factors = (_picked(spelled.args[0], column) for column in groups(spelled).T)
                spelled = cp.reshape(reduce(cp.multiply, factors), spelled.shape, order="C")
            self._spelled[node] = spelled
        return self._spelled[root]

    def traits(self, root: cp.Expression) -> _Contents:
        for node in _new_nodes(root, self._traits):
            contents = _Contents.NOTHING
            for arg in children(node):
                contents |= self._traits[arg]
            if isinstance(node, Uncertain):
                contents = _Contents.UNCERTAINTY
            elif not children(node) and node.variables():
                contents = _Contents.VARIABLES
            self._traits[node] = (contents | _Contents.CURVES) if self.bends(node) else contents
        return self._traits[root]

    def bends(self, node: cp.Expression) -> bool:
        """Whether the node itself is not affine in the uncertainty."""
        varies = [_Contents.UNCERTAINTY in self.traits(arg) for arg in children(node)]
        if rule_for(node, products.PRODUCTS):
            return varies[1] if rule_for(node, _DIVISION) else all(varies)
        return any(varies) and not (rule_for(node, LINEAR) or isinstance(node, Scattered))

    def is_product(self, node: cp.Expression) -> bool:
        """Whether the node multiplies two different uncertain factors, entry by entry."""
        return bool(rule_for(node, _MULTIPLY)) and self.bends(node) and len({*children(node)}) > 1

    def _product(self, node: Atom, term: Term) -> cp.Expression:
        left, right = node.args
        if term.fault == products.DIVISOR and _Contents.VARIABLES not in self.traits(right):
            vector, spread = _without_repeats(right)
            return self._times(left, spread(self._reciprocal(vector)))
        if term.fault != products.TWO_UNCERTAIN:
            return node
        if is_entrywise(node):
            return self._times(left, right) if self._join else node
        i, j, out = products.entry_pairs(node, *term.inputs)
        total = sp.csr_array((np.ones(len(out)), (out, np.arange(len(out)))), (node.size, len(out)))
        summands = self._times(_picked(left, i), _picked(right, j))
        return cp.reshape(cp.Constant(total) @ summands, node.shape, order="C")

    def _times(self, left: cp.Expression, right: cp.Expression) -> cp.Expression:
        def is_plain(factor: cp.Expression) -> bool:
            return _Contents.VARIABLES not in self.traits(factor) and not rule_for(factor, _REPEATS)

        for chain, last in ((left, right), (right, left)) if self._join else ():
            if rule_for(chain, _MULTIPLY) and _Contents.VARIABLES in self.traits(chain):
                for rest, earlier in children(chain), children(chain)[::-1]:
                    if is_plain(earlier) and is_plain(last):
                        return cp.multiply(rest, cp.multiply(earlier, last))
        return cp.multiply(left, right)


def _new_nodes(root: cp.Expression, known: dict) -> Iterator[cp.Expression]:
    nodes = postorder(root, lambda node: [] if node in known else children(node))
    return (node for node in nodes if node not in known)


def _picked(expression: cp.Expression, places: np.ndarray) -> cp.Expression:
    vector = cp.reshape(expression, (expression.size,), order="C")
    return vector if np.array_equal(places, np.arange(vector.size)) else vector[places]


def _without_repeats(
    expression: cp.Expression,
) -> tuple[cp.Expression, Callable[[cp.Expression], cp.Expression]]:
    """The distinct entries, and how to put a function of each of those in their places."""
    form = Parser().parse(expression)
    place = form.distinct()[1] if form.counts.all() else np.arange(form.size)

    def spread(vector: cp.Expression) -> cp.Expression:
        flat, shape = _picked(vector, place), expression.shape
        return flat if flat.shape == shape else cp.reshape(flat, shape, order="C")

    return _picked(expression, np.unique(place, return_index=True)[1]), spread


def _rewritten(symbols: Symbols, form: Rows, new: dict[cp.Expression, cp.Expression]) -> Rows:
    try:
        return rewritten(symbols, form, new)
    except products.NotBiaffine:
        raise refusals.not_dcp(_to_blame(symbols, form)) from None


def _to_blame(symbols: Symbols, form: Rows) -> Term:
    """The outermost product or ratio, if there is one."""
    terms = symbols.under_curved(form)
    return next((term for term in reversed(terms) if term.fault), terms[-1])


def _unless_refused(expand: Callable[..., Expansion], *args: object) -> Expansion | None:
    """The refusal of rewritten rows would quote terms that the user never wrote."""
    try:
        return expand(*args)
    except UnsupportedError:
        return None
