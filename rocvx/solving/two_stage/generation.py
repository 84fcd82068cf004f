"""Column-and-constraint generation (Zeng and Zhao 2013).

A master problem gives each scenario so far a response of its own, which bounds the optimum from
below. A search then finds a scenario that its first stage serves worse, or proves that none exists.
"""

from __future__ import annotations

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy import Snapshot
from rocvx.algebra.rows import Rows
from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.settings import Settings
from rocvx.counterpart.expansion import expand
from rocvx.counterpart.model import Model
from rocvx.counterpart.parser.symbols import SHIFT, Symbols
from rocvx.counterpart.rules.two_stage import TwoStage
from rocvx.expressions.rules.tree import combinations
from rocvx.solving.master import Master
from rocvx.solving.progress import note
from rocvx.solving.two_stage.polytopes import fixed
from rocvx.solving.two_stage.response import attach
from rocvx.solving.two_stage.search import OutOfTime, Search, farthest
from rocvx.solving.two_stage.stage import Stage

_MOST_STARTS = 64
_FEW_VERTICES = 2_000  # so few that a master problem can hold them all
_SAFE_POINT_SHARE = 0.5  # of a time limit, at most, for the affine rule that stands in reserve


def has_two_stages(model: Model) -> bool:
    return any(isinstance(expansion, TwoStage) for expansion in model.expansions)


def solve_in_two_stages(model: Model, settings: Settings) -> Outcome | None:
    """At a time limit, the best first stage that is proved safe, and a bound on the optimum."""
    return _Generation(model).run(settings) if has_two_stages(model) else None


