"""Affine rules over boxes: start with few slopes, and add those that a bound says are missing.

An optimal rule of many periods needs few of its slopes (Lu and Sturt 2022). The master has only
some, so it is a restriction, and its solution is safe. Over a box, a row's worst case is a sum over
the uncertain entries. With the master's multipliers on the rows, the choice of all the slopes on
one entry is then a small LP. Together those LPs bound the optimum, and name the slopes to add.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.trees import known_value, substitute
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.recurrence import Recurrence, remainders
from rocvx.algebra.rows import Rows, compress
from rocvx.cone.cones import Cones
from rocvx.cone.lp import LinearProgram
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import ConeProgram
from rocvx.cone.scaling import fit_scaling
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parser.symbols import SOURCE, Kind, Symbols, Term
from rocvx.counterpart.parts import affine
from rocvx.expressions.rules.affine import Affine, AffineRule, filled, only
from rocvx.solving.master import Master
from rocvx.solving.methods.rounds import TRIAL_SHARE, GiveUp, OutOfTime, Rounds

_GAP = 1e-7  # of what the uncertainty costs; a solver's multipliers are good to about 1e-8
_NOISE = 1e-9  # of the objective, and of the largest slope on an entry: what a solver leaves of 0
_VIOLATED = 1e-5  # of the size of a row: a least violation above this proves infeasibility

# Costs are in unknown slopes, of rules and of rows, each of which takes a solver about 0.1 ms. The
# figures were fitted to timings of inventories and reservoirs of 48 to 240 periods.
_ROUND = 300  # compiling a master of any size takes as long as this many
_PER_PLACE = 0.04  # building and pricing, for each pair of a rule's entry and an uncertain one
_LARGE = 5_000  # beyond this many, the time for each grows with the root of their number
_LIKELY_ROUNDS = 2  # of the first one's size, which must fit into a trial
_MOST_DOUBLINGS = 3  # of the recent periods that join the master; a longer band fills it


class _Box(NamedTuple):
    """The entries that the rules see, one after another. `up` and `down` are in units of `half`."""

    center: np.ndarray
    half: np.ndarray
    up: np.ndarray
    down: np.ndarray


@dataclass(frozen=True, eq=False)
class _SlopeMatrix:
    """A model's rules as one matrix of slopes: a row for each entry, a column for each input's.

    `first_row` and `first_col` place each rule and each `Uncertain`, and `seen` is the joint mask.
    """

    model: Model
    terms: dict[Term, Affine]
    first_row: dict[Affine, int]
    first_col: dict[cp.Expression, int]
    box: _Box
    seen: sp.csr_array

    @staticmethod
    def of(model: Model) -> _SlopeMatrix | None:
        """None unless the rules see boxes alone, and enter linear rows with certain weights."""
        symbols = model.symbols
        whole = [term for term in symbols.terms.items if term.kind is Kind.RULE]
        terms = {t: t.expression.affine for t in whole if isinstance(t.expression, AffineRule)}
        if not terms or len(terms) < len(whole) or model.is_mixed_integer:
            return None
        rules = list(dict.fromkeys(terms.values()))
        inputs = list(dict.fromkeys(rule.rule.inputs[i] for rule in rules for i in rule.seen))
        boxes = []
        for uncertain in inputs:
            given, *others = {e.sets[uncertain] for e in model.expansions if uncertain in e.sets}
            if others or given._parameters or (sides := given._sides()) is None:
                return None
            boxes.append((given._center, sides[1] - given._center, given._center - sides[0]))
        center, up, down = map(np.concatenate, zip(*boxes, strict=True))
        half = np.where(up + down > 0, (up + down) / 2, 1.0)
        first_row = dict(zip(rules, _starts([rule.base for rule in rules]), strict=True))
        first_col = dict[cp.Expression, int](zip(inputs, _starts(inputs), strict=True))
        blocks = [[_mask(rule, uncertain) for uncertain in inputs] for rule in rules]
        seen = sp.csr_array(sp.block_array(blocks))
        seen.sort_indices()
        box = _Box(center, half, up / half, down / half)
        layout = _SlopeMatrix(model, terms, first_row, first_col, box, seen)
        return layout if seen.nnz and layout._is_all_that_holds_slopes() else None

    @cached_property
    def slopes(self) -> set[cp.Variable]:
        return {slope for rule in self.first_row for slope in rule.slopes.values()}

    def _is_all_that_holds_slopes(self) -> bool:
        """Whether the rules' variables are used by their whole terms and nominal values alone."""
        model, rules = self.model, {rule.base for rule in self.first_row} | self.slopes
        others = [*model.certain.values()]
        others += [s.item for g in model.groups if not g.is_affine for s in g.statements]
        if any(not rules.isdisjoint(item.variables()) for item in others):
            return False
        for group in model.groups:
            form = Rows.stack(group.forms)
            for term, where, _ in model.symbols.split(form) if group.is_affine else ():
                for source in model.symbols.sources.present(form.key[where] & SOURCE):
                    variables = source.expression.variables()
                    is_seen = term.expression in self.first_col
                    if variables and (is_seen or not rules.isdisjoint(variables)):
                        return False
        return True

    @cached_property
    def _ages(self) -> np.ndarray:
        """For each slope, for how many periods its rule has already seen the uncertain entry."""
        (row, col), width = self.seen.nonzero(), self.seen.shape[1]
        rule = np.searchsorted(list(self.first_row.values()), row, side="right") - 1
        period = compress(rule * (width + 1) + np.diff(self.seen.indptr)[row])[1]
        first = np.full((len(self.first_row), width), period.max())
        np.minimum.at(first, (rule, col), period)
        return period - first[rule, col]

    def recent(self, periods: int) -> sp.csr_array:
        """The slopes on what a rule has learnt in its last periods."""
        return only(self.seen, self._ages < periods)

    def round_cost(self, unknowns: float) -> float:
        """Of building, solving and pricing a master with so many unknown slopes."""
        return _ROUND + _PER_PLACE * math.prod(self.seen.shape) + unknowns

    @property
    def trial_budget(self) -> float:
        """What all rounds may cost. The rows' slopes are about a third as many as the rules'."""
        unknowns = 4 / 3 * self.seen.nnz
        return TRIAL_SHARE * unknowns * max(1.0, unknowns / _LARGE) ** 0.5

    def store(self, slopes: sp.csr_array) -> None:
        """Give the rules these slopes, with the values that their bases hold at the centres."""
        for rule, top in self.first_row.items():
            base = known_value(rule.base).ravel()
            for i, seen in rule.seen.items():
                frame, left = rule.frames[i], self.first_col[rule.rule.inputs[i]]
                (row, col), columns = seen.nonzero(), slice(left, left + seen.shape[1])
                values = slopes[top + row, left + col] if seen.nnz else np.zeros(0)
                values = values * (frame.unit / self.box.half[columns])[col]
                shift = (self.box.center[columns] - frame.origin) / frame.unit
                base = base - filled(seen, values) @ shift
                rule.slopes[i].save_value(values if seen.nnz else np.zeros(1))
            rule.base.save_value(base.reshape(rule.base.shape))


