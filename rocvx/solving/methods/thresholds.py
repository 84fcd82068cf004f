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

from rocvx._cvxpy import Snapshot
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source, Sources
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer
from rocvx.cone.settings import INTEGER_GAP, Settings
from rocvx.counterpart.expansion import Expansion, Linear
from rocvx.counterpart.model import Model
from rocvx.sets.exposure import exposure_of
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms import BudgetNorm
from rocvx.solving.master import Master


@dataclass(frozen=True, eq=False)
class BudgetRow:
    """One linear part of one row of a model.

    Attributes
    ----------
    group, part, place : int
        Where it stands: in which expansion, in which of its linear parts, and in which of the
        rows of that part's coefficients.
    entries : int
        How many of its uncertain entries have a boolean in their coefficient.
    """

    model: Model
    group: int
    part: int
    place: int
    entries: int

    @property
    def _expansion(self) -> Expansion:
        return self.model.expansions[self.group]

    @property
    def _linear(self) -> Linear:
        return self._expansion.linear[self.part]

    @property
    def is_objective(self) -> bool:
        return self.model.groups[self.group].is_objective

    @property
    def row(self) -> int:
        """Its place among the rows of its group."""
        return int(self._linear.pieces[self.place])

    def at_center(self) -> Expansion:
        """The group's expansion, with this part's entries fixed at the centre of the set."""
        expansion, (uncertain, pieces, coefficients) = self._expansion, self._linear
        others = np.arange(coefficients.size) != self.place
        nominal = coefficients.only(~others).dot(expansion.sets[uncertain]._center)
        linear = [each for each in expansion.linear if each is not self._linear]
        if others.any():
            linear.append(Linear(uncertain, pieces[others], coefficients.only(others)))
        base = expansion.base + nominal.collect(pieces[~others], expansion.base.size)
        return replace(expansion, base=base, linear=linear)

    def harms(self) -> Harms:
        """At the present radius of the set."""
        own, coefficients = self._expansion.sets[self._linear.uncertain], self._linear.coefficients
        assert isinstance(own, NormSet)
        sides = own._coordinates
        moving = coefficients.entries(
            (coefficients.row == self.place) & sides.moves[coefficients.col]
        )
        y, up, down = moving.y, sides.up[moving.col], sides.down[moving.col]
        varying, off = y.terms(y.key > 0), y.terms(y.key == 0).evaluate()
        on = Rows(y.size, varying.row, varying.key, np.ones(len(varying.row)))
        cases = Rows.stack([on, Rows.constant(np.ones(y.size)) - on])
        sizes = np.concatenate(
            [exposure_of(at, up, down) for at in (off + varying.evaluate(), off)]
        )
        sizes *= own._radius_now
        kept = np.flatnonzero((sizes > 0) & (cases.counts > 0))
        return Harms(_gamma(own), sizes[kept], cases.take(kept))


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
    found = []
    for group, expansion in enumerate(model.expansions):
        if expansion.equality or expansion.base.size != expansion.outer.size:
            continue
        for number, part in enumerate(expansion.linear):
            entries = boolean_entries(expansion, part, model.symbols.sources)
            if entries.any():
                place = int(entries.argmax())
                found.append(BudgetRow(model, group, number, place, int(entries[place])))
    return sorted(found, key=lambda row: -row.entries)


def boolean_entries(expansion: Expansion, part: Linear, sources: Sources) -> np.ndarray:
    """For each row, how many coefficients hold one boolean; 0 where thresholds do not apply."""
    own, coefficients = expansion.sets[part.uncertain], part.coefficients
    if not isinstance(own, NormSet) or own._coordinates.basis is not None or not _gamma(own):
        return np.zeros(coefficients.size)
    y, moves = coefficients.y, own._coordinates.moves[coefficients.col]
    variables = y.terms((y.key > 0) & moves[y.row])
    others = variables.any_term(sources.describe(variables.key, _is_boolean, 1) == 0)
    applies = coefficients.sum(others | (variables.counts > 1)) == 0
    applies &= coefficients.sum(moves) > _gamma(own)  # or else the budget does not bind
    return coefficients.sum(variables.counts) * applies


