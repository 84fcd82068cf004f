"""The risk terms in one `Uncertain`, as a part of an expansion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from rocvx._cvxpy.printing import quote
from rocvx._cvxpy.solver import solve_quietly
from rocvx.algebra.program import Program
from rocvx.algebra.rows import Rows
from rocvx.algebra.sources import Sources
from rocvx.counterpart.parser.symbols import Symbols
from rocvx.counterpart.parser.values import Evaluator
from rocvx.counterpart.parts import Points
from rocvx.counterpart.risk.base import WorstExpectation
from rocvx.counterpart.risk.distribution import Distribution, Trace
from rocvx.counterpart.risk.losses import Losses
from rocvx.counterpart.risk.samples import OverPoints
from rocvx.errors import RocvxError
from rocvx.expressions.risk import tail_terms
from rocvx.sets.base import UncertaintySet

_WELL_SCALED = 1e-3, 1e3  # for the largest coefficient of a variable in a row
_TOLERANCES = 1e-10, 1e-8  # of the largest amount in a row; the solver may not reach the first
_SOLVER_NOISE = 1e-7  # of the sizes of a coefficient's terms
_SHORTFALL = 1e-5  # of the mean size of the loss under a distribution that counts as worst
_CHUNK_CELLS = 2_000_000
_INFEASIBLE = cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE


@dataclass(eq=False)
class Risk:
    """For each of its pieces, the least Στ + worst expectation over the thresholds τ."""

    symbols: Symbols
    losses: Losses
    own: UncertaintySet
    expectation: WorstExpectation
    _last: tuple[Any, np.ndarray] | None = field(default=None, repr=False)

    @property
    def pieces(self) -> np.ndarray:
        return self.losses.rows

    @property
    def uncertain(self) -> cp.Expression:
        return self.losses.leaf.expression

    def sizes(self, extents: np.ndarray) -> np.ndarray:
        """For each piece, the size of its largest amount, where the keys have these sizes."""
        largest = np.zeros(len(self.pieces))
        for rows, row in self.expectation.amounts():
            terms = np.abs(rows.weight) * extents[rows.key]
            np.maximum.at(largest, row, np.bincount(rows.row, terms, minlength=rows.size))
        return largest

    def bound(self, program: Program) -> Rows:
        # In these units the auxiliary variables are of the size of the decisions.
        sizes = _sizes(self.expectation, len(self.pieces), of_variables=True)
        units = np.where((sizes < _WELL_SCALED[0]) | (sizes > _WELL_SCALED[1]), sizes, 1.0)
        thresholds = program.variables(len(self.losses.owner))
        bound = _divided(self.expectation, units).bound(program, thresholds)
        return (bound + thresholds.collect(self.losses.owner, len(units))).scale(units)

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Found afresh from the decisions: the counterpart's own variables play no part."""
        state = values.tobytes(), [parameter.value for parameter in self.own._parameters]
        if self._last is None or self._last[0] != state:
            numbers = self._numbers(values)
            found = numbers.search()
            self._last = state, self._solved(numbers, values) if found is None else found
        return self._last[1].copy()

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
        for found in self._candidates(values, place) if np.isfinite(worst) else ():
            terms = self.terms_at(found.points, values, found.probabilities)[:, place]
            size = max(found.probabilities @ np.abs(terms), self.sizes(np.abs(values))[place])
            if found.probabilities @ terms >= worst - _SHORTFALL * size:
                return found
        return None

    def _candidates(self, values: np.ndarray, place: int) -> Iterator[Distribution]:
        """Candidates for the worst distribution of one piece. They fall short if none is worst."""
        numbers, own = self._numbers(values).only(place), self.losses.owner == place
        if isinstance(numbers, OverPoints) and (found := numbers.worst_distribution()):
            yield found
        numbers = _divided(numbers, _sizes(numbers, 1))
        for each in dict.fromkeys([numbers, numbers.confined()]):
            trace = Trace(least_tail=1 - self.losses.levels[own].max(initial=0.0))
            finite = np.isfinite(self._least(each, np.where(own, 0, -1), 1, trace)).all()
            if finite and (found := each.distribution(trace)):
                yield found

    def _numbers(self, values: np.ndarray, denoised: bool = False) -> WorstExpectation:
        def evaluate(rows: Rows, _: np.ndarray) -> Rows:
            numbers = rows.evaluate(values)
            if denoised:
                sizes = np.abs(rows.weight) * np.maximum(np.abs(values[rows.key]), 1.0)
                noise = _SOLVER_NOISE * np.bincount(rows.row, sizes, minlength=rows.size)
                numbers[np.abs(numbers) <= noise] = 0.0
            return Rows.constant(numbers)

        return self.expectation.changed(evaluate)

    def _solved(self, numbers: WorstExpectation, values: np.ndarray) -> np.ndarray:
        owner, size = self.losses.owner, len(self.pieces)
        found = self._solve(numbers, owner, size)
        if np.isinf(found).any():
            # Along an unbounded direction, a solver's error alone reads as an infinite worst case.
            numbers = self._numbers(values, denoised=True)
            for row in range(size):
                found[row] = self._solve(numbers.only(row), np.where(owner == row, 0, -1), 1)[0]
        return found

    def _solve(self, numbers: WorstExpectation, owner: np.ndarray, size: int) -> np.ndarray:
        """`_least`, in units of each row's own."""
        units = _sizes(numbers, size)
        if not np.isfinite(units).all():
            return np.full(size, np.inf)
        return units * self._least(_divided(numbers, units), owner, size)

    def _least(
        self, numbers: WorstExpectation, owner: np.ndarray, size: int, trace: Trace | None = None
    ) -> np.ndarray:
        """Rows of numbers, by a program in τ and the multipliers. Owner −1 marks an unused τ."""
        program, used = Program(Sources()), np.flatnonzero(owner >= 0)
        free = program.variables(len(used))
        thresholds = free.collect(used, len(owner))
        rows = numbers.bound(program, thresholds, trace)
        rows += free.collect(owner[used], size)
        bound, pins = program.expression(rows), list(trace.pins.values()) if trace else []
        problem = cp.Problem(cp.Minimize(cp.sum(bound)), program.constraints() + pins)
        if not problem.variables():
            feasible = all(constraint.value() for constraint in problem.constraints)
            return np.array(bound.value) if feasible else np.full(size, np.inf)
        status = _solve_tightly(problem)
        if status in _INFEASIBLE:
            return np.full(size, np.inf)
        if status is None:
            raise RocvxError(
                f"The solver could not find the worst case of `{quote(self.losses.origin.origin)}` "
                f"over {self.own._title()} at these decisions. The set may be badly scaled."
            )
        if trace:
            trace.derivatives = {
                name: -np.ravel(pin.dual_value) for name, pin in trace.pins.items()
            }
            trace.thresholds = program.expression(thresholds).value if len(owner) else np.zeros(0)
        return np.array(bound.value)


