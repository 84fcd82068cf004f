"""The risk terms in one `Uncertain`, as a part of an expansion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.printing import quote
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows, or_ones
from rocvx.cone.scaling import power_of_two
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Points, row_units
from rocvx.counterpart.risk.base import Worst, WorstExpectation, term_sizes
from rocvx.counterpart.risk.divergence import OverPoints
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.primal import Distribution, Primal, Reader
from rocvx.counterpart.rules.two_stage import generated_for, no_counterpart
from rocvx.errors import RocvxError
from rocvx.expressions.risk import tail_terms
from rocvx.expressions.rules.exact import Decision
from rocvx.sets.ambiguity.sample import Empirical, Sample, observed, quantiles
from rocvx.sets.ambiguity.wasserstein import Wasserstein
from rocvx.sets.base import UncertaintySet
from rocvx.sets.view import unwrap

_SOLVER_NOISE = 1e-7  # of the sizes of a coefficient's terms
_SHORTFALL = 1e-5  # of the mean size of the loss under a distribution that counts as worst
_CHUNK_CELLS = 2_000_000  # observations times terms that are evaluated at once: 16 MB
_OTHER_SETS = (
    "so a risk term can hold it only over rx.Empirical, rx.Divergence, or rx.Wasserstein of "
    "order 1 with norm=1, a Box or nothing for its support, and a shape, if any, with upright axes "
    'and no deviation of 0. Use such a set for all its rows, or rule="affine".'
)


@dataclass(eq=False)
class Risk:
    """For each of its pieces, the least Στ + worst expectation over the thresholds τ."""

    symbols: Symbols
    losses: Losses
    ambiguity: UncertaintySet
    expectation: WorstExpectation
    _last: tuple[Any, Worst] | None = field(default=None, repr=False)

    @property
    def pieces(self) -> np.ndarray:
        return self.losses.rows

    @property
    def uncertain(self) -> cp.Expression:
        return self.losses.leaf.expression

    @property
    def name(self) -> str:
        """One of its risk terms, as it was written."""
        return quote(self.losses.origin.origin)

    def sizes(self, extents: np.ndarray) -> np.ndarray:
        """For each piece, the size of its largest amount, where the keys have these sizes."""
        largest = np.zeros(len(self.pieces))
        for rows, row in self.expectation.amounts():
            np.maximum.at(largest, row, term_sizes(rows, extents))
        return largest

    def bound(self, program: Program) -> Rows:
        # In these units the auxiliary variables are of the size of the decisions.
        sizes = _sizes(self.expectation, len(self.pieces), of_variables=True)
        units = row_units(sizes)
        thresholds = program.variables(len(self.losses.owner))
        bound = _divided(self.expectation, units).bound(program, thresholds)
        return (bound + thresholds.collect(self.losses.owner, len(units))).scale(units)

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Found afresh from the decisions, by a search over the distributions in the set."""
        return self._worst(values).values.copy()

    def point(self, values: np.ndarray, place: int) -> Points:
        """A risk term has a worst distribution, and no worst point."""
        return {}

    def losses_at(self, points: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        """At each point: the loss under each piece's expectation, and the loss of each CVaR."""
        both = evaluate_in_runs(self.symbols, self.losses.form, {self.uncertain: points}, values)
        return np.split(both, [self.losses.means.size], axis=1)

    def terms_at(
        self, points: np.ndarray, values: np.ndarray, probabilities: np.ndarray | None = None
    ) -> np.ndarray:
        """A column for each piece, whose mean over the points is the value of its risk terms."""
        terms, tails = self.losses_at(points, values)
        losses = self.losses
        np.add.at(terms.T, losses.owner, tail_terms(tails, losses.levels, probabilities).T)
        return terms

    def distribution(self, values: np.ndarray, place: int) -> Distribution | None:
        """The worst distribution of one piece, unless its worst case is only approached."""
        worst = self.worst(values)[place]
        for read in self._candidates(values, place) if np.isfinite(worst) else ():
            if distribution := read():
                points, probabilities = distribution
                terms = self.terms_at(points, values, probabilities)[:, place]
                size = max(probabilities @ np.abs(terms), self.sizes(np.abs(values))[place])
                if probabilities @ terms >= worst - _SHORTFALL * size:
                    return distribution
        return None

    def _candidates(self, values: np.ndarray, place: int) -> Iterator[Reader]:
        if len(self.pieces) == 1:
            yield self._worst(values).read
        else:
            yield self._find(self._numbers(values), values, place).read
        numbers = self._numbers(values)
        if (confined := numbers.confined()) is not numbers:
            yield self._find(confined, values, place).read

    def _worst(self, values: np.ndarray) -> Worst:
        state = values.tobytes(), [parameter.value for parameter in self.ambiguity._parameters]
        if self._last is None or self._last[0] != state:
            worst = self._find(self._numbers(values), values)
            if np.isinf(worst.values).any():
                # Along an endless direction, a solver's error alone reads as infinite.
                numbers = self._numbers(values, denoised=True)
                by_row = [self._find(numbers, values, row) for row in range(len(self.pieces))]
                worst = Worst(np.concatenate([one.values for one in by_row]), by_row[0].read)
            self._last = state, worst
        return self._last[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}

    def _numbers(self, values: np.ndarray, denoised: bool = False) -> WorstExpectation:
        def evaluate(rows: Rows, _: np.ndarray) -> Rows:
            numbers = rows.evaluate(values)
            if denoised:
                noise = _SOLVER_NOISE * term_sizes(rows, np.maximum(np.abs(values), 1.0))
                numbers[np.abs(numbers) <= noise] = 0.0
            return Rows.constant(numbers)

        return self.expectation.changed(evaluate)

    def _find(self, numbers: WorstExpectation, values: np.ndarray, row: int | None = None) -> Worst:
        """The worst case of all rows of numbers, or of one. Each is put in units of its own."""
        size, owner = len(self.pieces), self.losses.owner
        used = np.ones(len(owner), dtype=bool) if row is None else owner == row
        if row is not None:
            numbers, size, owner = numbers.only(row), 1, 0 * owner
        units = _sizes(numbers, size)
        if not np.isfinite(units).all():
            return Worst(np.full(size, np.inf), lambda: None)
        numbers = _divided(numbers, or_ones(units))
        worst = numbers.search(lambda: self._quantiles(values) * used / or_ones(units)[owner])
        if worst is None:
            program = Primal(size, used)
            read = numbers.primal(program, Rows.constant(np.ones(size)))
            if (largest := program.solve()) is None:
                raise RocvxError(
                    f"The solver could not find the worst case of `{self.name}` over "
                    f"{self.ambiguity._title()} at these decisions. The set may be badly scaled."
                )
            worst = Worst(largest, read)
        return Worst(units * worst.values, worst.read)

    def _quantiles(self, values: np.ndarray) -> np.ndarray:
        """For each CVaR, where its tail begins among the set's own observations."""
        sample, tails = observed(self.ambiguity), self.losses.tails
        if not (sample and tails.size):
            return np.zeros(tails.size)
        losses = evaluate_in_runs(self.symbols, tails, {self.uncertain: sample.points}, values)
        return quantiles(losses, sample.weights, 1 - self.losses.levels)


class RiskOfResponses(Risk):
    """Risk terms that hold an exact rule whose second stage is kept apart.

    They have no dual. Their value is that of the best responses, at the variables' present values.
    Over a Wasserstein ball, that is under the distribution which the solve found to be the worst
    for the objective.
    """

    def __init__(
        self, symbols: Symbols, losses: Losses, ambiguity: UncertaintySet, node: Decision
    ) -> None:
        self.symbols, self.losses, self.ambiguity, self._node = symbols, losses, ambiguity, node
        self._last = None
        original = unwrap(ambiguity)[0]
        if not (isinstance(original, Sample) if node.policy.points else _moves_by_entry(original)):
            raise node.rule.refuse(_OTHER_SETS)
        if len(node.rule.inputs) > 1:
            raise node.rule.refuse(
                "and a risk term can hold it only if it sees a single Uncertain."
            )

    @property
    def expectation(self) -> WorstExpectation:  # type: ignore[override]
        (sample, order), losses = unwrap(self.ambiguity), self.losses
        if self._node.policy.points is None:
            worst = generated_for(self._node.rule)
            [points] = worst.points
            sample, order = Empirical(points, worst.chances), np.arange(len(order))
        assert isinstance(sample, Sample)
        values = self.symbols.sources.values()
        means, tails = map(Rows.constant, self.losses_at(sample._points[:, order], values))
        threshold = np.arange(losses.tails.size)
        return OverPoints(sample, order, means, tails, losses.owner, losses.levels, threshold)

    def bound(self, program: Program) -> Rows:
        raise no_counterpart(self._node.rule)


def _moves_by_entry(ball: UncertaintySet) -> bool:
    if not (isinstance(ball, Wasserstein) and ball.order == 1 and ball._separates):
        return False
    axes = ball._moves._coordinates
    return bool((axes.up > 0).all() and (axes.down > 0).all())


def evaluate_in_runs(
    symbols: Symbols, form: Rows, points: Mapping[cp.Expression, np.ndarray], values: np.ndarray
) -> np.ndarray:
    """A form at each observation, in runs short enough for its inner terms to fit in memory."""
    terms = symbols.within(form)
    width = 1 + sum(max(term.pieces.size, term.expression.size) for term in terms)
    step, count = max(1, _CHUNK_CELLS // width), len(next(iter(points.values())))
    runs = ({u: p[at : at + step] for u, p in points.items()} for at in range(0, count, step))
    return np.vstack([Evaluator(symbols, run, values).evaluate(form) for run in runs])


def _sizes(expectation: WorstExpectation, size: int, of_variables: bool = False) -> np.ndarray:
    """A power of 2 near each row's largest amount, or 0 where it has none."""
    largest = np.zeros(size)
    for rows, row in expectation.amounts():
        counted = rows.terms(rows.key > 0) if of_variables else rows
        np.maximum.at(largest, row[counted.row], np.abs(counted.weight))
    return np.where(np.isfinite(largest), power_of_two(largest) * (largest > 0), np.inf)


def _divided(expectation: WorstExpectation, units: np.ndarray) -> WorstExpectation:
    if (units == 1).all():
        return expectation
    return expectation.changed(lambda rows, row: rows.scale(1 / units[row]))
