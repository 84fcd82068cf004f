"""Chance constraints over ambiguity sets: which are exact, and their worst-case probability."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.trees import known_value
from rocvx.algebra.coefficients import Coefficients
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, run_starts
from rocvx.cone.settings import ROW_TOLERANCE
from rocvx.counterpart.chance.ranges import Surroundings, inexact
from rocvx.counterpart.chance.samples import AtObservations
from rocvx.counterpart.parser.symbols import SOURCE, Symbols, Term, certain_part
from rocvx.counterpart.parts import Expansion, Points
from rocvx.counterpart.refusals import refuse
from rocvx.counterpart.risk import refusals
from rocvx.counterpart.risk.base import bound_over, term_sizes
from rocvx.counterpart.risk.part import evaluate_in_runs
from rocvx.counterpart.risk.piecewise import coefficients_of, largest
from rocvx.counterpart.terms.piecewise import expand_pieces
from rocvx.errors import UnsupportedError, warn
from rocvx.expressions.deferred import Sets
from rocvx.expressions.probability import Chance, Probability
from rocvx.sets.ambiguity.base import AmbiguitySet
from rocvx.sets.ambiguity.moments import Moments
from rocvx.sets.ambiguity.sample import Sample, in_order, with_rounding
from rocvx.sets.norm_set import unit_ball
from rocvx.sets.view import unwrap

_FEW_FAILURES = 10  # with fewer, the share that fails in future may well be twice the sample's
_NOISE = 1e-9  # of the size of a row's terms: this far beyond its limit, a row always holds
_LEAST_EXTENT = 1e-3  # of a variable, where no solve has said how large its error near 0 can be


def has_chance(symbols: Symbols, form: Rows) -> bool:
    """Whether a form is that of a chance constraint: levels less probabilities."""
    return any(isinstance(term.expression, Probability) for term in symbols.curved(form))


def expand_chance(symbols: Symbols, form: Rows, sets: Sets) -> Expansion:
    """A row for each level. Its worst case is the level less the least probability."""
    [term] = symbols.curved(form)
    uncertain = _only_uncertain(symbols, term, sets)
    ambiguity, order = unwrap(sets[uncertain])
    if hasattr(ambiguity, "given"):
        raise refuse(
            term,
            f"needs a radius of its own, and the set of `{uncertain.name()}` follows a forecast. "
            "rx.backtest tracks such radii; then solve over `past.set.given(row)`. To do without "
            "the forecast, call rx.tune(problem, data).",
        )
    if not isinstance(ambiguity, AmbiguitySet):
        raise refuse(
            term,
            f"needs probabilities, but the set of `{uncertain.name()}` ({ambiguity._title()}) "
            "only says which values are possible. Call rx.tune(problem, data), which certifies the "
            "level on data, or use an ambiguity set, such as rx.Empirical(data).",
        )
    name = quote(term.origin)
    if reason := ambiguity._why_no_chance():
        raise inexact(name, ambiguity, reason)
    rows, event = _rows_and_events(symbols, term, ambiguity)
    if ambiguity._reaches_new_values and symbols.curved(rows):
        raise inexact(name, ambiguity, "a row is not linear in the uncertainty")
    slopes = None
    if ambiguity._reaches_new_values:
        leaf = next(iter(symbols.leaves(rows)), None)
        slopes = coefficients_of(symbols, rows, leaf).renumbered(order)
    method: AtObservations | CantelliBound
    if isinstance(ambiguity, Moments) and slopes:
        symbols.sources.require_convex(certain_part(rows))
        method = CantelliBound.of(ambiguity, order, certain_part(rows), slopes, event)
    else:
        assert isinstance(ambiguity, Sample)
        points = {uncertain: in_order(ambiguity._points, order)}
        method = AtObservations.of(symbols, rows, event, points, ambiguity, slopes)
    if reason := method.why_inexact():
        raise inexact(name, ambiguity, reason)
    levels, row = certain_part(form), np.arange(form.size)
    part = Probabilities(symbols, term, uncertain, rows, event, levels, method)
    return Expansion(sets, False, levels, row, Rows.zeros(form.size), [], [part])


def probabilities_in(expansion: Expansion) -> Probabilities | None:
    """The part of a chance constraint's expansion; None for any other."""
    return next((part for part in expansion.nonlinear if isinstance(part, Probabilities)), None)