def _gamma(own: NormSet) -> float:
    """The budget, or 0 under a norm that has none."""
    return own.norm.gamma if isinstance(own.norm, BudgetNorm) else float(own.norm == 1)


def _is_boolean(source: Source) -> bool:
    variable = source.expression
    return isinstance(variable, cp.Variable) and variable.attributes["boolean"] is True


_LEAST_ENTRIES = 40  # below this, the counterpart is solved in about the time of the LP bounds
_WHOLE = 1e-9  # a value this near an integer is one
_BOUNDING_TIME = 0.25  # the share of a time limit that each round of LP bounds may take
# Two integer solves must beat one. They do where the budget costs much of the objective, or where
# it costs something and the model with a fixed threshold is nearly an LP.
_HIGH_PRICE, _LOW_PRICE = 0.15, 0.002
_FEW_FRACTIONS = 0.1  # of the integers that are not zero


class Node(NamedTuple):
    """A bound on the objective, as minimized, over `width` thresholds from `first`."""

    bound: float
    width: int
    first: int


class _Unsettled(Exception):
    """An LP gave neither a bound nor a proof of infeasibility."""


def prefers_thresholds(model: Model) -> bool:
    """Whether one long row holds most of the booleans that are under a budget."""
    if not model.is_mixed_integer or not (rows := budget_rows(model)):
        return False
    total = sum(
        boolean_entries(expansion, part, model.symbols.sources).sum()
        for expansion in model.expansions
        for part in expansion.linear
    )
    return rows[0].entries >= max(_LEAST_ENTRIES, 0.75 * total)


def try_thresholds(model: Model, settings: Settings) -> Outcome | None:
    """`solve_by_thresholds`, unless the LP bounds show that the counterpart will do as well."""
    return solve_by_thresholds(model, settings, insist=False)


def solve_by_thresholds(model: Model, options: Settings, insist: bool = True) -> Outcome | None:
    """The outcome, or None where the model is no MILP with such a row, or may be unbounded.

    The longest such row is searched. Every other keeps its counterpart.
    """
    settings = Settings.read(options)
    if settings.relaxes or not (settings.is_conic and (rows := budget_rows(model))):
        return None
    row, harms = rows[0], rows[0].harms()
    master, nominal = _master(row, None)
    master.compile([nominal, harms.cases], settings)
    if not master.cone_program.is_linear or np.isinf(nominal.weight).any():
        return None
    try:
        tree = _Tree(master, row, nominal, harms, settings)
        leaf, point = tree.best_leaf(settings)
        if point is None:
            return master.store(Answer(cp.INFEASIBLE))
        fractions = tree.fractions(point)
        if not fractions and settings.solver in (None, cp.HIGHS):
            x = np.where(master.cone_program.integer, np.round(point.point) + 0.0, point.point)
            outcome = master.store(replace(point, x=x, z=None))
            return replace(outcome, value=_true_value(model, outcome))
        price = (leaf.bound - tree.nominal_bound) / (abs(leaf.bound) or 1.0)
        if insist or not fractions or price >= _price_needed(fractions, point, master):
            return _finish(row, harms, tree, leaf, settings)
    except _Unsettled:
        pass
    return None


def _price_needed(fractions: int, point: Answer, master: Master) -> float:
    used = np.count_nonzero(np.abs(point.point[master.cone_program.integer]) > _WHOLE)
    return _LOW_PRICE if fractions <= max(2, _FEW_FRACTIONS * used) else _HIGH_PRICE