def _starts(expressions: Sequence[cp.Expression]) -> list[int]:
    return np.cumsum([0, *(expression.size for expression in expressions[:-1])]).tolist()


def _mask(rule: Affine, uncertain: cp.Expression) -> sp.csr_array:
    """Which entries of the `Uncertain` each entry of the rule sees."""
    masks = (seen for i, seen in rule.seen.items() if rule.rule.inputs[i] is uncertain)
    return next(masks, sp.csr_array((rule.base.size, uncertain.size), dtype=bool))


class _GroupRows(NamedTuple):
    """A group's rows: `at_center`, plus in `rows` the worst case of `matrix @ [slopes; I] @ z`.

    z is the move from the centre, in units of `_Box.half`.
    """

    at_center: Rows
    rows: np.ndarray
    matrix: sp.csr_array


def _rows_of(layout: _SlopeMatrix, symbols: Symbols, group: Group) -> _GroupRows:
    """Parameters that multiply a rule or its input count at their present values."""
    form, (height, width) = Rows.stack(group.forms), layout.seen.shape
    column, weight = np.full(len(form.row), -1), form.weight.copy()
    for term, where, entry in symbols.split(form):
        if term in layout.terms:
            column[where] = layout.first_row[layout.terms[term]] + entry
        elif term.expression in layout.first_col:
            column[where] = height + layout.first_col[term.expression] + entry
    has_rule = form.any_term((column >= 0) & (column < height))
    taken = np.flatnonzero((column >= 0) & has_rule[form.row])
    for source, where, entry in symbols.sources.split(form.key[taken] & SOURCE):
        weight[taken[where]] *= source.value()[entry]
    matrix = Rows.build(form.size, form.row[taken], column[taken], weight[taken])
    bases = [symbols.sources.rows(rule.base) for rule in layout.first_row]
    usual = Rows.stack([*bases, Rows.constant(layout.box.center)])
    rest = _without_slopes(layout, symbols, form.terms(~np.isin(np.arange(len(column)), taken)))
    mixing, rows = matrix.matrix(height + width), np.flatnonzero(matrix.counts)
    units = sp.diags_array(np.append(np.ones(height), layout.box.half))
    return _GroupRows(rest + usual.premultiply(mixing), rows, sp.csr_array(mixing[rows] @ units))


