"""Rounds of cuts on one master problem."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows
from rocvx.cone.attempts import solve_program
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer
from rocvx.cone.settings import Settings
from rocvx.counterpart.model import Model
from rocvx.solving.master import Master
from rocvx.solving.methods.pool import Pool, Violation

_INTEGER_CUTS = 500  # each round is a whole branch-and-bound, so give up sooner
_ARTIFICIAL_BOUNDS = 1e4, 1e7, 1e10  # on each column, in its own units
_MARGIN_ROUNDS = 8
_FEW_CUTS = 100
_SETTLING = 1 / 3  # the second round's cuts against the first's, where worst cases settle soon


class CutSearch:
    """The master problem with its cuts so far, and the best point that has met every row."""

    def __init__(
        self, model: Model, chosen: list[bool], settings: Settings, on_trial: bool = False
    ) -> None:
        """`chosen` marks the groups that take cuts. The others keep their counterpart.

        A search `on_trial` gives up where the rows' worst cases do not settle at once.
        """
        self._model, self._rounds, self._on_trial = model, 0, on_trial
        self._counts: list[int] = []  # of the cuts of each round
        self._master = master = Master(model)
        self._pools: list[Pool] = []
        for (group, expansion), takes_cuts in zip(model.parts(), chosen, strict=True):
            if not takes_cuts:
                master.add(group, expansion.bound(master.program))
            elif group.is_objective:
                level = master.program.variables(1)
                master.add(group, expansion.outer + level)
                self._pools.append(Pool(group, expansion, -level))
            else:
                self._pools.append(Pool(group, expansion, expansion.outer))
        master.compile([t for pool in self._pools for t in pool.terms], settings)
        self._is_integer = self._master.cone_program.is_mixed_integer
        # With integers a slack row can still decide the optimum, and each round is dear: keep all.
        variables = sum(variable.size for variable in model.variables)
        self._batch = 2**62 if self._is_integer else 50 + 3 * variables
        self._is_thinned = False
        self._best: tuple[float, Answer] | None = None
        self._bound: float | None = None
        self._load(settings)

    def _load(self, settings: Settings) -> None:
        cuts = Rows.stack([pool.cuts for pool in self._pools])
        program = self._master.cone_program.with_inequalities(*self._master.inequalities(cuts))
        self._live = Live(program, settings)
        self._units = self._master.units(self._live.units)
        self._pool_of = np.repeat(np.arange(len(self._pools)), [p.cuts.size for p in self._pools])

    def run(self, settings: Settings, rounds: int) -> Outcome | None:
        """Rounds of cuts, until an optimum or a limit. It can be called again after a limit."""
        bounds, bound = list(_ARTIFICIAL_BOUNDS), None
        while self._rounds < rounds:
            self._rounds += 1
            answer = self._within(bound, settings) if bound else self._live.solve(settings)
            if answer.status == cp.USER_LIMIT:
                return self._at_limit(answer, is_relaxation=bound is None)
            if answer.status == cp.INFEASIBLE and bound is None:
                return self._master.store(replace(answer, z=None))
            if answer.status != cp.OPTIMAL:
                # An unbounded relaxation has no point to cut off. Find some within wide bounds.
                if not bounds:
                    return None
                bound = bounds.pop(0)
                continue
            if bound is None:
                self._bound = self._master.cone_program.objective(answer.point)
            violations = self._judge(answer)
            if not any(each.broken.any() for each in violations):
                if bound is None and self._live.confirm(settings):
                    return self._optimum(answer)
                bound = None
            elif not self._cut(violations, settings):
                return None
        return None

    def seek_safe_point(self, settings: Settings) -> None:
        """Solve with a margin on each row that was broken, until a solution breaks none."""
        margins = [np.zeros(pool.expansion.base.size) for pool in self._pools]
        for _ in range(_MARGIN_ROUNDS):
            cuts = Rows.stack([pool.cuts for pool in self._pools])
            A, b = self._master.inequalities(cuts)
            b -= np.concatenate([m[p.piece] for p, m in zip(self._pools, margins, strict=True)])
            program = self._master.cone_program.with_inequalities(A, b)
            answer = solve_program(program, settings.within(settings.remaining / 3))
            if answer.x is None:
                margins = [margin / 2 for margin in margins]
                continue
            violations = self._judge(answer)
            if self._best or not self._cut(violations, settings):
                return
            for margin, each in zip(margins, violations, strict=True):
                margin += 2 * np.where(each.broken, each.excess, 0.0)

    def _within(self, bound: float, settings: Settings) -> Answer:
        units = np.where(self._live.units > 0, self._live.units, 1.0)
        each = sp.diags_array(1 / units, format="csr")
        box = sp.vstack([each, -each], format="csr"), np.full(2 * len(units), bound)
        return solve_program(self._live.program.with_inequalities(*box), settings)

    def _judge(self, answer: Answer) -> list[Violation]:
        """Each pool's violation. The point is kept if it is safe and the best so far."""
        values = self._master.values(answer.point)
        violations = [pool.violation(values, self._units) for pool in self._pools]
        value, is_safe = self._master.cone_program.objective(answer.point), True
        for pool, each in zip(self._pools, violations, strict=True):
            if pool.group.is_objective:
                value += each.excess.max()
            else:
                is_safe &= not each.broken.any()
        if is_safe and value < (self._best[0] if self._best else np.inf):
            self._best = value, replace(answer, z=None)
        return violations

    def _cut(self, violations: list[Violation], settings: Settings) -> bool:
        """Add cuts. False if none helps, as where a set is unbounded or the solver inexact."""
        if not any(v.new.any() for v in violations) or any(
            np.isposinf(v.excess).any() for v in violations
        ):
            return False
        pairs = list(zip(self._pools, violations, strict=True))
        crowded = [pair for pair in pairs if len(pair[0].piece) > 2 * self._batch]
        thins, self._is_thinned = bool(crowded) and not self._is_thinned, True
        for pool, violation in crowded if thins else []:
            pool.thin(violation, self._batch)
        added = [pool.extend(violation, self._batch) for pool, violation in pairs]
        self._counts.append(sum(rows.size for rows in added))
        if self._on_trial and self._is_unsettled():
            return False
        A, b = self._master.inequalities(Rows.stack(added))
        if thins or not self._live.suits(A):
            self._load(settings)
        else:
            self._live.add_rows(A, b)
            owners = np.repeat(np.arange(len(added)), [rows.size for rows in added])
            self._pool_of = np.append(self._pool_of, owners)
        extra = sum(len(pool.piece) - pool.expansion.base.size for pool in self._pools)
        return not (self._is_integer and extra > _INTEGER_CUTS)

    def _is_unsettled(self) -> bool:
        first, *later = self._counts
        return len(later) == 1 and later[0] > max(_FEW_CUTS, _SETTLING * first)

    def _optimum(self, answer: Answer) -> Outcome:
        """A row's dual is the sum of those of its cuts."""
        if answer.z is None:
            return self._store(answer)
        at = self._master.cone_program.cones.linear
        cuts = slice(at, at + len(self._pool_of))
        outcome = self._store(replace(answer, z=np.delete(answer.z, cuts)))
        duals = dict(outcome.duals)
        for number, pool in enumerate(self._pools):
            if not pool.group.is_objective:
                own, owner = answer.z[cuts][self._pool_of == number], pool.expansion.owner
                duals |= pool.group.duals(own, owner[pool.piece])
        return replace(outcome, duals=duals)

    def _at_limit(self, answer: Answer, is_relaxation: bool) -> Outcome:
        if answer.x is not None:
            self._judge(answer)
        if is_relaxation and answer.bound is not None:
            self._bound = answer.bound if self._bound is None else max(self._bound, answer.bound)
        point = self._best[1] if self._best else Answer(cp.USER_LIMIT, stats=answer.stats)
        return self._store(replace(point, status=cp.USER_LIMIT, bound=self._bound, reason=""))

    def _store(self, answer: Answer) -> Outcome:
        outcome = self._master.store(answer)
        if outcome.has_point and any(pool.group.is_objective for pool in self._pools):
            return replace(outcome, value=self._model.worst_objective())
        return outcome