def _only_uncertain(symbols: Symbols, term: Term, sets: Sets) -> cp.Expression:
    """The one that the rows hold; or of several, one whose set has no probabilities."""
    leaves = symbols.leaves(term.pieces)
    held = [leaf.expression for leaf in leaves] or list(sets)[:1]
    plain = [uncertain for uncertain in held if not sets[uncertain]._is_ambiguous]
    if len(held) > 1 and not plain:
        raise refusals.several(term, leaves)
    return (plain or held)[0]


def _rows_and_events(
    symbols: Symbols, term: Term, ambiguity: AmbiguitySet
) -> tuple[Rows, np.ndarray]:
    """The rows inside, and the level that each belongs to. A maximum holds if all its pieces do."""
    rows = term.pieces
    event = np.arange(rows.size) % term.expression.size
    terms = symbols.under_curved(rows)
    # At observations, a term without decisions is simply a number.
    if any(ambiguity._reaches_new_values or (curved.pieces.key & SOURCE).any() for curved in terms):
        with suppress(UnsupportedError):
            rows, owner = expand_pieces(symbols, rows)
            event = event[owner]
    return rows, event


@dataclass(eq=False)
class Probabilities:
    """For each level, minus the least probability that all its rows hold, as a part.

    Row j of `rows` belongs to level `event[j]`. Whoever has the whole model gives it `others`, the
    constraints that bound its decisions. The latest `bound` holds for the present values of `read`.
    """

    symbols: Symbols
    term: Term
    uncertain: cp.Expression
    rows: Rows
    event: np.ndarray
    levels: Rows
    method: AtObservations | CantelliBound
    others: Callable[[], list[cp.Constraint]] = list
    read: tuple[cp.Parameter, ...] = ()

    @property
    def pieces(self) -> np.ndarray:
        return np.arange(self.levels.size)

    def bound(self, program: Program) -> Rows:
        """With the level, this can be at most 0 just where the level holds.

        It is no bound on a probability, which is not convex; but it stands only in a constraint.
        """
        known = Surroundings(program.sources, quote(self.term.origin), self.others)
        rows = self.method.bound(
            program, self._checked(known.numbers(self.levels).evaluate()), known
        )
        self.read = tuple(known.read)
        return rows - self.levels

    def guard(self) -> cp.Expression | float:
        """A zero, which stops CVXPY from solving the latest `bound` at other values of `read`."""
        if not self.read:
            return 0.0
        saved = [(parameter, np.array(known_value(parameter))) for parameter in self.read]
        return cp.CallbackParam(partial(_unchanged, quote(self.term.origin), saved))

    def worst(self, values: np.ndarray) -> np.ndarray:
        return -self.least(values)

    def least(
        self,
        values: np.ndarray,
        extents: np.ndarray | None = None,
        tolerance: float = ROW_TOLERANCE,
    ) -> np.ndarray:
        """Each probability, from the rows' values at the solution, with no boolean.

        A row that binds may be a hair beyond its limit. It holds, within `tolerance` of the size of
        its terms, if the level needs it to. `extents` are the sizes of the keys.
        """
        extents = np.maximum(np.abs(values), _LEAST_EXTENT) if extents is None else extents
        points, levels = self.method.points, self._checked(self.levels.evaluate(values))
        rows = evaluate_in_runs(self.symbols, self.rows, {self.uncertain: points}, values)
        rows[np.isnan(rows)] = np.inf
        sizes = self.method.sizes(extents)
        at: Callable[[np.ndarray], np.ndarray] = self.method.probabilities(rows, values)
        least, margin = at(_NOISE * sizes), _NOISE
        while margin < tolerance and (short := least < levels - _NOISE).any():
            margin = min(10 * margin, tolerance)
            lenient = at(margin * sizes)
            least = np.where(short & (lenient >= levels - _NOISE), lenient, least)
        return least

    def point(self, values: np.ndarray, place: int) -> Points:
        """A probability has no worst point."""
        return {}

    def warn_if_thin(self) -> None:
        """Where a level rests on the few observations that may fail, and on nothing else."""
        if not (isinstance(self.method, AtObservations) and self.method.sample._is_nominal):
            return
        weights = self.method.sample._weights
        level = Surroundings(self.symbols.sources, "", list).numbers(self.levels).evaluate().max()
        if (allowed := int(with_rounding(1 - level) / (weights @ weights))) < _FEW_FAILURES:
            warn(
                f"`{quote(self.term.origin)}` has level {level:g} on {len(weights)} observations, "
                f"of which only about {allowed} may fail. That says little about future ones. To "
                "certify a level, use rx.Uncertain(rx.fit(data)) and call rx.tune(problem, data)."
            )

    def _checked(self, levels: np.ndarray) -> np.ndarray:
        node = self.term.expression
        assert isinstance(node, Probability)
        return Chance(node, cp.Constant(levels.reshape(node.shape))).levels