class _Generation:
    def __init__(self, model: Model) -> None:
        self._model, self._sense = model, model.sense
        parts = [part for part in model.parts() if isinstance(part[1], TwoStage)]
        self._goal = next((group for group, _ in parts if group.is_objective), None)
        self._groups = [group for group, _ in parts if not group.is_objective]
        cost = self._goal.form if self._goal else Rows.zeros(1)
        constraints = [(group.form, group.is_equality) for group in self._groups]
        self._stage = stage = Stage.of(model.symbols, cost, constraints)
        given = {u: own for _, expansion in parts for u, own in expansion.sets.items()}
        self._sets = {u: fixed(given[u]) for u in stage.inputs}
        for uncertain, own in self._sets.items():
            if not np.isfinite(own._extent()).all():
                raise stage.rules[0].refuse(
                    f"which needs a bounded set, and that of `{uncertain.name()}` is not. "
                    'Intersect it with an rx.Box, or use rule="affine".'
                )
        sets = list(self._sets.values())
        self._scenarios = [np.concatenate([own._center for own in sets])]
        axes = np.random.default_rng(0).permutation(len(self._scenarios[0]))[: _MOST_STARTS // 2]
        ways = sp.eye_array(len(self._scenarios[0]), format="csr")[axes].toarray()
        self._starts = list(np.unique([farthest(sets, y) for y in (*ways, *-ways)], axis=0))
        self._is_centered = any(any(each.rules.values()) for each in model.statements)
        self._safe: tuple[Outcome, Snapshot] | None = None
        self._bound: float | None = None

    def run(self, settings: Settings) -> Outcome:
        if settings.relaxes:
            raise self._stage.rules[0].refuse(
                "which takes no solve_relaxation. Declare the variables as continuous instead."
            )
        if settings.solver is None and not settings.options:
            settings = replace(settings, prefer="simplex")  # a vertex has exact zeros
        if math.isfinite(settings.deadline):
            self._offer(self._affine(settings.within(_SAFE_POINT_SHARE * settings.remaining)))
        try:
            outcome = self._generate(settings)
        except OutOfTime:
            if self._safe is None:
                return Outcome(cp.USER_LIMIT, bound=self._bound)
            self._safe[1].restore()
            outcome = replace(self._safe[0], status=cp.USER_LIMIT, bound=self._bound, duals={})
        if outcome.has_point:
            attach(self._model, self._stage.split(np.array(self._scenarios)))
        return outcome

    def _generate(self, settings: Settings) -> Outcome:
        while True:
            outcome = self._master(settings)
            if outcome.hit_limit:
                raise OutOfTime
            if outcome.unbounded and self._widen(settings):
                continue
            if not outcome.solved:
                return outcome
            self._bound = outcome.value
            self._show()
            numbers = self._stage.numbers(self._sets)
            search = Search(numbers, list(self._sets.values()), self._scenarios)
            if self._goal and self._is_centered:  # the response at the centre may not be the best
                search.promise = max(search.promise, self._sense * outcome.value)
            found = search.by_ascent(self._starts) or search.exactly(settings)
            if not found:
                return self._confirmed(outcome, search, settings)
            if self._goal and search.worst and not search.worst.violation:
                cost = max(search.worst.cost, search.promise)
                self._offer(replace(outcome, value=self._sense * cost))
            self._scenarios += found

    def _confirmed(self, outcome: Outcome, search: Search, settings: Settings) -> Outcome:
        """The second stage, solved afresh in each scenario, must bear the master problem out."""
        gap = abs(search.promise - self._sense * outcome.value) if self._goal else 0.0
        if self._goal:
            outcome = replace(outcome, value=np.float64(self._sense * search.promise))
        if search.is_served and gap <= settings.tolerance * search.size:
            return outcome
        reason = (
            "Solved afresh, the second stage does not quite meet its constraints or its cost. Look "
            "for numbers of very unlike size within one row, such as a big-M."
        )
        return replace(outcome, status=cp.OPTIMAL_INACCURATE, reason=reason)

    def _widen(self, settings: Settings) -> bool:
        """After an unbounded master, add scenarios. False if the model itself is unbounded."""
        known = {point.tobytes() for point in self._scenarios}
        new = [point for point in self._starts if point.tobytes() not in known]
        if not new:
            lists = [own._corners(_FEW_VERTICES) for own in self._sets.values()]
            few = [points for points in lists if points is not None]
            if len(few) == len(lists) and math.prod(map(len, few)) <= _FEW_VERTICES:
                new = [p for p in np.hstack(combinations(few)) if p.tobytes() not in known]
            elif not self._affine(settings).unbounded:
                raise SolveError(
                    "The first stage is unbounded in the scenarios so far, and the set has too "
                    "many vertices to try. Give the first-stage variables bounds."
                )
        self._scenarios += new
        return bool(new)

    def _offer(self, outcome: Outcome) -> None:
        """Keep the point now in the variables if it is the best safe one so far."""
        if outcome.has_point and (
            self._safe is None or self._sense * (outcome.value - self._safe[0].value) < 0
        ):
            self._safe = outcome, Snapshot(self._model.variables)

    def _show(self) -> None:
        safe = f", best safe {self._safe[0].value:.6g}" if self._safe else ""
        note(f"{len(self._scenarios)} scenarios, bound {self._bound:.6g}{safe}")

    def _centered(self, symbols: Symbols) -> Rows:
        """The rows at the centre, where the response is the one that `nominal` means."""
        nodes = zip(self._stage.columns, self._stage.rules, strict=False)
        center = {t: symbols.sources.rows(t.expression.policy.center(rule)) for t, rule in nodes}
        return self._stage.at(symbols, self._scenarios[0], center)

    def _master(self, settings: Settings) -> Outcome:
        symbols = self._model.symbols.fork()
        copies = [self._centered(symbols)]
        copies += [self._stage.at(symbols, point, {}) for point in self._scenarios[1:]]
        master = Master(self._model, symbols)
        return self._solve(master, copies, settings)

    def _affine(self, settings: Settings) -> Outcome:
        """The model with affine responses. Its first stage is safe, whatever else is found."""
        symbols, stage = self._model.symbols.fork(), self._stage
        keys = [(t.start + np.arange(t.expression.size)) << SHIFT for t in stage.leaves]
        features, rules = np.concatenate([[0], *keys]), {}
        for term in stage.columns:
            size = term.expression.size
            slopes = symbols.sources.rows(cp.Variable(size * len(features))).key
            row = np.repeat(np.arange(size), len(features))
            rules[term] = Rows.build(size, row, slopes | np.tile(features, size), np.ones(len(row)))
        rows, centered = stage.responding(symbols, rules), self._centered(symbols)
        master = Master(self._model, symbols)
        worst = Rows.zeros(rows.size)
        for equal in False, True:
            if len(places := np.flatnonzero(stage.equal == equal)):
                expansion = expand(symbols, rows.take(places), self._sets, equal)
                worst += expansion.bound(master.program).collect(places, rows.size)
        return self._solve(master, [centered, worst], settings)

    def _solve(self, master: Master, copies: list[Rows], settings: Settings) -> Outcome:
        """With the model's other rows, and these copies of the second stage's."""
        program, stacked, size = master.program, Rows.stack(copies), self._stage.rows.size
        for group, expansion in self._model.parts():
            if not isinstance(expansion, TwoStage):
                master.add(group, expansion.bound(program))

        def of_all(start: int, count: int) -> Rows:
            return stacked.take(size * np.arange(len(copies))[:, None] + start + np.arange(count))

        if self._goal:
            cost = program.variables(1)
            program.nonpositive(of_all(0, 1) - cost.take(np.zeros(len(copies), dtype=np.int64)))
            master.add(self._goal, cost)
        start = 1
        for group in self._groups:
            count = group.form.size
            master.add(group, of_all(start, count), np.tile(np.arange(count), len(copies)))
            start += count
        program.nonpositive(of_all(start, size - start))
        return master.solve(settings)