def _master(row: BudgetRow, between: tuple[Harms, int, int] | None) -> tuple[Master, Rows]:
    """The model with the row over some thresholds, or else at the centre; and that row."""
    master = Master(row.model)
    for number, (group, expansion) in enumerate(row.model.parts()):
        is_own = number == row.group
        rows = (row.at_center() if is_own else expansion).bound(master.program)
        if is_own and between:
            added = between[0].between(master.program, *between[1:])
            rows += added.collect(np.array([row.row]), rows.size)
        if is_own:
            own = rows.take(np.array([row.row]))
        master.add(group, rows)
    return master, own


def _finish(row: BudgetRow, harms: Harms, tree: _Tree, leaf: Node, settings: Settings) -> Outcome:
    """The model at the best leaf, and then over all thresholds that might still beat it."""
    model, sense = row.model, row.model.sense
    first = _solve(row, harms, leaf.first, leaf.first + 1, settings)
    if first.hit_limit:
        return replace(first, bound=sense * leaf.bound)
    if not (first.optimal or first.status == cp.INFEASIBLE):
        raise _Unsettled
    best, point = sense * first.value, Snapshot(model.variables)
    cutoff = best - INTEGER_GAP * abs(best) if first.optimal else np.inf
    if not (waiting := tree.open_nodes(cutoff, settings)):
        return first
    start, end = min(n.first for n in waiting), max(n.first + n.width for n in waiting)
    second = _solve(row, harms, start, end, settings)
    if not (second.optimal or second.hit_limit or second.status == cp.INFEASIBLE):
        raise _Unsettled
    outcome = second
    if first.optimal and not (second.has_point and sense * second.value < best):
        point.restore()
        outcome = first
    if not second.hit_limit:
        return outcome
    bound = min(node.bound for node in waiting)
    bound = bound if second.bound is None else max(bound, sense * second.bound)
    return replace(outcome, status=cp.USER_LIMIT, bound=sense * min(bound, best))


def _solve(row: BudgetRow, harms: Harms, first: int, end: int, settings: Settings) -> Outcome:
    outcome = _master(row, (harms, first, end))[0].solve(settings)
    return replace(outcome, value=_true_value(row.model, outcome))


def _true_value(model: Model, outcome: Outcome) -> float | None:
    """Another threshold may suit the solution better than the one that it was found at."""
    worst = model.worst_objective() if outcome.has_point else None
    return outcome.value if worst is None else worst


class _Tree:
    """Ranges of thresholds that cover them all, each with the bound of its LP relaxation."""

    def __init__(
        self, master: Master, row: BudgetRow, nominal: Rows, harms: Harms, settings: Settings
    ) -> None:
        self._master, self._row, self._nominal, self._harms = master, row, nominal, harms
        settings = _for_bounds(settings)
        self._live = Live(master.cone_program.without_integers(), settings)
        self._points: dict[Node, Answer] = {}
        self.nominal_bound = self._bound(Rows.zeros(1), settings)[0]
        self._heap = [self._node(0, len(harms.thresholds), -np.inf, settings)]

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
                except _Unsettled:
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
        bound, answer = self._bound(self._harms.tangent(first, first + count), settings)
        # Bounds that differ only by rounding must tie, so that the search goes deep.
        if np.isfinite(parent) and bound <= parent + INTEGER_GAP / 100 * abs(parent):
            bound = parent
        node = Node(bound, count, first)
        if count == 1 and answer.x is not None:
            self._points[node] = answer
        return node

    def _bound(self, harm: Rows, settings: Settings) -> tuple[float, Answer]:
        live, program = self._live, self._master.cone_program
        c, offset = program.c, program.offset
        if self._row.is_objective:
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
            raise _Unsettled
        return float(c @ answer.x + offset), answer


def _for_bounds(settings: Settings) -> Settings:
    """The user's solver and options are for the integer solves."""
    own = replace(settings, solver=cp.HIGHS, options={}, verbose=False)
    return own.within(_BOUNDING_TIME * settings.remaining)
