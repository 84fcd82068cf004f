"""Constraint generation: impose each row at its worst case so far, until none is broken."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from rocvx.algebra.rows import Rows
from rocvx.counterpart.expansion import Expansion
from rocvx.modelling.model import Group, Instance
from rocvx.solving.assembly import Assembly
from rocvx.solving.outcome import Outcome
from rocvx.solving.settings import Settings

_LARGE_COUNTERPART = 4_000
_PER_VARIABLE = 100
_ROUNDS = 200
_INTEGER_CUTS = 500  # each round is a whole branch-and-bound, so give up sooner
_TOLERANCE = 2e-8
_BINDING = 1e-4
_FENCES = (1e3, 1e6, 1e9)


def takes_cuts(expansion: Expansion, any_set: bool = False) -> bool:
    """Without `any_set`, only where each worst case has a closed form."""
    closed = all(expansion.sets[part.uncertain]._has_closed_form for part in expansion.linear)
    linear = bool(expansion.linear) and not (expansion.equality or expansion.quadratics)
    return linear and (closed or any_set)


def prefers_cuts(instance: Instance) -> bool:
    """Cuts win where few variables face many uncertain coefficients, since few cuts then bind."""
    if instance.model.is_mixed_integer:
        return False
    added = 0
    for expansion in filter(takes_cuts, instance.expansions):
        for uncertain, _, coefficients in expansion.linear:
            y, own = coefficients.y, expansion.sets[uncertain]
            # Over a box or an upright ball, a coefficient of one term costs next to nothing.
            ball = not own._is_polyhedral and own._resets_to(own._center)
            cheap = ball or (uncertain.size > 1 and own._sides() is not None)
            costly, widths = y.counts > 1 if cheap else y.any_term(y.key != 0), own._widths()
            added += int(
                np.sum(costly if widths is None else costly & (widths[coefficients.col] > 0))
            )
    variables = sum(variable.size for variable in instance.model.variables)
    return added >= max(_LARGE_COUNTERPART, _PER_VARIABLE * variables)


class _Pool:
    """The cuts of one group: each is one piece at one point of the sets."""

    def __init__(self, group: Group, expansion: Expansion, batch: int | None) -> None:
        """`batch` limits how many cuts a round adds, and how many slack rows outlive the first."""
        self.group, self.expansion, self._batch = group, expansion, batch
        self._is_thinned = False
        centers = [expansion.sets[u]._center[own.col] for u, _, own in expansion.linear]
        self.piece, self._units = np.arange(expansion.base.size), np.zeros(expansion.base.size)
        self.cuts = self._at(centers, np.ones(len(self.piece), dtype=bool))

    def _at(self, points: list[np.ndarray], chosen: np.ndarray) -> Rows:
        number = np.cumsum(chosen) - 1
        parts = [self.expansion.base.take(np.flatnonzero(chosen))]
        for (_, pieces, own), point in zip(self.expansion.linear, points, strict=True):
            entries = np.flatnonzero(chosen[pieces[own.row]])
            rows = own.y.take(entries).scale(point[entries])
            parts.append(rows.collect(number[pieces[own.row[entries]]], int(chosen.sum())))
        return Rows.total(parts)

    def impose(self, assembly: Assembly) -> None:
        outer, owner = self.expansion.outer, self.expansion.owner[self.piece]
        if self.group.is_objective:
            level = assembly.program.variables(1)
            assembly.program.nonpositive(self.cuts - level.take(owner))
            assembly.add(self.group, outer + level)
        else:
            assembly.add(self.group, outer.take(owner) + self.cuts, owner)

    def tighten(self, values: np.ndarray) -> tuple[bool, bool]:
        """Add the cuts that the current point breaks. Says if any was broken, and if any is new."""
        expansion = self.expansion
        worst, points = expansion.worst_pieces(values)
        if np.isinf(worst).any():
            return True, False
        known = np.full(len(worst), -np.inf)
        at_cuts = self.cuts.evaluate(values)
        np.maximum.at(known, self.piece, at_cuts)
        outer = expansion.outer.evaluate(values)[expansion.owner]
        limit = known.max() if self.group.is_objective else -outer
        scale = np.abs(outer) + np.abs(expansion.base.evaluate(values))
        for (_, pieces, own), point in zip(expansion.linear, points, strict=True):
            scale[pieces] += own.sum(np.abs(point * own.y.evaluate(values)))
        # The floor follows the coefficients, so that a row in small units is held as tightly.
        np.maximum.at(self._units, self.piece[self.cuts.row], np.abs(self.cuts.weight))
        tolerance = _TOLERANCE * (scale + np.minimum(self._units, 1.0))
        broken = worst > limit + tolerance
        new = broken & (worst > known + tolerance / 2)
        if self._batch and new.any():
            size = scale + tolerance + np.finfo(float).tiny
            new &= _largest(np.where(new, (worst - limit) / size, -np.inf), self._batch)
            if not self._is_thinned:
                # Most rows are far from binding. Any that is missed comes back as a cut.
                self._is_thinned, nearness = True, ((known - limit) / size)[self.piece]
                kept = np.flatnonzero(_largest(nearness, self._batch) | (nearness > -_BINDING))
                self.cuts, self.piece = self.cuts.take(kept), self.piece[kept]
        if new.any():
            self.cuts = Rows.stack([self.cuts, self._at(points, new)])
            self.piece = np.append(self.piece, np.flatnonzero(new))
        return bool(broken.any()), bool(new.any())


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    return values >= np.sort(values)[-min(count, len(values))]


def solve_by_cuts(instance: Instance, options: Settings, any_set: bool = False) -> Outcome | None:
    """The outcome, or None where cuts cannot settle the model and the counterpart must."""
    options = Settings.read(options)
    # With integers a slack row can still decide the optimum, and each round is dear: keep all.
    variables = sum(variable.size for variable in instance.model.variables)
    batch = None if instance.model.is_mixed_integer else 50 + 3 * variables
    pools = {
        group: _Pool(group, each, batch)
        for group, each in instance.parts()
        if takes_cuts(each, any_set)
    }
    if not pools:
        return None
    fences, fence = list(_FENCES), None
    for _ in range(_ROUNDS):
        outcome = _relaxation(instance, pools, fence, options)
        if outcome.hit_limit:
            return Outcome(cp.USER_LIMIT)
        if outcome.status == cp.INFEASIBLE and fence is None:
            return outcome
        if outcome.status != cp.OPTIMAL:
            # An unbounded relaxation, which some solvers report as a failure, has no point to cut
            # off. Find some inside a temporary fence.
            if not fences:
                return None
            fence = fences.pop(0)
            continue
        values = instance.symbols.sources.values()
        broken, new = np.any([pool.tighten(values) for pool in pools.values()], axis=0)
        added = sum(len(pool.piece) - pool.expansion.base.size for pool in pools.values())
        if broken and batch is None and added > _INTEGER_CUTS:
            return None
        if broken and not new:
            return None  # no cut helps: the set is unbounded, or the solver too inexact
        if not broken:
            if fence is None:
                if any(group.is_objective for group in pools):
                    return replace(outcome, value=instance.worst_objective())
                return outcome
            fence = None
    return None


def _relaxation(
    instance: Instance, pools: dict[Group, _Pool], fence: float | None, options: Settings
) -> Outcome:
    assembly = Assembly(instance)
    for group, expansion in instance.parts():
        if group in pools:
            pools[group].impose(assembly)
        else:
            assembly.add(group, expansion.bound(assembly.program))
    variables = instance.model.variables if fence else []
    assembly.finish([side * variable <= fence for variable in variables for side in (1, -1)])
    return assembly.solve(options)