def evaluate_in_runs(
    symbols: Symbols, form: Rows, points: Mapping[cp.Expression, np.ndarray], values: np.ndarray
) -> np.ndarray:
    """A form at each observation, in runs short enough for its inner terms to fit in memory."""
    terms = symbols.beneath([term for term, _, _ in symbols.split(form)])
    width = 1 + sum(max(term.pieces.size, term.expression.size) for term in terms)
    step, count = max(1, _CHUNK_CELLS // width), len(next(iter(points.values())))
    runs = ({u: p[at : at + step] for u, p in points.items()} for at in range(0, count, step))
    return np.vstack([Evaluator(symbols, run, values).evaluate(form) for run in runs])


def _solve_tightly(problem: cp.Problem) -> str | None:
    """The status, or None if the solver failed. The variables keep the last point found."""
    found = None
    for tolerance in _TOLERANCES:
        options = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], tolerance)
        status, _ = solve_quietly(problem, cp.CLARABEL, False, options)
        if status == cp.OPTIMAL or status in _INFEASIBLE:
            return status
        found = status if status == cp.OPTIMAL_INACCURATE else found
    return found


def _sizes(expectation: WorstExpectation, size: int, of_variables: bool = False) -> np.ndarray:
    """A power of 2 near each row's largest amount, or 1 where it has none."""
    largest = np.zeros(size)
    for rows, row in expectation.amounts():
        counted = rows.terms(rows.key > 0) if of_variables else rows
        np.maximum.at(largest, row[counted.row], np.abs(counted.weight))
    return np.where(np.isfinite(largest), np.ldexp(1.0, np.frexp(largest)[1]), np.inf)


def _divided(expectation: WorstExpectation, units: np.ndarray) -> WorstExpectation:
    if (units == 1).all():
        return expectation
    return expectation.changed(lambda rows, row: rows.scale(1 / units[row]))
