"""A row of booleans over a budget set, as a family of linear rows.

Let hᵢ be the harm that entry i can do at a decision x. The worst case adds to the row's nominal
value the least over θ ≥ 0 of F(θ) = Γθ + Σ max(hᵢ − θ, 0). Where each hᵢ depends on one boolean,
F(θ) is linear in x for a fixed θ, and some θ among 0 and the values of the hᵢ attains the least
(Bertsimas and Sim 2003). Those values are the thresholds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Source, Sources
from rocvx.counterpart.expansion import Expansion, Linear
from rocvx.counterpart.model.model import Instance
from rocvx.sets.norm_set import NormSet
from rocvx.sets.norms.budgeted import BudgetNorm
from rocvx.sets.norms.exposure import exposure_of


@dataclass(frozen=True, eq=False)
class BudgetRow:
    """One linear part of one row of an instance.

    Attributes
    ----------
    group, part, place : int
        Where it stands: in which expansion, in which of its linear parts, and in which of the
        rows of that part's coefficients.
    entries : int
        How many of its uncertain entries have a boolean in their coefficient.
    """

    instance: Instance
    group: int
    part: int
    place: int
    entries: int

    @property
    def _expansion(self) -> Expansion:
        return self.instance.expansions[self.group]

    @property
    def _linear(self) -> Linear:
        return self._expansion.linear[self.part]

    @property
    def is_objective(self) -> bool:
        return self.instance.model.groups[self.group].is_objective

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


def budget_rows(instance: Instance) -> list[BudgetRow]:
    """The longest row of each linear part that thresholds apply to, the longest of all first."""
    found = []
    for group, expansion in enumerate(instance.expansions):
        if expansion.equality or expansion.base.size != expansion.outer.size:
            continue
        for number, part in enumerate(expansion.linear):
            entries = boolean_entries(expansion, part, instance.symbols.sources)
            if entries.any():
                place = int(entries.argmax())
                found.append(BudgetRow(instance, group, number, place, int(entries[place])))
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
