"""Rows with risk terms, reduced to parts that each meet their own worst case."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.counterpart.expansion import expand
from rocvx.counterpart.parser.symbols import Kind, Symbols, certain_part, uncertain_part
from rocvx.counterpart.parts import Expansion, Part, Points
from rocvx.counterpart.refusals import PIECE_LIMIT
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.losses import Losses, is_risk, risk_terms, split_losses
from rocvx.counterpart.risk.mixture import worst_expectation
from rocvx.counterpart.risk.part import Risk, RiskOfResponses, evaluate_in_runs
from rocvx.counterpart.risk.primal import Distribution, TooManyPoints
from rocvx.counterpart.rules.restated import Nested
from rocvx.counterpart.rules.two_stage import decisions_in
from rocvx.counterpart.terms.piecewise import expand_once
from rocvx.expressions.deferred import Sets
from rocvx.expressions.risk import tail_terms
from rocvx.sets.ambiguity.sample import observed
from rocvx.sets.base import UncertaintySet

_LEAST_TAIL = 1e-6  # the loss is divided by the tail, and solvers meet a row to 1e-9 of its size
_TAIL_ERROR = 1e-6  # of the tail: room for the rounding of 1 − level


def has_risk(symbols: Symbols, form: Rows) -> bool:
    """Whether a form holds an expectation or a CVaR."""
    return bool(risk_terms(symbols, form))


def expand_risk(symbols: Symbols, form: Rows, sets: Sets, equality: bool) -> RiskExpansion:
    """The risk terms of a row share one worst distribution; the rest meets its worst value."""
    expansion = _expand(symbols, form, sets)
    if equality:
        return replace(expansion, equality=True, below=_expand(symbols, -form, sets))
    return expansion


def _expand(symbols: Symbols, form: Rows, sets: Sets) -> RiskExpansion:
    outer = certain_part(form)
    symbols.sources.require_convex(outer)
    pieces, owner = _without_outer_maxima(symbols, uncertain_part(form))
    rest, all_losses = split_losses(symbols, pieces)
    base, outside = certain_part(rest), uncertain_part(rest)
    symbols.sources.require_convex(base)
    parts: list[Part] = []
    for losses in all_losses:
        ambiguity = sets[losses.leaf.expression]
        if not ambiguity._is_ambiguous:
            raise refusals.over_plain_set(losses.origin, losses.leaf.expression.name(), ambiguity)
        losses, amounts = _with_sound_levels(losses, ambiguity).centered(symbols, ambiguity._center)
        base += amounts.collect(losses.rows, base.size)
        if apart := [node for node in decisions_in(symbols, losses.form) if node.is_apart]:
            parts.append(RiskOfResponses(symbols, losses, ambiguity, apart[0]))
        else:
            expectation = worst_expectation(symbols, losses, ambiguity)
            parts.append(Risk(symbols, losses, ambiguity, expectation))
    if len(rows := np.flatnonzero(outside.counts)):
        parts.append(Nested(rows, expand(symbols, outside.take(rows), sets)))
    return RiskExpansion(
        sets, False, outer, owner, base, [], parts, symbols=symbols, outside=outside
    )


def _with_sound_levels(losses: Losses, ambiguity: UncertaintySet) -> Losses:
    """Over a sample, any tail within the lightest observation is the largest loss."""
    levels, sample = losses.levels, observed(ambiguity)
    if sample and sample.is_all:
        levels = np.minimum(levels, 1 - sample.weights[sample.weights > 0].min())
    if (1 - levels < _LEAST_TAIL * (1 - _TAIL_ERROR)).any():
        raise refusals.too_extreme(losses.origin, ambiguity, _LEAST_TAIL)
    return replace(losses, levels=levels)


def _without_outer_maxima(symbols: Symbols, form: Rows) -> tuple[Rows, np.ndarray]:
    """The worst case of a maximum of risk terms is the largest of their worst cases."""
    owner = np.arange(form.size)
    while True:
        holders = [
            (term, where)
            for term, where, _ in symbols.split(form)
            if not is_risk(term) and risk_terms(symbols, term.pieces)
        ]
        if not holders:
            return form, owner
        for term, _ in holders:
            if term.kind is not Kind.EXTREME or np.bincount(owner).max() > PIECE_LIMIT:
                raise refusals.nested(term)
        chosen = np.sort(np.concatenate([where for _, where in holders]))
        form, parent = expand_once(symbols, form, chosen[run_starts(form.row[chosen])])
        owner = owner[parent]


@dataclass(eq=False, kw_only=True)
class RiskExpansion(Expansion):
    """Rows with risk terms. `outside` is the uncertainty that each piece holds outside them.

    In equalities, the rows as they are, and `below` their negatives, must meet at one value.

    A risk term has two values: the *promised* one is its worst case over the ambiguity set, and the
    *realized* one is its sample value over all the observations together.
    """

    symbols: Symbols
    outside: Rows
    below: RiskExpansion | None = None

    @property
    def risks(self) -> list[Risk]:
        return [part for part in self.nonlinear if isinstance(part, Risk)]

    @property
    def sides(self) -> list[RiskExpansion]:
        return [self] if self.below is None else [self, self.below]

    def bound(self, program: Program) -> Rows:
        above = super().bound(program)
        if self.below is None:
            return above
        value = program.variables(self.outer.size)
        program.nonpositive(above - value)
        program.nonpositive(self.below.bound(program) + value)
        return value

    def worst(self, values: np.ndarray, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        return super().worst(values) if sign > 0 else self.sides[1].worst(values)

    def binding(self, values: np.ndarray, row: int) -> list[tuple[Risk, int]]:
        """The risk parts of a row's worst piece, each with the place of that piece in it."""
        side = max(self.sides, key=lambda each: each.worst(values)[0][row])
        piece = side.worst(values)[1][row]
        return [
            (risk, int(at)) for risk in side.risks for at in np.flatnonzero(risk.pieces == piece)
        ]

    def distributions(
        self, values: np.ndarray, row: int
    ) -> dict[cp.Expression, Distribution | None]:
        worst: dict[cp.Expression, Distribution | None] = {}
        for risk, place in self.binding(values, row):
            try:
                worst[risk.uncertain] = risk.distribution(values, place)
            except TooManyPoints:
                worst[risk.uncertain] = None
        return worst

    def point(self, values: np.ndarray, piece: int, sign: int = 1) -> Points:
        return super().point(values, piece) if sign > 0 else self.sides[1].point(values, piece)

    @property
    def breakable(self) -> np.ndarray:
        """Those with uncertainty outside their risk terms."""
        rows = np.full(self.outer.size, not self.risks)
        rows[self.owner[self.outside.counts > 0]] = True
        return rows

    def promised_at(self, points: Points, values: np.ndarray, limit: float) -> np.ndarray:
        """Each row at each observation, with its risk terms as promised.

        A row that no observation can break stands exactly at its `limit`.
        """
        pieces, breakable = self._outside_at(points, values), self.breakable
        for risk in self.risks if breakable.any() else []:
            pieces[:, risk.pieces] += risk.worst(values)
        return np.where(breakable, self._rows_of(pieces, values), limit)

    def realized_at(self, points: Points, values: np.ndarray) -> np.ndarray:
        """Each row at each observation, with its risk terms as realized."""
        pieces = self._outside_at(points, values)
        for risk in self.risks:
            pieces[:, risk.pieces] += risk.terms_at(points[risk.uncertain], values).mean(axis=0)
        return self._rows_of(pieces, values)

    def losses_at(self, points: Points, values: np.ndarray) -> np.ndarray:
        """Of a single row: for each observation, a line with its pieces and its CVaRs' losses.

        Lines that come from different decisions can be stacked, and given to `pooled`.
        """
        pieces, tails = self._outside_at(points, values) + self.outer.evaluate(values), []
        for risk in self.risks:
            means, losses = risk.losses_at(points[risk.uncertain], values)
            pieces[:, risk.pieces] += means
            tails.append(losses)
        return np.hstack([pieces, *tails])

    def pooled(self, lines: np.ndarray) -> np.ndarray:
        """A term for each line of `losses_at`. Their mean is the row's realized value."""
        pieces, tails = np.split(np.array(lines), [self.base.size], axis=1)
        owner = np.concatenate([risk.pieces[risk.losses.owner] for risk in self.risks])
        levels = np.concatenate([risk.losses.levels for risk in self.risks])
        np.add.at(pieces.T, owner, tail_terms(tails, levels).T)
        return pieces[:, pieces.mean(axis=0).argmax()]

    def _outside_at(self, points: Points, values: np.ndarray) -> np.ndarray:
        """Each piece at each observation, without its risk terms."""
        return evaluate_in_runs(self.symbols, self.base + self.outside, points, values)

    def _rows_of(self, pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
        starts = np.flatnonzero(run_starts(self.owner))
        return self.outer.evaluate(values) + np.maximum.reduceat(pieces, starts, axis=1)
