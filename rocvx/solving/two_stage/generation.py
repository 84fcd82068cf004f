"""Solving two stages in rounds, over any kind of set.

The master's optimum is a lower bound. The adversary attacks a first stage near the master's, which
gives an estimate of its cost and new rows for the master. Once the best estimate meets the bound,
the adversary must prove it, or find a worse scenario. So a local search never ends a solve.

With integers, each solve of the master chooses them, and cheap rounds with those integers fixed
then find the best continuous part. Before that, rounds with relaxed integers gather cuts.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from rocvx.cone.live import stays_in_highs
from rocvx.cone.options import GAP
from rocvx.cone.outcome import Outcome, SolveError
from rocvx.cone.program import Answer
from rocvx.cone.settings import INTEGER_GAP, ROW_TOLERANCE, Settings
from rocvx.solving.methods.rounds import GiveUp, OutOfTime, Rounds
from rocvx.solving.progress import is_watched
from rocvx.solving.two_stage.adversary import Adversary, Finding, Unbounded
from rocvx.solving.two_stage.relaxation import Relaxation, solve_with_affine_rule
from rocvx.solving.two_stage.stage import TwoStages

_NEAR = 1_000  # allowances: within this gap the master's own point is tried, whose zeros are exact
_RELAXED_ENOUGH = 10_000  # allowances: the gap at which the relaxed integers have given enough cuts
_FIRST_GAP = 3e-3  # of the objective, for a master with integers while the bounds are far apart
_LOOSE = 0.6  # of the integers: to choose more of them anew is no quicker than to choose all
_HIDDEN = 10  # allowances: a gap that the master's tolerances may hide
_MOST_RECENTERINGS = 3  # of a master whose tolerances hide a larger gap
_MOST_COPIES = 2_000  # of the second stage, one for each vertex, to settle whether it is unbounded
_RADII = 1e2, 1e4, 1e6, 1e8  # in the master's own units, of the boxes around an unbounded master

# Shares of a time limit.
_BEFORE_RESERVE = 0.6  # without a safe plan, before an affine rule is tried
_MASTER_SHARE = 0.4  # of what is left, for one master with integers
_SAFETY_SHARE = 0.35  # of the time so far, for bounds on plans that may not be the last
_QUIET_SHARE, _QUIET_SECONDS = 0.05, 2.0  # a solve that ends before either needs no safe plan

_SLOPES_A_SECOND = 2_000  # of an affine rule that stands in reserve

_INACCURATE = (
    "Solved afresh, the second stage does not quite meet its constraints or its cost. Look for "
    "numbers of very unlike size within one row, such as a big-M."
)


class _Integers(Enum):
    """How the master treats the integers."""

    NONE = auto()  # the model has none
    RELAXED = auto()  # continuous, to gather cuts at the start
    WHOLE = auto()  # all chosen by branch and bound
    REPAIRED = auto()  # fixed, but for those that made the plan infeasible
    FIXED = auto()  # at the latest choice, while rounds of LPs find the best continuous part


class _Plan(NamedTuple):
    """A point of the master, whose objective is at least `value` and is proved at most `bound`."""

    answer: Answer
    value: float
    bound: float
    allowance: float

    @property
    def is_proved(self) -> bool:
        return self.bound <= self.value + self.allowance


_NO_PLAN = _Plan(Answer(cp.USER_LIMIT), math.inf, math.inf, 0.0)


class Generation(Rounds):
    """Inside, every objective is to be minimized."""

    def __init__(self, stages: TwoStages, adversary: Adversary, settings: Settings) -> None:
        super().__init__(stages.model)
        self._stages, self._adversary = stages, adversary
        self._master = Relaxation(stages, adversary, settings)
        self._answer = _NO_PLAN.answer  # the master's latest
        self._best = self._nearby = _NO_PLAN  # of all, and with the integers as they now are
        self._lower = self._floor = -math.inf  # the latest master's optimum, and the model's bound
        self._excused = 0.0  # a gap that the master's tolerances hide
        self._tried_master = False  # whether the latest attack was on the master's own point
        self._has_cuts = self._has_vertices = self._has_reserve = False
        self._recenterings = 0
        self._boxed: dict[float, np.ndarray] = {}  # the latest point in the box of each radius
        self._start, self._safety_seconds, self._search_seconds = time.monotonic(), 0.0, 0.0

        self._integers = _Integers.NONE
        self._allowed = float(settings.options.get(GAP, 0.0))  # the user's gap
        self._least_gap = max(INTEGER_GAP, self._allowed / 2)
        self._gap = max(_FIRST_GAP, self._least_gap)  # that of the next master with integers
        self._was_cut_short = False  # whether the latest of those ran out of its share of time
        self._added = 0  # cuts and copies since then
        self._loose = np.zeros(0, dtype=bool)  # the integers in the cuts on feasibility since then
        self._height = 0  # of the master when the integers were last switched
        self._choices: set[bytes] = set()  # of the integers, that rounds of LPs have settled
        if self._master.base.is_mixed_integer:
            self._switch(_Integers.RELAXED)

    def _copy_after(self, settings: Settings) -> float:
        """In a warm LP, a copy pays once the cuts of its scenario have cost as many nonzeros."""
        if self._integers is _Integers.RELAXED:
            return math.inf
        if not stays_in_highs(self._master.base, self._for_lp(settings)):
            return 1.0
        return self._adversary.recourse.W.nnz / (1 + len(self._master.linked))

    def _switch(self, integers: _Integers, fixed: np.ndarray | None = None) -> None:
        self._integers, self.is_relaxation = integers, fixed is None
        self._master.set_integers(integers in (_Integers.RELAXED, _Integers.FIXED), fixed)
        self._nearby, self._tried_master, self._height = _NO_PLAN, False, self._master.height

    def _for_lp(self, settings: Settings) -> Settings:
        if self._integers in (_Integers.RELAXED, _Integers.FIXED):  # the options are for integers
            settings = replace(settings, solver=None, options={}, verbose=False)
        if settings.solver is None and not settings.has_own_options:
            return replace(settings, prefer="simplex", strict=False)  # a vertex has exact zeros
        return settings

    def solve(self, settings: Settings) -> Outcome:
        """The outcome's value is the master's proved bound. The variables are left alone."""
        lacks_plan = self.safe_value is None and not self._has_reserve
        if lacks_plan and self._is_past(_BEFORE_RESERVE, settings):
            self.seek_safe_point(settings.within(settings.remaining / 2))
        self._adversary.copy_after = self._copy_after(settings)
        if self._integers in (_Integers.WHOLE, _Integers.REPAIRED):
            answer = self._solve_whole(settings)
        else:
            answer = self._master.solve(self._for_lp(settings))
        self._answer, sense = answer, self.model.sense
        bound = None if answer.bound is None else sense * answer.bound
        if answer.status == cp.USER_LIMIT:
            return Outcome(cp.USER_LIMIT, stats=answer.stats, bound=bound)
        if answer.x is None:
            return self._master.store(answer)
        self._lower = self._master.objective(answer.x)
        if bound is None or self._integers is not _Integers.WHOLE:
            bound = sense * self._lower
        elif self._sets_gap(settings):  # otherwise the user has said what is close enough
            self._lower = sense * bound
        if self.is_relaxation:
            self._floor = max(self._floor, self._lower) if self._sets_gap(settings) else self._lower
        return Outcome(answer.status, bound, stats=answer.stats)

    def _sets_gap(self, settings: Settings) -> bool:
        """Whether the master is a MILP for HiGHS, with no option of the user's but the gap."""
        plain = not settings.options.keys() - {GAP} and settings.solver in (None, cp.HIGHS)
        return plain and self._master.base.is_mixed_integer and self._master.base.is_linear

    def _solve_whole(self, settings: Settings) -> Answer:
        """Early masters need not be solved exactly, and none may use up the time."""
        if not self._sets_gap(settings):
            return self._master.solve(settings, afresh=True)
        if (best := self._best.value) < math.inf:
            self._gap = min(self._gap, (best - self._floor) / (abs(best) or 1) / 4)
        self._gap = max(self._gap, self._least_gap)
        loose = replace(settings, options={GAP: self._gap})
        short = loose.within(_MASTER_SHARE * loose.remaining)
        answer = self._master.solve(short, afresh=True)
        self._was_cut_short = answer.status == cp.USER_LIMIT
        if answer.x is None:
            return self._master.solve(loose, afresh=True) if self._was_cut_short else answer
        if answer.bound is None:  # the gap is then unknown
            return self._master.solve(settings, afresh=True)
        return replace(answer, status=cp.OPTIMAL) if self._was_cut_short else answer

    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        try:
            if self._integers is _Integers.WHOLE:
                return self._price_whole(settings)
            if self._integers is _Integers.REPAIRED:
                return self._try_integers(settings)
            return self._price_continuous(settings)
        except Unbounded:
            is_unbounded = self._is_unbounded(settings)
            return self._master.store(Answer(cp.UNBOUNDED)) if is_unbounded else None

    def _price_whole(self, settings: Settings) -> Outcome | None:
        if self._meets(self._best, self._floor):
            return self._conclude(settings)
        if self._tried_master and not self._added:
            is_exact = self._gap <= self._least_gap or not self._sets_gap(settings)
            if is_exact and not self._was_cut_short:
                return self._unstick(self._best, settings)
            self._gap /= 100
        self._added, self._loose = 0, np.zeros(len(self._answer.point), dtype=bool)
        return self._try_integers(settings)

    def _try_integers(self, settings: Settings) -> Outcome | None:
        """Attack the master's choice, and go on to mend it or to make the most of it."""
        master, x, added = self._master, self._answer.point, self._added
        plan, integer = self._examine(self._answer, settings), master.base.integer
        self._loose |= master.broken_by(x) & integer
        can_repair = self._added > added and 0 < self._loose.sum() < _LOOSE * integer.sum()
        if not integer[master.linked].all():
            self._switch(_Integers.FIXED, x)
            self._nearby = plan
        elif plan.value == math.inf and can_repair:
            self._switch(_Integers.REPAIRED, np.where(self._loose, np.nan, x))
        else:
            self._switch(_Integers.WHOLE)
            self._tried_master = True
        return self._conclude(settings) if self._meets(self._best, self._floor) else None

    def _price_continuous(self, settings: Settings) -> Outcome | None:
        nearby, answer = self._nearby, self._answer
        factor = _RELAXED_ENOUGH if self._integers is _Integers.RELAXED else 1
        is_beaten = self._integers is _Integers.FIXED and self._meets(self._best, self._lower)
        is_stuck = self._master.is_stuck and self._tried_master
        if self._meets(nearby, self._lower, factor) or is_beaten or is_stuck:
            if not self._master.confirm(self._for_lp(settings)):
                return None
            if self._integers is not _Integers.NONE:
                return self._back_to_integers(settings)
            if self._meets(nearby, self._lower):
                return self._conclude(settings)
            return self._unstick(nearby, settings)
        step = self._adversary.step
        self._tried_master = (
            step == 1
            or nearby.value == math.inf
            or self._master.is_stuck
            or self._meets(nearby, self._lower, _NEAR)
        )
        if not self._tried_master:
            answer = replace(answer, x=step * answer.point + (1 - step) * nearby.answer.point)
        self._examine(answer, settings)
        return None

    def _back_to_integers(self, settings: Settings) -> Outcome | None:
        """The cuts that bind keep the master from choosing these integers again for nothing."""
        base, was_fixed = self._master.base, self._integers is _Integers.FIXED
        name = self._answer.point[base.integer].tobytes() if self._answer.x is not None else b""
        if name and name not in self._choices:
            self._choices.add(name)
            self._master.drop_slack_cuts(self._height)
        self._switch(_Integers.WHOLE)
        self._tried_master = was_fixed
        return self._conclude(settings) if self._meets(self._best, self._floor) else None

    def _meets(self, plan: _Plan, lower: float, factor: float = 1.0) -> bool:
        """Whether the plan is within `factor` allowances of a lower bound, beside the gaps."""
        share = 0.0
        if self._integers is not _Integers.NONE:
            share = max(2 * INTEGER_GAP, self._allowed)
        room = factor * plan.allowance + share * abs(plan.value) + self._excused
        return plan.value < math.inf and plan.value - lower <= room

    def _examine(self, answer: Answer, settings: Settings) -> _Plan:
        """Let the adversary attack a point of the master."""
        if self.safe_value is not None and settings.remaining < 2 * self._search_seconds:
            raise OutOfTime  # the check of the answer takes as long as a search
        start, promises = time.monotonic(), self._fix(answer)
        finding = self._adversary.search(promises, settings)
        self._search_seconds = time.monotonic() - start
        plan = self._take(answer, finding)
        if plan.value <= self._nearby.value + plan.allowance * self._tried_master / 2:
            self._nearby = plan
        is_whole = self._integers is not _Integers.RELAXED
        if is_whole and plan.value <= self._best.value + plan.allowance / 2:
            self._best = plan
            self._secure(settings)
        return plan

    def _fix(self, answer: Answer) -> np.ndarray:
        """Give the second stage this first stage. Gives what the master promised of it."""
        self._adversary.recourse.fix(self._master.coefficients(answer.point))
        return self._master.promises(answer.point)

    def _take(self, answer: Answer, finding: Finding) -> _Plan:
        """Give the master what was found, and offer the plan if it is safe."""
        master, x = self._master, answer.point
        every = not self._has_cuts and finding.value < math.inf
        self._has_cuts |= every
        self._added += sum(master.add_cuts(cuts, every) for cuts in finding.cuts)
        self._added += len(finding.copies)
        for point in finding.copies:
            master.add_copy(point)
        # The response at the centre need not be the best there, if the model speaks of it.
        least = master.center_cost(x) if self._stages.is_centered else -math.inf
        first = master.first_cost(x)
        value, bound = first + max(finding.value, least), first + max(finding.bound, least)
        is_safe = bound < math.inf and self._integers is not _Integers.RELAXED
        if is_safe and self.improves(objective := np.float64(self.model.sense * bound)):
            self.offer(replace(master.store(replace(answer, status=cp.OPTIMAL)), value=objective))
        return _Plan(answer, value, bound, finding.allowance)

    def _prove(self, hope: float, slack: float, settings: Settings) -> None:
        """Put in the best plan's place what the adversary can prove of it."""
        plan = self._best
        first = self._master.first_cost(plan.answer.point)
        finding = self._adversary.prove(self._fix(plan.answer), hope - first, slack, settings)
        proved = self._take(plan.answer, finding)
        self._best = proved._replace(bound=min(plan.bound, proved.bound))
        self._tried_master = False
        if self._nearby is plan:
            self._nearby = self._best

    def _is_past(self, share: float, settings: Settings) -> bool:
        """Whether this share of the time limit is spent."""
        spent = time.monotonic() - self._start
        return spent > share * (spent + settings.remaining)

    def _secure(self, settings: Settings) -> None:
        """Spend a share of the time on a bound for the best plan, if anyone can use one."""
        plan, start = self._best, time.monotonic()
        spent, is_limited = start - self._start, math.isfinite(settings.deadline)
        is_wanted = self._is_past(_QUIET_SHARE, settings) or (
            spent > _QUIET_SECONDS and (is_limited or is_watched())
        )
        seconds = _SAFETY_SHARE * spent - self._safety_seconds
        if not is_wanted or seconds <= 0 or plan.is_proved or plan.value == math.inf:
            return
        if self.safe_value is None and is_limited:
            seconds += _QUIET_SHARE * settings.remaining
        with suppress(OutOfTime):
            self._prove(math.inf, max(plan.value - self._floor, 0.0) / 4, settings.within(seconds))
        self._safety_seconds += time.monotonic() - start

    def _conclude(self, settings: Settings) -> Outcome | None:
        """The best plan meets the bound. It is the answer, if the adversary proves its value."""
        if not self._best.is_proved:
            if self.safe_value is None and not self._is_past(_BEFORE_RESERVE, settings):
                settings = settings.within(_BEFORE_RESERVE * settings.remaining)
            with suppress(OutOfTime):
                self._prove(self._best.value + self._best.allowance, 0.0, settings)
        plan = self._best
        if not (plan.is_proved and self._meets(plan, self._floor)):
            return None
        return self._outcome(plan.answer, plan.value, self._answer.status, self._answer.reason)

    def _outcome(self, answer: Answer, value: float, status: str, reason: str) -> Outcome:
        """The multipliers of the latest master are optimal, whichever point is."""
        latest = replace(self._answer, status=cp.OPTIMAL, x=answer.x, units=answer.units)
        outcome = self._master.store(latest, with_duals=True)
        value = np.float64(self.model.sense * value)
        return replace(outcome, status=status, value=value, reason=reason)

    def _unstick(self, plan: _Plan, settings: Settings) -> Outcome | None:
        """The master's tolerances hide what is left of the gap."""
        self._tried_master, gap = False, plan.value - self._floor
        is_small = gap <= _HIDDEN * plan.allowance + settings.tolerance / 10 * abs(self._floor)
        if is_small and (self._recenterings or gap <= _HIDDEN * plan.allowance):
            self._excused = gap
            return self._conclude(settings)
        if self._recenterings < _MOST_RECENTERINGS and self._answer.x is not None:
            self._recenterings += 1
            self._master.recenter()
            return None
        if self._adversary.has_counterpart:
            raise GiveUp
        answer, value = (plan.answer, plan.value) if gap < math.inf else (self._answer, self._lower)
        return self._outcome(answer, value, cp.OPTIMAL_INACCURATE, _INACCURATE)

    def widen(self, outcome: Outcome, settings: Settings) -> bool:
        if not self.is_relaxation:
            self._switch(_Integers.WHOLE)
            self._tried_master = True
            return True
        if not outcome.unbounded:
            if outcome.failed and self._adversary.has_counterpart:
                raise GiveUp
            return False
        # A box gives points to attack. It is no part of the master, so it cannot bind in an answer.
        with suppress(Unbounded, SolveError):
            for radius in _RADII:
                answer = self._master.solve_within(radius, self._for_lp(settings))
                if answer.status == cp.USER_LIMIT:
                    raise OutOfTime
                if answer.x is not None and self._has_moved(radius, answer.x):
                    finding = self._adversary.search(self._fix(answer), settings)
                    if sum(map(self._master.add_cuts, finding.cuts)):
                        return True
        return not self._is_unbounded(settings)

    def _has_moved(self, radius: float, x: np.ndarray) -> bool:
        """Far out, a solver may break the same cuts within its tolerance, round after round."""
        before, self._boxed[radius] = self._boxed.get(radius), x
        return before is None or not np.allclose(x, before, rtol=ROW_TOLERANCE, atol=0)

    def _is_unbounded(self, settings: Settings) -> bool:
        """Cuts do not bound the master. False if it has been given more to go by."""
        adversary = self._adversary
        if adversary.has_counterpart:
            raise GiveUp
        if self._has_vertices:
            return True
        if (vertices := adversary.vertices(_MOST_COPIES)) is not None:
            self._has_vertices = True
            for point in vertices:
                self._master.add_copy(point)
            return False
        if adversary.is_worst_case and self._with_affine_rule(math.inf, settings).unbounded:
            return True
        raise SolveError(
            "The model is unbounded in the scenarios so far, and the set has too many to try them "
            "all. Give the variables bounds."
        )

    def seek_safe_point(self, settings: Settings) -> None:
        self._has_reserve = True
        if self._adversary.is_worst_case:
            self.offer(self._with_affine_rule(_SLOPES_A_SECOND * settings.remaining, settings))

    def _with_affine_rule(self, most_slopes: float, settings: Settings) -> Outcome:
        return solve_with_affine_rule(self._stages, self._adversary.recourse, most_slopes, settings)
