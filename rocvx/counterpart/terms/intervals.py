"""The range of an expression without variables, by interval arithmetic.

Where each entry of a box occurs once, the arguments of every atom vary independently, and the range
is exact (Moore 1966). Each value in it is then taken at some point, which can be traced back. Any
other set is an interval too, to an expression that holds one entry of it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.nodes import Atom, rule_for
from rocvx.algebra.coefficients import Pattern
from rocvx.algebra.rows import Rows, or_ones
from rocvx.counterpart.parser.curved import is_entrywise, side_by_side
from rocvx.counterpart.parser.linear import groups
from rocvx.counterpart.parser.parser import Parser
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Term, certain_part, dependence
from rocvx.counterpart.parser.values import outside_domain
from rocvx.counterpart.parts import Points, is_box
from rocvx.counterpart.ranges import entry_ranges
from rocvx.expressions.deferred import Sets

# Continuous atoms that are least and largest at one of the points of `_candidates`.
_KNOWN = (
    "multiply divexpression power abs huber exp xexp log log1p logistic entr maximum minimum "
    "max min norm_inf pnorm log_sum_exp geomean geo_mean sum_largest sinh tanh asinh normcdf"
)
_ATOMS = dict.fromkeys(_KNOWN.split(), True)
_MEANS = dict.fromkeys(["geomean", "geo_mean"], True)
_HALVINGS = 60  # of a segment, which leaves nothing of it in double precision


class Range(NamedTuple):
    """The least and the largest value of each entry; NaN where it may be undefined or infinite.

    For a term, `at_lower` and `at_upper` have a row for each entry, with the arguments that give
    those values.
    """

    lower: np.ndarray
    upper: np.ndarray
    at_lower: np.ndarray = np.zeros(0)
    at_upper: np.ndarray = np.zeros(0)


class IntervalArithmetic:
    """The range of each entry of a vector. It follows the values of its Parameters."""

    def __init__(self, vector: cp.Expression, sets: Sets) -> None:
        parser = Parser()
        self._form, self._symbols = parser.parse(vector), parser.symbols
        self._terms = self._symbols.within(self._form)
        self._sets = {u: sets[u] for u in self._symbols.uncertains(self._terms)}
        self._curved = [term for term in self._terms if term.kind is not Kind.UNCERTAIN]
        self._leaves = self._symbols.leaves(self._form)
        self._latest_sides: dict[Term, np.ndarray] = {}
        self.parameters = [p for p in vector.parameters() if p not in sets]
        self.parameters += [p for used in self._sets.values() for p in used._parameters]

    @property
    def applies(self) -> bool:
        """Whether its atoms are known, and the entries that it holds are bounded."""
        known = all(rule_for(term.expression, _ATOMS) for term in self._curved)
        return known and all(np.isfinite(self._sides(leaf)).all() for leaf in self._leaves)

    @cached_property
    def _arguments(self) -> dict[Term, Rows]:
        """For each term, the arguments of its first entry, then those of the next."""
        return {
            term: side_by_side(term.atom, term.inputs)
            if is_entrywise(term.atom)
            else term.inputs[0].take(groups(term.atom))
            for term in self._curved
        }

    def occurrences(self) -> Iterator[tuple[cp.Expression, sp.csr_array]]:
        """For each `Uncertain`, how often each entry of the vector holds each entry that moves."""

        def count(form: Rows, size: int, known: dict[Term, sp.csr_array]) -> sp.csr_array:
            total = sp.csr_array((size, leaf.expression.size))
            for term, where, entry in self._symbols.split(form):
                if term in known:
                    row, col = np.unique([form.row[where], entry], axis=1)
                    cells, shape = (row // (form.size // size), col), (size, term.expression.size)
                    total += sp.csr_array((np.ones(len(row)), cells), shape) @ known[term]
            return total

        for leaf in self._leaves:
            moves = np.ones(leaf.expression.size)
            if not self._sets[leaf.expression]._parameters:
                moves *= np.not_equal(*self._sides(leaf))
            known = {leaf: sp.csr_array(sp.diags_array(moves))}
            for term in self._curved:
                known[term] = count(self._arguments[term], term.expression.size, known)
            yield leaf.expression, count(self._form, self._form.size, known)

    def range(self) -> Range:
        return self._of_form(self._form, self._ranges())

    def undefined(self) -> Term:
        """The innermost term that has an entry without a range."""
        return next(t for t, ends in self._ranges().items() if np.isnan(ends.lower).any())

    def point(self, shares: np.ndarray) -> Points:
        """Where each entry lies this share of the way through its range.

        Entries with a share of NaN are passed over, and what only they hold is NaN.
        """
        ranges = self._ranges()
        wanted = {term: np.full(term.expression.size, np.nan) for term in self._terms}

        def hand_down(form: Rows, shares: np.ndarray) -> None:
            for term, matrix in self._matrices(form):
                cells = sp.coo_array(matrix)
                share, used = shares[cells.row], ~np.isnan(shares[cells.row])
                wanted[term][cells.col[used]] = np.where(cells.data > 0, share, 1 - share)[used]

        hand_down(self._form, shares)
        for term in reversed(self._curved):
            lower, upper = self._of_form(self._arguments[term], ranges)[:2]
            arguments = _arguments_for(term.atom, ranges[term], wanted[term]).ravel()
            hand_down(self._arguments[term], (arguments - lower) / or_ones(upper - lower))
        return {leaf.expression: self._member(leaf, wanted[leaf]) for leaf in self._leaves}

    def _member(self, leaf: Term, shares: np.ndarray) -> np.ndarray:
        """Outside a box, the other entries must follow the one that is held."""
        its_set, held = self._sets[leaf.expression], np.flatnonzero(~np.isnan(shares))
        if is_box(its_set) or not len(held):
            lower, upper = self._sides(leaf)
            return _between(lower, upper, shares)
        along = np.eye(1, its_set._size, held[0])[0]
        both_ways = Pattern.full(2, its_set._size), np.append(-along, along)
        ends = its_set._maximize(*both_ways)[1].reshape(2, -1)
        return _between(ends[0], ends[1], shares[held[0]])

    def _sides(self, leaf: Term) -> np.ndarray:
        """The two ends of each entry that is held. They may take a solver, so others are 0."""
        its_set = self._sets[leaf.expression]
        if leaf not in self._latest_sides or its_set._parameters:
            used = np.unique(dependence(self._symbols, self._form, leaf).indices)
            self._latest_sides[leaf] = np.zeros((2, its_set._size))
            self._latest_sides[leaf][:, used] = entry_ranges(its_set, used)
        return self._latest_sides[leaf]

    def _ranges(self) -> dict[Term, Range]:
        ranges: dict[Term, Range] = {}
        for term in self._terms:
            if term.kind is Kind.UNCERTAIN:
                ranges[term] = Range(*self._sides(term))
            else:
                sides = self._of_form(self._arguments[term], ranges)[:2]
                ranges[term] = _of_atom(term.atom, *np.reshape(sides, (2, term.atom.size, -1)))
        return ranges

    def _matrices(self, form: Rows) -> Iterator[tuple[Term, sp.csr_array]]:
        weight = form.weight * self._symbols.sources.values()[form.key & SOURCE]
        for term, where, entry in self._symbols.split(form):
            shape = form.size, term.expression.size
            yield term, sp.csr_array((weight[where], (form.row[where], entry)), shape)

    def _of_form(self, form: Rows, ranges: dict[Term, Range]) -> Range:
        lower = upper = certain_part(form).evaluate(self._symbols.sources.values())
        for term, matrix in self._matrices(form):
            rises, falls, ends = matrix.maximum(0), matrix.minimum(0), ranges[term]
            lower = lower + rises @ ends.lower + falls @ ends.upper
            upper = upper + rises @ ends.upper + falls @ ends.lower
        return Range(lower, upper)


def _between(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    """In a way that gives the two ends to the last digit."""
    share = np.clip(share, 0, 1)
    return (1 - share) * start + share * end


def _candidates(lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """The ends, the points nearest to 0 and farthest from it, and the peak of the entropy."""
    is_first = np.arange(lower.shape[1]) == 0
    mixed = [np.where(side, lower, upper) for side in (is_first, ~is_first, -lower > upper)]
    return [lower, upper, *mixed, *(np.clip(at, lower, upper) for at in (0, 1 / np.e))]


def _value(node: Atom, arguments: np.ndarray) -> np.ndarray:
    if is_entrywise(node):
        return np.asarray(node.numeric(list(arguments.T)), dtype=float)
    whole = np.empty(node.args[0].size)
    whole[groups(node)] = arguments
    return np.ravel(node.numeric([whole.reshape(node.args[0].shape)]))


@np.errstate(all="ignore")
def _of_atom(node: Atom, lower: np.ndarray, upper: np.ndarray) -> Range:
    unknown = ~np.isfinite(lower + upper).all(axis=1)
    lower, upper = (np.where(unknown[:, None], 1.0, side) for side in (lower, upper))
    tried = np.array(_candidates(lower, upper))
    values = np.array([_value(node, at) for at in tried])  # a divisor of 0 is among them
    unknown |= ~np.isfinite(values).all(axis=0)
    if is_entrywise(node):
        unknown |= outside_domain(node, list(lower.T))
    elif rule_for(node, _MEANS) or (rule_for(node, {"pnorm": True}) and node.p < 1):
        unknown |= (lower < 0).any(axis=1)
    values[:, unknown], entry = np.nan, np.arange(node.size)
    least, most = values.argmin(axis=0), values.argmax(axis=0)
    return Range(values[least, entry], values[most, entry], tried[least, entry], tried[most, entry])


@np.errstate(all="ignore")
def _arguments_for(node: Atom, ends: Range, shares: np.ndarray) -> np.ndarray:
    """Arguments on the segment between those of the least and of the largest value."""
    goal, along = _between(ends.lower, ends.upper, shares), shares.copy()
    if (inside := (shares > 0) & (shares < 1)).any():
        along[inside] = 0.5
        for step in 0.5 ** np.arange(2, _HALVINGS):
            at = _between(ends.at_lower, ends.at_upper, np.nan_to_num(along)[:, None])
            along[inside] += np.where(_value(node, at) < goal, step, -step)[inside]
    return _between(ends.at_lower, ends.at_upper, along[:, None])
