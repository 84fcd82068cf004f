"""Sums of convex terms in one entry each, over a budget set with a whole Γ.

At a corner of that set, at most Γ entries are at an end of their range and the rest at the centre.
So the worst case is the value at the centre plus the Γ largest rises (Ardestani-Jaafari and Delage
2016), which is the least Γλ + Σⱼ max(fⱼ(centre), fⱼ(lower) − λ, fⱼ(upper) − λ) over λ ≥ 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, compress
from rocvx.counterpart.context import Context
from rocvx.counterpart.dependence import dependence, group_terms
from rocvx.counterpart.parser.symbols import Kind, uncertain_part
from rocvx.counterpart.parts import Expansion, Points, shared_units
from rocvx.counterpart.terms.corners import Copies, is_all_convex


@dataclass(frozen=True, eq=False)
class Budgeted:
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
        own = (self.place == place) & (level > 0)
        point[self.entry[own]] = self.levels[level[own], self.entry[own]]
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
    part = Budgeted(rows, leaf.expression, levels, budget[3], terms, place, entry)
    return context.of_parts(form, [part])
