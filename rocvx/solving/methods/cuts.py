"""Constraint generation: impose each row at its worst case so far, until none is broken.

A cut is one piece of a row at one point of the sets. The master stays linear where the model's
certain parts are, and restarts from its last basis.
"""

from __future__ import annotations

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
from rocvx.counterpart.expansion import Expansion, Linear
from rocvx.counterpart.model import Group, Model
from rocvx.solving.master import Master
from rocvx.solving.methods.rounds import GiveUp, Rounds

_ROUNDS = 200
_BEFORE_SAFE_POINT = 0.25  # the share of a time limit after which a safe point is sought

# Sizes are in uncertain coefficients that would need auxiliary variables in the counterpart.
_LARGE_COUNTERPART = 4_000
_PER_VARIABLE = 100
_SPARSE_COUNTERPART = 1_000
_SHORTEST_ROW = 4  # with shorter ones, the counterpart is hardly larger than the cuts
_LONGEST_ROW = 50
_TRIAL_ROUNDS = 30


def takes_cuts(expansion: Expansion, any_set: bool = False) -> bool:
    """Without `any_set`, only where each worst case has a closed form."""
    closed = all(expansion.sets[part.uncertain]._has_closed_form for part in expansion.linear)
    linear = bool(expansion.linear) and expansion.is_linear and not expansion.equality
    return linear and (closed or any_set)


def solve_by_cuts(
    model: Model, options: Settings, any_set: bool = False, on_trial: bool = False
) -> Outcome | None:
    """The outcome, or None where cuts cannot settle the model and the counterpart must.

    Rows that take no cuts keep their counterpart. A time limit leaves the best point found that
    meets every row in its worst case.
    """
    settings = Settings.read(options)
    chosen = [takes_cuts(expansion, any_set) for expansion in model.expansions]
    if not (any(chosen) and settings.is_conic and model.variables):
        return None
    return _Cuts(model, chosen, settings, on_trial).run(settings)


def prefers_cuts(model: Model) -> bool:
    """Whether few cuts are likely to stand in for a large counterpart."""
    if model.is_mixed_integer or model.symbols.sources.has_products:
        return False
    return _has_few_variables(model) or _is_sparse_lp(model)


def try_cuts(model: Model, settings: Settings) -> Outcome | None:
    """With many variables, cuts pay only if the rounds are few and restart from a basis."""
    if _has_few_variables(model):
        return solve_by_cuts(model, settings)
    if settings.allows_highs:
        return solve_by_cuts(model, settings, on_trial=True)
    return None


