"""A row of booleans over a budget set, as a family of linear rows.

Let hᵢ be the harm that entry i can do at a decision x. The worst case adds to the row's nominal
value the least over θ ≥ 0 of F(θ) = Γθ + Σ max(hᵢ − θ, 0). Where each hᵢ depends on one boolean,
F(θ) is linear in x for a fixed θ, and some θ among 0 and the values of the hᵢ attains the least
(Bertsimas and Sim 2003). Those values are the thresholds.
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.state import Snapshot
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source, Sources
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer
from rocvx.cone.settings import INTEGER_GAP, Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parts import Expansion, Linear
from rocvx.sets.exposure import exposure_of
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import BudgetNorm
from rocvx.solving.master import Master
from rocvx.solving.methods.rounds import GiveUp, with_worst_objective

# Where "auto" tries thresholds.
_LEAST_ENTRIES = 40  # below this, the counterpart is solved in about the time of the LP bounds
_LEAST_SHARE = 0.75  # of the booleans under a budget: those of other rows keep their counterpart
# Two integer solves must beat one. They do where the budget costs much of the objective, or where
# it costs something and the model with a fixed threshold is nearly an LP.
_HIGH_PRICE, _LOW_PRICE = 0.15, 0.002
_FEW_FRACTIONS = 0.1  # of the integers that are not zero

_WHOLE = 1e-9  # a value this near an integer is one
_SAME_BOUND = INTEGER_GAP / 100  # of a bound: a smaller difference is rounding
_BOUNDING_TIME = 0.25  # the share of a time limit that each round of LP bounds may take


@dataclass(frozen=True, eq=False)
class BudgetRow:
    """One linear part of one row of a model.

    Attributes
    ----------
    place : int
        Among the rows of that part's coefficients.
    entries : int
        How many of its uncertain entries have a boolean in their coefficient.
    """

    model: Model
    group: Group
    expansion: Expansion
    part: Linear
    place: int
    entries: int

    def master(self, span: tuple[int, int] | None = None) -> tuple[Master, Rows]:
        """The model with this row over a span of thresholds, or else at the centre; and the row."""
        master, row = Master(self.model), self.part.pieces[[self.place]]
        for group, expansion in self.model.expanded():
            if group is not self.group:
                master.add(group, expansion.bound(master.program))
                continue
            rows = self._at_center().bound(master.program)
            if span:
                rows += self.harms.between(master.program, *span).collect(row, rows.size)
            master.add(group, rows)
        return master, rows.take(row)

    def _at_center(self) -> Expansion:
        """The group's expansion, with this part's entries fixed at the centre of the set."""
        expansion, (uncertain, pieces, coefficients) = self.expansion, self.part
        others = np.arange(coefficients.size) != self.place
        nominal = coefficients.only(~others).dot(expansion.sets[uncertain]._center)
        linear = [part for part in expansion.linear if part is not self.part]
        if others.any():
            linear.append(Linear(uncertain, pieces[others], coefficients.only(others)))
        base = expansion.base + nominal.collect(pieces[~others], expansion.base.size)
        return replace(expansion, base=base, linear=linear)

    @cached_property
    def harms(self) -> Harms:
        """At the present radius of the set."""
        budget, coefficients = self.expansion.sets[self.part.uncertain], self.part.coefficients
        assert isinstance(budget, NormSet)
        sides = budget._coordinates
        is_moving = (coefficients.row == self.place) & sides.moves[coefficients.col]
        moving = coefficients.entries(is_moving)
        y, up, down = moving.y, sides.up[moving.col], sides.down[moving.col]
        varying, off = y.terms(y.key > 0), y.constants
        on = Rows(y.size, varying.row, varying.key, np.ones(len(varying.row)))
        cases = Rows.stack([on, Rows.constant(np.ones(y.size)) - on])
        harms = [exposure_of(value, up, down) for value in (off + varying.evaluate(), off)]
        sizes = budget._radius_now * np.concatenate(harms)
        kept = np.flatnonzero((sizes > 0) & (cases.counts > 0))
        return Harms(_gamma(budget), sizes[kept], cases.take(kept))


@dataclass(frozen=True, eq=False)
class Harms:
    """Harm `sizes[i]` can be done where `cases[i]`, which is x, 1 − x or 1, is 1."""

    gamma: float
    sizes: np.ndarray
    cases: Rows

    @cached_property
    def thresholds(self) -> np.ndarray:
        """In rising order. Above the ⌈Γ⌉-th largest harm F only grows, so those are left out."""
        ordered = np.sort(np.append(self.sizes, 0.0))
        return np.unique(ordered[: max(len(ordered) - int(np.ceil(self.gamma)) + 1, 1)])

    def tangent(self, first: int, end: int) -> Rows:
        """At most the worst case of each x whose best threshold is in `thresholds[first:end]`.

        It is the tangent to F just above the last of them, taken at the first. F is convex, and
        rises there. For a single threshold it is F itself, and so at least the worst case.
        """
        low = self.thresholds[first]
        counted = self.sizes > self.thresholds[end - 1]
        return self._sum(np.where(counted, self.sizes - low, 0.0), self.gamma * low)

    def between(self, program: Program, first: int, end: int) -> Rows:
        """The least of F over `thresholds[first:end]`.

        This is the counterpart, with the stronger rows that a short range of θ allows (Büsing,
        Gersing and Koster 2023).
        """
        if end == first + 1:
            return self.tangent(first, end)
        low, high = self.thresholds[[first, end - 1]]
        above, width = np.flatnonzero(self.sizes > low), high - low
        shares = (np.minimum(self.sizes[above], high) - low) / width
        level, excess = (program.variables(n, nonneg=True) for n in (1, len(above)))
        program.nonpositive(level - Rows.constant(np.ones(1)))
        program.nonpositive(self.cases.take(above).scale(shares) - level.take(0 * above) - excess)
        within = level.scale(self.gamma) + excess.collect(0 * above, 1)
        return self._sum(np.maximum(self.sizes - high, 0.0), self.gamma * low) + within.scale(width)

    def _sum(self, weights: np.ndarray, constant: float) -> Rows:
        total = self.cases.scale(weights).collect(np.zeros(len(weights), dtype=np.int64), 1)
        return total + Rows.constant(np.array([constant]))


def budget_rows(model: Model) -> list[BudgetRow]:
    """The longest row of each linear part that thresholds apply to, the longest of all first."""
    rows = []
    for group, expansion in model.expanded():
        if expansion.equality or expansion.base.size != expansion.outer.size:
            continue
        for part in expansion.linear:
            entries = _boolean_entries(expansion, part, model.symbols.sources)
            if entries.any():
                place = int(entries.argmax())
                rows.append(BudgetRow(model, group, expansion, part, place, int(entries[place])))
    return sorted(rows, key=lambda row: -row.entries)


def _boolean_entries(expansion: Expansion, part: Linear, sources: Sources) -> np.ndarray:
    """For each row, how many coefficients hold one boolean; 0 where thresholds do not apply."""
    budget, coefficients = expansion.sets[part.uncertain], part.coefficients
    if not (isinstance(budget, NormSet) and budget._coordinates.basis is None and _gamma(budget)):
        return np.zeros(coefficients.size)
    y, moves = coefficients.y, budget._coordinates.moves[coefficients.col]
    variables = y.terms((y.key > 0) & moves[y.row])
    others = variables.any_term(sources.describe(variables.key, _is_boolean, 1) == 0)
    applies = coefficients.sum(others | (variables.counts > 1)) == 0
    applies &= coefficients.sum(moves) > _gamma(budget)  # or else the budget does not bind
    return coefficients.sum(variables.counts) * applies


def _gamma(norm_set: NormSet) -> float:
    """The budget, or 0 under a norm that has none."""
    norm = norm_set.norm
    return norm.gamma if isinstance(norm, BudgetNorm) else float(norm == 1)


def _is_boolean(source: Source) -> bool:
    variable = source.expression
    return isinstance(variable, cp.Variable) and variable.attributes["boolean"] is True


class Node(NamedTuple):
    """A bound on the objective, as minimized, over `width` thresholds from `first`."""

    bound: float
    width: int
    first: int


def prefers_thresholds(model: Model) -> bool:
    """Whether one long row holds most of the booleans that are under a budget."""
    if not model.is_mixed_integer or not (rows := budget_rows(model)):
        return False
    total = sum(
        _boolean_entries(expansion, part, model.symbols.sources).sum()
        for expansion in model.expansions
        for part in expansion.linear
    )
    return rows[0].entries >= max(_LEAST_ENTRIES, _LEAST_SHARE * total)


def solve_by_thresholds(model: Model, settings: Settings, insist: bool = True) -> Outcome | None:
    """The outcome, or None where the model is no MILP with such a row, or may be unbounded.

    The longest such row is searched. Every other keeps its counterpart. Unless it is told to
    `insist`, it also gives None where the LP bounds show that the counterpart will do as well.
    """
    if settings.relaxes or not (settings.is_conic and (rows := budget_rows(model))):
        return None
    row = rows[0]
    master, nominal = row.master()
    master.compile([nominal, row.harms.cases], settings)
    if not master.cone_program.is_linear or np.isinf(nominal.weight).any():
        return None
    try:
        tree = _Tree(master, row, nominal, settings)
        leaf, point = tree.best_leaf(settings)
        if point is None:
            return master.store(Answer(cp.INFEASIBLE))
        fractions = tree.fractions(point)
        if not fractions and settings.solver in (None, cp.HIGHS):
            x = np.where(master.cone_program.integer, np.round(point.point) + 0.0, point.point)
            return with_worst_objective(model, master.store(replace(point, x=x, z=None)))
        price = (leaf.bound - tree.nominal_bound) / (abs(leaf.bound) or 1.0)
        if insist or not fractions or price >= _price_needed(fractions, point, master):
            return _finish(row, tree, leaf, settings)
    except GiveUp:  # some solve gave neither a bound nor a proof of infeasibility
        pass
    return None


def _price_needed(fractions: int, point: Answer, master: Master) -> float:
    used = np.count_nonzero(np.abs(point.point[master.cone_program.integer]) > _WHOLE)
    return _LOW_PRICE if fractions <= max(2, _FEW_FRACTIONS * used) else _HIGH_PRICE


def _finish(row: BudgetRow, tree: _Tree, leaf: Node, settings: Settings) -> Outcome:
    """The model at the best leaf, and then over all thresholds that might still beat it."""
    model, sense = row.model, row.model.sense
    first = _solve(row, leaf.first, leaf.first + 1, settings)
    if first.hit_limit:
        return replace(first, bound=sense * leaf.bound)
    if not (first.optimal or first.status == cp.INFEASIBLE):
        raise GiveUp
    best, point = sense * first.value, Snapshot(model.variables)
    cutoff = best - INTEGER_GAP * abs(best) if first.optimal else np.inf
    if not (waiting := tree.open_nodes(cutoff, settings)):
        return first
    start, end = min(n.first for n in waiting), max(n.first + n.width for n in waiting)
    second = _solve(row, start, end, settings)
    if not (second.optimal or second.hit_limit or second.status == cp.INFEASIBLE):
        raise GiveUp
    outcome = second
    if first.optimal and not (second.has_point and sense * second.value < best):
        point.restore()
        outcome = first
    if not second.hit_limit:
        return outcome
    bound = min(node.bound for node in waiting)
    bound = bound if second.bound is None else max(bound, sense * second.bound)
    return replace(outcome, status=cp.USER_LIMIT, bound=sense * min(bound, best))


def _solve(row: BudgetRow, first: int, end: int, settings: Settings) -> Outcome:
    """Another threshold may suit the solution better than the one that it was found at."""
    master, _ = row.master((first, end))
    return with_worst_objective(row.model, master.solve(settings))


class _Tree:
    """Ranges of thresholds that cover them all, each with the bound of its LP relaxation."""

    def __init__(self, master: Master, row: BudgetRow, nominal: Rows, settings: Settings) -> None:
        """The compiled `master` has the row at the centre, where it is `nominal`."""
        self._master, self._row, self._nominal = master, row, nominal
        settings = _for_bounds(settings)
        self._live = Live(master.cone_program.without_integers(), settings)
        self._points: dict[Node, Answer] = {}
        self.nominal_bound = self._bound(Rows.zeros(1), settings)[0]
        self._heap = [self._node(0, len(row.harms.thresholds), -np.inf, settings)]

    def best_leaf(self, settings: Settings) -> tuple[Node, Answer | None]:
        """Take out the threshold with the least bound. Its LP has no point if none has."""
        settings = _for_bounds(settings)
        while (node := heapq.heappop(self._heap)).width > 1 and node.bound < np.inf:
            for child in self._children(node, settings):
                heapq.heappush(self._heap, child)
        return node, self._points.get(node)

    def open_nodes(self, cutoff: float, settings: Settings) -> list[Node]:
        """The nodes with a bound below `cutoff`, in order. The outer two are split to leaves."""
        nodes = sorted((n for n in self._heap if n.bound < cutoff), key=lambda n: n.first)
        settings = _for_bounds(settings)
        for side in 0, -1:
            while nodes and nodes[side].width > 1:
                try:
                    children = self._children(nodes[side], settings)
                except GiveUp:
                    return nodes
                del nodes[side]
                nodes += [child for child in children if child.bound < cutoff]
                nodes.sort(key=lambda n: n.first)
        return nodes

    def fractions(self, point: Answer) -> int:
        """How many integers are not whole."""
        x = point.point[self._master.cone_program.integer]
        return int(np.count_nonzero(np.abs(x - np.round(x)) > _WHOLE))

    def _children(self, node: Node, settings: Settings) -> list[Node]:
        half = node.width // 2
        ranges = (node.first, half), (node.first + half, node.width - half)
        return [self._node(first, count, node.bound, settings) for first, count in ranges]

    def _node(self, first: int, count: int, parent: float, settings: Settings) -> Node:
        bound, answer = self._bound(self._row.harms.tangent(first, first + count), settings)
        # Bounds that differ only by rounding must tie, so that the search goes deep.
        if np.isfinite(parent) and bound <= parent + _SAME_BOUND * abs(parent):
            bound = parent
        node = Node(bound, count, first)
        if count == 1 and answer.x is not None:
            self._points[node] = answer
        return node

    def _bound(self, harm: Rows, settings: Settings) -> tuple[float, Answer]:
        """The LP's optimum with this added to the row."""
        live, program = self._live, self._master.cone_program
        c, offset = program.c, program.offset
        if self._row.group.is_objective:
            A, b = self._master.inequalities(harm)
            live.replace_costs(c := c + A.toarray()[0], offset := offset - b[0])
        else:
            live.replace_rows(*self._master.inequalities(self._nominal + harm))
        answer = live.solve(settings)
        if not live.confirm(settings, is_final=False):
            answer = live.solve(settings)
        if answer.status == cp.INFEASIBLE:
            return np.inf, answer
        if answer.status != cp.OPTIMAL:
            raise GiveUp
        return float(c @ answer.x + offset), answer


def _for_bounds(settings: Settings) -> Settings:
    """The user's solver and options are for the integer solves."""
    plain = replace(settings, solver=cp.HIGHS, options={}, verbose=False)
    return plain.within(_BOUNDING_TIME * settings.remaining)