def _unchanged(name: str, saved: list[tuple[cp.Parameter, np.ndarray]]) -> float:
    for parameter, value in saved:
        if not np.array_equal(known_value(parameter), value):
            raise UnsupportedError(
                f"`{parameter.name()}` has changed since rx.robust wrote the counterpart of "
                f"`{name}`, which depends on its value. Call rx.solve(problem), or rx.robust again."
            )
    return 0.0


@dataclass(frozen=True, eq=False)
class CantelliBound:
    """A row with mean −m and deviation σ holds with probability m² / (m² + σ²), or more.

    Some distribution comes as near to that as one likes. `along` are the rows' slopes along axes
    in which the covariance is the identity, and `points` holds the mean.
    """

    points: np.ndarray
    at_mean: Rows
    along: Coefficients
    event: np.ndarray
    width: int
    has_booleans = False

    @staticmethod
    def of(
        moments: Moments, order: np.ndarray, certain: Rows, slopes: Coefficients, event: np.ndarray
    ) -> CantelliBound:
        assert moments._root is not None
        along = slopes.through(sp.csr_array(moments._root))
        at_mean = certain + slopes.dot(moments._origin)
        return CantelliBound(moments._origin[None, order], at_mean, along, event, moments._size)

    def why_inexact(self) -> str:
        """What keeps the counterpart from being exact, if anything does."""
        several = np.bincount(self.event, self.along.counts > 0).max() > 1
        return "several uncertain rows must hold together" * bool(several)

    def bound(self, program: Program, levels: np.ndarray, known: Surroundings) -> Rows:
        """A row for each level, which can be at most 0 just where that level holds."""
        along, level = self.along, levels[self.event]
        always = (level == 1)[along.row]
        program.zero(along.y.take(np.flatnonzero(always)))
        factor = np.sqrt(level / np.where(level < 1, 1 - level, 1.0))
        along = replace(along, y=along.y.scale(factor[along.row])).entries(~always)
        margins = bound_over(unit_ball(self.width), program, along)
        return largest(program, self.at_mean + margins, self.event)

    def sizes(self, extents: np.ndarray) -> np.ndarray:
        """The size of each row's terms, where the keys have these sizes."""
        return term_sizes(self.at_mean, extents) + self.along.sum(term_sizes(self.along.y, extents))

    def probabilities(
        self, rows: np.ndarray, values: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the rows' values at `points`: each least probability, given the rows' margins."""
        deviations = np.sqrt(self.along.sum(self.along.y.evaluate(values) ** 2))

        def at(margins: np.ndarray) -> np.ndarray:
            slack, spread = margins - rows[0], np.maximum(deviations - margins, 0.0)
            ratio = np.divide(spread, slack, out=np.where(spread > 0, np.inf, 0.0), where=slack > 0)
            by_row = (slack >= 0) / (1 + ratio**2)
            return np.minimum.reduceat(by_row, np.flatnonzero(run_starts(self.event)))

        return at