def _without_slopes(layout: _SlopeMatrix, symbols: Symbols, form: Rows) -> Rows:
    """In the master a rule's base is its nominal value, so the slopes add nothing to that."""
    sources, key, weight = symbols.sources, form.key.copy(), form.weight.copy()
    for source, where, entry in list(sources.split(form.key & SOURCE)):
        if source.expression in layout.slopes:
            weight[where] = 0.0
        elif held := layout.slopes.intersection(source.expression.variables()):
            zeros: dict[cp.Expression, cp.Expression] = {
                s: cp.Constant(np.zeros(s.size)) for s in held
            }
            key[where] = sources.register(substitute(source.expression, zeros)).start + entry
    return Rows.build(form.size, form.row, key, weight)


class _Pricing:
    """For one uncertain entry at a time, the slopes on it with the least weighted worst case.

    The LP's columns are the slopes, the entries' own moves, and each row's rise and fall.
    """

    def __init__(self, layout: _SlopeMatrix, sums: Recurrence, is_pinned: np.ndarray) -> None:
        self._box, self._seen = layout.box, sp.csc_array(layout.seen)
        self._height, self._width = self._seen.shape
        chain = sp.eye_array(sums.rows.shape[0]) - sums.links
        A = sp.csc_array(sp.hstack([-sums.steps, chain, -chain]))
        none, zeros = np.zeros(A.shape[1], dtype=bool), np.zeros(A.shape[0])
        scaling = fit_scaling(ConeProgram(1.0 * none, A, zeros, Cones(len(zeros)), none, none))
        assert scaling.columns is not None
        self._units = scaling.columns
        scaled = sp.diags_array(scaling.rows) @ A @ sp.diags_array(self._units)
        upper = np.tile(np.where(is_pinned, 0.0, np.inf), 2)
        upper = np.append(np.zeros(sum(self._seen.shape)), upper)
        self._lp = LinearProgram(1.0 * none, scaled, (0.0, 0.0), (0.0, upper), presolve="off")
        self._free = np.zeros(self._height, dtype=bool)

    def best(self, weights: np.ndarray, settings: Settings) -> tuple[np.ndarray, sp.csr_array]:
        """Each entry's least cost, and the slopes that give it.

        `weights` has a row for the upper limits on the sums, and one for the lower.
        """
        lp, (height, width), box = self._lp, self._seen.shape, self._box
        costs, used, sides, unit = np.zeros(width), [], (np.nan, np.nan), 1.0
        for j, visible in enumerate(np.split(self._seen.indices, self._seen.indptr[1:-1])):
            if sides != (box.up[j], box.down[j]):
                sides = box.up[j], box.down[j]
                rises, falls = sides @ weights, sides[::-1] @ weights
                c = np.concatenate([np.zeros(height + width), rises, falls])
                unit = (c * self._units).max() or 1.0
                lp.set_costs(c * self._units / unit)
            free = np.isin(np.arange(height), visible)
            changed, self._free = np.flatnonzero(free != self._free), free
            limit, moved = np.where(free[changed], np.inf, 0.0), np.array([height + j])
            lp.set_column_bounds(-limit, limit, changed)
            move = float(any(sides))
            lp.set_column_bounds(move, move, moved)
            if (status := lp.run(settings.deadline)) != cp.OPTIMAL:
                raise OutOfTime if status == cp.USER_LIMIT else GiveUp
            costs[j], slopes = unit * lp.value / self._units[height + j], np.abs(lp.x[:height])
            used.append(np.flatnonzero(slopes > _NOISE * slopes.max()))
            lp.set_column_bounds(0.0, 0.0, moved)
        places, pointers = np.concatenate(used), np.cumsum([0, *map(len, used)])
        marks = sp.csc_array((np.ones(len(places), dtype=bool), places, pointers), (height, width))
        return costs, marks


