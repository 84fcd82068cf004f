"""The master problem of two stages: the first stage, and what is known so far of the second.

A scenario enters as a cut, which is one row (Van Slyke and Wets 1969), or as a copy of the whole
second stage (Zeng and Zhao 2013). A cut is cheap, and a copy is exact at every first stage.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, or_ones
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer, ConeProgram
from rocvx.cone.settings import Settings
from rocvx.counterpart.expansion import expand
from rocvx.counterpart.parser.symbols import SHIFT, Symbols
from rocvx.solving.master import Master
from rocvx.solving.two_stage.adversary import Adversary, Cuts
from rocvx.solving.two_stage.proofs import neighbourhoods
from rocvx.solving.two_stage.recourse import NO_LIMIT, Recourse
from rocvx.solving.two_stage.stage import TwoStages

# Each is measured against the sum of the sizes of the terms that were added up.
_CANCELLED = 1e-11  # a coefficient of a cut that rounding has left
_ROUNDING = 1e-14  # the same for a constant, and the least amount by which a cut counts as broken
_SLACK = 1e-6  # a cut with more slack is not about to bind


class _Added(NamedTuple):
    """Rows A x − b. Each is the sum of the second stage's rows that its line of `prices` gives.

    `bounds_cost` marks the cuts that hold θ.
    """

    A: sp.csr_array
    b: np.ndarray
    prices: sp.csr_array
    bounds_cost: np.ndarray

    def take(self, rows: np.ndarray) -> _Added:
        return _Added(*(field[rows] for field in self))

    def then(self, more: _Added) -> _Added:
        A = sp.vstack([_widened(self.A, more.A.shape[1]), more.A], format="csr")
        prices = sp.vstack([self.prices, more.prices], format="csr")
        bounds_cost = np.append(self.bounds_cost, more.bounds_cost)
        return _Added(A, np.append(self.b, more.b), prices, bounds_cost)

    def excess(self, x: np.ndarray) -> np.ndarray:
        """By how much x breaks each row, against the size of its terms."""
        sizes = abs(self.A) @ np.abs(x) + np.abs(self.b)
        return (self.A @ x - self.b) / or_ones(sizes)


def _start_master(
    stages: TwoStages,
    symbols: Symbols,
    copies_in: Callable[[Program], list[Rows]],
    cost: Rows,
    weight: float,
) -> Master:
    """A master with the model's other rows, and some copies of the second stage's.

    `cost` stands for the second stage in the objective. It is at least `weight` times each copy's.
    """
    master = Master(stages.model, symbols)
    copies = copies_in(master.program)
    stacked, size = Rows.stack(copies), copies[0].size

    def of_all(start: int, count: int) -> Rows:
        return stacked.take(size * np.arange(len(copies))[:, None] + start + np.arange(count))

    start, to_all = 1, np.zeros(len(copies), dtype=np.int64)
    master.program.nonpositive(of_all(0, 1).scale(weight) - cost.take(to_all))
    for group, expansion in stages.model.expanded():
        if group not in stages.groups:
            master.add(group, expansion.bound(master.program))
        elif group.is_objective:
            master.add(group, stages.goal.certain + cost)
        else:
            count = group.form.size
            master.add(group, of_all(start, count), np.tile(np.arange(count), len(copies)))
            start += count
    master.program.nonpositive(of_all(start, size - start))
    return master


def solve_with_affine_rule(
    stages: TwoStages, recourse: Recourse, most_slopes: float, settings: Settings
) -> Outcome:
    """A restriction of the model: its responses are affine, and see the nearest entries of ξ."""
    stage, symbols, width = stages.stage, stages.model.symbols.fork(), recourse.W.shape[1]
    column = entry = np.zeros(0, dtype=np.int64)
    for marks in neighbourhoods(abs(recourse.W[1:]), stage.pattern[1:]):
        if marks.nnz <= most_slopes:
            column, entry = marks.nonzero()
    inputs = np.concatenate([t.start + np.arange(t.expression.size) for t in stage.leaves]) << SHIFT
    unknowns = symbols.sources.rows(cp.Variable(width + len(column))).key  # the bases, then slopes
    keys = unknowns | np.append(np.zeros(width, dtype=np.int64), inputs[entry])
    rule = Rows.build(width, np.append(np.arange(width), column), keys, np.ones(len(keys)))
    given = {t: rule.take(np.arange(width)[stage.entries(t)]) for t in stage.columns}
    rows, centered = stage.responding(symbols, given), stage.at_center(symbols, recourse.center)
    expansions = [
        (expand(symbols, rows.take(places), stages.value_sets, is_equality), places)
        for is_equality in (False, True)
        if len(places := np.flatnonzero(stage.equal == is_equality))
    ]

    def copies_in(program: Program) -> list[Rows]:
        worst = [part.bound(program).collect(places, rows.size) for part, places in expansions]
        return [centered, Rows.total(worst)]

    cost = symbols.sources.rows(cp.Variable(1))
    master = _start_master(stages, symbols, copies_in, cost, 1.0)
    return master.solve(settings.aside(with_gaps=True))


class Relaxation:
    """The master as a cone program that grows. A point x is in that program's columns.

    It starts with a copy of the second stage at the centre, whose cost no statistic of the costs
    can be below. The adversary says which columns θ it has beside those.

    Attributes
    ----------
    base : ConeProgram
        The master before any cut or further copy.
    linked : ndarray
        The columns that the second stage depends on.
    is_stuck : bool
        Whether the latest rows were none, or the solver's tolerance kept them from taking effect.
    """

    def __init__(self, stages: TwoStages, adversary: Adversary, settings: Settings) -> None:
        stage, symbols = stages.stage, stages.model.symbols.fork()
        recourse, costs = adversary.recourse, adversary.costs
        self._cells, self._recourse = stage.cells, recourse
        theta = symbols.sources.rows(cp.Variable(len(costs)))
        total = theta.scale(costs).collect(np.zeros(len(costs), dtype=np.int64), 1)
        centered = stage.at_center(symbols, recourse.center)
        master = _start_master(stages, symbols, lambda _: [centered], total, stages.goal.weight)
        self._master, at_center = master, centered.take(np.zeros(1, dtype=np.int64))
        master.program.nonpositive(-theta.take(np.flatnonzero(adversary.nonneg)))
        self.base = master.compile([self._cells.coefficients, theta, at_center], settings)
        self._groups = [group for group in stages.groups if not group.is_objective]
        self._slopes, constants = master.inequalities(self._cells.coefficients)
        self._constants = (-constants).clip(-NO_LIMIT, NO_LIMIT)
        self._at_center, self._theta = master.inequalities(at_center), master.inequalities(theta)[0]
        self.linked = np.unique(self._slopes.indices)
        self._width, height = len(self.base.c), len(recourse.equal)
        none = _Added(self._slopes[:0], np.zeros(0), sp.csr_array((0, height)), np.zeros(0, bool))
        self._equalities = self._inequalities = none
        self._newest = none  # the cuts since the latest solve
        self._origin = np.zeros(self._width)  # from which the solver measures x
        self._live: Live | None = None  # None where the program must be built anew
        self._latest: Answer | None = None
        self._is_current = False  # whether `_latest` is an optimum of the program as it now is
        self._is_relaxed = self.is_stuck = False
        self._fixed: np.ndarray | None = None

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """What `Recourse.fix` takes."""
        return self._slopes @ x + self._constants

    def promises(self, x: np.ndarray) -> np.ndarray:
        """The values of θ."""
        return self._theta @ x

    def first_cost(self, x: np.ndarray) -> float:
        """The objective without θ."""
        rest = x.copy()
        rest[self._theta.indices] = 0.0
        return self.objective(rest)

    def objective(self, x: np.ndarray) -> float:
        return self.base.objective(x) + self.base.offset

    def center_cost(self, x: np.ndarray) -> float:
        """That of the master's own response at the centre."""
        A, b = self._at_center
        return float((A @ x - b)[0])

    def add_cuts(self, cuts: Cuts, every: bool = False) -> int:
        """Add those that the latest solution breaks, or `every` one. It gives their number."""
        cells, weights = self._cells, cuts.weights
        prices = weights @ cuts.prices
        shares, moving = prices[:, cells.row], np.flatnonzero(cells.column > 0)
        rays = cuts.points[:, 0] == 0
        if rays.any():
            shares = (weights @ (cuts.prices * ~rays[:, None]))[:, cells.row]
        products = cuts.prices[:, cells.row[moving]] * cuts.points[:, cells.column[moving]]
        shares[:, moving] = weights @ products
        sizes, slopes = np.abs(shares), self._slopes[:, self.linked]
        sizes[:, moving] = weights @ np.abs(products)
        A, b = shares @ slopes, -(shares @ self._constants)
        A[np.abs(A) <= _CANCELLED * (sizes @ abs(slopes))] = 0.0
        b[np.abs(b) <= _ROUNDING * (sizes @ np.abs(self._constants))] = 0.0
        distinct = np.unique(np.column_stack([A, b, cuts.on_theta]), axis=0, return_index=True)[1]
        A = sp.csr_array(A)
        A = sp.csr_array((A.data, self.linked[A.indices], A.indptr), (len(b), len(self.base.c)))
        A = _widened(A + sp.csr_array(cuts.on_theta) @ self._theta, self._width)
        new = _Added(A, b, sp.csr_array(prices), np.abs(cuts.on_theta).sum(axis=1) > 0).take(
            distinct
        )
        if not every and self._latest is not None and self._latest.x is not None:
            new = new.take(new.excess(self._padded(self._latest.x)) > _ROUNDING)
        if len(new.b):
            # The units were fitted to the rows so far, and say nothing of a column in none of them.
            known = np.isin(new.A.indices, self._inequalities.A.indices).all()
            if self._live is not None and known:
                self._live.add_rows(new.A, new.b - new.A @ self._origin)
            else:
                self._live = None
            self._inequalities, self._newest = self._inequalities.then(new), self._newest.then(new)
            self._is_current = False
        return len(new.b)

    def add_copy(self, point: np.ndarray) -> None:
        """Give a scenario a response of its own, whose cost is at most the first entry of θ."""
        cells, W = self._cells, self._recourse.W
        places = cells.row, np.arange(len(cells.row))
        shape = W.shape[0], len(cells.row)
        at = sp.csr_array((np.append(1.0, point)[cells.column], places), shape)
        first = at @ self._slopes - sp.eye_array(W.shape[0], 1) @ self._theta[[0]]
        A, b = sp.hstack([_widened(first, self._width), W], format="csr"), -(at @ self._constants)
        b[np.abs(b) <= _ROUNDING * (abs(at) @ np.abs(self._constants))] = 0.0
        new = _Added(A, b, sp.eye_array(len(b), format="csr"), np.zeros(len(b), dtype=bool))
        equal = self._recourse.equal
        self._equalities = self._equalities.then(new.take(equal))
        self._inequalities = self._inequalities.then(new.take(~equal & (b < NO_LIMIT / 2)))
        self._width += W.shape[1]
        self._origin, self._live, self._is_current = self._padded(self._origin), None, False

    def drop_slack_cuts(self, since: int) -> None:
        """Drop the cuts on the cost that are far from binding, but for the first `since` rows."""
        rows = self._inequalities
        if self._latest is not None and self._latest.x is not None:
            slack = rows.bounds_cost & (rows.excess(self._padded(self._latest.x)) < -_SLACK)
            slack[:since] = False
            self._inequalities, self._live = rows.take(~slack), None

    @property
    def height(self) -> int:
        """The number of inequalities that were added and are still there."""
        return len(self._inequalities.b)

    def broken_by(self, x: np.ndarray) -> np.ndarray:
        """Marks the columns of the newest cuts on feasibility that x breaks."""
        rows = self._newest.take(~self._newest.bounds_cost)
        if len(rows.b):
            rows = rows.take(rows.excess(np.pad(x, (0, rows.A.shape[1] - len(x)))) > _ROUNDING)
        return np.bincount(rows.A.indices, minlength=len(x)) > 0

    def set_integers(self, relaxed: bool, fixed: np.ndarray | None = None) -> None:
        """The integers are now whole, or `relaxed`. They equal `fixed` wherever that is not NaN."""
        self._is_relaxed, self._live, self._is_current = relaxed, None, False
        self._fixed = None if fixed is None else np.where(self.base.integer, fixed, np.nan)

    def recenter(self) -> None:
        """Measure x from the latest solution, so that the solver's tolerances are about that."""
        assert self._latest is not None
        self._origin = self._padded(self._latest.point) * ~self._padded(self.base.integer)
        self._live, self._is_current = None, False

    def _padded(self, values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, self._width - len(values)))

    def _program(self) -> ConeProgram:
        base, width, origin = self.base, self._width, self._origin
        P = None if base.P is None else sp.csc_array(_widened(_widened(base.P, width).T, width))
        integers = self._padded(base.integer), self._padded(base.boolean)
        c, A = self._padded(base.c), sp.csc_array(_widened(base.A, width))
        program = ConeProgram(c, A, base.b, base.cones, *integers, P, base.offset)
        program = program.with_equalities(self._equalities.A, self._equalities.b)
        program = program.with_inequalities(self._inequalities.A, self._inequalities.b)
        if self._fixed is not None:
            whole = np.flatnonzero(~np.isnan(self._fixed))
            picked = sp.eye_array(width, format="csr")[whole]
            program = program.with_equalities(picked, self._fixed[whole])
        if self._is_relaxed:
            program = program.without_integers()
        if not origin.any():
            return program.settled()
        b = program.b - program.A @ origin
        b[np.abs(b) <= _ROUNDING * (abs(program.A) @ np.abs(origin))] = 0.0
        c = program.c if P is None else program.c + P @ origin
        return replace(program, b=b, c=c, offset=base.offset + program.objective(origin)).settled()

    def solve(self, settings: Settings, afresh: bool = False) -> Answer:
        """The answer's x has the first columns only, and its bound includes the offset."""
        if self._latest is None or afresh or not self._is_current:
            if self._live is None:
                program = self._program()
                self._live, self._offset = Live(program, settings), program.offset
            before, answer = self._latest, self._live.solve(settings)
            self._latest = self._restored(answer, self._offset)
            self._is_current = answer.status == cp.OPTIMAL
            self._priced = self._equalities.prices, self._inequalities.prices
            self.is_stuck = before is not None and self._ignores_newest(before, self._latest)
        else:
            self.is_stuck = True
        self._newest = self._newest.take(np.zeros(0, dtype=np.int64))
        return self._narrowed(self._latest)

    def _ignores_newest(self, before: Answer, after: Answer) -> bool:
        """Whether each of the newest cuts is still broken by half as much as it was, or more."""
        if not len(self._newest.b) or before.x is None or after.x is None:
            return False
        A, b = _widened(self._newest.A, self._width), self._newest.b
        then, now = ((A @ self._padded(x) - b).clip(0) for x in (before.x, after.x))
        return bool((now >= then / 2)[then > 0].all())

    def confirm(self, settings: Settings) -> bool:
        """Whether the latest answer is accurate. If not, the next is found more carefully."""
        self._is_current &= (is_accurate := self._live is None or self._live.confirm(settings))
        return is_accurate

    def solve_within(self, radius: float, settings: Settings) -> Answer:
        """See `Live.solve_within`."""
        program = self._program()
        answer = Live(program, settings).solve_within(radius, settings)
        self._latest = self._restored(answer, program.offset)
        return self._narrowed(self._latest)

    def _restored(self, answer: Answer, offset: float) -> Answer:
        """Measured from zero again, and with the fixed integers exactly at their values."""
        x = None if answer.x is None else answer.x + self._origin
        if x is not None and self._fixed is not None:
            whole = np.flatnonzero(~np.isnan(self._fixed))
            x[whole] = self._fixed[whole]
        return replace(answer, x=x, bound=None if answer.bound is None else answer.bound + offset)

    def _narrowed(self, answer: Answer) -> Answer:
        """Without the columns of the copies."""
        width = len(self.base.c)
        x, units = (None if full is None else full[:width] for full in (answer.x, answer.units))
        return replace(answer, x=x, units=units)

    def store(self, answer: Answer, with_duals: bool = False) -> Outcome:
        """Leave an answer in the variables. Its multipliers must be those of the latest solve."""
        if answer.z is None or not with_duals or self.base.is_mixed_integer:
            return self._master.store(replace(answer, z=None, bound=None))
        first, second = self._priced
        ends = np.cumsum([first.shape[0], self.base.cones.linear, second.shape[0]])
        equalities, linear, inequalities, curved = np.split(answer.z, ends)
        outcome = self._master.store(replace(answer, z=np.append(linear, curved), bound=None))
        prices = equalities @ first + inequalities @ second
        start = 1
        for group in self._groups:
            for place, [more] in group.duals(prices[start : start + group.form.size]).items():
                outcome.duals[place] = [outcome.duals.get(place, [0.0])[0] + more]
            start += group.form.size
        return outcome


def _widened(matrix: sp.sparray, width: int) -> sp.csr_array:
    """With columns of zeros on the right."""
    rows = sp.csr_array(matrix)
    return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))
