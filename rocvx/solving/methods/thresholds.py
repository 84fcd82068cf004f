"""Booleans under a budget: search the thresholds of `budget_row`, in place of the counterpart.

The counterpart's relaxation is weak, since a fraction of a boolean does only a fraction of its
harm. With the threshold fixed, the model is as strong as the nominal one. So the search bisects
the thresholds with LP bounds, solves the model at the most promising one, and then solves it once
more over the range of those that the bounds have not ruled out.
"""

from __future__ import annotations

import heapq
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx._cvxpy import Snapshot
from rocvx.algebra.rows import Rows
from rocvx.cone.form import Answer
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.settings import INTEGER_GAP, Settings
from rocvx.counterpart.model.model import Instance
from rocvx.solving.assembly import Assembly
from rocvx.solving.methods.budget_row import BudgetRow, Harms, boolean_entries, budget_rows
from rocvx.solving.methods.master import Master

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


def prefers_thresholds(instance: Instance) -> bool:
    """Whether one long row holds most of the booleans that are under a budget."""
    if not instance.model.is_mixed_integer or not (rows := budget_rows(instance)):
        return False
    total = sum(
        boolean_entries(expansion, part, instance.symbols.sources).sum()
        for expansion in instance.expansions
        for part in expansion.linear
    )
    return rows[0].entries >= max(_LEAST_ENTRIES, 0.75 * total)


def try_thresholds(instance: Instance, settings: Settings) -> Outcome | None:
    """`solve_by_thresholds`, unless the LP bounds show that the counterpart will do as well."""
    return solve_by_thresholds(instance, settings, insist=False)


def solve_by_thresholds(
    instance: Instance, options: Settings, insist: bool = True
) -> Outcome | None:
    """The outcome, or None where the model is no MILP with such a row, or may be unbounded.

    The longest such row is searched. Every other keeps its counterpart.
    """
    settings = Settings.read(options)
    if settings.relaxes or not (settings.is_conic and (rows := budget_rows(instance))):
        return None
    row, harms = rows[0], rows[0].harms()
    assembly, nominal = _assembly(row, None)
    master = Master(assembly, [nominal, harms.cases], settings)
    if not master.form.is_linear or np.isinf(nominal.weight).any():
        return None
    try:
        tree = _Tree(master, row, nominal, harms, settings)
        leaf, point = tree.best_leaf(settings)
        if point is None:
            return master.store(Answer(cp.INFEASIBLE))
        fractions = tree.fractions(point)
        if not fractions and settings.solver in (None, cp.HIGHS):
            x = np.where(master.form.integer, np.round(point.point) + 0.0, point.point)
            outcome = master.store(replace(point, x=x, z=None))
            return replace(outcome, value=_true_value(instance, outcome))
        price = (leaf.bound - tree.nominal_bound) / (abs(leaf.bound) or 1.0)
        if insist or not fractions or price >= _price_needed(fractions, point, master):
            return _finish(row, harms, tree, leaf, settings)
    except _Unsettled:
        pass
    return None


def _price_needed(fractions: int, point: Answer, master: Master) -> float:
    used = np.count_nonzero(np.abs(point.point[master.form.integer]) > _WHOLE)
    return _LOW_PRICE if fractions <= max(2, _FEW_FRACTIONS * used) else _HIGH_PRICE


def _assembly(row: BudgetRow, between: tuple[Harms, int, int] | None) -> tuple[Assembly, Rows]:
    """The model with the row over some thresholds, or else at the centre; and that row."""
    assembly = Assembly(row.instance)
    for number, (group, expansion) in enumerate(row.instance.parts()):
        is_own = number == row.group
        rows = (row.at_center() if is_own else expansion).bound(assembly.program)
        if is_own and between:
            added = between[0].between(assembly.program, *between[1:])
            rows += added.collect(np.array([row.row]), rows.size)
        if is_own:
            own = rows.take(np.array([row.row]))
        assembly.add(group, rows)
    return assembly, own


def _finish(row: BudgetRow, harms: Harms, tree: _Tree, leaf: Node, settings: Settings) -> Outcome:
    """The model at the best leaf, and then over all thresholds that might still beat it."""
    instance, sense = row.instance, row.instance.model.sense
    first = _solve(row, harms, leaf.first, leaf.first + 1, settings)
    if first.hit_limit:
        return replace(first, bound=sense * leaf.bound)
    if not (first.optimal or first.status == cp.INFEASIBLE):
        raise _Unsettled
    best, point = sense * first.value, Snapshot(instance.model.variables)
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
    assembly = _assembly(row, (harms, first, end))[0]
    assembly.finish()
    outcome = assembly.solve(settings)
    return replace(outcome, value=_true_value(row.instance, outcome))


def _true_value(instance: Instance, outcome: Outcome) -> float | None:
    """Another threshold may suit the solution better than the one that it was found at."""
    worst = instance.worst_objective() if outcome.has_point else None
    return outcome.value if worst is None else worst


class _Tree:
    """Ranges of thresholds that cover them all, each with the bound of its LP relaxation."""

    def __init__(
        self, master: Master, row: BudgetRow, nominal: Rows, harms: Harms, settings: Settings
    ) -> None:
        self._master, self._row, self._nominal, self._harms = master, row, nominal, harms
        settings = _for_bounds(settings)
        self._live = Live(master.form.without_integers(), settings)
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
        x = point.point[self._master.form.integer]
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
        live, form = self._live, self._master.form
        c, offset = form.c, form.offset
        if self._row.is_objective:
            A, b = self._master.inequalities(harm)
            live.replace_costs(c := c + A.toarray()[0], offset := offset - b[0])
        else:
            live.replace_rows(*self._master.inequalities(self._nominal + harm))
        answer = live.solve(settings)
        if not live.confirm(settings):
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
