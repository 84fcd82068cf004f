"""Constraint generation: impose each row at its worst case so far, until none is broken.

A cut is one piece of a row at one point of the sets. The master stays linear where the model's
certain parts are, and restarts from its last basis.
"""

from __future__ import annotations

import sys
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx.algebra.rows import Rows
from rocvx.cone.attempts import solve_program
from rocvx.cone.live import Live
from rocvx.cone.outcome import Outcome
from rocvx.cone.program import Answer
from rocvx.cone.settings import ROW_TOLERANCE, Settings
from rocvx.counterpart.model import Group, Model
from rocvx.counterpart.parts import Expansion, Linear
from rocvx.solving.master import Master
from rocvx.solving.methods.rounds import PATIENCE, GiveUp, Rounds, with_worst_objective

# Where "auto" tries cuts. Sizes are in uncertain coefficients that would need auxiliary variables
# in the counterpart.
_LARGE_COUNTERPART = 4_000
_PER_VARIABLE = 100  # for each of the model's variables
_SPARSE_COUNTERPART = 1_000
_SHORTEST_ROW = 4  # with shorter ones, the counterpart is hardly larger than the cuts
_LONGEST_ROW = 50  # a longer one has too many worst cases to settle soon

# Against the sum of the sizes of a row's terms.
_TOLERANCE = 2e-8  # the most by which a worst case may go without a cut
_ROUNDING = 1e-13  # the least such tolerance
_BINDING = 1e-4  # a slack below this counts as none
_OF_SWING = 1e-6  # the tolerance against what the uncertainty adds, which a far centre dwarfs

# When to give up.
_ROUNDS = 200
_TRIAL_ROUNDS = 30
_INTEGER_CUTS = 500  # each round is a whole branch-and-bound, so give up sooner
_SETTLING = 1 / 3  # the second round's cuts against the first's, where worst cases settle soon
_FEW_CUTS = 100  # in the second round: so few pass for settled, whatever the first had
_MARGIN_ROUNDS = 8  # in search of a safe point

_BATCH, _BATCH_PER_VARIABLE = 50, 3  # cuts in one round; about one for each variable can bind
_ARTIFICIAL_BOUNDS = 1e4, 1e7, 1e10  # on each column of an unbounded master, in its own units


def solve_by_cuts(
    model: Model, settings: Settings, insist: bool = True, any_set: bool = False
) -> Outcome | None:
    """The outcome, or None where cuts cannot settle the model and the counterpart must.

    Rows that take no cuts keep their counterpart. A time limit leaves the best point found that
    meets every row in its worst case.
    """
    chosen = [_takes_cuts(expansion, any_set) for expansion in model.expansions]
    if not (any(chosen) and settings.is_conic and model.variables):
        return None
    # With many variables, cuts pay only if the rounds are few and restart from a basis.
    on_trial = not (insist or _has_few_variables(model))
    if on_trial and not settings.allows_highs:
        return None
    return _Cuts(model, chosen, settings, on_trial).run(settings)


def prefers_cuts(model: Model) -> bool:
    """Whether few cuts are likely to stand in for a large counterpart."""
    if model.is_mixed_integer or model.symbols.sources.has_products:
        return False
    return _has_few_variables(model) or _is_sparse_lp(model)


def _takes_cuts(expansion: Expansion, any_set: bool = False) -> bool:
    """Without `any_set`, only where each worst case has a closed form."""
    closed = all(expansion.sets[part.uncertain]._has_closed_form for part in expansion.linear)
    linear = bool(expansion.linear) and expansion.is_linear and not expansion.equality
    return linear and (closed or any_set)


def _has_few_variables(model: Model) -> bool:
    """Few cuts can bind where few variables face many uncertain coefficients."""
    added = sum(
        int(_costly(expansion, part).sum())
        for expansion in filter(_takes_cuts, model.expansions)
        for part in expansion.linear
    )
    variables = sum(variable.size for variable in model.variables)
    return added >= max(_LARGE_COUNTERPART, _PER_VARIABLE * variables)