def _has_few_variables(model: Model) -> bool:
    """Few cuts can bind where few variables face many uncertain coefficients."""
    added = sum(
        int(_costly(expansion, part).sum())
        for expansion in filter(takes_cuts, model.expansions)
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
        for part in expansion.linear if takes_cuts(expansion) else []:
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
    y, own = part.coefficients.y, expansion.sets[part.uncertain]
    # Over a box or an upright ball, a coefficient of one term costs next to nothing.
    ball = not own._is_polyhedral and own._resets_to(own._center)
    cheap = ball or (part.uncertain.size > 1 and own._sides() is not None)
    costly = y.counts > 1 if cheap else y.any_term(y.key != 0)
    if costly.any() and (widths := own._widths()) is not None:
        costly &= widths[part.coefficients.col] > 0
    return costly


_TOLERANCE = 2e-8  # of a row's worst case, against the sum of the sizes of its terms
_ROUNDING = 1e-13  # the least tolerance, measured likewise
_OF_SWING = 1e-6  # the same against what the uncertainty adds, which a far centre dwarfs
_BINDING = 1e-4  # a slack below this, measured likewise, counts as none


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
        self._centers = [expansion.sets[u]._center[own.col] for u, _, own in expansion.linear]
        self.piece = np.arange(expansion.base.size)
        self.cuts = self._at(self._centers, np.ones(len(self.piece), dtype=bool))

    @property
    def terms(self) -> list[Rows]:
        """Rows that hold every key that a cut can."""
        linear = (part.coefficients.y for part in self.expansion.linear)
        return [self._outer, self.expansion.base, *linear]

    def _at(self, points: list[np.ndarray], chosen: np.ndarray) -> Rows:
        number, kept = np.cumsum(chosen) - 1, np.flatnonzero(chosen)
        parts = [self._outer.take(kept), self.expansion.base.take(kept)]
        for (_, pieces, own), point in zip(self.expansion.linear, points, strict=True):
            entries = np.flatnonzero(chosen[pieces[own.row]] & (point != 0))
            rows = own.y.take(entries).scale(point[entries])
            parts.append(rows.collect(number[pieces[own.row[entries]]], len(kept)))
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
        swing, parts = np.zeros(len(worst)), self.expansion.linear
        for (_, pieces, own), point, center in zip(parts, points, self._centers, strict=True):
            y = own.y.evaluate(values)
            size[pieces] += own.sum(np.abs(point * y))
            swing[pieces] += own.sum(np.abs((point - center) * y))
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
    return values >= np.sort(values)[-min(count, len(values))]


_INTEGER_CUTS = 500  # each round is a whole branch-and-bound, so give up sooner
_ARTIFICIAL_BOUNDS = 1e4, 1e7, 1e10  # on each column, in its own units
_MARGIN_ROUNDS = 8
_FEW_CUTS = 100
_SETTLING = 1 / 3  # the second round's cuts against the first's, where worst cases settle soon


class _Cuts(Rounds):
    """The master with its cuts so far. Only a point that is safe or final enters the variables."""

    patience = _BEFORE_SAFE_POINT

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
        for (group, expansion), takes_cuts in zip(model.parts(), chosen, strict=True):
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
        self._batch = 2**62 if self._is_integer else 50 + 3 * variables
        self._is_thinned = False
        self._load(settings)

    def _load(self, settings: Settings) -> None:
        cuts = Rows.stack([pool.cuts for pool in self._pools])
        program = self._program.with_inequalities(*self._master.inequalities(cuts))
        self._live = Live(program, settings)
        self._units = self._master.units(self._live.units)
        self._pool_of = np.repeat(np.arange(len(self._pools)), [p.cuts.size for p in self._pools])

    def solve(self, settings: Settings) -> Outcome:
        answer = self._within(self._box, settings) if self._box else self._live.solve(settings)
        self._answer, self.is_relaxation = answer, self._box is None
        if answer.status == cp.INFEASIBLE and self.is_relaxation:
            return self._master.store(replace(answer, z=None))
        status = cp.SOLVER_ERROR if answer.status == cp.OPTIMAL_INACCURATE else answer.status
        value = None if answer.x is None else self._value(self._program.objective(answer.x))
        bound = None if answer.bound is None else self._value(answer.bound)
        return Outcome(status, value, stats=answer.stats, bound=bound)

    def price(self, outcome: Outcome, settings: Settings) -> Outcome | None:
        violations = self._judge(self._answer)
        if any(each.broken.any() for each in violations):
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
            cuts = Rows.stack([pool.cuts for pool in self._pools])
            A, b = self._master.inequalities(cuts)
            b -= np.concatenate([m[p.piece] for p, m in zip(self._pools, margins, strict=True)])
            program = self._program.with_inequalities(A, b)
            answer = solve_program(program, settings.within(settings.remaining / 3))
            if answer.x is None:
                margins = [margin / 2 for margin in margins]
                continue
            violations = self._judge(answer)
            if self.safe_value is not None or not self._cut(violations, settings):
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
        value, is_safe = self._program.objective(answer.point), True
        for pool, each in zip(self._pools, violations, strict=True):
            if pool.group.is_objective:
                value += each.excess.max()
            else:
                is_safe &= not each.broken.any()
        if is_safe and self.improves(self._value(value)):
            self.offer(
                replace(self._master.store(replace(answer, z=None)), value=self._value(value))
            )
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
        at = self._program.cones.linear
        cuts = slice(at, at + len(self._pool_of))
        outcome = self._store(replace(answer, z=np.delete(answer.z, cuts)))
        duals = dict(outcome.duals)
        for number, pool in enumerate(self._pools):
            if not pool.group.is_objective:
                own, owner = answer.z[cuts][self._pool_of == number], pool.expansion.owner
                duals |= pool.group.duals(own, owner[pool.piece])
        return replace(outcome, duals=duals)

    def _store(self, answer: Answer) -> Outcome:
        outcome = self._master.store(answer)
        if outcome.has_point and any(pool.group.is_objective for pool in self._pools):
            return replace(outcome, value=self.model.worst_objective())
        return outcome
