"""Sums whose terms share no `Uncertain`, or no entry of a box or of a budget set.

Over a box, each term meets its own worst case. At a corner of a budget set with a whole Γ, at most
Γ entries are at an end of their range and the rest at the centre. So for convex terms in one entry
each, the worst case is the value at the centre plus the Γ largest rises (Ardestani-Jaafari and
Delage 2016): the least Γλ + Σⱼ max(fⱼ(centre), fⱼ(lower) − λ, fⱼ(upper) − λ) over λ ≥ 0.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.context import Context
from rocvx.counterpart.curvature import concave_side
from rocvx.counterpart.parser.symbols import (
    SHIFT,
    Kind,
    Symbols,
    Term,
    dependence,
    group_terms,
    joint_dependence,
    uncertain_part,
)
from rocvx.counterpart.parts import Expansion, Points, is_box, shared_units
from rocvx.counterpart.terms.corners import Copies, is_all_convex
from rocvx.expressions.deferred import Sets


class Batch(NamedTuple):
    """Groups of terms that one expander takes. Each adds to piece `place`, and holds `columns`."""

    expansion: Expansion
    place: np.ndarray
    columns: sp.csr_array


@dataclass(frozen=True, eq=False)
class Separable:
    """The sum of the worst cases of groups of terms. `columns` has one for each uncertain entry."""

    pieces: np.ndarray
    batches: list[Batch]
    columns: dict[cp.Expression, np.ndarray]
    sets: Sets

    def bound(self, program: Program) -> Rows:
        size = len(self.pieces)
        return Rows.total([b.expansion.bound(program).collect(b.place, size) for b in self.batches])

    def worst(self, values: np.ndarray) -> np.ndarray:
        size = len(self.pieces)
        sums = [np.bincount(b.place, b.expansion.worst(values)[0], size) for b in self.batches]
        return np.sum(sums, axis=0)

    def point(self, values: np.ndarray, place: int) -> Points:
        worst: Points = {}
        for expansion, places, held in self.batches:
            best = expansion.worst(values)[1]
            for group in np.flatnonzero(places == place):
                columns = held.indices[held.indptr[group] : held.indptr[group + 1]]
                for uncertain, point in expansion.point(values, best[group]).items():
                    if (in_group := np.isin(self.columns[uncertain], columns)).any():
                        rest = worst.get(uncertain, self.sets[uncertain]._center)
                        worst[uncertain] = np.where(in_group, point, rest)
        return worst


def separate(context: Context, form: Rows) -> Expansion | None:
    """Split the rows into independent groups, and expand the groups of each kind together."""
    symbols = context.symbols
    columns, width = _columns(symbols, form, context.sets)
    groups, owner = group_terms(symbols, uncertain_part(form), columns, width)
    groups, owner = _with_affine_joined(symbols, groups, owner)
    held = joint_dependence(symbols, groups, columns, width)
    kinds, (rows, place) = _kinds(symbols, groups, np.diff(held.indptr)), compress(owner)
    if len(rows) == groups.size and not kinds.any():
        return None
    batches = []
    for kind in range(kinds.max() + 1):
        chosen = np.flatnonzero(kinds == kind)
        batches.append(Batch(context.expand(groups.take(chosen)), place[chosen], held[chosen]))
    by_uncertain = {leaf.expression: column for leaf, column in columns.items()}
    return context.of_parts(form, [Separable(rows, batches, by_uncertain, context.sets)])


def _columns(symbols: Symbols, form: Rows, sets: Sets) -> tuple[dict[Term, np.ndarray], int]:
    """A column for each entry of a box, and one for all the entries of any other set."""
    columns, width = {}, 0
    for leaf in symbols.leaves(form):
        columns[leaf] = width + np.arange(leaf.expression.size) * is_box(sets[leaf.expression])
        width = int(columns[leaf][-1]) + 1
    return columns, max(width, 1)


def _with_affine_joined(
    symbols: Symbols, groups: Rows, owner: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """The affine groups of a row as one, which the sets bound as it is."""
    is_curved = np.zeros(groups.size, dtype=bool)
    for term, where, _ in symbols.split(groups):
        is_curved[groups.row[where]] |= term.kind is not Kind.UNCERTAIN
    names, new = compress(np.where(is_curved, owner.max() + 1 + np.arange(groups.size), owner))
    owners = np.zeros(len(names), dtype=np.int64)
    owners[new] = owner
    return groups.collect(new, len(names)), owners


def _kinds(symbols: Symbols, groups: Rows, sizes: np.ndarray) -> np.ndarray:
    """Equal numbers for groups with like terms, in the same `Uncertain`s and as many entries."""
    codes: dict[tuple, int] = {}
    code, signs = np.zeros(len(groups.row), dtype=np.int64), symbols.signs(groups)
    for term, where, _ in symbols.split(groups):
        if term.kind is not Kind.UNCERTAIN:
            traits = term.kind, term.fault, *symbols.uncertains([term])
            side = concave_side(symbols, term)
            for is_concave in False, True:
                places = where[(side * signs[where] > 0) == is_concave]
                code[places] = codes.setdefault((is_concave, *traits), len(codes) + 1)
    code[code > 0] += sizes[groups.row[code > 0]].astype(np.int64) << SHIFT
    # Code 0, of the affine terms, is given to every group so that it tells none apart.
    row, code = np.append(groups.row, np.arange(groups.size)), np.append(code, 0 * sizes)
    marks = Rows.build(groups.size, row, code, np.ones(len(row)))
    return Rows(marks.size, marks.row, marks.key, np.ones(len(marks.row))).distinct()[1]


@dataclass(frozen=True, eq=False)
class BudgetSum:
    """Term j holds `entry[j]` and adds to piece `place[j]`.

    `levels` holds the centre, the lower and the upper ends, and `terms` all the terms at each.
    """

    pieces: np.ndarray
    uncertain: cp.Expression
    levels: np.ndarray
    gamma: int
    terms: Rows
    place: np.ndarray
    entry: np.ndarray

    def bound(self, program: Program) -> Rows:
        count, size = len(self.place), len(self.pieces)
        term = np.tile(np.arange(count), 3)
        unit = shared_units(self.terms, self.place[term], size)
        price, largest = program.variables(size, nonneg=True), program.variables(count)
        paid = price.take(np.where(np.arange(3 * count) < count, -1, self.place[term]))
        program.nonpositive(
            self.terms.scale(1 / unit[self.place[term]]) - paid - largest.take(term)
        )
        return (price.scale(self.gamma) + largest.collect(self.place, size)).scale(unit)

    def worst(self, values: np.ndarray) -> np.ndarray:
        at, level = self._worst_levels(values)
        return np.bincount(self.place, at[level, np.arange(len(level))], len(self.pieces))

    def point(self, values: np.ndarray, place: int) -> Points:
        level, point = self._worst_levels(values)[1], self.levels[0].copy()
        moved = (self.place == place) & (level > 0)
        point[self.entry[moved]] = self.levels[level[moved], self.entry[moved]]
        return {self.uncertain: point}

    def _worst_levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms' values at each level, and the level that each takes in the worst case."""
        at = self.terms.evaluate(values).reshape(3, -1)
        order = np.lexsort((at[0] - at.max(axis=0), self.place))
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(self.place, self.place[order])
        return at, np.where(rank < self.gamma, at.argmax(axis=0), 0)


def over_budget(context: Context, form: Rows) -> Expansion | None:
    """Three rows for each term."""
    symbols, leaves = context.symbols, context.symbols.leaves(form)
    if len(leaves) != 1:
        return None
    [leaf], size = leaves, leaves[0].expression.size
    budget = context.sets[leaf.expression]._budget()
    if budget is None or any(term.kind is Kind.COVARIANCE for term in symbols.curved(form)):
        return None
    groups, owner = group_terms(symbols, uncertain_part(form), {leaf: np.arange(size)}, size)
    held, levels = dependence(symbols, groups, leaf), np.array(budget[:3])
    counts, points = np.diff(held.indptr), {leaf.expression: levels}
    if counts.max() > 1 or not is_all_convex(symbols, groups, points):
        return None
    terms = Copies(symbols, points).of(groups)
    symbols.sources.require_convex(terms)
    # A term whose uncertainty cancelled is the same at every level, so it stays at the centre.
    entry = np.full(groups.size, -1)
    entry[counts > 0] = held.indices
    rows, place = compress(owner)
    part = BudgetSum(rows, leaf.expression, levels, budget[3], terms, place, entry)
    return context.of_parts(form, [part])