class _FewSlopes(Rounds):
    """A master that is infeasible proves nothing, so it then seeks the least violation instead."""

    is_relaxation, is_restriction = False, True

    def __init__(self, layout: _SlopeMatrix, insist: bool) -> None:
        super().__init__(model := layout.model)
        self._layout, self._symbols = layout, model.symbols.fork()
        self._groups = {g: _rows_of(layout, self._symbols, g) for g in model.groups if g.is_affine}
        matrix = sp.csr_array(sp.vstack([part.matrix for part in self._groups.values()]))
        if not matrix.nnz:
            raise GiveUp
        self._sums = sums = Recurrence(matrix)
        owners = np.repeat(list(self._groups), [len(part.rows) for part in self._groups.values()])
        self._places = {group: np.flatnonzero(owners == group) for group in self._groups}
        self._is_pinned = np.zeros(sums.rows.shape[0], dtype=bool)
        self._is_pinned[sums.place[[group.is_equality for group in owners]]] = True
        self._pricing = _Pricing(layout, sums, self._is_pinned)
        self._active = layout.recent(1)  # marks the slopes that the master has
        self._stuck_at = -1  # their number when the master was last infeasible
        self._budget = np.inf if insist else layout.trial_budget

    @cached_property
    def _sizes(self) -> np.ndarray:
        """For each row, its rules' terms where they are as large as any row's constant asks."""
        sums, height, groups = self._sums, self._active.shape[0], self._groups.values()
        rows = Rows.of_matrix(sums.rows[sums.place])
        weights, moves = rows.terms(rows.key < height).largest, rows.largest
        usual = Rows.stack([part.at_center.take(part.rows) for part in groups])
        constants = usual.terms((usual.key == 0) & np.isfinite(usual.weight)).largest
        weights[weights == 0] = 1.0
        return weights * ((moves + constants) / weights).max()

    def run(self, settings: Settings) -> Outcome | None:
        if self._is_pinned.any():  # the first master must be able to meet the equalities
            try:
                self._grow(self._pricing.best(np.ones((2, len(self._is_pinned))), settings)[1])
            except OutOfTime:
                return Outcome(cp.USER_LIMIT)
        return super().run(settings)

    def _grow(self, slopes: sp.sparray) -> bool:
        """Give the master these slopes too. False if it had them all."""
        before, self._active = self._active.nnz, sp.csr_array(self._active + slopes)
        self._active.sort_indices()
        return self._active.nnz > before

    def solve(self, settings: Settings) -> Outcome:
        master = Master(self.model, self._symbols)
        program, slopes = master.program, cp.Variable(self._active.nnz)
        program.leave_out(self._layout.slopes)
        worst, violations = self._worst_cases(program, program.sources.rows(slopes)), []
        for group, expansion in self.model.expanded():
            if not group.is_affine:
                master.add(group, expansion.bound(program))
                continue
            part = self._groups[group]
            rest = affine(self._symbols, part.at_center, expansion.sets)
            rows = replace(rest, equality=group.is_equality).bound(program)
            if not group.is_equality:
                rows += worst.take(self._places[group]).collect(part.rows, rows.size)
            if not (self.is_restriction or group.is_equality or group.is_objective):
                violations.append(program.variables(len(part.rows), nonneg=True))
                amounts = violations[-1].scale(self._sizes[self._places[group]])
                rows -= amounts.collect(part.rows, rows.size)
            master.add(group, rows)
        if not self.is_restriction:
            total = Rows.stack([Rows.zeros(1), *violations])
            master.minimize(total.collect(np.zeros(total.size, dtype=np.int64), 1))
        outcome = master.solve(settings if self.is_restriction else settings.aside())
        if outcome.has_point:
            self._slopes = filled(self._active, known_value(slopes))
            self._layout.store(self._slopes)
        return outcome

    def _worst_cases(self, program: Program, slopes: Rows) -> Rows:
        """What the uncertainty can add to each row that holds a rule."""
        sums, box, (height, width) = self._sums, self._layout.box, self._active.shape
        (row, col), entry = self._active.nonzero(), np.arange(width)
        row, col = np.append(row, height + entry), np.append(col, entry)
        moves = Rows.stack([slopes, Rows.constant(box.up + box.down > 0)])
        both = Coefficients(height + width, row, col, moves)
        carried = sums.times(both, np.ones(len(self._is_pinned), dtype=bool))
        self._budget -= self._layout.round_cost(slopes.size + carried.steps.size)
        if self._budget < 0:
            raise GiveUp

        cells, count = carried.cells, carried.steps.size
        is_free = np.ones(count, dtype=bool)
        is_free[cells.y.key[self._is_pinned[cells.row]]] = False
        free = np.flatnonzero(is_free)
        rise, fall = (program.variables(len(free), True).collect(free, count) for _ in range(2))
        net = rise - fall
        program.zero(net - net.premultiply(carried.ties) - carried.steps)
        sizes = (rise + fall).take(cells.y.key).scale(np.abs(cells.y.weight))
        worst = self._carried(program, sizes.collect(cells.row, cells.size)).take(sums.place)
        if (tilt := (box.up - box.down) / 2).any():
            tilts = self._carried(program, carried.of(net).dot(tilt))
            worst += tilts.take(sums.place).scale(sums.sign)
        return worst

    def _carried(self, program: Program, totals: Rows) -> Rows:
        """From one period to the next, few of the terms of a row's worst case change."""
        links = self._sums.links
        links = sp.csr_array(sp.diags_array(1.0 * (np.diff(links.indptr) == 1)) @ abs(links))
        linked = np.union1d(*links.nonzero())
        if not len(linked) or not len(totals.row):
            return totals
        steps = remainders(totals, links).take(linked)
        variables = program.recurrence(links[linked][:, linked], steps)
        return totals.terms(~np.isin(totals.row, linked)) + variables.collect(linked, totals.size)

    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        if not outcome.optimal:
            raise GiveUp  # its multipliers bound nothing
        weights, box, sense = self._weights(outcome), self._layout.box, self.model.sense
        moves = sp.csr_array(self._sums.rows @ sp.vstack([self._slopes, sp.eye_array(len(box.up))]))
        rises, falls = weights @ moves.maximum(0), -(weights @ moves.minimum(0))
        now = box.up * (rises[0] + falls[1]) + box.down * (falls[0] + rises[1])
        least, slopes = self._pricing.best(weights, settings)
        gains = np.maximum(now - least, 0.0)
        allowed = _GAP * now.sum() + _NOISE * abs(outcome.value)
        wanted = sp.diags_array(1.0 * (gains > allowed / len(gains)))
        grown = gains.sum() > allowed and self._grow(slopes @ wanted > 0)
        if grown and self.count > 1:
            # An LP names one period for each entry, where the remedy is often spread over many.
            self._grow(self._layout.recent(2 ** min(self.count, _MOST_DOUBLINGS)) @ wanted > 0)
        if self.is_restriction:
            self.prove(outcome.value - sense * gains.sum())
            return None if grown else outcome
        if sense * outcome.value - gains.sum() > _VIOLATED:
            return Outcome(cp.INFEASIBLE, np.float64(sense * np.inf), stats=outcome.stats)
        self.is_restriction = not grown or sense * outcome.value <= _NOISE
        return None

    def _weights(self, outcome: Outcome) -> np.ndarray:
        """The multipliers of the upper and of the lower limits on each distinct sum."""
        weights = np.zeros(len(self._sums.place))
        for group, part in self._groups.items():
            if group.is_objective:
                weights[self._places[group]] = float(self.is_restriction)
            elif len(part.rows) and not group.is_equality:
                if not all(place in outcome.duals for place in group.places):
                    raise GiveUp
                duals = np.concatenate([np.ravel(outcome.duals[p]) for p in group.places])
                weights[self._places[group]] = np.maximum(duals[part.rows], 0.0)
        sums, size = self._sums, len(self._is_pinned)
        sides = [weights * (sums.sign == sign) for sign in (1, -1)]
        return np.array([np.bincount(sums.place, side, size) for side in sides])

    def widen(self, outcome: Outcome, settings: Settings) -> bool:
        if outcome.status != cp.INFEASIBLE:
            raise GiveUp
        if not self.is_restriction and not self._is_pinned.any():
            return False  # no slope enters the rows that it could not meet
        if not self.is_restriction or self._stuck_at == self._active.nnz:
            raise GiveUp
        self.is_restriction, self._stuck_at = False, self._active.nnz
        return True


def solve_by_slopes(model: Model, settings: Settings, insist: bool = True) -> Outcome | None:
    """The outcome, or None where the method does not apply, or a trial has cost too much."""
    if not settings.is_conic or (layout := _SlopeMatrix.of(model)) is None:
        return None
    try:
        return _FewSlopes(layout, insist).run(settings)
    except GiveUp:
        return None


def prefers_slopes(model: Model) -> bool:
    """Whether the rules have so many periods that a few rounds cost less than half the whole."""
    slopes = sum(len(t.pieces.row) for t in model.symbols.terms.items if t.kind is Kind.RULE)
    if slopes < _LARGE or (layout := _SlopeMatrix.of(model)) is None:
        return False
    first = layout.round_cost(3 * layout.recent(1).nnz)  # the rows have two for each of those
    return _LIKELY_ROUNDS * first <= layout.trial_budget