def _is_sparse_lp(model: Model) -> bool:
    """Short rows with uncertain entries of the matrix: the worst case of each soon settles."""
    added = rows = 0
    for expansion in model.expansions:
        if not (expansion.is_linear and all(s._is_polyhedral for s in expansion.sets.values())):
            return False
        for part in expansion.linear if _takes_cuts(expansion) else []:
            costly = _costly(expansion, part)
            if (part.coefficients.y.counts[costly] > 1).any():  # a rule's slopes need many cuts
                return False
            added += int(costly.sum())
            rows += int(np.count_nonzero(part.coefficients.sum(costly)))
    if not max(_SPARSE_COUNTERPART, _SHORTEST_ROW * rows) <= added <= _LONGEST_ROW * rows:
        return False
    certain = model.certain.values()
    return not model.symbols.sources.has_nonlinear and all(map(_is_linear, certain))


def _is_linear(item: cp.Constraint | cp.Minimize | cp.Maximize) -> bool:
    plain = cp.Minimize, cp.Maximize, cp.constraints.Inequality, cp.constraints.Equality
    return isinstance(item, plain) and all(arg.is_pwl() for arg in item.args)


def _costly(expansion: Expansion, part: Linear) -> np.ndarray:
    """Which coefficients would need auxiliary variables of their own in the counterpart."""
    y, uncertainty_set = part.coefficients.y, expansion.sets[part.uncertain]
    # Over a box or an upright ball, a coefficient of one term costs next to nothing.
    is_curved = not uncertainty_set._is_polyhedral
    is_ball = is_curved and uncertainty_set._resets_to(uncertainty_set._center)
    cheap = is_ball or (part.uncertain.size > 1 and uncertainty_set._sides() is not None)
    costly = y.counts > 1 if cheap else y.any_term(y.key != 0)
    if costly.any() and (widths := uncertainty_set._widths()) is not None:
        costly &= widths[part.coefficients.col] > 0
    return costly


class Violation(NamedTuple):
    """How the pieces fare in their worst cases at one solution.

    Attributes
    ----------
    excess : ndarray
        By how much each piece exceeds its limit.
    size : ndarray
        The sum of the sizes of its terms.
    known : ndarray
        By how much the worst of its cuts so far exceeds the limit.
    points : list of ndarray
        For each linear part, the worst values of the uncertain entries.
    tolerance : ndarray
        By how much a piece may exceed its limit and its cuts, and get no new cut.
    """

    excess: np.ndarray
    size: np.ndarray
    known: np.ndarray
    points: list[np.ndarray]
    tolerance: np.ndarray

    @property
    def new(self) -> np.ndarray:
        """The pieces that are broken at a worst case which is not yet a cut."""
        return self.excess > np.maximum(self.known, 0.0) + self.tolerance

    @property
    def broken(self) -> np.ndarray:
        """Those, and the pieces whose cuts the solver missed by more than it may."""
        return self.new | (self.excess > ROW_TOLERANCE / 2 * self.size)


class Pool:
    """Holds `cuts <= 0`, where cut i stands for piece `piece[i]`. It starts at the sets' centres.

    `outer` is what each row adds to its largest piece; for an objective, minus its level.
    """

    def __init__(self, group: Group, expansion: Expansion, outer: Rows) -> None:
        self.group, self.expansion = group, expansion
        self._outer = outer.take(expansion.owner)
        self._centers = [expansion.sets[u]._center[y.col] for u, _, y in expansion.linear]
        self.piece = np.arange(expansion.base.size)
        self.cuts = self._at(self._centers, np.ones(len(self.piece), dtype=bool))

    @property
    def terms(self) -> list[Rows]:
        """Rows that hold every key that a cut can."""
        linear = (part.coefficients.y for part in self.expansion.linear)
        return [self._outer, self.expansion.base, *linear]

    def _at(self, points: list[np.ndarray], chosen: np.ndarray) -> Rows:
        """The `chosen` pieces, with each linear part at its point."""
        number, kept = np.cumsum(chosen) - 1, np.flatnonzero(chosen)
        parts = [self._outer.take(kept), self.expansion.base.take(kept)]
        for (_, pieces, coefficients), point in zip(self.expansion.linear, points, strict=True):
            entries = np.flatnonzero(chosen[pieces[coefficients.row]] & (point != 0))
            rows = coefficients.y.take(entries).scale(point[entries])
            parts.append(rows.collect(number[pieces[coefficients.row[entries]]], len(kept)))
        return Rows.total(parts)

    def violation(self, values: np.ndarray, units: np.ndarray) -> Violation:
        """`units` holds the size of each key near zero, so that a row of zeros has a size too."""
        worst, points = self.expansion.worst_pieces(values)
        known, size, cuts = np.full(len(worst), -np.inf), np.zeros(len(worst)), self.cuts
        np.maximum.at(known, self.piece, cuts.evaluate(values))
        varying = cuts.terms(cuts.key > 0)
        np.maximum.at(size, self.piece[varying.row], np.abs(varying.weight) * units[varying.key])
        outer = self._outer.evaluate(values)
        size += np.abs(outer) + np.abs(self.expansion.base.evaluate(values))
        swing, parts = np.zeros(len(worst)), zip(self.expansion.linear, self._centers, strict=True)
        for ((_, pieces, coefficients), center), point in zip(parts, points, strict=True):
            y = coefficients.y.evaluate(values)
            size[pieces] += coefficients.sum(np.abs(point * y))
            swing[pieces] += coefficients.sum(np.abs((point - center) * y))
        unlimited = np.isneginf(outer)
        size = np.where(np.isfinite(size), size, 0.0) + np.finfo(float).tiny
        tolerance = np.clip(np.nan_to_num(_OF_SWING * swing), _ROUNDING * size, _TOLERANCE * size)
        return Violation(np.where(unlimited, 0.0, worst) + outer, size, known, points, tolerance)

    def extend(self, violation: Violation, most: int) -> Rows:
        """Add the deepest new cuts, and return them."""
        new = violation.new
        if new.sum() > most:
            new &= _largest(np.where(new, violation.excess / violation.size, -np.inf), most)
        added = self._at(violation.points, new)
        self.cuts = Rows.stack([self.cuts, added])
        self.piece = np.append(self.piece, np.flatnonzero(new))
        return added

    def thin(self, violation: Violation, most: int) -> None:
        """Drop the cuts of pieces that are far from binding. Any that is missed comes back."""
        with np.errstate(over="ignore"):
            nearness = (violation.known / violation.size)[self.piece]
        kept = np.flatnonzero(_largest(nearness, most) | (nearness > -_BINDING))
        self.cuts, self.piece = self.cuts.take(kept), self.piece[kept]


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Marks the `count` largest, and any that tie with them."""
    return values >= np.sort(values)[-min(count, len(values))]


class _Cuts(Rounds):
    """The master with its cuts so far. Only a point that is safe or final enters the variables."""

    patience = PATIENCE

    def __init__(
        self, model: Model, chosen: list[bool], settings: Settings, on_trial: bool
    ) -> None:
        """`chosen` marks the groups that take cuts. The others keep their counterpart.

        A search `on_trial` gives up where the rows' worst cases do not settle at once.
        """
        super().__init__(model)
        self._on_trial, self.most_rounds = on_trial, _TRIAL_ROUNDS if on_trial else _ROUNDS
        self._counts: list[int] = []  # of the cuts of each round
        self._boxes = iter(_ARTIFICIAL_BOUNDS)
        self._box: float | None = None
        self._master = master = Master(model)
        self._pools: list[Pool] = []
        for (group, expansion), takes_cuts in zip(model.expanded(), chosen, strict=True):
            if not takes_cuts:
                master.add(group, expansion.bound(master.program))
            elif group.is_objective:
                level = master.program.variables(1)
                master.add(group, expansion.outer + level)
                self._pools.append(Pool(group, expansion, -level))
            else:
                self._pools.append(Pool(group, expansion, expansion.outer))
        self._program = master.compile([t for pool in self._pools for t in pool.terms], settings)
        self._is_integer = self._program.is_mixed_integer
        # With integers a slack row can still decide the optimum, and each round is dear: keep all.
        variables = sum(variable.size for variable in model.variables)
        self._batch = sys.maxsize if self._is_integer else _BATCH + _BATCH_PER_VARIABLE * variables
        self._load(settings)

    def _all_cuts(self) -> tuple[sp.csr_array, np.ndarray]:
        return self._master.inequalities(Rows.stack([pool.cuts for pool in self._pools]))

    def _load(self, settings: Settings) -> None:
        self._live = Live(self._program.with_inequalities(*self._all_cuts()), settings)
        self._units = self._master.units(self._live.units)
        self._pool_of = np.repeat(np.arange(len(self._pools)), [p.cuts.size for p in self._pools])

    def solve(self, settings: Settings) -> Outcome:
        live = self._live
        answer = live.solve_within(self._box, settings) if self._box else live.solve(settings)
        self._answer, self.is_relaxation = answer, self._box is None
        if answer.status == cp.INFEASIBLE and self.is_relaxation:
            return self._master.store(replace(answer, z=None))
        status = cp.SOLVER_ERROR if answer.status == cp.OPTIMAL_INACCURATE else answer.status
        value = None if answer.x is None else self._value(self._program.objective(answer.x))
        bound = None if answer.bound is None else self._value(answer.bound)
        return Outcome(status, value, stats=answer.stats, bound=bound)

    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        violations = self._judge(self._answer)
        if any(violation.broken.any() for violation in violations):
            if not self._cut(violations, settings):
                raise GiveUp
        elif self._box is None and self._live.confirm(settings):
            return self._optimum(self._answer)
        else:
            self._box = None
        return None

    def widen(self, outcome: Outcome, settings: Settings) -> bool:
        """An unbounded relaxation has no point to cut off. Find some within ever wider bounds."""
        if (box := next(self._boxes, None)) is None:
            raise GiveUp
        self._box = box
        return True

    def salvage(self, outcome: Outcome) -> None:
        self._judge(self._answer)

    def _value(self, minimized: float) -> float:
        """The model's objective, from the cone program's."""
        return self.model.sense * (minimized + self._program.offset)

    def seek_safe_point(self, settings: Settings) -> None:
        """Solve with a margin on each row that was broken, until a solution breaks none."""
        margins = [np.zeros(pool.expansion.base.size) for pool in self._pools]
        for _ in range(_MARGIN_ROUNDS):
            A, b = self._all_cuts()
            b -= np.concatenate([m[p.piece] for p, m in zip(self._pools, margins, strict=True)])
            program = self._program.with_inequalities(A, b)
            answer = solve_program(program, settings.within(settings.remaining / 3))
            if answer.x is None:
                margins = [margin / 2 for margin in margins]
                continue
            violations = self._judge(answer)
            if self.safe_value is not None or not self._cut(violations, settings):
                return
            for margin, violation in zip(margins, violations, strict=True):
                margin += 2 * np.where(violation.broken, violation.excess, 0.0)

    def _judge(self, answer: Answer) -> list[Violation]:
        """Each pool's violation. The point is kept if it is safe and the best so far."""
        values = self._master.values(answer.point)
        violations = [pool.violation(values, self._units) for pool in self._pools]
        value, is_safe = self._program.objective(answer.point), True
        for pool, violation in zip(self._pools, violations, strict=True):
            if pool.group.is_objective:
                value += violation.excess.max()
            else:
                is_safe &= not violation.broken.any()
        if is_safe and self.improves(worst := self._value(value)):
            self.offer(replace(self._master.store(replace(answer, z=None)), value=worst))
        return violations

    def _cut(self, violations: list[Violation], settings: Settings) -> bool:
        """Add cuts. False if none helps, as where a set is unbounded or the solver inexact."""
        is_endless = any(np.isposinf(violation.excess).any() for violation in violations)
        if is_endless or not any(violation.new.any() for violation in violations):
            return False
        pairs = list(zip(self._pools, violations, strict=True))
        crowded = [pair for pair in pairs if len(pair[0].piece) > 2 * self._batch]
        thins = bool(crowded) and not self._counts  # only the cuts at the centres are thinned out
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
        at = self._program.cones.linear
        cuts = slice(at, at + len(self._pool_of))
        outcome = self._store(replace(answer, z=np.delete(answer.z, cuts)))
        duals = dict(outcome.duals)
        for number, pool in enumerate(self._pools):
            if not pool.group.is_objective:
                of_cuts, owner = answer.z[cuts][self._pool_of == number], pool.expansion.owner
                duals |= pool.group.duals(of_cuts, owner[pool.piece])
        return replace(outcome, duals=duals)

    def _store(self, answer: Answer) -> Outcome:
        outcome = self._master.store(answer)
        is_estimate = any(pool.group.is_objective for pool in self._pools)
        return with_worst_objective(self.model, outcome) if is_estimate else outcome
